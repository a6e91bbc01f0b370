"""From NetCDF files to a report, with the estimates as one NetCDF file beside it.

python pipelines/climate.py [JOB.toml]

The steps are those of configs/climate.toml, which `sdpd run` takes just as well.
"""

import sys
from pathlib import Path

from sdpd_dask.cli import main

if __name__ == "__main__":
    main(["run", *(sys.argv[1:] or [str(Path(__file__).parents[1] / "configs/climate.toml")])])
