"""The groups, coordinates and consolidated metadata of a store.

They are written directly, so that a run on a Measurement Set need not import zarr.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr
from numcodecs import VLenUTF8

from daskcal.data.location import Location
from daskcal.data.stores.chunks import LITTLE_ENDIAN, array_metadata, checksum
from daskcal.data.stores.provenance import jsonable

_METADATA = "zarr.json"
_TIME_CODERS: dict[str, Any] = {"M": xr.coders.CFDatetimeCoder, "m": xr.coders.CFTimedeltaCoder}


def write_group(location: Location, attributes: Mapping[str, Any]) -> None:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": jsonable(attributes)}
    (location / _METADATA).write(json.dumps(metadata).encode())


def _write_coordinate(location: Location, variable: xr.Variable) -> None:
    values = variable.to_numpy()
    if values.dtype.kind in "UOT":
        codec, payload = {"name": "vlen-utf8", "configuration": {}}, VLenUTF8().encode(values.ravel().astype(object))
    else:
        codec, payload = LITTLE_ENDIAN, values.astype(values.dtype.newbyteorder("<")).tobytes()
    chunks, dims = [max(1, size) for size in values.shape], list(map(str, variable.dims))
    (location / _METADATA).write(
        array_metadata(values.shape, chunks, values.dtype, [codec], dims, jsonable(variable.attrs))
    )
    if values.size:
        (location / "/".join("c" + "0" * values.ndim)).write(payload, checksum(bytes(payload)))


def write_skeleton(dataset: xr.Dataset, store: Location, path: str) -> None:
    """The coordinates and attributes of one group."""
    coordinates = dataset.coords.to_dataset().compute()
    parents = ["/".join(path.split("/")[:depth]) for depth in range(1, path.count("/") + 1)]
    for parent in (store / name for name in parents):
        if not (parent / _METADATA).exists():
            write_group(parent, {})
    for name, variable in coordinates.variables.items():
        encoded = _TIME_CODERS[variable.dtype.kind]().encode(variable) if variable.dtype.kind in "mM" else variable
        _write_coordinate(store / path / str(name), encoded)
    others = " ".join(sorted(str(name) for name in coordinates.coords if name not in coordinates.dims))
    write_group(store / path, dataset.attrs | ({"coordinates": others} if others else {}))


def _members(group: Location, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name in group.children():
        try:
            metadata = json.loads((group / name / _METADATA).read())
        except (FileNotFoundError, NotADirectoryError):
            continue
        if metadata["node_type"] == "group":
            yield from _members(group / name, f"{prefix}{name}/")
            metadata |= _consolidated({})
        yield prefix + name, metadata


def _consolidated(members: Mapping[str, Any]) -> dict[str, Any]:
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": members}}


def consolidate(store: Location, **attributes: Any) -> None:
    """Copy all metadata to the root, and add `attributes` there in the same write."""
    if (store / ".zgroup").exists():  # format 2, which another program wrote
        import zarr

        with warnings.catch_warnings(action="ignore"):
            zarr.consolidate_metadata(store.zarr_store())
        return
    root = json.loads((store / _METADATA).read())
    root["attributes"] = root.get("attributes", {}) | attributes
    (store / _METADATA).write(json.dumps(root | _consolidated(dict(sorted(_members(store))))).encode())
