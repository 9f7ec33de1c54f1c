"""Tigger's ASCII and HTML sky models. Each cluster with a source tagged `dE` is a patch, as in CubiCal."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html.parser import HTMLParser

from daskcal.io.text import Line
from daskcal.sky.formats.angles import checked, sexagesimal
from daskcal.sky.formats.records import Record, base_ten, before_rotation, checked_record

_HEADER = re.compile(r"#\s*format\s*:(.*)", re.I)
_UNITS = {"rad": 1.0, "d": math.radians(1), "m": math.radians(1 / 60), "s": math.radians(1 / 3600)}


def is_ascii(lines: Sequence[Line]) -> bool:
    return any(_HEADER.fullmatch(line.text.strip()) for line in lines[:1000])


def is_html(lines: Sequence[Line]) -> bool:
    return any("mdltype" in line.text.lower() for line in lines[:100])


def _coordinate(line: Line, cells: dict[str, str], axis: str) -> float:
    if f"{axis}_rad" in cells:
        return line.real(cells[f"{axis}_rad"], axis)
    hours = f"{axis}_h" in cells
    smaller = [cells[key] for key in (f"{axis}_m", f"{axis}_s") if key in cells]
    value = sexagesimal(line, [cells.get(f"{axis}_h" if hours else f"{axis}_d", ""), *smaller], axis, hours)
    return -abs(value) if cells.get(f"{axis}_sign") == "-" else value


def _ascii_source(line: Line, cells: dict[str, str], tags: Sequence[str]) -> Record:
    def number(key: str, default: float | None = 0.0) -> float:
        return line.real(cells.get(key, ""), key, default)

    def angle(key: str) -> float:
        return sum(number(f"{key}_{unit}") * scale for unit, scale in _UNITS.items())

    ra, dec = checked(line, _coordinate(line, cells, "ra"), _coordinate(line, cells, "dec"))
    stokes = [number("i", None), number("q"), number("u"), number("v")]
    name = cells.get("name", f"s{line.number}")
    if text := cells.get("pol_frac"):
        linear = stokes[0] * line.real(text.removesuffix("%"), "pol_frac") / (100 if text.endswith("%") else 1)
        stokes[1:3] = linear * math.cos(2 * angle("pol_pa")), linear * math.sin(2 * angle("pol_pa"))
    return checked_record(
        line,
        name=name,
        patch=name if "dE" in tags else "",
        ra=ra,
        dec=dec,
        stokes=before_rotation(line, stokes, number("rm"), number("freq0")),
        reference_frequency=number("freq0"),
        spectral_terms=base_ten([number(key) for key in ("spi", *(f"spi{k}" for k in range(2, 10)))]),
        rotation_measure=number("rm"),
        major=angle("emaj"),
        minor=angle("emin"),
        position_angle=angle("pa"),
    )


def read_ascii(lines: Sequence[Line]) -> Iterator[Record]:
    keys: list[str] = []
    for line in lines:
        line.check_comment()
        if header := _HEADER.fullmatch(line.text.strip()):
            keys = header[1].lower().split()
        elif line.content.split() and keys:
            values = line.content.split()
            tagged = next((k for k, key in enumerate(keys) if key.startswith("tags")), len(keys))
            if len(values) > len(keys) and "tags..." not in keys:
                raise line.error(f"there are {len(values)} values, and the format has {len(keys)} columns")
            tags = [tag.lstrip("+") for value in values[tagged:] for tag in value.split(",")]
            yield _ascii_source(line, dict(zip(keys, values, strict=False)), tags)


@dataclass
class _Item:
    """An element with an `mdltype`. Its value is text: nothing in the file is evaluated."""

    kind: str
    value: str
    line: Line
    positional: list["_Item"] = field(default_factory=list)
    named: dict[str, "_Item"] = field(default_factory=dict)

    @property
    def text(self) -> str:
        return re.sub(r"""^[ub]?(['"])(.*)\1$""", r"\2", self.value)

    def numbers(self) -> list[float]:
        if self.positional:
            return [number for item in self.positional for number in item.numbers()]
        return [self.line.real(re.sub(r"^\w+\.\w+\((.*)\)$", r"\1", self.value), f"a value of type {self.kind}")]


class _Parser(HTMLParser):
    def __init__(self, file: str) -> None:
        super().__init__()
        self._file = file
        self._open: list[tuple[str, _Item | None]] = []
        self.sources: list[_Item] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        given = {key: value or "" for key, value in attrs}
        item = None
        if "mdltype" in given:
            item = _Item(given["mdltype"], given.get("mdlval", ""), Line(self._file, self.getpos()[0], ""))
            parent = next((open_item for _, open_item in reversed(self._open) if open_item), None)
            if item.kind == "Source":
                self.sources.append(item)
            elif parent and "mdlattr" in given:
                parent.named[given["mdlattr"]] = item
            elif parent:
                parent.positional.append(item)
        self._open.append((tag, item))

    def handle_endtag(self, tag: str) -> None:
        if self._open and self._open[-1][0] == tag:  # Tigger writes some end tags that close nothing
            self._open.pop()


def _html_source(source: _Item) -> Record:
    line = source.line
    shape = source.named.get("shape")
    parts = [item.numbers() for item in source.positional[1:3]]
    if len(parts) < 2 or len(parts[0]) != 2 or len(parts[1]) not in (1, 4, 6):
        raise line.error("a source needs a name, a position and a flux")
    if shape and (shape.kind != "Gaussian" or len(shape.numbers()) != 3):
        raise line.error(
            f"the shape is a {shape.kind}; daskcal predicts points and Gaussians with two axes and an angle"
        )
    ra, dec = checked(line, *parts[0])
    flux = [*parts[1], *[0.0] * 5]
    *terms, frequency = source.named["spectrum"].numbers() if "spectrum" in source.named else [0.0]
    major, minor, angle = shape.numbers() if shape else [0.0] * 3
    name = source.positional[0].text
    return checked_record(
        line,
        name=name,
        patch=source.named["cluster"].text if "cluster" in source.named else name,
        ra=ra,
        dec=dec,
        stokes=before_rotation(line, flux[:4], flux[4], flux[5]),
        reference_frequency=frequency,
        spectral_terms=base_ten(terms),
        rotation_measure=flux[4],
        major=major,
        minor=minor,
        position_angle=angle,
    )


def read_html(lines: Sequence[Line]) -> Iterator[Record]:
    parser = _Parser(lines[0].file)
    text = "\n".join(line.text for line in lines)
    if "</table>" not in text.lower():
        raise lines[-1].error("the file ends inside the table of sources")
    parser.feed(text)
    records = [_html_source(source) for source in parser.sources]
    tagged = (source.named.get("dE") for source in parser.sources)
    solved = {
        record["patch"] for record, tag in zip(records, tagged, strict=True) if tag and tag.text not in ("False", "0")
    }
    return (record if record["patch"] in solved else record | {"patch": ""} for record in records)
