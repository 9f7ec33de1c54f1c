"""Antenna layouts from text files."""

import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from daskcal.data.conventions.earth import geocentric
from daskcal.data.schema import Antennas
from daskcal.errors import InputError
from daskcal.io.ms.reading.subtables import unique_names
from daskcal.io.text import Line, column_key, read_lines, split_cells
from daskcal.runtime.location import Location
from daskcal.runtime.types import Array

_EARTH_RADII = (6.3e6, 6.4e6)
_USUAL_DIAMETER = 25.0
_USUAL_MOUNT = "ALT-AZ"
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf)", re.I)
_MOUNT = re.compile(r"alt-?az.*|equatorial|x-y|fixed|orbiting|bizarre", re.I)
_FORMS = "X Y Z [diameter [name [mount]]] in ITRF metres, or name longitude latitude [height] in degrees"

_TITLES = {
    "name": "name|station|antenna|site|label|id|(station|antenna|site)_name",
    "x": "(itrf_)?x",
    "y": "(itrf_)?y",
    "z": "(itrf_)?z",
    "longitude": "lon|long|longitude",
    "latitude": "lat|latitude",
    "height": "height|alt|altitude|elevation",
    "diameter": "(dish_)?diam(eter)?",
    "mount": "mount",
}
# To metres and degrees.
_UNITS = {"": 1.0, "m": 1.0, "km": 1e3, "deg": 1.0, "degrees": 1.0, "rad": math.degrees(1)}


class _Antenna(NamedTuple):
    name: str
    position: Array
    diameter: float
    mount: str


class _Column(NamedTuple):
    meaning: str  # a key of _TITLES, or empty
    scale: float = 1.0


def antennas_at(positions: Array, names: list[str], diameters: Array, telescope: str) -> Antennas:
    """Alt-azimuth antennas whose first receptor has an angle of zero."""
    count = len(names)
    receptor_angles = np.tile([0, np.pi / 2], (count, 1))
    return Antennas(names, positions, diameters, [_USUAL_MOUNT] * count, names, receptor_angles, telescope)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def _delimiter(line: Line) -> str:
    return next((mark for mark in ";|\t," if mark in line.content), " ")


