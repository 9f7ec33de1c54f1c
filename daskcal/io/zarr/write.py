"""Writing zarr stores from lazy arrays. Each task writes whole chunks, so no two touch the same file."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import dask.array as da
import xarray as xr
from dask.delayed import Delayed

from daskcal.data.identity import family
from daskcal.data.schema import INCOMPLETE_SUFFIX
from daskcal.errors import OutputError
from daskcal.io.outputs.companions import SEAL
from daskcal.io.outputs.staging import RECORD, commit, replace, settle
from daskcal.io.outputs.swap import Staged, Swap, kept_name
from daskcal.io.page_cache import LARGE_BYTES
from daskcal.io.zarr.chunks import DENSE_ATTRIBUTE, ChunkedArray, Region, blocks_of
from daskcal.io.zarr.groups import consolidate, write_group, write_skeleton
from daskcal.io.zarr.provenance import RUN_ATTRIBUTE, jsonable, root_attributes, variable_run
from daskcal.io.zarr.swaps import VariableSwap
from daskcal.runtime.graphs import as_tasks
from daskcal.runtime.location import Location
from daskcal.runtime.resuming.journal import Journal, Write, writing
from daskcal.runtime.resuming.sinks import sink_of
from daskcal.runtime.types import Array

# A later read of a few times then wastes little, and a chunk is still worth a request to an object store.
_LARGEST_CHUNK_ITEMS = 1e6
_SMALLEST_CHUNK_ITEMS = 3e4


def _steps(array: da.Array) -> list[int]:
    """Every boundary of an axis is a multiple of its step."""
    return [math.gcd(*axis[:-1]) or max(axis[0], 1) for axis in array.chunks]


def keeps_blocks(array: da.Array) -> bool:
    """Whether its blocks can be written as they are, with chunks that are not too small."""
    return math.prod(_steps(array)) >= min(_SMALLEST_CHUNK_ITEMS, math.prod(array.chunksize))


def _aligned(array: da.Array) -> tuple[da.Array, tuple[int, ...]]:
    """The array, and a chunk shape for the store that no block boundary cuts."""
    if not keeps_blocks(array):
        array = array.rechunk(array.chunksize)
    chunks = _steps(array)
    if array.ndim:
        most = max(1, int(_LARGEST_CHUNK_ITEMS / math.prod(chunks[1:])))
        free = len(array.chunks[0]) == 1
        chunks[0] = next(size for size in range(min(most, chunks[0]), 0, -1) if free or chunks[0] % size == 0)
    return array, tuple(chunks)


def _write_through_zarr(values: Array, *, location: Location, region: Region) -> None:
    import zarr

    zarr.open_array(location.zarr_store(), mode="r+")[region] = values


def _array_writes(folder: Location, name: str, variable: xr.Variable, journal: Journal) -> list[Delayed]:
    """Create the array `name` in the group at `folder`, unless the journal has it. Returns the tasks that fill it."""
    values, chunks = _aligned(variable.data if variable.chunks else da.from_array(variable.to_numpy(), -1, name=False))
    dims = [str(dim) for dim in variable.dims]
    attributes = jsonable(variable.attrs)
    location = folder / name
    attributes = {key: value for key, value in attributes.items() if key not in (RUN_ATTRIBUTE, DENSE_ATTRIBUTE)}
    if name.endswith(INCOMPLETE_SUFFIX):  # the seal is that of the values which these replace
        attributes.pop(SEAL, None)
        if journal.run:
            attributes[RUN_ATTRIBUTE] = journal.run
    array = ChunkedArray(location, values.shape, chunks, values.dtype)
    create: Any = partial(array.create, dims, attributes)
    sink = sink_of(variable.data if variable.chunks else None)
    write: Any = partial(array.write, release=bool(sink) and values.nbytes > LARGE_BYTES)
    if (folder / ".zgroup").exists():  # a store in format 2, which another program wrote
        layout = {"shape": values.shape, "chunks": chunks, "dtype": values.dtype, "fill_value": None, "overwrite": True}
        attributes["_ARRAY_DIMENSIONS"] = dims
        create = partial(_open_group(folder).create_array, name, attributes=attributes, **layout)
        write = partial(_write_through_zarr, location=location)
    present = journal.resumed and location.exists() and variable_run(location) == attributes.get(RUN_ATTRIBUTE)
    marks = journal.marks(location, (values.shape, chunks), present, create)

    def block_write(times: slice, channels: slice) -> tuple[Region, Any]:
        region = times, slice(0, values.shape[1]), channels, slice(0, values.shape[3])
        return region, partial(write, region=region)

    if sink:
        sink.open(marks, block_write)
        return []
    blocks = as_tasks(values)
    regions = blocks_of(values.chunks)
    return marks.tasks(Write(region, partial(write, region=region), blocks[index]) for index, region in regions)


def _open_group(location: Location) -> Any:
    import zarr

    return zarr.open_group(location.zarr_store(), mode="r+", use_consolidated=False)


def check_replaceable(location: Location, overwrite: bool) -> None:
    """Only a store is ever deleted, and a finished one only with `overwrite`."""
    if not location.exists():
        return
    attributes = root_attributes(location)
    if attributes is None:
        raise OutputError(f"{location} exists and is not a zarr store; choose another name")
    if attributes.get("complete") is not False and not overwrite:
        raise OutputError(f"{location} exists; pass --overwrite to replace it")


def _place_to_build(location: Location) -> Location:
    """An object store cannot rename. There a store that replaces nothing is written in place, marked as incomplete."""
    if location.local is None and (root_attributes(location) or {"complete": False}).get("complete") is False:
        return location
    return location.with_ending(".incomplete")


@contextmanager
def new_store(
    location: Location, groups: Mapping[str, xr.Dataset], overwrite: bool, journal: Journal | None = None
) -> Iterator[list[Delayed]]:
    """Yields the tasks that fill a store. It takes its name, and counts as complete, when the block ends well."""
    journal = journal or Journal()
    with writing(location):
        settle(location)
        check_replaceable(location, overwrite or journal.resumed)
        staged = _place_to_build(location)
        sealed = journal.sealed(location)
    try:
        tasks = []
        with writing(location):
            if not (sealed or (journal.sealed(staged / "skeleton") and staged.exists())):
                staged.remove()
                write_group(staged, {"complete": False})
                for path, dataset in groups.items():
                    write_skeleton(dataset if path else dataset.assign_attrs(complete=False), staged, path)
                journal.seal(staged / "skeleton")
            unwritten = {} if sealed else groups
            for path, dataset in unwritten.items():
                for name, variable in dataset.data_vars.variables.items():
                    tasks += _array_writes(staged / path, str(name), variable, journal)
        yield tasks
        with writing(location):
            journal.seal(location)
            if staged.exists():
                consolidate(staged, complete=True)
                if staged != location:
                    replace(staged, location)
    except BaseException as error:
        if not (journal.keeps(error) or journal.resumed):
            with suppress(OSError):
                staged.remove()
        raise


def _variable_swap(
    location: Location, groups: Mapping[str, Mapping[str, xr.Variable]], data_groups: Mapping[str, Any]
) -> list[Swap]:
    moves: list[Any] = []
    attributes = {}
    for path, variables in groups.items():
        folder = location / path
        prefix = f"{path}/".lstrip("/")
        owners = [name for name, variable in variables.items() if variable.dtype.kind == "c"]
        stale = set(family(owners)) & set(folder.children()) - set(variables)
        moves += [(prefix + name + INCOMPLETE_SUFFIX, prefix + name, prefix + kept_name(name)) for name in variables]
        moves += [(None, prefix + name, prefix + kept_name(name)) for name in sorted(stale)]
        old = (root_attributes(folder) or {}).get("data_groups")
        if old and data_groups.get(path, old) != old:
            attributes[prefix] = {"old": old, "new": jsonable(data_groups[path])}
    return [VariableSwap(location / RECORD, location, moves, data_groups=attributes)]


@contextmanager
def staged_variables(
    location: Location,
    groups: Mapping[str, Mapping[str, xr.Variable]],
    journal: Journal,
    data_groups: Mapping[str, Any] | None = None,
) -> Iterator[Staged]:
    """Yields the tasks that add variables to a store's groups, and their swap. Commit that inside the block."""
    targets = [(location / path, name, value) for path, group in groups.items() for name, value in group.items()]
    if not targets or (journal.resumed and variable_run(targets[0][0] / targets[0][1]) == journal.run):
        yield Staged([], list)
        return
    try:
        with writing(location):
            tasks = [
                write
                for folder, name, variable in targets
                for write in _array_writes(folder, name + INCOMPLETE_SUFFIX, variable, journal)
            ]
        yield Staged(tasks, partial(_variable_swap, location, groups, data_groups or {}))
    except BaseException as error:
        if not (journal.keeps(error) or journal.resumed):
            with suppress(OSError):
                for folder, name, _ in targets:
                    (folder / (name + INCOMPLETE_SUFFIX)).remove()
        raise


@contextmanager
def new_variables(location: Location, groups: Mapping[str, Mapping[str, xr.Variable]]) -> Iterator[list[Delayed]]:
    """Yields the tasks that add variables to a store's groups. They take their names when the block ends well."""
    with staged_variables(location, groups, Journal()) as staged:
        yield staged.tasks
        with writing(location):
            commit(staged.swaps())
