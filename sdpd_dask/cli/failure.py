"""Turning any exception into what a failed command reports: one line, an exit code, and JSON.

`app` uses it for a single command, and `steps` for a step of a job file. Only an unexpected error
shows a traceback.
"""

import signal
import traceback
from typing import Any, NamedTuple

import click

from sdpd_dask.base.errors import ResourceError, SdpdError, one_line, redact


class Stopped(KeyboardInterrupt):
    """A signal asked the run to stop."""


class Failure(NamedTuple):
    exit_code: int
    message: str
    #: Where an unexpected error came from.
    trace: str = ""

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        if isinstance(error, click.ClickException):
            return cls(2, one_line(f"{error.format_message()} See --help."))
        if isinstance(error, SdpdError):
            return cls(error.exit_code, error.written)
        if isinstance(error, MemoryError):
            return cls(ResourceError.exit_code, "out of memory: plan for less with memory_limit")
        if isinstance(error, Stopped):
            return cls(
                128 + error.args[0],
                f"stopped by {signal.Signals(error.args[0]).name}: no result was left "
                "half-written. Run again: a fit with an output keeps its finished tiles",
            )
        if isinstance(error, OSError):
            reason = one_line(f"storage failed ({error}): check that it is reachable")
            return cls(ResourceError.exit_code, reason)
        return cls(
            1,
            one_line(f"unexpected {type(error).__name__}: {error}")[:500],
            redact("".join(traceback.format_exception(error))),
        )

    @property
    def facts(self) -> dict[str, Any]:
        return {"state": "failed", "error": self.message, "exit_code": self.exit_code}


class StepFailed(Exception):
    """One step of a job file failed. `facts` say how far the job came."""

    def __init__(self, failure: Failure, facts: dict[str, Any]) -> None:
        self.failure, self.facts = failure, facts
