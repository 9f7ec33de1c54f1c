"""`open`: visibilities of any supported kind as one lazy tree."""

import hashlib
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from daskcal.data.location import Location
from daskcal.data.ms.read import read_measurement_set
from daskcal.data.ms.tables import is_table
from daskcal.data.partition import Partition, partitions
from daskcal.data.schema import SAMPLE_DIMS
from daskcal.data.sources import Origin, Source, VariableSource, default_chunks, lazy_array
from daskcal.data.uvdata import FILE_TYPES, read_uvdata
from daskcal.errors import InputError
from daskcal.runtime.types import PathLike

Visibilities: TypeAlias = xr.DataTree | PathLike | Sequence[PathLike]


def _lazy_group(dataset: xr.Dataset, store: Location | None = None, path: str = "") -> xr.Dataset:
    """A partition with a Dask array for each variable that runs over time and baseline."""
    if not set(SAMPLE_DIMS) <= set(dataset.sizes) or 0 in dataset.sizes.values():
        return dataset
    chunks = default_chunks(tuple(dataset.sizes[dim] for dim in SAMPLE_DIMS))
    lazy = {}
    for name, variable in dataset.data_vars.variables.items():
        if variable.chunks or variable.dims[:2] != SAMPLE_DIMS[:2]:
            continue
        source: Source = VariableSource(variable)
        attrs = variable.attrs
        if store:
            from daskcal.data.stores.chunks import StoredSource
            from daskcal.data.stores.read import dense_array, public_attributes

            if array := dense_array(store / path / str(name), variable):
                source, attrs = StoredSource(array), public_attributes(variable)
            source.origin = Origin(store, path)
        lazy[name] = (variable.dims, lazy_array(source, str(name), chunks), attrs)
    return dataset.assign(lazy)


def _read_store(location: Location) -> dict[str, xr.Dataset]:
    from daskcal.data.stores.read import read_groups

    groups = read_groups(location)
    if (kind := groups[""].attrs.get("daskcal_kind", "visibilities")) != "visibilities":
        raise InputError(f"{location} holds {kind}, not visibilities")
    groups[""].attrs = {key: value for key, value in groups[""].attrs.items() if key not in ("complete", "run")}
    return {path: _lazy_group(group, location, path).drop_encoding() for path, group in groups.items()}


def _read(location: Location) -> dict[str, xr.Dataset]:
    from daskcal.data.stores.provenance import root_attributes

    if not location.exists():
        raise InputError(f"{location} does not exist")
    if location.suffix == ".incomplete":
        raise InputError(f"{location} is incomplete: the run that wrote it did not finish; run it again")
    if location.local and is_table(location.local):
        return read_measurement_set(location.local, f"{_stem(location)}_partition")
    if location.local and location.suffix in FILE_TYPES:
        return read_uvdata(location.local, f"{_stem(location)}_partition")
    if root_attributes(location) is not None:
        return _read_store(location)
    if location.name.endswith("xst.dat"):
        raise InputError(f"{location} needs antenna positions; first run daskcal convert with --positions")
    raise InputError(f"{location} is neither a Measurement Set, UVFITS or UVH5 file on a file system, nor a zarr store")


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


def open(source: Visibilities) -> xr.DataTree:
    """Open visibilities lazily, as an MSv4 tree with one node per spectral window, field and polarisation set-up.

    `source` is a Measurement Set, a UVFITS or UVH5 file, a zarr store (a path or an fsspec URL), a list of them,
    or a tree such as xarray-ms and xradio give. Only metadata are read.
    """
    if isinstance(source, xr.DataTree):
        root = source.copy() if source.parent else source
        tree = root.map_over_datasets(lambda dataset: _lazy_group(dataset.copy()))
    elif isinstance(source, str | os.PathLike | Sequence):
        paths = [source] if isinstance(source, str | os.PathLike) else source
        locations = [Location.of(path) for path in paths]
        if not locations:
            raise InputError("no input was given")
        if len(set(locations)) < len(locations):
            raise InputError(f"{max(locations, key=locations.count)} is given twice")
        tree = xr.DataTree.from_dict(_read_all(locations))
    else:
        raise InputError(f"cannot open a {type(source).__name__}; give a path, a list of paths or an xarray DataTree")
    partitions(tree)
    return tree


def identities(parts: Sequence[Partition]) -> list[dict[str, Any]]:
    """For each file behind `parts`: its name, and a digest of its times, channels and baselines."""
    digests: dict[str, Any] = {}
    for part in parts:
        digest = digests.setdefault(str(part.origin.location) if part.origin else "in memory", hashlib.sha256())
        for values in (part.times, part.frequencies, *part.baseline_names):
            digest.update(repr(np.asarray(values).tolist()).encode())
    return [{"location": name, "digest": digest.hexdigest()[:16]} for name, digest in digests.items()]
