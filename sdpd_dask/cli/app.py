"""The command line, and how a run ends: its summary, its one-line error, its exit code."""

import json
import signal
import sys
from collections.abc import Sequence
from functools import partial
from types import FrameType
from typing import Any, NoReturn

import click

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import ResourceError, SdpdError, one_line
from sdpd_dask.base.options import Options
from sdpd_dask.cli import flags
from sdpd_dask.cli.commands import COMMANDS


class Stopped(KeyboardInterrupt):
    """A signal asked the run to stop."""


def _common_flags() -> list[click.Option]:
    return [
        click.Option(["--json", "as_json"], is_flag=True, help="Print the summary as JSON."),
        click.Option(["-q", "--quiet"], is_flag=True, help="Log only warnings and errors."),
    ]


def _carry_out(name: str, options: Options, as_json: bool, quiet: bool) -> None:
    from sdpd_dask.cli import actions
    from sdpd_dask.cli.console import console

    with console(quiet) as warned:
        summary = getattr(actions, name)(options)
    warned = list(dict.fromkeys([*summary.facts.get("warnings", ()), *warned]))
    click.echo(json.dumps(summary.facts | {"warnings": warned}) if as_json else summary.text)


def _from_flags(name: str, as_json: bool, quiet: bool, **given: Any) -> None:
    options = Options(COMMANDS[name].table, flags.settings(COMMANDS[name], given))
    _carry_out(name, options, as_json, quiet)


def _from_file(job: str, as_json: bool, quiet: bool, **given: bool) -> None:
    """Run the job that a TOML file describes. Its keys are a command's options."""
    from sdpd_dask.cli.jobfile import read_job

    _carry_out(*read_job(job, {name: True for name, on in given.items() if on}), as_json, quiet)


def build() -> click.Group:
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
        click.Option(["--dry-run"], is_flag=True, help="Print a fit's plan, and stop."),
        click.Option(["--overwrite"], is_flag=True, help="Replace an earlier output."),
        *_common_flags(),
    ]
    group.add_command(click.Command("run", None, _from_file, params, _from_file.__doc__))
    return group


def _stop(number: int, frame: FrameType | None) -> NoReturn:
    signal.signal(number, signal.SIG_DFL)  # A second signal ends the process at once.
    raise Stopped(number)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    before = {number: signal.signal(number, _stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        group = build()
        with group.make_context("sdpd", list(arguments)) as context:
            group.invoke(context)
        sys.exit(0)
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        code, message = 2, f"{error.format_message()} See --help."
    except SdpdError as error:
        code, message = error.exit_code, str(error)
    except MemoryError:
        code, message = ResourceError.exit_code, "out of memory: plan for less with --memory-limit"
    except Stopped as stopped:
        code = 128 + stopped.args[0]
        message = (
            f"stopped by {signal.Signals(stopped.args[0]).name}: no result was left half-written. "
            "Run again: a fit with an output keeps its finished tiles"
        )
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    click.echo(f"error: {one_line(message)}", err=True)
    if "--json" in arguments:
        click.echo(json.dumps({"state": "failed", "error": one_line(message), "exit_code": code}))
    sys.exit(code)
