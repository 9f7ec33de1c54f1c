"""Writing zarr stores from lazy arrays. Each task writes whole chunks, so no two touch the same file."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from dask.delayed import Delayed
from zarr.codecs import BytesCodec, Crc32cCodec, ZstdCodec

from daskcal.data.location import Location, redact
from daskcal.data.schema import INCOMPLETE_SUFFIX
from daskcal.data.stores.chunks import DENSE_ATTRIBUTE, ZSTD_LEVEL, ChunkedArray, Region, blocks_of, is_compressed
from daskcal.data.stores.provenance import jsonable, root_attributes
from daskcal.errors import OutputError
from daskcal.runtime.graphs import task
from daskcal.runtime.types import Array

# A later read of a few times then wastes little, and a chunk is still worth a request to an object store.
_LARGEST_CHUNK_ITEMS = 1e6
_SMALLEST_CHUNK_ITEMS = 3e4


def _aligned(array: da.Array) -> tuple[da.Array, tuple[int, ...]]:
    """The array, and a chunk shape for the store that no block boundary cuts."""

    def steps(array: da.Array) -> list[int]:
        """Every boundary of an axis is a multiple of its step."""
        return [math.gcd(*axis[:-1]) or max(axis[0], 1) for axis in array.chunks]

    chunks = steps(array)
    if math.prod(chunks) < min(_SMALLEST_CHUNK_ITEMS, math.prod(array.chunksize)):
        array = array.rechunk(array.chunksize)
        chunks = steps(array)
    if array.ndim:
        most = max(1, int(_LARGEST_CHUNK_ITEMS / math.prod(chunks[1:])))
        free = len(array.chunks[0]) == 1
        chunks[0] = next(size for size in range(min(most, chunks[0]), 0, -1) if free or chunks[0] % size == 0)
    return array, tuple(chunks)


def _write_chunks(values: Array, *, array: ChunkedArray, region: Region) -> None:
    array.write(values, region)


def _write_through_zarr(values: Array, *, array: Any, region: Region) -> None:
    array[region] = values


def _create_array(group: Any, location: Location, name: str, variable: xr.Variable) -> list[Delayed]:
    """Create the array `name` in the group at `location`, and return the tasks that fill it."""
    values, chunks = _aligned(variable.data if variable.chunks else da.from_array(variable.to_numpy(), -1, name=False))
    dims, attributes = [str(dim) for dim in variable.dims], jsonable(variable.attrs)
    common = {"shape": values.shape, "chunks": chunks, "dtype": values.dtype, "overwrite": True}
    target: Any
    if group.metadata.zarr_format == 2:
        attributes["_ARRAY_DIMENSIONS"] = dims
        target = group.create_array(name, attributes=attributes, fill_value=None, **common)
        write = _write_through_zarr
    else:
        group.create_array(
            name,
            dimension_names=dims,
            attributes=attributes | {DENSE_ATTRIBUTE: True},
            serializer=BytesCodec(endian="little"),
            compressors=[*[ZstdCodec(level=ZSTD_LEVEL)] * is_compressed(values.dtype), Crc32cCodec()],
            fill_value=np.nan if values.dtype.kind in "fc" else 0,
            **common,
        )
        target, write = ChunkedArray(location / name, values.shape, chunks, values.dtype), _write_chunks
    blocks = values.to_delayed(optimize_graph=False)
    return [task(write, blocks[index], array=target, region=region) for index, region in blocks_of(values.chunks)]


def _open_group(location: Location) -> Any:
    return zarr.open_group(location.url, mode="r+", use_consolidated=False)


def _consolidate(location: Location) -> None:
    with warnings.catch_warnings(action="ignore"):  # zarr warns that this is not yet in its specification
        zarr.consolidate_metadata(location.url)


@contextmanager
def _writing(location: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OutputError(f"cannot write {location}: {redact(str(error))}") from error


def _write_skeleton(dataset: xr.Dataset, location: Location, path: str) -> None:
    """The coordinates and attributes of one group."""
    skeleton = dataset.drop_vars(list(dataset.data_vars)).drop_encoding().compute()
    skeleton.attrs = jsonable(dataset.attrs)
    # zarr 3 specifies variable-length strings only.
    strings = {
        k: (v.dims, v.to_numpy().astype(object), v.attrs) for k, v in skeleton.coords.items() if v.dtype.kind == "U"
    }
    skeleton = skeleton.assign_coords(strings)
    for variable in skeleton.variables.values():
        variable.attrs = jsonable(variable.attrs)
    encoding = {name: {"_FillValue": None} for name, value in skeleton.variables.items() if value.dtype.kind == "f"}
    skeleton.to_zarr(location.url, group=path or None, mode="a", zarr_format=3, consolidated=False, encoding=encoding)


def check_replaceable(location: Location, overwrite: bool) -> None:
    """Only a store is ever deleted, and a finished one only with `overwrite`."""
    if not location.exists():
        return
    attributes = root_attributes(location)
    if attributes is None:
        raise OutputError(f"{location} exists and is not a zarr store; choose another name")
    if attributes.get("complete") is not False and not overwrite:
        raise OutputError(f"{location} exists; pass --overwrite to replace it")


@contextmanager
def new_store(location: Location, groups: Mapping[str, xr.Dataset], overwrite: bool) -> Iterator[list[Delayed]]:
    """Yields the tasks that fill a store. It takes its name, and counts as complete, when the block ends well."""
    check_replaceable(location, overwrite)
    # An object store cannot rename, so there the store is written in place.
    staged = location.with_ending(".incomplete") if location.local else location
    try:
        with _writing(location):
            staged.remove()
            tasks = []
            for path, dataset in groups.items():
                _write_skeleton(dataset if path else dataset.assign_attrs(complete=False), staged, path)
                group = _open_group(staged / path)
                for name, variable in dataset.data_vars.variables.items():
                    tasks += _create_array(group, staged / path, str(name), variable)
        yield tasks
        with _writing(location):
            _open_group(staged).attrs["complete"] = True
            _consolidate(staged)
            if staged != location:
                staged.move_to(location)
    except Exception:
        staged.remove()
        raise


@contextmanager
def new_variables(location: Location, groups: Mapping[str, Mapping[str, xr.Variable]]) -> Iterator[list[Delayed]]:
    """Yields the tasks that add variables to a store's groups. They take their names when the block ends well."""
    targets = [(location / path, name, value) for path, group in groups.items() for name, value in group.items()]
    try:
        with _writing(location):
            tasks = [
                write
                for folder, name, variable in targets
                for write in _create_array(_open_group(folder), folder, name + INCOMPLETE_SUFFIX, variable)
            ]
        yield tasks
        with _writing(location):
            for folder, name, _ in targets:
                (folder / (name + INCOMPLETE_SUFFIX)).move_to(folder / name)
            _consolidate(location)
    except Exception:
        for folder, name, _ in targets:
            (folder / (name + INCOMPLETE_SUFFIX)).remove()
        raise
