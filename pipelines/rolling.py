"""For a schedule: refit on the latest window, and forecast. Without new data, nothing is redone.

python pipelines/rolling.py [JOB.toml]

The steps are those of configs/rolling.toml, which `sdpd run` takes just as well.
"""

import sys
from pathlib import Path

from sdpd_dask.cli import main

if __name__ == "__main__":
    main(["run", *(sys.argv[1:] or [str(Path(__file__).parents[1] / "configs/rolling.toml")])])
