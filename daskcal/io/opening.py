"""`open`: visibilities of any supported kind as one lazy tree."""

import hashlib
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from daskcal.data.conventions.reshaped import in_schema_order, remember_children, tree_of
from daskcal.data.conventions.standard import noted, standardised
from daskcal.data.partition import Partition, partitions
from daskcal.data.schema import SAMPLE_DIMS
from daskcal.errors import InputError
from daskcal.io.formats.stores import lazy_group
from daskcal.io.kinds import format_of
from daskcal.io.outputs.companions import without_stale_companions
from daskcal.io.outputs.staging import settle
from daskcal.runtime.location import Location
from daskcal.runtime.types import PathLike

Visibilities: TypeAlias = xr.DataTree | xr.Dataset | PathLike | Sequence[PathLike]


def _read_groups(location: Location) -> dict[str, xr.Dataset]:
    settle(location)
    found = format_of(location)
    if location.suffix == ".incomplete":
        raise InputError(f"{location} is incomplete: the run that wrote it did not finish; run it again")
    if found.read:
        return found.read(location, f"{_stem(location)}_partition")
    if found.refusal:
        raise InputError(f"{location} is {found.refusal}")
    if location.name.endswith("xst.dat"):
        raise InputError(f"{location} needs antenna positions; first run daskcal convert with --positions")
    raise InputError(f"{location} is neither a Measurement Set, UVFITS or UVH5 file on a file system, nor a zarr store")


def read_unchecked(location: Location) -> dict[str, xr.Dataset]:
    """The groups of one file, without the probes that tell whether flags and weights still belong to their values."""
    return {path: standardised(group, path or location.name) for path, group in _read_groups(location).items()}


def _read(location: Location) -> dict[str, xr.Dataset]:
    return {path: without_stale_companions(group) for path, group in read_unchecked(location).items()}


def _stem(location: Location) -> str:
    return re.sub(r"[^\w+-]", "_", Path(location.name).stem).strip("_") or "data"


def _read_all(locations: Sequence[Location]) -> dict[str, xr.Dataset]:
    if len(locations) == 1:
        return _read(locations[0])
    nodes: dict[str, xr.Dataset] = {}
    for number, location in enumerate(locations):
        groups = _read(location)
        if "UVW" in groups.get("", ()):  # a store of a single partition
            groups = {f"{_stem(location)}/{path}".strip("/"): group for path, group in groups.items()}
        groups.pop("", None)
        prefix = f"input{number}_" if nodes.keys() & groups.keys() else ""
        nodes |= {prefix + path: group for path, group in groups.items()}
    return nodes


def _check_distinct(locations: Sequence[Location]) -> None:
    if len(set(locations)) < len(locations):
        raise InputError(f"{max(locations, key=locations.count)} is given twice")
    given = {location.url for location in locations}
    for location in locations:
        parents = itertools.accumulate(location.url.split("/")[:-1], lambda path, name: f"{path}/{name}")
        outer = next((parent for parent in parents if parent in given), None)
        if outer:
            raise InputError(f"{location} is given twice: it is a part of {Location(outer)}")


def _check_nothing_is_skipped(tree: xr.DataTree) -> None:
    for node in tree.subtree:
        if "UVW" in node.data_vars and set(SAMPLE_DIMS) <= set(node.sizes):
            continue
        if "SPECTRUM" in node.data_vars:
            raise InputError(f"{node.path} holds a single-dish SPECTRUM, which daskcal does not use; leave it out")
        if any(str(name).startswith("VISIBILITY") for name in node.data_vars):
            raise InputError(f"{node.path} holds visibilities, but lacks UVW or one of the dimensions {SAMPLE_DIMS}")


def _note_overlaps(tree: xr.DataTree) -> None:
    """Copies of a file, and selections from it, would count twice."""
    seen: dict[Any, list[Partition]] = {}
    for part in partitions(tree):
        alike = seen.setdefault((part.field, part.frequencies.tobytes(), *part.correlations), [])
        for other in alike:
            if not (part.origin and other.origin) or part.origin.location == other.origin.location:
                continue
            if part.times[0] > other.times[-1] or part.times[-1] < other.times[0]:
                continue
            baselines = [set(zip(*one.baseline_names, strict=True)) for one in (part, other)]
            if np.isin(part.times, other.times).any() and baselines[0] & baselines[1]:
                text = (
                    f"{other.origin.location} and {part.origin.location} have times, channels and baselines in common; "
                    "if one is a copy or a selection of the other, those samples count twice"
                )
                part.node.attrs = noted(xr.Dataset(attrs=part.node.attrs), [text]).attrs
        alike.append(part)


def open(source: Visibilities) -> xr.DataTree:
    """Open visibilities lazily, as an MSv4 tree with one node per spectral window, field and polarisation set-up.

    Files are told by their content. Times are turned into UTC, and other numbers into Hz, metres and Jy.
    Only metadata and a few sample cells are read.

    Parameters
    ----------
    source : str, os.PathLike, list of those, xarray.DataTree or xarray.Dataset
        A Measurement Set, a UVFITS or UVH5 file, a zarr store (a path or an fsspec URL), several of them,
        or a tree such as xarray-ms and xradio give. A tree from here, or the Dataset of one of its partitions, may have
        been through `sel`, `isel`, `where`, `transpose` and `chunk`.

    Returns
    -------
    xarray.DataTree
        Each partition has VISIBILITY, WEIGHT, FLAG and UVW as Dask arrays, and its antennas and field as children.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> simulation.write("tiny.ms")
    >>> (partition,) = daskcal.open("tiny.ms").children.values()
    >>> dict(partition["VISIBILITY"].sizes)
    {'time': 4, 'baseline_id': 15, 'frequency': 2, 'polarization': 4}
    """
    if isinstance(source, xr.Dataset):
        source = tree_of(source)
    if isinstance(source, xr.DataTree):
        root = source.copy() if source.parent else source
        tree = root.map_over_datasets(
            lambda dataset: standardised(lazy_group(in_schema_order(dataset.copy())), "the tree")
        )
    elif isinstance(source, str | os.PathLike | Sequence):
        paths: Any = [source] if isinstance(source, str | os.PathLike) else source
        locations = [Location.of(path) for path in paths]
        if not locations:
            raise InputError("no input was given")
        _check_distinct(locations)
        tree = xr.DataTree.from_dict(_read_all(locations))
        if len(locations) > 1:
            _note_overlaps(tree)
    else:
        raise InputError(
            f"cannot open a {type(source).__name__}; give a path, a list of paths or an xarray DataTree; "
            "daskcal.from_arrays takes arrays"
        )
    _check_nothing_is_skipped(tree)
    partitions(tree)
    return remember_children(tree)


def identities(parts: Sequence[Partition]) -> list[dict[str, Any]]:
    """For each file behind `parts`: its name, and a digest of its times, channels and baselines."""
    digests: dict[str, Any] = {}
    for part in parts:
        digest = digests.setdefault(str(part.origin.location) if part.origin else "in memory", hashlib.sha256())
        for values in (part.times, part.frequencies, *part.baseline_names):
            digest.update(repr(np.asarray(values).tolist()).encode())
    return [{"location": name, "digest": digest.hexdigest()[:16]} for name, digest in digests.items()]
