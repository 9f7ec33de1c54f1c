"""The makesourcedb format of DP3 and LSMTool, which WSClean's source lists also use."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np

from daskcal.errors import InputWarning
from daskcal.io.text import Line
from daskcal.options.units import RADIANS, SPEED_OF_LIGHT
from daskcal.runtime.notices import warn
from daskcal.sky.components import Components
from daskcal.sky.coordinates import centroid
from daskcal.sky.formats.angles import frame_named, position
from daskcal.sky.formats.records import Record, before_rotation, checked_record
from daskcal.sky.frames import J2000, converted

_HEADERS = (re.compile(r"#?\s*format\s*=\s*\(?(.*?)\)?", re.I), re.compile(r"#?\s*\((.*)\)\s*=\s*format", re.I))
_TOKEN = re.compile(r"""\[[^\]]*\]|'[^']*'|"[^"]*"|[,;\t#]| +|[^\[,;\t# '"]+|.""")
_KNOWN_COLUMN = re.compile(
    r"|name|type|reftype|patch|category|dummy\w*|ra|dec|[iquv](shapelet)?|spectralindex(:\d+|degree)?|logarithmicsi"
    r"|reference(frequency|wavelength)|m(aj|in)oraxis|orientation(isabsolute)?|rotationmeasure"
    r"|polarizedfraction|polarizationangle"
)
_TRUTH = {"true": True, "t": True, "1": True, "yes": True, "false": False, "f": False, "0": False, "no": False}


def _definition(line: Line) -> str | None:
    matches = (header.fullmatch(line.text.strip()) for header in _HEADERS)
    return next((match[1] for match in matches if match), None)


def matches(lines: Sequence[Line]) -> bool:
    return any(_definition(line) for line in lines[:1000])


def _split(text: str, delimiter: str) -> list[str]:
    """Delimiters and # inside brackets or quotes are text."""
    cells = [""]
    for token in _TOKEN.findall(text):
        if token == "#":
            break
        if token == delimiter or (delimiter == " " and token.isspace()):
            cells.append("")
        else:
            cells[-1] += token[1:-1] if token[0] in "'\"" and len(token) > 1 else token
    return [cell.strip() for cell in cells if cell or delimiter != " "]


def _truth(line: Line, cells: dict[str, str], key: str, default: bool) -> bool:
    text = cells.get(key.lower(), "").lower()
    if text and text not in _TRUTH:
        raise line.error(f"{key} is {text[:40]!r}; it must be true or false")
    return _TRUTH.get(text, default)


def _source(line: Line, cells: dict[str, str]) -> Record:
    def number(key: str, default: float | None = 0.0) -> float:
        return line.real(cells.get(key.lower(), ""), key, default)

    kind = cells.get("type", "").upper() or "POINT"
    if kind not in ("POINT", "GAUSSIAN"):
        raise line.error(f"the type is {kind[:40]!r}; daskcal predicts POINT and GAUSSIAN")
    frame = frame_named(line, cells.get("reftype") or "J2000")
    ra, dec = position(line, cells.get("ra", ""), cells.get("dec", ""), bare_unit=None)
    stokes = [number("I", None), number("Q"), number("U"), number("V")]
    rotation_measure = number("RotationMeasure")
    wavelength = number("ReferenceWavelength")
    if wavelength:
        stokes = before_rotation(line, stokes, rotation_measure, SPEED_OF_LIGHT / wavelength)
    if fraction := number("PolarizedFraction"):
        turn = 2 * number("PolarizationAngle")
        stokes[1:3] = stokes[0] * fraction * math.cos(turn), stokes[0] * fraction * math.sin(turn)
    index = cells.get("spectralindex", "").removeprefix("[").removesuffix("]")
    old_style = sorted(key for key in cells if key.startswith("spectralindex:"))
    terms = [*filter(None, re.split(r"[,;\s]+", index)), *(cells[key] or "0" for key in old_style)]
    arcsec = RADIANS["arcsec"] if kind == "GAUSSIAN" else 0
    return checked_record(
        line,
        name=cells.get("name", ""),
        patch=cells.get("patch", ""),
        frame=frame,
        ra=ra,
        dec=dec,
        stokes=stokes,
        reference_frequency=number("ReferenceFrequency"),
        spectral_terms=[line.real(term, "SpectralIndex") for term in terms],
        logarithmic=_truth(line, cells, "LogarithmicSI", True),
        spectral_stokes=3 if fraction or rotation_measure else 1,
        rotation_measure=rotation_measure,
        major=number("MajorAxis", None if arcsec else 0) * arcsec,
        minor=number("MinorAxis", None if arcsec else 0) * arcsec,
        position_angle=math.radians(number("Orientation")),
        absolute_orientation=_truth(line, cells, "OrientationIsAbsolute", False),
    )


