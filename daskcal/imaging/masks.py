"""Where a deconvolver may put flux."""

import os
from typing import Any

import numpy as np

from daskcal.data.location import Location
from daskcal.data.text import read_lines
from daskcal.errors import OptionError
from daskcal.imaging.problem import ImagingProblem
from daskcal.runtime.types import Array
from daskcal.sky.coordinates import sky_position
from daskcal.sky.fits_images import read_fits, sky_wcs
from daskcal.sky.regions import read_regions, region_labels


def _pixel_positions(problem: ImagingProblem) -> tuple[Array, Array]:
    return sky_position(*np.meshgrid(problem.grid.l, problem.grid.m), problem.parts[0].field)


def _from_fits(location: Location, problem: ImagingProblem) -> Array:
    """Non-zero in any plane. A mask with sky coordinates may be on another grid."""
    header, data = read_fits(location)
    mask = (np.nan_to_num(data) != 0).reshape(-1, *data.shape[-2:]).any(axis=0)
    wcs = sky_wcs(header, location)
    if wcs is None:
        return np.asarray(mask)
    ra, dec = _pixel_positions(problem)
    x, y = (
        np.rint(np.nan_to_num(p, nan=-1)).astype(int) for p in wcs.wcs_world2pix(np.degrees(ra), np.degrees(dec), 0)
    )
    inside = (x >= 0) & (x < mask.shape[1]) & (y >= 0) & (y < mask.shape[0])
    return np.asarray(inside & mask[y * inside, x * inside])


def _from_file(location: Location, problem: ImagingProblem) -> Array:
    if location.suffix not in (".reg", ".ds9", ".txt"):
        return _from_fits(location, problem)
    return np.asarray(region_labels(read_regions(read_lines(location)), *_pixel_positions(problem)) != "")


def load_mask(mask: Any, problem: ImagingProblem) -> Array:
    """A boolean image from a FITS file, a DS9 region file or an array over (m, l). None allows the whole sky."""
    allowed = problem.grid.above_horizon()
    if mask is None:
        return allowed
    chosen = _from_file(Location.of(mask), problem) if isinstance(mask, str | os.PathLike) else np.asarray(mask, bool)
    if chosen.shape != allowed.shape:
        raise OptionError(f"the mask has shape {chosen.shape} and no sky coordinates; the image has {allowed.shape}")
    if not (chosen & allowed).any():
        raise OptionError("the mask allows no pixel of the image")
    return np.asarray(chosen & allowed)
