"""The schema of images, and their FITS form."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskcal._version import __version__
from daskcal.data.location import Location
from daskcal.data.schema import Field
from daskcal.data.stores.read import read_result
from daskcal.runtime.chunks import slices_of
from daskcal.runtime.types import Array, PathLike

IMAGE_STORE = "image.zarr"
PLANE_DIMS = ("frequency", "polarization")
IMAGE_DIMS = (*PLANE_DIMS, "m", "l")
UNITS = {"DIRTY": "Jy/beam", "PSF": "Jy/beam", "MODEL": "Jy/pixel", "RESIDUAL": "Jy/beam", "RESTORED": "Jy/beam"}
UNITS |= {"SIGNIFICANCE": ""} | {
    name + ending: unit
    for name in ("MATCHED_FILTER", "MVDR", "ASSC")
    for ending, unit in (("", "Jy/beam"), ("_VARIANCE", "Jy2/beam2"), ("_BOUND", "Jy/beam"))
}

_FRAMES: dict[str, dict[str, Any]] = {
    "fk5": {"RADESYS": "FK5", "EQUINOX": 2000.0},
    "fk4": {"RADESYS": "FK4", "EQUINOX": 1950.0},
    "icrs": {"RADESYS": "ICRS"},
}
_AXES = {"galactic": ("GLON-SIN", "GLAT-SIN"), "altaz": ("AZLN-SIN", "AZLT-SIN")}
_SPECTRAL_FRAMES = {"TOPO": "TOPOCENT", "LSRK": "LSRK", "LSRD": "LSRD", "BARY": "BARYCENT", "GEO": "GEOCENTR"}


def open_image(source: PathLike) -> xr.Dataset:
    """Open images lazily, from an `image.zarr` store or from the folder that holds it."""
    location = Location.of(source)
    return read_result(location / IMAGE_STORE if (location / IMAGE_STORE).exists() else location, "image")


def field_of(images: xr.Dataset) -> Field:
    return Field(**images.attrs["field"])


def _text(value: Any) -> str:
    """A header holds printable ASCII only; astropy takes care of quotes and length."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in str(value))


def _axis(number: int, kind: str, pixel: float, value: float, step: float, unit: str) -> dict[str, Any]:
    cards = {"CTYPE": kind, "CRPIX": float(pixel), "CRVAL": float(value), "CDELT": float(step), "CUNIT": unit}
    return {f"{key}{number}": card for key, card in cards.items()}


def fits_header(images: xr.Dataset, name: str) -> Any:
    """Axes RA, Dec, frequency and Stokes. The SIN projection's coordinates are exactly l and m."""
    from astropy.io import fits

    field, cell = field_of(images), math.degrees(images.attrs["cell"])
    l, m, frequencies = (images[axis].to_numpy() for axis in ("l", "m", "frequency"))
    stokes = ["IQUV".index(parameter) + 1 for parameter in images["polarization"].to_numpy()]
    step = np.ptp(frequencies) / (len(frequencies) - 1) if len(frequencies) > 1 else images["bandwidth"].to_numpy()[0]
    longitude, latitude = _AXES.get(field.frame, ("RA---SIN", "DEC--SIN"))
    sizes = (len(l), len(m), len(frequencies), len(stokes))
    cards = {
        "SIMPLE": True,
        "BITPIX": -32,
        "NAXIS": 4,
        **{f"NAXIS{number}": size for number, size in enumerate(sizes, 1)},
        "EXTEND": True,
        "BUNIT": UNITS.get(name, images[name].attrs.get("units", "")),
        "BTYPE": "Intensity",
        **_axis(1, longitude, 1 + round(math.degrees(l[0]) / cell, 6), math.degrees(field.ra) % 360, -cell, "deg"),
        **_axis(2, latitude, 1 - round(math.degrees(m[0]) / cell, 6), math.degrees(field.dec), cell, "deg"),
        **_axis(3, "FREQ", 1, frequencies[0], step, "Hz"),
        **_axis(4, "STOKES", 1, stokes[0], stokes[1] - stokes[0] if len(stokes) > 1 else 1, ""),
        "LONPOLE": 180.0,  # the default differs at the pole
        **_FRAMES.get(field.frame, {}),
        "SPECSYS": _SPECTRAL_FRAMES.get(images.attrs.get("frequency_frame", ""), "TOPOCENT"),
        "MJD-OBS": images.attrs["start_time"] / 86400 + 40587,
        "OBJECT": _text(field.name),
        "TELESCOP": _text(images.attrs.get("telescope", "")),
        "ORIGIN": f"daskcal {__version__}",
    }
    beams = _beams(images)
    if len(known := beams[np.isfinite(beams[..., 0])]) and cards["BUNIT"] == "Jy/beam":
        cards |= dict(zip(("BMAJ", "BMIN", "BPA"), np.degrees(known[len(known) // 2]).tolist(), strict=True))
    return fits.Header(list(cards.items()))


def _beams(images: xr.Dataset) -> Array:
    return images["BEAM"].to_numpy() if "BEAM" in images else np.empty((0, 0, 3))


def _planes(cube: xr.DataArray) -> Iterator[Array]:
    """In FITS order, a chunk of channels at a time."""
    for stokes in range(cube.shape[1]):
        for channels in slices_of(cube.chunks[0] if cube.chunks else [len(cube)]):
            yield cube[channels, stokes].to_numpy().astype(">f4")


def write_fits(images: xr.Dataset, name: str, path: Path) -> None:
    """One variable as a FITS cube. Several planes also get a table of their exact frequencies and beams."""
    from astropy.io import fits

    with fits.StreamingHDU(str(path), fits_header(images, name)) as stream:
        for planes in _planes(images[name]):
            stream.write(planes)
    beams = _beams(images)
    if beams[..., 0].size > 1:
        channel, stokes = np.indices(beams.shape[:2]).reshape(2, -1)
        major, minor, angle = np.nan_to_num(np.degrees(beams)).reshape(-1, 3).T
        columns: Sequence[tuple[str, str, str, Array]] = [
            ("BMAJ", "E", "arcsec", major * 3600),
            ("BMIN", "E", "arcsec", minor * 3600),
            ("BPA", "E", "deg", angle),
            ("CHAN", "J", "", channel),
            ("POL", "J", "", stokes),
            ("FREQ", "D", "Hz", images["frequency"].to_numpy()[channel]),
        ]
        table = fits.BinTableHDU.from_columns(
            [fits.Column(label, form, unit, array=values) for label, form, unit, values in columns], name="BEAMS"
        )
        table.header["NCHAN"], table.header["NPOL"] = beams.shape[:2]
        with fits.open(path, mode="append") as file:
            file.append(table)
