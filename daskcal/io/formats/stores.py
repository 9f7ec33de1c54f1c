"""zarr stores. All but our own of gains and images count as visibilities, and the reader says what they lack."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import xarray as xr

from daskcal.data.conventions.standard import NOTICES
from daskcal.data.partition import partitions
from daskcal.data.schema import SAMPLE_DIMS
from daskcal.data.sources import BackendSource, Origin, Source, VariableSource, default_chunks, lazy_array
from daskcal.errors import InputError
from daskcal.io.formats.base import Format, Groups, Writer, Writing
from daskcal.io.formats.content import Content
from daskcal.io.ms.creating.archives import Archives, located, stored_with
from daskcal.io.zarr import msv4
from daskcal.io.zarr.chunks import StoredSource
from daskcal.io.zarr.provenance import root_attributes
from daskcal.io.zarr.read import dense_array, public_attributes, read_groups
from daskcal.io.zarr.write import new_store
from daskcal.runtime.location import Location
from daskcal.runtime.notices import announce
from daskcal.runtime.resuming.journal import Journal


def lazy_group(dataset: xr.Dataset, store: Location | None = None, path: str = "") -> xr.Dataset:
    """A partition with a Dask array for each variable that runs over time and baseline."""
    if not set(SAMPLE_DIMS) <= set(dataset.sizes) or 0 in dataset.sizes.values():
        return dataset
    chunks = default_chunks(tuple(dataset.sizes[dim] for dim in SAMPLE_DIMS))
    lazy = {}
    for name, variable in dataset.data_vars.variables.items():
        if variable.chunks or variable.dims[:2] != SAMPLE_DIMS[:2]:
            continue
        source: Source = BackendSource(variable) if store else VariableSource(variable)
        attrs = variable.attrs
        if store:
            array = dense_array(store / path / str(name), variable)
            if array:
                source = StoredSource(array)
                attrs = public_attributes(variable)
            source.origin = Origin(store, path)
        lazy[name] = (variable.dims, lazy_array(source, str(name), chunks), attrs)
    return dataset.assign(lazy)


def _read(location: Location, prefix: str) -> Groups:
    groups = read_groups(location)
    located(groups, location)
    kind = groups[""].attrs.get("daskcal_kind", "visibilities")
    if kind != "visibilities":
        raise InputError(f"{location} holds {kind}, not visibilities")
    groups[""].attrs = {key: value for key, value in groups[""].attrs.items() if key not in ("complete", "run")}
    for group in groups.values():
        group.attrs.pop(NOTICES, None)  # they were about the file that the store was made from
    return {path: lazy_group(group, location, path).drop_encoding() for path, group in groups.items()}


def _create(
    target: Location, tree: xr.DataTree, provenance: Mapping[str, Any], overwrite: bool, journal: Journal
) -> Writing:
    groups = {node.path.strip("/"): node.to_dataset(inherit=False) for node in tree.subtree}
    parts = partitions(tree)
    archives = Archives.behind(parts)
    groups, notices = msv4.completed(stored_with(groups, parts, archives), parts)
    announce([*archives.notices, *notices])
    groups[""] = groups[""].assign_attrs(provenance, run=journal.run)
    return new_store(target, groups, overwrite, journal)


def _finished_run(target: Location) -> Any:
    attributes = root_attributes(target) or {}
    return attributes.get("run") if attributes.get("complete") else None


def _is_store_of(kind: str, content: Content) -> bool:
    return (content.zarr_attributes or {}).get("daskcal_kind") == kind


# The reader refuses these two, after it has said if they are incomplete or too new.
GAINS_STORE = Format("gains store", partial(_is_store_of, "gains"), _read)
IMAGE_STORE = Format("image store", partial(_is_store_of, "image"), _read)
VISIBILITY_STORE = Format(
    "visibility store",
    recognises=lambda content: content.zarr_attributes is not None,
    read=_read,
    writer=Writer(".zarr", _create, _finished_run, sealed=True),
)