def _cells(line: Line, delimiter: str) -> list[str]:
    """A delimited cell may hold spaces, or be empty."""
    text = line.content
    if delimiter == " " or delimiter not in text:
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', text)]
    if delimiter == "\t":  # tabs also align columns, and then mix with spaces
        text = re.sub(r"\t[\t ]*|(?<=\.\d)(\d*) +", r"\1\t", text)
    cells = split_cells(replace(line, text=text), delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _column(title: str) -> _Column:
    for meaning, pattern in _TITLES.items():
        match = re.fullmatch(rf"({pattern})(_(?P<unit>{'|'.join(_UNITS)}))?", column_key(title))
        if match:
            return _Column(meaning, _UNITS[match["unit"] or ""])
    return _Column("")


def _header(lines: Sequence[Line], width: int) -> list[_Column] | None:
    """The last of `lines` that has a title for each cell of a row, and says where the position is."""
    for line in reversed(lines):
        titles = replace(line, text=re.sub(r" +(?=[(\[])", "", line.text.lstrip("# ")))
        columns = [_column(title) for title in _cells(titles, _delimiter(titles))]
        meanings = {column.meaning for column in columns}
        if len(columns) == width and ({"x", "y", "z"} <= meanings or {"longitude", "latitude"} <= meanings):
            return columns
    return None


def _is_on_earth(cells: Sequence[str]) -> bool:
    if len(cells) < 3 or not all(map(_is_number, cells[:3])):
        return False
    radius = math.hypot(*(float(cell.lower().replace("d", "e")) for cell in cells[:3]))
    return _EARTH_RADII[0] < radius < _EARTH_RADII[1]


def _meanings_by_place(line: Line, cells: Sequence[str]) -> list[str]:
    """What each cell holds, in a file without a header."""
    if _is_on_earth(cells) and not _is_on_earth(cells[1:]):
        meanings = ["x", "y", "z"]
    elif _is_on_earth(cells[1:]):
        meanings = ["name", "x", "y", "z"]
    elif len(cells) < 3 or (_is_number(cells[0]) and "." in cells[0]):
        raise line.error(f"this is no place on Earth; give {_FORMS}")
    else:
        meanings = ["name", "longitude", "latitude", "height"]
        if len(cells) > 4 and cells[1].isdecimal() and _is_number(cells[4]) and cells == line.content.split():
            raise line.error(f"{cells[1]} may be a longitude or part of the name; put the name in quotes")
    for cell in cells[len(meanings) :]:
        if _MOUNT.fullmatch(cell):
            meaning = "mount"
        elif _is_number(cell) and meanings[-1] in ("z", "height"):
            meaning = "diameter"
        else:
            meaning = "name"
        meanings.append("" if meaning in meanings else meaning)
    return meanings


def _with_whole_name(line: Line, cells: list[str]) -> list[str]:
    """Where spaces part the cells, the words that precede the first number are one name."""
    words = list(itertools.takewhile(lambda cell: not _is_number(cell), cells))
    if len(words) < 2 or cells != line.content.split() or not all(word.isalpha() for word in words[1:]):
        return cells
    return [" ".join(words), *cells[len(words) :]]


def _antenna(line: Line, cells: Sequence[str], header: Sequence[_Column] | None) -> _Antenna:
    if header and len(cells) > len(header):
        raise line.error(f"there are {len(cells)} values under {len(header)} column names")
    columns = header or [_Column(meaning) for meaning in _meanings_by_place(line, cells)]
    texts = {column.meaning: cell for column, cell in zip(columns, cells, strict=False)}
    scales = dict(columns)

    def number(meaning: str, default: float | None = None) -> float:
        return line.real(texts.get(meaning, ""), f"the {meaning}", default) * scales.get(meaning, 1.0)

    if {"x", "y", "z"} <= scales.keys():
        position = np.array([number(axis) for axis in "xyz"])
    elif abs(number("longitude")) <= 360 and abs(number("latitude")) <= 90:
        position = geocentric(math.radians(number("longitude")), math.radians(number("latitude")), number("height", 0))
    else:
        position = np.zeros(3)
    if not _EARTH_RADII[0] < np.linalg.norm(position) < _EARTH_RADII[1]:
        raise line.error(f"this is no place on Earth; give {_FORMS}")
    diameter = number("diameter", 0) or _USUAL_DIAMETER
    return _Antenna(texts.get("name", ""), position, diameter, texts.get("mount") or _USUAL_MOUNT)


def _may_be_an_antenna(cells: Sequence[str]) -> bool:
    """A title has neither two numbers in a row, nor a decimal fraction beside a gap or among few cells."""
    numbers = [_is_number(cell) for cell in cells]
    if len(cells) > 2 and any(map(all, itertools.pairwise(numbers))):
        return True
    fractions = [cell for cell in cells if _is_number(cell) and re.search(r"\.\d\d", cell)]
    return bool(fractions) and 3 <= len(cells) <= 6


def read_layout(location: Location, count: int | None = None) -> Antennas:
    """The first `count` antennas of a file. Titles and a header may come before them."""
    lines = read_lines(location)
    last = next((line for line in reversed(lines) if line.content), lines[0])
    preamble: list[Line] = []
    header: list[_Column] | None = None
    rows: list[_Antenna] = []
    for line in lines:
        line.check_comment()
        cells = _cells(line, _delimiter(last))
        if not rows and not _may_be_an_antenna(cells):
            preamble.append(line)
        elif cells:
            cells = _with_whole_name(line, cells)
            header = header if rows else _header(preamble, len(cells))
            rows.append(_antenna(line, cells, header))
    if len(rows) < (count or 2):
        raise InputError(f"{location} has {len(rows)} antennas and needs {count or 2}; each line must be {_FORMS}")
    names, positions, diameters, mounts = zip(*rows[:count], strict=True)
    labels = unique_names([name or f"a{number:03}" for number, name in enumerate(names)])
    antennas = antennas_at(np.array(positions), labels, np.array(diameters), location.name.split(".")[0])
    return replace(antennas, mounts=list(mounts))
