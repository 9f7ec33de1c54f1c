"""astropy's, NumPy's and Python's own quantities, positions and dates, as the text or numbers that options take.

They are told by their classes' names, so that nothing numerical is imported.
"""

import datetime
from typing import Any

from daskcal.errors import OptionError

_ARCSECONDS_IN_DEGREE = 3600
# A unit of each kind, in astropy's spelling and in ours.
_SPELLINGS = {"s": "s", "MHz": "MHz", "m": "m", "byte": "B"}
# What a plain number of an option may be given in.
_EQUIVALENTS = {"Jy/beam": ("Jy/beam", "Jy"), "Jy": ("Jy",), "TECU": ("1e16 / m2",)}
_PAIRS = {"LOW:HIGH": ":", "LOW[:HIGH]": ":", "START~END": "~"}


def _is(value: Any, name: str) -> bool:
    return any(kind.__name__ == name for kind in type(value).__mro__)


def _quantity(value: Any, name: str, unit: str | None) -> Any:
    if not value.isscalar:
        return [_quantity(item, name, unit) for item in value]
    if unit in _EQUIVALENTS:
        for own in filter(value.unit.is_equivalent, _EQUIVALENTS[unit]):
            return float(value.to_value(own))
        raise OptionError(f"{name} is {value}; give it in {unit}")
    if value.unit == "%":
        return f"{value.value:.15g}%"
    if value.unit.is_equivalent("deg"):
        seconds = value.to_value("arcsec")
        return f"{seconds:.15g}arcsec" if abs(seconds) < _ARCSECONDS_IN_DEGREE else f"{value.to_value('deg'):.15g}deg"
    for theirs in filter(value.unit.is_equivalent, _SPELLINGS):
        return f"{value.to_value(theirs):.15g}{_SPELLINGS[theirs]}"
    for theirs in filter(value.unit.is_equivalent, ("", "pix")):
        number = float(value.to_value(theirs))
        return int(number) if number.is_integer() else number
    raise OptionError(f"{name} is {value}, and no option takes that unit")


def _position(value: Any, name: str) -> str:
    if not value.isscalar:
        raise OptionError(f"{name} has {value.size} positions; give one")
    if value.frame.name != "icrs":
        value = value.transform_to("fk5", merge_attributes=False)
    return f"{value.frame.name} {value.ra.deg:.12f}deg,{value.dec.deg:.12f}deg"


def _single(value: Any, name: str, unit: str | None) -> Any:
    if _is(value, "Quantity"):
        return _quantity(value, name, unit)
    if _is(value, "SkyCoord"):
        return _position(value, name)
    if _is(value, "TimeDelta"):
        return f"{value.to_value('s'):.15g}s"
    if _is(value, "TimeBase"):
        return _single(value.utc.datetime64, name, unit)
    if _is(value, "datetime64"):
        return str(value)
    if _is(value, "timedelta64"):
        return f"{value / type(value)(1, 's'):.15g}s"
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds():.15g}s"
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value


def _ends(value: Any) -> list[Any] | None:
    """Of a slice, or of a pair that is no list of texts or numbers."""
    if isinstance(value, slice):
        return [value.start, value.stop]
    is_pair = len(value) == 2 if type(value) in (list, tuple) else getattr(value, "shape", None) == (2,)
    if is_pair and all(not isinstance(end, str | int | float | list | tuple | slice) for end in value):
        return list(value)
    return None


def plain_value(value: Any, name: str, form: str | None = None, unit: str | None = None) -> Any:
    """`value` as an option of this `form` takes it. What needs no change is returned itself."""
    if value is None or isinstance(value, str | int | float):
        return value
    separator = next((mark for start, mark in _PAIRS.items() if (form or "").startswith(start)), None)
    if separator and (ends := _ends(value)):
        return separator.join("" if end is None else str(_single(end, name, unit)) for end in ends)
    if type(value) is dict:
        items = {key: plain_value(item, name) for key, item in value.items()}
        return value if all(items[key] is value[key] for key in value) else items
    if type(value) in (list, tuple):
        members = [plain_value(item, name, form, unit) for item in value]
        return value if all(new is old for new, old in zip(members, value, strict=True)) else type(value)(members)
    return _single(value, name, unit)


def numbers_in(value: Any, unit: str, name: str) -> Any:
    """The numbers of a quantity in `unit`. Anything else is taken to be in that unit already."""
    if type(value) in (list, tuple):
        return [numbers_in(item, unit, name) for item in value]
    if not _is(value, "Quantity"):
        return value
    if not value.unit.is_equivalent(unit):
        raise OptionError(f"{name} is in {value.unit}, which cannot be turned into {unit}")
    return value.to_value(unit)
