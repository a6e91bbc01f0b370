"""What a command shows on stderr while it runs: log lines, warnings and progress.

A terminal gets progress bars. A log file, as under cron or SLURM, gets plain lines with the time.
stdout is kept for the final summary.
"""

import contextlib
import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from sdpd_dask.base.errors import SdpdWarning, one_line
from sdpd_dask.engine.progress import Progress, reporting

log = logging.getLogger("sdpd_dask")


class _Handler(logging.Handler):
    """Looks up stderr for each line, because the progress bar takes it over."""

    def emit(self, record: logging.LogRecord) -> None:
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ ", time.gmtime(record.created))
        level = "warning: " if record.levelno >= logging.WARNING else ""
        line = f"{'' if sys.stderr.isatty() else stamp}{level}{one_line(record.getMessage())}"
        print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def console(quiet: bool, spelt: Callable[[str], str] = str) -> Iterator[None]:
    """Show what a run reports, with the options in its warnings `spelt` as the user gave them."""

    def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        log.warning("%s", spelt(str(message)) if issubclass(category, SdpdWarning) else message)

    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("always", SdpdWarning)
        warnings.showwarning = show
        log.addHandler(handler := _Handler())
        stack.callback(log.removeHandler, handler)
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.WARNING if quiet else logging.INFO)
        if not quiet:
            progress = stack.enter_context(_bars()) if sys.stderr.isatty() else _lines()
            stack.enter_context(reporting(progress))
        yield


def _lines() -> Progress:
    """A line for each quarter of a pass, and one a minute at least."""
    shown: dict[str, tuple[int, float]] = {}

    def progress(label: str, done: int, total: int) -> None:
        quarter, (last, when) = 4 * done // max(1, total), shown.get(label, (0, time.monotonic()))
        if done and (quarter != last or time.monotonic() - when > 60):
            log.info("%s: %d of %d", label, done, total)
            when = time.monotonic()
        shown[label] = quarter, when

    return progress


@contextlib.contextmanager
def _bars() -> Iterator[Progress]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description:<10}"),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    bars = progress.Progress(*columns, console=console.Console(stderr=True), redirect_stdout=False)
    tasks: dict[str, progress.TaskID] = {}

    def update(label: str, done: int, total: int) -> None:
        if label not in tasks:
            bars.start()
            tasks[label] = bars.add_task(label)
        bars.update(tasks[label], completed=done, total=total)

    try:
        yield update
    finally:
        if tasks:
            bars.stop()
