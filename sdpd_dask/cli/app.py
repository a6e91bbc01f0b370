"""The entry point of `sdpd`: it builds the commands with click, runs one, and exits.

A command that succeeds prints its summary, as text or JSON. One that fails or is stopped by a
signal prints one line, and exits with a code that a script or a scheduler can act on.
"""

import json
import signal
import sys
from collections.abc import Sequence
from functools import partial
from types import FrameType
from typing import Any, NoReturn

import click

from sdpd_dask._version import __version__
from sdpd_dask.base.options import Options
from sdpd_dask.base.spelling import as_keywords
from sdpd_dask.cli import flags
from sdpd_dask.cli.commands import COMMANDS
from sdpd_dask.cli.failure import Failure, StepFailed, Stopped
from sdpd_dask.cli.jobfile import JobFile, Step, read_job


def _common_flags() -> list[click.Option]:
    return [
        click.Option(["--json", "as_json"], is_flag=True, help="Print the summary as JSON."),
        click.Option(["-q", "--quiet"], is_flag=True, help="Log only warnings and errors."),
    ]


def _carry_out(job: JobFile, as_json: bool, quiet: bool, with_flags: bool) -> None:
    from sdpd_dask.cli.console import console
    from sdpd_dask.cli.steps import carry_out, run_steps

    if job.has_steps:
        with console(quiet):
            facts = run_steps(job.steps, (lambda text: None) if as_json else click.echo)
        if as_json:
            click.echo(json.dumps(facts))
        return
    with console(quiet, flags.in_message if with_flags else str):
        summary = carry_out(job.steps[0])
    click.echo(json.dumps(summary.facts) if as_json else summary.text)


def _from_flags(name: str, as_json: bool, quiet: bool, **given: Any) -> None:
    options = Options(COMMANDS[name].table, flags.settings(COMMANDS[name], given))
    _carry_out(JobFile([Step(name, options)], False), as_json, quiet, with_flags=True)


def _from_file(job: str, as_json: bool, quiet: bool, **given: bool) -> None:
    """Run the job that a TOML file describes: one command's options, or several [[step]]s."""
    overrides = {name: True for name, on in given.items() if on}
    _carry_out(read_job(job, overrides), as_json, quiet, with_flags=False)


def _build() -> click.Group:
    group = click.Group(
        "sdpd",
        help="Spatial dynamic panel models for panels larger than memory.",
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    click.version_option(__version__, prog_name="sdpd")(group)
    for name, command in COMMANDS.items():
        params = [*flags.parameters(command), *_common_flags()]
        about = command.help + f"\n\n\b\n  sdpd {name} {command.example}" * bool(command.example)
        group.add_command(click.Command(name, None, partial(_from_flags, name), params, about))
    params = [
        click.Argument(["job"], metavar="JOB.toml"),
        click.Option(["--dry-run"], is_flag=True, help="Plan each fit and fill, and stop."),
        click.Option(["--overwrite"], is_flag=True, help="Replace an earlier output."),
        click.Option(["--strict"], is_flag=True, help="Take any warning as an error."),
        *_common_flags(),
    ]
    group.add_command(click.Command("run", None, _from_file, params, _from_file.__doc__))
    return group


#: The command `sdpd`, with all its subcommands.
SDPD = _build()


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)  # A second signal ends the process at once.
    raise Stopped(number)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    before = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with SDPD.make_context("sdpd", list(arguments)) as context:
            SDPD.invoke(context)
        sys.exit(0)
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except StepFailed as failed:
        failure, facts = failed.failure, failed.facts
    except (Exception, Stopped) as error:
        failure, facts = Failure.of(error), {}
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if arguments[0] != "run":
        failure = failure._replace(message=flags.in_message(failure.message))
    elif not failure.message.endswith("--help."):  # A job file's keys are spelt as in Python.
        failure = failure._replace(message=as_keywords(failure.message))
    click.echo(f"{failure.trace}error: {failure.message}", err=True)
    if "--json" in arguments:
        click.echo(json.dumps(facts | failure.facts))
    sys.exit(failure.exit_code)
