"""Facets from a file: DS9 regions, or the patches of a sky model."""

from typing import Any

import numpy as np
import xarray as xr

from daskcal.errors import InputWarning, OptionError
from daskcal.io.text import read_lines
from daskcal.runtime.location import Location
from daskcal.runtime.notices import warn
from daskcal.sky.components import Components
from daskcal.sky.coordinates import centroid
from daskcal.sky.facets.shapes import REST, Facets
from daskcal.sky.formats import makesourcedb
from daskcal.sky.opening import MOST_DIRECTIONS, placed_patches, read_components
from daskcal.sky.regions import is_region_file, read_regions

# Flux of this share in other patches' facets is worth a warning.
_STRAY_SHARE = 0.02


def _of_patches(sky: Components, placed: dict[str, tuple[float, float]]) -> Facets:
    """The cells about the patches: where the file places them, or else at their sources' mean by flux."""
    patches = list(dict.fromkeys(sky.patch.tolist()))
    flux = np.abs(sky.stokes[:, 0])
    centres = []
    for patch in patches:
        own = sky.patch == patch
        centres.append(placed.get(patch) or centroid(sky.ra[own], sky.dec[own], flux[own]))
    ra, dec = np.transpose(centres)
    facets = Facets([patch or REST for patch in patches], ra, dec)
    stray = flux[np.array(patches)[facets.labels(sky.ra, sky.dec)] != sky.patch].sum()
    if stray > _STRAY_SHARE * flux.sum():
        text = f"{100 * stray / flux.sum():.0f}% of the sky model's flux is nearer to another patch than to its own"
        warn(InputWarning(f"{text}, and gets that one's gains; give the facets as DS9 regions"))
    return facets


def read_facets(source: Any, option: str = "facets") -> Facets:
    """From a region file, a sky file, or a sky that is open."""
    placed = {}
    facets = None
    if not isinstance(source, xr.Dataset):
        location = Location.of(source)
        if not location.exists():
            raise OptionError(f"{option} is {str(source)!r}; give a number, a DS9 region file, or a sky with patches")
        lines = read_lines(location)
        placed = placed_patches(lines)
        if not makesourcedb.matches(lines) and is_region_file(lines):
            facets = Facets.of_regions(read_regions(lines))
    facets = facets or _of_patches(read_components(source), placed)
    if len(facets) > MOST_DIRECTIONS:
        raise OptionError(f"there are {len(facets)} facets, and the limit is {MOST_DIRECTIONS}")
    return facets
