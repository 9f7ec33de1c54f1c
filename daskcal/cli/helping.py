"""The text of `--help` and `--help-all`."""

import inspect
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

from daskcal.cli.guides import GUIDES

EVERYTHING = "help_all"
_WIDEST = 120
_HELP_COLUMN = 34


def _width() -> int:
    return max(2 * _HELP_COLUMN, min(shutil.get_terminal_size((100, 0)).columns, _WIDEST))


def _is_argument(parameter: Any) -> bool:
    return isinstance(parameter, TyperArgument)


def _name(parameter: Any) -> str:
    if _is_argument(parameter):
        return str(parameter.metavar)
    flags = ", ".join([*sorted(parameter.opts, key=len), *parameter.secondary_opts])
    return f"{flags} {parameter.metavar or ''}".rstrip()


def _entry(parameter: Any, width: int) -> Iterator[str]:
    text = parameter.help or ""
    if parameter.required and not _is_argument(parameter):
        text += " Required."
    elif parameter.default is not None and not isinstance(parameter.default, bool) and not parameter.required:
        text += f" Default: {parameter.default}."
    name = f"  {_name(parameter)}"
    lines = textwrap.wrap(text, width - _HELP_COLUMN) or [""]
    if len(name) + 2 > _HELP_COLUMN:
        yield name
        name = ""
    yield (name.ljust(_HELP_COLUMN) + lines[0]).rstrip()
    yield from (" " * _HELP_COLUMN + line for line in lines[1:])


def _sections(parameters: Sequence[Any], by_panel: bool, width: int) -> Iterator[str]:
    def title(parameter: Any) -> str:
        return "Arguments" if _is_argument(parameter) else (by_panel and parameter.rich_help_panel) or "Options"

    order = ["Arguments", "Options", *map(title, parameters)]
    for heading, own in groupby(sorted(parameters, key=lambda parameter: order.index(title(parameter))), title):
        yield f"\n{heading}:"
        for parameter in own:
            yield from _entry(parameter, width)


def help_text(command: Any, everything: bool) -> str:
    guide = GUIDES[command.name]
    width = _width()
    parameters = [parameter for parameter in command.params if parameter.name != EVERYTHING]
    usual = {f"--{flag}" for flag in guide.usual.split()}
    shown = [own for own in parameters if everything or not usual or _is_argument(own) or usual & set(own.opts)]
    needed = [_name(own) for own in parameters if _is_argument(own)]
    needed += [_name(own).replace(", --output", "") for own in parameters if own.required and not _is_argument(own)]
    lines = [f"Usage: daskcal {' '.join([command.name, *needed])} [OPTIONS]"]
    lines += ["\n" + textwrap.fill(paragraph, width) for paragraph in inspect.cleandoc(command.help).split("\n\n")]
    lines.append("\nExamples:")
    for purpose, arguments in guide.examples.items():
        lines += [f"  # {purpose}", f"  daskcal {command.name} {arguments}".rstrip()]
    lines += _sections(shown, everything, width)
    if len(shown) < len(parameters):
        lines.append(f"\nThere are {len(parameters) - len(shown)} more options: daskcal {command.name} --help-all")
    return "\n".join(lines) + "\n"


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        formatter.write(help_text(self, everything=False))


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        lines = ["Usage: daskcal COMMAND [ARGUMENTS], or daskcal --version", "", str(self.help), "", "Commands:"]
        for name, command in self.commands.items():
            start = f"  {name:12}"
            summary = str(command.help).partition("\n")[0]
            lines.append(textwrap.fill(summary, _width(), initial_indent=start, subsequent_indent=" " * len(start)))
        lines += ["", "Start with daskcal demo. daskcal COMMAND --help has examples."]
        formatter.write("\n".join(lines) + "\n")
