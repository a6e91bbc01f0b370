"""From NetCDF files to a report, with the estimates as one NetCDF file beside it.

python -m pipelines.climate [JOB.toml]
"""

import sys
from pathlib import Path

from pipelines.steps import fit, sdpd


def main(job: Path) -> None:
    data, result = fit(job)
    sdpd("export", result, "-o", result.with_suffix(".nc"), "--overwrite")
    sdpd("report", result, data, "-o", result.with_suffix(".html"), "--overwrite")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "configs/climate.toml"))
