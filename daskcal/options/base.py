"""How an option is declared: as one field of a job's class, annotated with all else that there is to say of it."""

import math
import numbers
import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from inspect import Parameter
from types import UnionType
from typing import Any

from daskcal.errors import OptionError
from daskcal.options.units import choice, in_range
from daskcal.options.values import plain_value

REQUIRED = Parameter.empty


@dataclass(frozen=True)
class About:
    """What an option's type and default do not say.

    Attributes
    ----------
    help : str
        One line, for `--help`, the docstring and the reference page.
    form : str, optional
        How a value is typed, such as ``N|FILE``. By default, the choices.
    unit : str, optional
        Of a plain number. A quantity given as text carries its own.
    panel : str, optional
        The heading under which `--help` lists it.
    choices : tuple of str
        The allowed values. Empty where a registry holds them, as for gain types and imaging methods.
    within : (float, float), optional
        The lowest and highest allowed value.
    parse : callable, optional
        Raises OptionError for a malformed value.
    flag : str, optional
        On the command line, if that is not the name with hyphens.
    repeated : bool
        The flag may be given several times, which makes a list.
    among_inherited : bool
        The function takes it through its ``**`` parameter, whose place in a released signature must not move.
    """

    help: str
    form: str | None = None
    unit: str | None = None
    panel: str | None = None
    choices: tuple[str, ...] = ()
    within: tuple[float, float] | None = None
    parse: Callable[[Any], object] | None = None
    flag: str | None = None
    repeated: bool = False
    among_inherited: bool = False


@dataclass(frozen=True)
class Option:
    """One field of an `Options` class."""

    name: str
    annotation: Any
    default: Any  # or REQUIRED
    about: About
    positional: bool
    inherited: bool

    @property
    def key(self) -> str:
        """Its name in a recipe."""
        return self.name.replace("_", "-")

    @property
    def flag(self) -> str:
        return self.about.flag or f"--{self.key}"

    @property
    def types(self) -> list[Any]:
        """The types that a value may have, without None and without their items' types."""
        is_union = typing.get_origin(self.annotation) in (UnionType, typing.Union)
        members = typing.get_args(self.annotation) if is_union else [self.annotation]
        return [typing.get_origin(member) or member for member in members if member is not type(None)]

    @property
    def allowed(self) -> str:
        """The choices or the range, in words. Empty if it has neither."""
        if self.about.within is None:
            return ", ".join(self.about.choices)
        low, high = self.about.within
        return f"at least {low:g}" if high == math.inf else f"{low:g} to {high:g}"

    def check(self, value: Any) -> None:
        """Raise OptionError for a value that is wrong whatever the data."""
        if value is None and self.default is None:
            return
        label = self.name.replace("_", " ")
        if self.about.choices:
            choice(value, self.about.choices, label)
        if self.about.within:
            if not isinstance(value, numbers.Real) and not hasattr(value, "dtype"):
                raise OptionError(f"{label} is {value!r}; give a number, {self.allowed}")
            in_range(typing.cast(float, value), *self.about.within, label)
        if self.about.parse:
            self.about.parse(value)


@dataclass(frozen=True)
class Options:
    """The base of each job's options. Making one checks every value against its declaration.

    A field is declared as ``name: Annotated[type, About(...)] = default``. `WITHOUT` names the inherited ones
    that a job does not offer. Quantities, positions and dates become the text that a command line would have.
    """

    WITHOUT: typing.ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for option in declared(type(self)).values():
            about = option.about
            value = plain_value(getattr(self, option.name), option.name.replace("_", " "), about.form, about.unit)
            object.__setattr__(self, option.name, value)
            option.check(value)

    def as_dict(self) -> dict[str, Any]:
        """The values by name, as a job shows and stores them."""
        return {field.name: getattr(self, field.name) for field in fields(self)}


def declared(kind: type) -> Mapping[str, Option]:
    """The options of a class by name: its own, then those that it inherits."""
    own = kind.__annotations__
    options = []
    for field in fields(kind):
        if field.name in getattr(kind, "WITHOUT", ()):
            continue
        annotation, about = typing.get_args(field.type)
        default = getattr(kind, field.name, REQUIRED)
        options.append(Option(field.name, annotation, default, about, not field.kw_only, field.name not in own))
    return {option.name: option for option in sorted(options, key=lambda option: option.inherited)}


def without_defaults(values: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """Of `values` by name, those that were given or derived."""
    defaults = {name: option.default for name, option in declared(kind).items()}

    def is_default(name: str, value: Any) -> bool:
        return value is None or (isinstance(value, str | int | float) and value == defaults.get(name))

    return {name: value for name, value in values.items() if not is_default(name, value)}


def changed_options(options: Options) -> dict[str, Any]:
    return without_defaults(options.as_dict(), type(options))
