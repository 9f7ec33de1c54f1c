"""A plain table of sources, such as the `sources.csv` that imaging writes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from daskcal.data.text import Line, Table, csv_text
from daskcal.errors import OptionError
from daskcal.runtime.units import RADIANS
from daskcal.sky.components import Components
from daskcal.sky.formats.angles import position
from daskcal.sky.formats.records import Record, checked_record

_OTHER_NAMES = {
    "name": ("source", "source_name", "id"),
    "patch": ("direction",),
    "ra_deg": ("ra", "ra_degrees", "raj2000"),
    "dec_deg": ("dec", "dec_degrees", "dej2000", "decj2000"),
    "flux": ("i", "flux_jy", "i_jy", "stokes_i", "total_flux"),
    "q": ("q_jy", "stokes_q"),
    "u": ("u_jy", "stokes_u"),
    "v": ("v_jy", "stokes_v"),
    "spectral_index": ("spi", "alpha", "spectralindex"),
    "reference_frequency": ("reference_frequency_hz", "referencefrequency", "freq0"),
    "major_arcsec": (),
    "minor_arcsec": (),
    "position_angle_deg": ("pa_deg",),
}
_SYNONYMS = {other: name for name, others in _OTHER_NAMES.items() for other in others}


def find(lines: Sequence[Line]) -> Table | None:
    return Table.find(lines, _SYNONYMS, lambda keys: {"ra_deg", "dec_deg"} <= keys)


def _source(line: Line, cells: dict[str, str]) -> Record:
    def number(key: str, default: float | None = 0.0) -> float:
        return line.real(cells.get(key, ""), key, default)

    ra, dec = position(line, cells.get("ra_deg", ""), cells.get("dec_deg", ""), bare_unit="deg")
    return checked_record(
        line,
        name=cells.get("name", ""),
        patch=cells.get("patch", ""),
        ra=ra,
        dec=dec,
        stokes=[number("flux", None), number("q"), number("u"), number("v")],
        reference_frequency=number("reference_frequency"),
        spectral_terms=[number("spectral_index")],
        major=number("major_arcsec") * RADIANS["arcsec"],
        minor=number("minor_arcsec") * RADIANS["arcsec"],
        position_angle=math.radians(number("position_angle_deg")),
    )


def read(table: Table) -> Iterator[Record]:
    if "flux" not in table.keys:
        raise table.header.error("there is no flux column; name it flux, and give it in Jy")
    return (_source(line, cells) for line, cells in table.rows(list(_OTHER_NAMES)))


def as_text(sky: Components) -> str:
    """The table has no room for curved or ordinary spectra, nor for rotation measures."""
    if sky.spectral_terms[:, 1:].any() or sky.rotation_measure.any() or sky.spectral_terms[~sky.logarithmic].any():
        raise OptionError("CSV holds only a spectral index, and these sources have more; write a .skymodel")
    sizes = (axis / RADIANS["arcsec"] for axis in (sky.major, sky.minor))
    spectrum = sky.spectral_terms.sum(axis=1), sky.reference_frequency
    columns = (
        sky.name,
        sky.patch,
        *np.degrees([sky.ra, sky.dec]),
        *sky.stokes.T,
        *spectrum,
        *sizes,
        np.degrees(sky.position_angle),
    )
    return csv_text(list(_OTHER_NAMES), zip(*(column.tolist() for column in columns), strict=True))
