"""For a schedule: refit on the latest window, and forecast. Without new data, nothing is redone.

python -m pipelines.rolling [JOB.toml [STEPS]]
"""

import sys
from pathlib import Path

from pipelines.steps import fit, sdpd


def main(job: str = "configs/rolling.toml", steps: str = "6") -> None:
    data, result = fit(Path(job))
    ahead = result.with_stem(f"{result.stem}-forecast")
    sdpd("forecast", result, data, "--steps", steps, "-o", ahead, "--overwrite")


if __name__ == "__main__":
    main(*sys.argv[1:])
