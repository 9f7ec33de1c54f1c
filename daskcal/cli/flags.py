"""From classes of options to a command's flags."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import Parameter
from typing import Annotated, Any, cast

import typer

from daskcal.cli.helping import EVERYTHING, help_text
from daskcal.options.base import About, Option, Options, declared
from daskcal.options.jobs import OPTIONS_OF

_running = partial(About, panel="Running")
_FORMS = {int: "N", float: "NUMBER", str: "TEXT", list[str]: "TEXT"}
_WIDEST_FORM = 26  # a wider column of forms would leave no room for the help


@dataclass(frozen=True, kw_only=True)
class Running(Options):
    """How a command runs, as against what it computes."""

    threads: Annotated[int | None, _running("Local threads. Default: one per core.")] = None
    scheduler: Annotated[str | None, _running("Run on this Dask scheduler.", "ADDRESS")] = None
    memory: Annotated[str | None, _running("Memory budget, such as 4GB. Default: half of what there is.", "SIZE")] = (
        None
    )
    overwrite: Annotated[bool, _running("Replace existing outputs.")] = False
    resume: Annotated[bool, _running("Go on with an interrupted run.")] = False
    dry_run: Annotated[bool, _running("Print the plan, and run nothing.")] = False
    graph: Annotated[str | None, _running("Draw the task graph, as .png, .svg or .pdf.", "FILE")] = None
    report: Annotated[bool, _running("Also write DIR/report.html.")] = False


def _flag_type(option: Option) -> Any:
    """A value that may be of several types stays text, which the job parses."""
    if option.about.repeated:
        return list[str]
    if option.types in ([bool], [int], [float]):
        return option.types[0]
    return str


def _flag(option: Option) -> Parameter:
    about = option.about
    text = about.help
    form = about.form or "|".join(about.choices)
    if len(form) > _WIDEST_FORM:
        form = "NAME"
        text += f" One of {option.allowed}."
    if about.unit and str not in option.types:
        text += f" In {about.unit}."
    flag = option.flag
    if option.default is True:
        flag += f"/--no-{option.key}"
    described = typer.Option(
        flag, metavar=form or _FORMS.get(_flag_type(option)), help=text, rich_help_panel=about.panel
    )
    annotation = cast(Any, Annotated)[_flag_type(option), described]
    return Parameter(option.name, Parameter.KEYWORD_ONLY, default=option.default, annotation=annotation)


def _print_all_help(context: typer.Context, wanted: bool) -> None:
    if wanted:
        print(help_text(context.command, everything=True), end="")
        raise typer.Exit


def _help_all() -> Parameter:
    described = typer.Option("--help-all", callback=_print_all_help, is_eager=True)
    return Parameter(EVERYTHING, Parameter.KEYWORD_ONLY, default=False, annotation=Annotated[bool, described])


def with_flags(without: Sequence[str] = ()) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command a flag for each option of the job of its name, and for those of `Running` but `without`.

    The command receives the job's values by name as `given`, if there is such a job, and the others as `running`.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        kind = OPTIONS_OF.get(command.__name__, Options)
        of_job = [option for option in declared(kind).values() if not option.positional]
        of_run = [option for option in declared(Running).values() if option.name not in without]

        def parsed(**values: Any) -> None:
            del values[EVERYTHING]
            running = Running(**{option.name: values.pop(option.name) for option in of_run})
            if of_job:
                values["given"] = {option.name: values.pop(option.name) for option in of_job}
            command(**values, running=running)

        written = inspect.signature(command).parameters
        parameters = [parameter for name, parameter in written.items() if name not in ("given", "running")]
        parameters += [*map(_flag, [*of_job, *of_run]), _help_all()]
        vars(parsed)["__signature__"] = inspect.Signature(parameters)
        parsed.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        parsed.__name__ = command.__name__
        parsed.__doc__ = command.__doc__
        return parsed

    return decorate
