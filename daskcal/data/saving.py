"""New variables: in a tree, and in the files that it came from."""

import itertools
import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.data import schema
from daskcal.data.journal import Journal, describe_run, is_finished, journal_of
from daskcal.data.location import Location
from daskcal.data.locks import exclusive
from daskcal.data.ms.write import column_names, new_columns, stored_run
from daskcal.data.partition import Partition, partitions
from daskcal.data.signatures import run_signature
from daskcal.data.sources import Origin
from daskcal.data.stores.provenance import variable_run
from daskcal.errors import OptionError, OutputError
from daskcal.runtime.graphs import as_tasks, compute, gathered
from daskcal.runtime.plans import plan_of
from daskcal.runtime.resources import current_budget
from daskcal.runtime.units import listed

log = logging.getLogger("daskcal")

_WORKING_BYTES = 40  # per sample of a chunk
# What no output may replace: the observation itself, and the other columns that every Measurement Set has.
_RESERVED = {
    *("DATA", "VISIBILITY", "FLAG", "FLAG_ROW", "FLAG_CATEGORY", "WEIGHT", "WEIGHT_SPECTRUM", "SIGMA", "UVW"),
    *("TIME", "TIME_CENTROID", "INTERVAL", "EXPOSURE", "EFFECTIVE_INTEGRATION_TIME", "INTEGRATION_TIME"),
    *("ANTENNA1", "ANTENNA2", "FEED1", "FEED2", "ARRAY_ID", "DATA_DESC_ID", "FIELD_ID", "OBSERVATION_ID"),
    *("PROCESSOR_ID", "SCAN_NUMBER", "STATE_ID"),
}


def check_variable_names(names: Sequence[str], tree: xr.DataTree) -> None:
    taken = {str(name) for node in tree.subtree for name in (*node.coords, *node.children)}
    for name in names:
        if not re.fullmatch(r"[A-Za-z]\w{0,63}", name, re.ASCII) or name.endswith(schema.INCOMPLETE_SUFFIX):
            raise OptionError(f"{name!r} cannot name an output; use a letter, then up to 63 letters, digits or _")
        if name in _RESERVED or name in taken:
            raise OptionError(f"{name} is part of the observation and cannot be an output; choose another name")
        if names.count(name) > 1:
            raise OptionError(f"two outputs are named {name}; give each its own name")


def with_variables(tree: xr.DataTree, results: Mapping[Partition, Mapping[str, da.Array]]) -> xr.DataTree:
    """A copy of `tree` with new variables. Partitions without a result keep any old values, or hold no data."""
    done = {(part.node.path, part.span.start): arrays for part, arrays in results.items()}
    dtypes = {name: array.dtype for arrays in results.values() for name, array in arrays.items()}
    pieces: dict[tuple[str, str], list[da.Array]] = defaultdict(list)
    for part in partitions(tree):
        for name, dtype in dtypes.items():
            values = done.get((part.node.path, part.span.start), {}).get(name)
            if values is None and name in part.sample_variables:
                values = da.asarray(part.node[name].data)[part.span].astype(dtype)
            elif values is None:
                nothing = {"b": True, "f": 0.0}.get(dtype.kind, np.nan)  # flagged, without weight, or NaN
                values = da.full_like(da.asarray(part.node["FLAG"].data)[part.span], nothing, dtype=dtype)
            pieces[part.node.path, name].append(values)
    result = tree.copy()
    for (path, name), arrays in pieces.items():
        result[path][name] = xr.DataArray(da.concatenate(arrays), dims=schema.SAMPLE_DIMS)
    return result


def by_file(tree: xr.DataTree, names: Sequence[str]) -> dict[Location, dict[Partition, Origin]]:
    files: dict[Location, dict[Partition, Origin]] = defaultdict(dict)
    for part in {part.node.path: part for part in partitions(tree)}.values() if names else ():
        if part.origin is None:
            raise OutputError(
                f"{part.name} is not a whole partition as daskcal.open read it from a file, so {names[0]} has no place "
                "to go; open the file by its path, or write a new one with daskcal.convert"
            )
        files[part.origin.location][part] = part.origin
    return files


def is_store(origins: Mapping[Partition, Origin]) -> bool:
    return all(origin.rows is None for origin in origins.values())


def check_saveable(tree: xr.DataTree, names: Sequence[str], overwrite: bool) -> None:
    """Refuse, before any work, names that cannot be added to the tree's own files."""
    check_variable_names(names, tree)
    for location, origins in by_file(tree, names).items():
        if is_store(origins):
            existing = [name for name in names for o in origins.values() if (location / o.group / name).exists()]
        else:
            existing = [name for name in column_names(Path(location.url)) if name in names]
        if existing and not overwrite:
            raise OutputError(f"{location} has {existing[0]} already; pass --overwrite to replace it")
        if location.local and not os.access(location.local, os.W_OK):
            raise OutputError(f"{location} is read-only, so {names[0]} cannot be added; work on a copy")


