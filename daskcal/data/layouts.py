"""Antenna layouts from text files."""

import re
from collections.abc import Sequence

import numpy as np

from daskcal.data.earth import geocentric
from daskcal.data.location import Location
from daskcal.data.ms.subtables import unique_names
from daskcal.data.schema import Antennas
from daskcal.data.text import Line, read_lines
from daskcal.errors import InputError
from daskcal.runtime.types import Array

_EARTH_RADII = (6.3e6, 6.4e6)
_USUAL_DIAMETER = 25.0
_STARTS_LIKE_A_NUMBER = re.compile(r"[-+]?\.?\d|[-+]?(nan|inf)$", re.I)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|(VALUE|REF|NUM|DIV/0)!|NAME\?)")
_FORMS = "X Y Z [diameter [name]] in ITRF metres, or name longitude latitude [height] in degrees"


def antennas_at(positions: Array, names: list[str], diameters: Array, telescope: str) -> Antennas:
    count = len(names)
    return Antennas(
        names, positions, diameters, ["ALT-AZ"] * count, names, np.tile([0, np.pi / 2], (count, 1)), telescope
    )


def _cells(line: Line) -> list[str]:
    text = line.content.replace('"', "")
    if ";" in text or ("\t" in text and "," in text):  # a spreadsheet with decimal commas
        text = text.replace(",", ".")
    return [cell for cell in re.split(r"[,;|\s]+", text) if cell]


def _antenna(line: Line, cells: Sequence[str]) -> tuple[str, Array, float]:
    first_is_x = _STARTS_LIKE_A_NUMBER.match(cells[0]) and max(len(cell) for cell in cells[:3]) >= 7
    if (
        first_is_x
        and _EARTH_RADII[0] < np.linalg.norm(xyz := _numbers(line, cells[:3], lenient=True)) < _EARTH_RADII[1]
    ):
        diameter = (
            line.real(cells[3], "the diameter") if len(cells) > 3 and _STARTS_LIKE_A_NUMBER.match(cells[3]) else None
        )
        names = cells[3 + (diameter is not None) :]
        return names[0] if names else "", xyz, diameter or _USUAL_DIAMETER
    values = _numbers(line, cells[1:4])
    if len(values) == 3 and _EARTH_RADII[0] < np.linalg.norm(values) < _EARTH_RADII[1]:
        return cells[0], values, _USUAL_DIAMETER
    if len(values) < 2 or abs(values[0]) > 360 or abs(values[1]) > 90 or "." in cells[0]:
        raise line.error(f"this is no place on Earth; give {_FORMS}")
    return cells[0], geocentric(*np.radians(values[:2]), *values[2:]), _USUAL_DIAMETER


def _numbers(line: Line, cells: Sequence[str], lenient: bool = False) -> Array:
    try:
        return np.array([line.real(cell, "a coordinate") for cell in cells])
    except InputError:
        if lenient and "." not in cells[0]:  # the first may be a name, such as 12A
            return np.zeros(3)
        raise


def read_layout(location: Location, count: int | None = None) -> Antennas:
    """The first `count` antennas of a file. Titles and a header may come before them."""
    rows: list[tuple[str, Array, float]] = []
    for line in read_lines(location):
        if _SPREADSHEET_ERROR.match(line.text):  # it would pass for a comment
            raise line.error("a spreadsheet's error stands in place of a value")
        cells = _cells(line)
        numeric = sum(bool(_STARTS_LIKE_A_NUMBER.match(cell)) for cell in cells[:3])
        if cells and (rows or (len(cells) > 2 and numeric >= 2)):
            rows.append(_antenna(line, cells))
    if len(rows) < (count or 2):
        raise InputError(f"{location} has {len(rows)} antennas and needs {count or 2}; each line must be {_FORMS}")
    names, positions, diameters = zip(*rows[:count], strict=True)
    labels = unique_names([name or f"a{number:03}" for number, name in enumerate(names)])
    return antennas_at(np.array(positions), labels, np.array(diameters), location.name.split(".")[0])
