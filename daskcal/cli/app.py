"""The list of commands, and how they end."""

import gc
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any

import typer

import daskcal
from daskcal.cli import calibration, files, flagging, imaging, simulation, workflows
from daskcal.cli.helping import Command, Group
from daskcal.cli.process import print_log, tune_process

USER_ERROR = 2

_COMMANDS: tuple[Callable[..., None], ...] = (
    simulation.demo,
    workflows.reduce,
    files.info,
    files.plot,
    files.convert,
    files.split,
    files.repair,
    simulation.simulate,
    calibration.predict,
    calibration.calibrate,
    calibration.bootstrap,
    calibration.polcal,
    calibration.apply,
    flagging.flag,
    calibration.reweight,
    imaging.image,
    imaging.selfcal,
    workflows.run,
    workflows.report,
    workflows.compile,
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"daskcal {daskcal.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Radio-interferometer calibration and imaging as lazy Dask graphs."""


def _app_of(commands: Sequence[Callable[..., None]]) -> typer.Typer:
    group = typer.Typer(
        cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    group.callback()(_root)
    for command in commands:
        group.command(cls=Command)(command)
    return group


app = _app_of(_COMMANDS)


@cache
def _parser(word: str | None) -> Callable[..., Any]:
    """Of the command that `word` names, or else of all. Building them takes longer than many a small command."""
    named = [command for command in _COMMANDS if command.__name__ == word]
    return typer.main.get_command(_app_of(named) if named else app)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    print_log()
    words = list(arguments)
    try:
        _parser(words[0] if words else None)(words, prog_name="daskcal")
    except SystemExit as end:
        return int(end.code or 0)
    except (daskcal.DaskcalError, OSError) as error:
        from daskcal.runtime.location import redact

        print(f"error: {redact(str(error))}", file=sys.stderr)
        return USER_ERROR
    return 0


def main() -> None:
    tune_process()
    status = run(sys.argv[1:])
    gc.freeze()  # spares the interpreter a last sweep over every imported object
    sys.exit(status)
