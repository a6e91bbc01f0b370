"""Skipping a job file's step whose output is one file, such as a report, if that is up to date.

A store records what it was made of, and a CSV file cannot. So a step leaves a hidden receipt beside
its file, with a digest of the inputs, the options and the file itself.
"""

import contextlib
import json
from collections.abc import Callable, Sequence

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import one_line, refuse_warnings
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.storage import Place, writing
from sdpd_dask.cli.jobfile import Step
from sdpd_dask.cli.summary import Printout
from sdpd_dask.results.files import announcing_files


class _UpToDate(BaseException):
    """Ends a step early. It derives from BaseException so that no error handler catches it."""


class _Receipt:
    def __init__(self, step: Step, file: Place, inputs: Sequence[Place]) -> None:
        self.file = file
        self.place = Place(file.fs, f"{file.path.rpartition('/')[0]}/.{file.name}.sdpd")
        options = step.options
        paths = {name: value for name, value in options.given.items() if options.table[name].path}
        self.inputs = Identity.of_files(step.command, inputs).digest
        self.job = [step.command, options.decisive(defaults=False), paths, __version__]

    def _digest(self) -> str:
        return digest(self.job, self.inputs, self.file.stamp())

    def facts(self) -> dict[str, object] | None:
        """What the step reported when it wrote the file, if nothing has changed since."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, ValueError, LookupError):
            record = json.loads(self.place.read())
            if self.inputs and isinstance(record, dict) and record["digest"] == self._digest():
                return dict(record["facts"])
        return None

    def write(self, summary: Printout) -> None:
        self.place.write(json.dumps({"digest": self._digest(), "facts": summary.facts}).encode())


def unless_up_to_date(step: Step, carry_out: Callable[[Step], Printout]) -> Printout:
    """Carry out a step and write its receipt, or stop it if a receipt shows that it is done.

    Which files a step reads is known only once it has opened them, so the receipt is checked then.
    """
    receipts: list[_Receipt] = []

    def look(file: Place, inputs: Sequence[Place]) -> None:
        with writing(file):
            receipts.append(_Receipt(step, file, inputs))
            if (facts := receipts[-1].facts()) is not None:
                raise _UpToDate(file, facts)

    try:
        with announcing_files(look):
            summary = carry_out(step)
    except _UpToDate as found:
        file, facts = found.args
        if step.options.given.get("strict"):
            refuse_warnings(facts["warnings"])
        text = f"{one_line(str(file))} is up to date: the input and the options are unchanged."
        return Printout(facts | {"state": "unchanged"}, text)
    for receipt in receipts:
        with writing(receipt.place):
            receipt.write(summary)
    return summary