def _rows(lines: Sequence[Line]) -> Iterator[tuple[Line, dict[str, str], bool]]:
    """Each line's cells, and whether it is a source. Otherwise it places a patch."""
    columns: list[tuple[str, str]] = []
    delimiter = ","
    for line in lines:
        if definition := _definition(line):
            delimiter = next((mark for mark in ",;\t" if len(_split(definition, mark)) > 2), " ")
            pairs = (cell.partition("=") for cell in _split(definition, delimiter))
            columns = [(key.strip().lower(), default.strip().removeprefix("fixed")) for key, _, default in pairs]
            if absent := [key for key in ("Ra", "Dec", "I") if key.lower() not in dict(columns)]:
                raise line.error(f"the format has no {absent[0]} column")
            unknown = [key for key, _ in columns if not _KNOWN_COLUMN.fullmatch(key)]
            if unknown:
                warn(InputWarning(f"{line.file}: the columns {', '.join(unknown)} are not used"))
            continue
        line.check_comment()
        values = _split(line.text, delimiter)
        if not any(values) or (not columns and len(values) < 3):  # a title may precede the format
            continue
        if not columns:
            raise line.error("a source comes before the format line")
        if any(values[len(columns) :]):
            raise line.error(f"there are {len(values)} values, and the format has {len(columns)} columns")
        given = dict(zip((key for key, _ in columns), values, strict=False))
        is_source = bool(given.get("name") or given.get("type") or given.get("i"))
        yield line, {key: given.get(key) or default for key, default in columns}, is_source


def read(lines: Sequence[Line]) -> Iterator[Record]:
    return (_source(line, cells) for line, cells, is_source in _rows(lines) if is_source)


def patch_positions(lines: Sequence[Line]) -> dict[str, tuple[float, float]]:
    """In J2000, of the patches that the file places. Zeros stand for no position, as LSMTool writes them."""
    positions = {}
    for line, cells, is_source in _rows(lines):
        if is_source or not all(cells.get(key) for key in ("patch", "ra", "dec")):
            continue
        given = position(line, cells["ra"], cells["dec"], bare_unit=None)
        if any(given):
            ra, dec = converted(*given, frame_named(line, cells.get("reftype") or "J2000"), J2000)
            positions[cells["patch"]] = float(ra), float(dec)
    return positions


def _quoted(name: str) -> str:
    return name if re.fullmatch(r"[\w.+-]*", name) else '"' + re.sub(r'["\s]', "_", name) + '"'


def as_text(sky: Components) -> str:
    """A file that DP3 reads too. It needs every source in a patch, so those without one go to `sky`.

    The format has no spectrum for Stokes V.
    """
    as_fraction = sky.stokes[:, 1:3].any(axis=1) & ((sky.spectral_stokes > 1) | (sky.rotation_measure != 0))
    columns = "Name, Type, Patch, Ra, Dec, I, Q, U, V, ReferenceFrequency, SpectralIndex, LogarithmicSI, MajorAxis, "
    columns += "MinorAxis, Orientation, OrientationIsAbsolute"
    if as_fraction.any():
        columns += ", RotationMeasure, PolarizedFraction, PolarizationAngle"
    lines = [f"FORMAT = {columns}"]
    patches = np.where(sky.patch == "", "sky", sky.patch)
    for patch in dict.fromkeys(patches.tolist()):
        members = sky[patches == patch]
        ra, dec = centroid(members.ra, members.dec, np.abs(members.stokes[:, 0]))
        lines.append(f", , {_quoted(patch)}, {ra:.17f}rad, {dec:.17f}rad")
    for k, (i, q, u, v) in enumerate(sky.stokes.tolist()):
        axes = [float(axis[k]) / RADIANS["arcsec"] for axis in (sky.major, sky.minor)]
        cells = [_quoted(sky.name[k]), "GAUSSIAN" if any(axes) else "POINT", _quoted(patches[k])]
        cells += [f"{sky.ra[k]:.17f}rad", f"{sky.dec[k]:.17f}rad", str(i)]
        cells += [*(["", ""] if as_fraction[k] else map(str, (q, u))), str(v), str(sky.reference_frequency[k])]
        cells += [
            str(sky.spectral_terms[k].tolist() if sky.reference_frequency[k] else []),
            str(sky.logarithmic[k]).lower(),
        ]
        cells += [*map(str, (*axes, math.degrees(sky.position_angle[k]))), str(sky.absolute_orientation[k]).lower()]
        if as_fraction[k]:
            cells += map(str, [sky.rotation_measure[k], math.hypot(q, u) / i if i else 0, math.atan2(u, q) / 2])
        lines.append(", ".join(cells))
    return "\n".join(lines) + "\n"
