"""Carrying out one command, or the steps of a job file in order.

`app` calls this once all options are checked. Steps share a cluster, and the first failure ends the
job with a record of which steps were done.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

from sdpd_dask.base.errors import recording_warnings
from sdpd_dask.cli import actions
from sdpd_dask.cli.cluster import shared_cluster
from sdpd_dask.cli.failure import Failure, StepFailed, Stopped
from sdpd_dask.cli.jobfile import Step
from sdpd_dask.cli.receipts import unless_up_to_date
from sdpd_dask.cli.summary import Printout

log = logging.getLogger(__name__)

_NOT_RUN = {"state": "not run"}


def carry_out(step: Step) -> Printout:
    """One command's summary, with the warnings of this run and those stored with its result."""
    heard: list[str] = []
    with recording_warnings(heard):
        facts, text = getattr(actions, step.command)(step.options)
    warnings = list(dict.fromkeys([*facts.get("warnings", ()), *heard]))
    return Printout(facts | {"warnings": warnings}, text)


def run_steps(steps: Sequence[Step], show: Callable[[str], None]) -> dict[str, Any]:
    """Run steps until one fails, and `show` each one's text. Returns the facts of them all."""
    found: list[dict[str, Any]] = [{"command": step.command} | _NOT_RUN for step in steps]
    with shared_cluster():
        for number in _to_be_run(steps):
            step = steps[number]
            title = f"step {number + 1} of {len(steps)} ({step.command})"
            log.info("%s", title)
            try:
                summary = unless_up_to_date(step, carry_out)
            except (Exception, Stopped) as error:
                failure = Failure.of(error)
                found[number] |= failure.facts
                failure = failure._replace(message=f"{title}: {failure.message}")
                raise StepFailed(failure, _together(found)) from error
            found[number] |= {"state": "done"} | summary.facts
            show("\n" * (number > 0) + f"{title.capitalize()}\n{summary.text}")
    return _together(found)


def _to_be_run(steps: Sequence[Step]) -> list[int]:
    """The steps' numbers. A dry run has only fits and fills that read no earlier step's output."""
    if not any(step.options.given.get("dry_run") for step in steps):
        return list(range(len(steps)))
    outputs = [step.options.given.get("output") for step in steps]
    return [
        number
        for number, step in enumerate(steps)
        if step.options.given.get("dry_run")
        and not any(step.options.given.get(k, "") in outputs[:number] for k in ("result", "data"))
    ]


def _together(found: list[dict[str, Any]]) -> dict[str, Any]:
    """The JSON summary of a whole job, from those of its steps."""
    states = {facts["state"] for facts in found}
    state = "done" if "done" in states else "unchanged" if states == {"unchanged"} else "planned"
    warnings = dict.fromkeys(text for facts in found for text in facts.get("warnings", ()))
    return {"state": state, "steps": found, "warnings": list(warnings)}
