"""`open_sky`: a list of sources in any supported format, divided into directions."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskcal.errors import InputError, InputWarning, OptionError
from daskcal.io.text import Line, read_lines
from daskcal.options.units import in_range
from daskcal.runtime.location import Location
from daskcal.runtime.notices import warn
from daskcal.runtime.types import Array, PathLike
from daskcal.sky.clustering import voronoi_clusters
from daskcal.sky.components import Components
from daskcal.sky.facets.shapes import Facets
from daskcal.sky.formats import makesourcedb, sagecal, table, tigger
from daskcal.sky.formats.records import Record
from daskcal.sky.frames import J2000, to_j2000
from daskcal.sky.regions import is_region_file, read_regions, region_labels

MOST_DIRECTIONS = 4096


def _is_sagecal(lines: Sequence[Line]) -> bool:
    return any(len(line.content.split()) in sagecal.COLUMN_COUNTS and "," not in line.content for line in lines[:1000])


def _records(lines: Sequence[Line]) -> tuple[Iterable[Record], bool]:
    """The sources, by the format that the content shows, and whether that is SAGECal's."""
    if tigger.is_html(lines):
        return tigger.read_html(lines), False
    if makesourcedb.matches(lines):
        return makesourcedb.read(lines), False
    if tigger.is_ascii(lines):
        return tigger.read_ascii(lines), False
    found = table.find(lines)
    if found and (table.has_fluxes(found) or not _is_sagecal(lines)):
        return table.read(found), False
    file = lines[0].file
    if is_region_file(lines) or file.endswith(".cluster"):
        raise InputError(f"{file} holds directions and no fluxes; pass it as --directions, beside a sky model")
    if _is_sagecal(lines):
        return sagecal.read(lines), True
    raise InputError(
        f"{file} is no known sky model: it has no makesourcedb `FORMAT =` line, no Tigger `#format:` line, "
        "no header with ra_deg, dec_deg and flux, and not SAGECal's 17 or 19 columns"
    )


def is_count(directions: Any) -> bool:
    return isinstance(directions, int | np.integer) or str(directions).strip().lstrip("-").isdecimal()


def direction_labels(directions: Any, ra: Array, dec: Array, flux: Array) -> Array | None:
    """A patch name for each position, from facets, a number of clusters or a region file. None for any other file."""
    if isinstance(directions, Facets):
        return np.asarray(np.array(directions.names)[directions.labels(ra, dec)])
    if is_count(directions):
        in_range(int(directions), 1, MOST_DIRECTIONS, "directions")
        return np.char.add("dir", voronoi_clusters(ra, dec, flux, int(directions)).astype(str))
    lines = read_lines(Location.of(directions))
    if not is_region_file(lines):
        return None
    labels = region_labels(read_regions(lines), ra, dec)
    if not labels.astype(bool).any():
        raise OptionError(f"no source lies in any region of {lines[0].file}")
    return labels


def regrouped(sky: Components, directions: Any) -> Components:
    if directions is None:
        return sky
    labels = direction_labels(directions, sky.ra, sky.dec, sky.stokes[:, 0])
    if labels is not None:
        return replace(sky, patch=labels)
    location = Location.of(directions)
    clusters = sagecal.read_clusters(read_lines(location), set(sky.name.tolist()))
    if not clusters:
        raise InputError(f"{location} has neither DS9 regions nor SAGECal clusters")
    if left_out := np.count_nonzero(~np.isin(sky.name, list(clusters))):
        warn(InputWarning(f"{left_out} sources are in no cluster of {location.name} and are left out, as in SAGECal"))
    sky = sky[np.isin(sky.name, list(clusters))]
    return replace(sky, patch=np.array([clusters[name] for name in sky.name.tolist()]))


def _in_j2000(records: Sequence[Record]) -> Components:
    sky = Components.from_records(records)
    frames = np.array([record.get("frame", J2000) for record in records])
    if np.all(frames == J2000):
        return sky
    columns = {name: values.copy() for name, values in vars(sky).items()}
    for frame in set(frames.tolist()):
        chosen = frames == frame
        for name, values in vars(to_j2000(sky[chosen], frame)).items():
            columns[name][chosen] = values
    return Components(**columns)


def placed_patches(lines: Sequence[Line]) -> dict[str, tuple[float, float]]:
    """The positions that a sky file gives its patches."""
    if not makesourcedb.matches(lines):
        return {}
    with warnings.catch_warnings(action="ignore"):  # reading the sources gives them again
        return makesourcedb.patch_positions(lines)


def read_components(source: Any, directions: Any = None) -> Components:
    if isinstance(source, xr.Dataset):
        return regrouped(Components.from_dataset(source), directions)
    location = Location.of(source)
    found, is_sagecal = _records(read_lines(location))
    records = [record | {"name": record["name"] or f"s{number}"} for number, record in enumerate(found)]
    if not records:
        raise InputError(f"{location} has no sources")
    if directions is None and is_sagecal and location.with_ending(".cluster").exists():
        directions = location.with_ending(".cluster")
    return regrouped(_in_j2000(records), directions)


def open_sky(source: PathLike | xr.Dataset, *, directions: int | PathLike | None = None) -> xr.Dataset:
    """Read a list of sources.

    Parameters
    ----------
    source : str, os.PathLike or xarray.Dataset
        A file in the format of makesourcedb, WSClean, SAGECal or Tigger (ASCII or HTML), a CSV table, or a sky that
        is already open.
    directions : int, str or os.PathLike, optional
        Replaces the file's own patches: by that many flux-weighted Voronoi clusters, by the regions of a DS9 file, or
        by a SAGECal cluster file.

    Returns
    -------
    xarray.Dataset
        The sources, along the dimension ``source``. It serves as a `model`, and as the `sky` of `simulate`.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("sky.csv").write_text("ra_deg,dec_deg,flux\\n60,-30,2.5\\n61,-30,1.0\\n")
    >>> sky = daskcal.open_sky("sky.csv", directions=2)
    >>> sky["patch"].values.tolist()
    ['dir0', 'dir1']
    >>> sky["stokes"].values[:, 0].tolist()
    [2.5, 1.0]
    """
    return read_components(source, directions).to_dataset()
