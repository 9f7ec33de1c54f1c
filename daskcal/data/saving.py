"""Writing visibilities: as a new file, or as new variables in the file that they came from."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.data import opening, schema
from daskcal.data.location import Location
from daskcal.data.ms.create import new_measurement_set
from daskcal.data.ms.write import column_names, new_columns
from daskcal.data.partition import Partition, partitions
from daskcal.data.sources import Origin
from daskcal.data.stores.provenance import stamp
from daskcal.errors import OptionError, OutputError
from daskcal.runtime.graphs import compute
from daskcal.runtime.types import PathLike
from daskcal.runtime.units import listed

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


def _by_file(tree: xr.DataTree, names: Sequence[str]) -> dict[Location, dict[Partition, Origin]]:
    files: dict[Location, dict[Partition, Origin]] = defaultdict(dict)
    for part in {part.node.path: part for part in partitions(tree)}.values() if names else ():
        if part.origin is None:
            raise OutputError(
                f"{part.name} is not a whole partition as daskcal.open read it from a file, so {names[0]} has no place "
                "to go; open the file by its path, or write a new one with daskcal.convert"
            )
        files[part.origin.location][part] = part.origin
    return files


def _is_store(origins: Mapping[Partition, Origin]) -> bool:
    return all(origin.rows is None for origin in origins.values())


def check_saveable(tree: xr.DataTree, names: Sequence[str], overwrite: bool) -> None:
    """Refuse, before any work, names that cannot be added to the tree's own files."""
    check_variable_names(names, tree)
    for location, origins in _by_file(tree, names).items():
        if _is_store(origins):
            existing = [name for name in names for o in origins.values() if (location / o.group / name).exists()]
        else:
            existing = [name for name in column_names(Path(location.url)) if name in names]
        if existing and not overwrite:
            raise OutputError(f"{location} has {existing[0]} already; pass --overwrite to replace it")
        if location.local and not os.access(location.local, os.W_OK):
            raise OutputError(f"{location} is read-only, so {names[0]} cannot be added; work on a copy")


def _writer(location: Location, origins: Mapping[Partition, Origin], names: Sequence[str]) -> Any:
    for part in origins:
        if absent := [name for name in names if name not in part.sample_variables]:
            raise OptionError(f"{part.name} has no variable {absent[0]} over {', '.join(schema.SAMPLE_DIMS)}")
    if _is_store(origins):
        from daskcal.data.stores.write import new_variables

        groups = {o.group: {name: part.node[name].variable for name in names} for part, o in origins.items()}
        return new_variables(location, groups)
    columns = {name: [(o.rows, da.asarray(part.node[name].data)) for part, o in origins.items()] for name in names}
    return new_columns(Path(location.url), columns)


@contextmanager
def _all_of(writers: Sequence[AbstractContextManager[list[Delayed]]]) -> Iterator[list[Delayed]]:
    with ExitStack() as stack:
        yield [write for writer in writers for write in stack.enter_context(writer)]


def saving_variables(tree: xr.DataTree, names: Sequence[str], overwrite: bool) -> AbstractContextManager[list[Delayed]]:
    """Check that `names` can be added to the tree's own files. The context yields the tasks that do so.

    Nothing is touched before it is entered, and nothing is replaced unless its block ends well.
    """
    check_saveable(tree, names, overwrite)
    return _all_of([_writer(location, origins, names) for location, origins in _by_file(tree, names).items()])


def save(visibilities: xr.DataTree, variables: str | Sequence[str], *, overwrite: bool = False) -> None:
    """Add variables of a tree to the Measurement Sets or stores that `open` read it from.

    The flags and weights that belong to a variable NAME, which are NAME_FLAG and NAME_WEIGHT, go with it.
    """
    known = partitions(visibilities)[0].sample_variables
    names = listed(variables)
    own = [key for name in names for key in (schema.flag_name(name), schema.weight_name(name)) if key in known]
    with saving_variables(visibilities, list(dict.fromkeys(names + own)), overwrite) as tasks:
        compute(*tasks, label=f"writing {', '.join(names)}")


def _new_file(tree: xr.DataTree, target: Location, overwrite: bool) -> AbstractContextManager[list[Delayed]]:
    if target.suffix == ".ms":
        return new_measurement_set(target, tree, overwrite)
    if target.suffix != ".zarr":
        raise OptionError(f"cannot tell the format of {target}; for visibilities, end the name with .ms or .zarr")
    from daskcal.data.stores.write import new_store

    groups = {node.path.strip("/"): node.to_dataset(inherit=False) for node in tree.subtree}
    options = tree.attrs.get("options", {})
    groups[""] = groups[""].assign_attrs(stamp("visibilities", options, opening.identities(partitions(tree))))
    return new_store(target, groups, overwrite)


def write_visibilities(source: opening.Visibilities, output: PathLike, overwrite: bool) -> None:
    tree, target = opening.open(source), Location.of(output)
    if any(part.origin and part.origin.location == target for part in partitions(tree)):
        raise OutputError(f"{target} is also the input; choose another name")
    with _new_file(tree, target, overwrite) as tasks:
        compute(*tasks, label=f"writing {target.name}")
