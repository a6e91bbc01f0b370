"""Running `sdpd` commands one after another, stopping with the exit code of the first failure."""

import tomllib
from pathlib import Path

from sdpd_dask.cli import main


def sdpd(*arguments: object) -> None:
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as ended:
        if ended.code:
            raise


def fit(job: Path) -> tuple[Path, Path]:
    """Run a fit's job file. Returns its data and its output, which are local paths."""
    sdpd("run", job)
    settings = tomllib.loads(job.read_text("utf-8"))
    return job.parent / settings["data"], job.parent / settings["output"]
