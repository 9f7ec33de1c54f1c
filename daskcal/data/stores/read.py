"""Opening zarr stores lazily."""

import warnings
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.data.location import Location, redact
from daskcal.data.schema import INCOMPLETE_SUFFIX
from daskcal.data.stores.chunks import DENSE_ATTRIBUTE, ChunkedArray
from daskcal.data.stores.provenance import RUN_ATTRIBUTE, check_readable, root_attributes
from daskcal.errors import InputError


def read_groups(location: Location) -> dict[str, xr.Dataset]:
    """Every group by its path, with xarray's lazy variables and none that a run left incomplete."""
    attributes = root_attributes(location)
    if attributes is None:
        raise InputError(f"{location} is not a zarr store" if location.exists() else f"{location} does not exist")
    check_readable(location, attributes)
    # Our own writers keep the consolidated metadata current, and it saves a file per variable.
    consolidated = None if "daskcal_kind" in attributes else False
    try:
        with warnings.catch_warnings(action="ignore"):
            groups = xr.open_groups(
                location.zarr_store(),
                engine="zarr",
                chunks=None,
                cache=False,
                decode_times=False,
                decode_timedelta=False,
                consolidated=consolidated,
            )
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"cannot read the store {location}: {redact(str(error))}") from error
    return {
        path.strip("/"): _plain_strings(group.drop_vars([v for v in group if str(v).endswith(INCOMPLETE_SUFFIX)]))
        for path, group in groups.items()
    }


def _plain_strings(dataset: xr.Dataset) -> xr.Dataset:
    strings = {
        name: (value.dims, np.array(value.to_numpy().tolist(), str), value.attrs)
        for name, value in dataset.coords.variables.items()
        if value.dtype.kind in "OT"
    }
    return dataset.assign_coords(strings)


def dense_array(location: Location, variable: xr.Variable) -> ChunkedArray | None:
    """Direct access to the chunks of `variable`, stored at `location`, if daskcal wrote them."""
    if not variable.attrs.get(DENSE_ATTRIBUTE) or variable.encoding.get("shards"):
        return None
    codecs = [type(codec).__name__ for codec in variable.encoding.get("compressors") or ()]
    if codecs[-1:] != ["Crc32cCodec"]:  # another program has rewritten it and kept the attribute
        return None
    return ChunkedArray(location, variable.shape, tuple(variable.encoding["chunks"]), variable.dtype)


def public_attributes(variable: xr.Variable) -> dict[str, Any]:
    return {key: value for key, value in variable.attrs.items() if key not in (DENSE_ATTRIBUTE, RUN_ATTRIBUTE)}


def _read_block(array: ChunkedArray, block_info: Any = None) -> Any:
    return array.read(tuple(slice(*ends) for ends in block_info[None]["array-location"]))


def read_result(location: Location, kind: str, group: str = "") -> xr.Dataset:
    """A store of gains or images, as a lazy Dataset."""
    groups = read_groups(location)
    if (found := groups[""].attrs.get("daskcal_kind", "other data")) != kind:
        raise InputError(f"{location} holds {found}, not {kind}")
    if group not in groups:
        raise InputError(
            f"{location} has no {group}; it has {', '.join(name for name in groups if '/' in name) or 'none'}"
        )
    dataset, location = groups[group], location / group
    for name, variable in list(dataset.data_vars.variables.items()):
        if array := dense_array(location / str(name), variable):
            chunks = da.core.normalize_chunks(array.chunks, array.shape)
            meta = np.empty((0,) * variable.ndim, array.dtype)
            lazy = da.map_blocks(partial(_read_block, array), chunks=chunks, dtype=array.dtype, meta=meta)
            dataset[name] = (variable.dims, lazy, public_attributes(variable))
    dataset.attrs.pop("complete", None)
    return dataset.drop_encoding()
