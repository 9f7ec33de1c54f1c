"""Reading FITS images."""

import io
import warnings
from typing import Any

import numpy as np

from daskcal.data.location import Location
from daskcal.errors import InputError
from daskcal.runtime.types import Array


def read_fits(location: Location) -> tuple[Any, Array]:
    """The header and the data of the first image in the file."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(location.local or io.BytesIO(location.read())) as file:
            for part in file:
                if part.is_image and part.header.get("NAXIS", 0) >= 2:
                    return part.header, np.array(part.data, np.float32)
    except FileNotFoundError:
        raise InputError(f"{location} does not exist") from None
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"{location} is not a whole FITS file: {error}") from error
    raise InputError(f"{location} holds no image")


def full_wcs(header: Any, location: Location) -> Any:
    from astropy.wcs import WCS

    try:
        with warnings.catch_warnings(action="ignore"):
            return WCS(header)
    except (ValueError, KeyError, MemoryError) as error:
        raise InputError(f"the coordinates in {location} are invalid: {error}") from error


def sky_wcs(header: Any, location: Location) -> Any:
    """The map between pixels and right ascension and declination, or None if the header has none."""
    wcs = full_wcs(header, location)
    return wcs.celestial if wcs.has_celestial and wcs.wcs.lngtyp == "RA" else None


def exact_frequencies(location: Location, nominal: Array) -> Array:
    """Those of the BEAMS table that daskcal writes, where the header's evenly spaced axis is only `nominal`."""
    from astropy.io import fits

    with warnings.catch_warnings(action="ignore"), fits.open(location.local or io.BytesIO(location.read())) as file:
        listed = (
            np.unique(file["BEAMS"].data["FREQ"]) if "BEAMS" in file and "FREQ" in file["BEAMS"].columns.names else ()
        )
    return np.asarray(listed, float) if len(listed) == len(nominal) and nominal[0] <= nominal[-1] else nominal