def _writer(location: Location, origins: Mapping[Partition, Origin], names: Sequence[str], journal: Journal) -> Any:
    for part in origins:
        if absent := [name for name in names if name not in part.sample_variables]:
            raise OptionError(f"{part.name} has no variable {absent[0]} over {', '.join(schema.SAMPLE_DIMS)}")
    if is_store(origins):
        from daskcal.data.stores.write import new_variables

        groups = {o.group: {name: part.node[name].variable for name in names} for part, o in origins.items()}
        return new_variables(location, groups, journal)
    columns = {name: [(o.rows, da.asarray(part.node[name].data)) for part, o in origins.items()] for name in names}
    return new_columns(Path(location.url), columns, journal)


@contextmanager
def saving_variables(tree: xr.DataTree, names: Sequence[str], journal: Journal) -> Iterator[list[Delayed]]:
    """Yields the tasks that add `names` to the tree's own files. Nothing is replaced unless the block ends well."""
    with ExitStack() as stack:
        files = by_file(tree, names)
        for location, name in itertools.product(files, names):
            stack.enter_context(exclusive(location / f".daskcal-{name}.lock", f"{name} of {location}"))
        writers = [_writer(location, origins, names, journal) for location, origins in files.items()]
        yield [write for writer in writers for write in stack.enter_context(writer)]


def _arrays(tree: xr.DataTree, names: Sequence[str] | None) -> list[da.Array]:
    nodes = {part.node.path: part for part in partitions(tree)}.values()
    return [
        da.asarray(part.node[name].data)
        for part in nodes
        for name in (part.sample_variables if names is None else names)
    ]


def block_tasks(tree: xr.DataTree, names: Sequence[str] | None) -> Delayed:
    """The graph of every chunk of `names`, or of all variables."""
    return gathered([list(as_tasks(array).flat) for array in _arrays(tree, names)])


def writing_plan(tree: xr.DataTree, names: Sequence[str] | None) -> dict[str, Any]:
    arrays = _arrays(tree, names)
    largest = max(math.prod(array.chunksize) for array in arrays) * _WORKING_BYTES
    chunks, written = sum(array.npartitions for array in arrays), sum(array.nbytes for array in arrays)
    return plan_of(block_tasks(tree, names), current_budget(), chunks=chunks, chunk_bytes=largest, written=written)


def _run_of(location: Location, origins: Mapping[Partition, Origin], name: str) -> Any:
    if is_store(origins):
        return variable_run(location / next(iter(origins.values())).group / name)
    return stored_run(Path(location.url), name)


class Addition:
    """Adds variables of `tree` to its files. They were made with `options`, by which a run is recognised."""

    def __init__(self, tree: xr.DataTree, variables: str | Sequence[str], options: Mapping[str, Any]) -> None:
        known, names = partitions(tree)[0].sample_variables, listed(variables)
        own = [key for name in names for key in (schema.flag_name(name), schema.weight_name(name)) if key in known]
        self._tree, self._names, self.options = tree, list(dict.fromkeys(names + own)), dict(options)

    def graph(self) -> Delayed:
        return block_tasks(self._tree, self._names)

    def plan(self) -> dict[str, Any]:
        return writing_plan(self._tree, self._names)

    def write(self, output: None = None, *, overwrite: bool = False, resume: bool = False) -> None:
        tree, names = self._tree, self._names
        if not names:
            raise OptionError("name a variable to save")
        check_saveable(tree, names, overwrite or resume)
        location, origins = next(iter(by_file(tree, names).items()))
        run, place = (
            describe_run(self.options, run_signature(partitions(tree), self.options, names)),
            location / f".daskcal-{names[0]}.unfinished",
        )
        if resume and is_finished(place, _run_of(location, origins, names[0]), run, overwrite):
            log.info("%s is finished already", names[0])
            return
        with journal_of(place, f"{names[0]} of {location}", run, resume) as journal:
            check_saveable(tree, names, overwrite or journal.resumed)
            with saving_variables(tree, names, journal) as tasks:
                compute(*tasks, label=f"writing {', '.join(names)}")


def save(visibilities: xr.DataTree, variables: str | Sequence[str], *, overwrite: bool = False) -> None:
    """Add variables of a tree to the Measurement Sets or stores that `open` read it from.

    The flags and weights that belong to a variable NAME, which are NAME_FLAG and NAME_WEIGHT, go with it.
    """
    Addition(visibilities, variables, {}).write(overwrite=overwrite)
