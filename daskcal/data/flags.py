"""Changing an input's own flags, with the first ones kept."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask.array as da
import xarray as xr

from daskcal.data.journal import Journal, write_chunk
from daskcal.data.locks import exclusive
from daskcal.data.ms.columns import FlagColumn, RawFlagColumn
from daskcal.data.ms.write import column_writes
from daskcal.data.partition import partitions
from daskcal.data.saving import by_file, is_store, save
from daskcal.data.schema import SAMPLE_DIMS
from daskcal.data.sources import lazy_array, source_of
from daskcal.runtime.graphs import as_task, compute, task

BACKUP = "FLAG_BACKUP"


def stored_flags(node: Any) -> da.Array:
    """As the file has them: without FLAG_ROW."""
    variable = node["FLAG"].variable
    if isinstance(source := source_of(variable), FlagColumn):
        raw = RawFlagColumn(source.path, "FLAG", source.rows, source.cell, bool)
        return lazy_array(raw, "FLAG", variable.data.chunksize[::2])
    return da.asarray(variable.data) != 0


def replace_flags(tree: xr.DataTree, flags: Mapping[str, da.Array]) -> float:
    """Write each node's new flags, after FLAG_BACKUP unless that exists. Returns the share that is flagged."""
    with ExitStack() as stack:
        writes: list[Any] = []
        for location, origins in by_file(tree, ["FLAG"]).items():
            stack.enter_context(exclusive(location / ".daskcal-FLAG.lock", f"FLAG of {location}"))
            if not all(BACKUP in part.sample_variables for part in origins):
                kept = xr.DataTree.from_dict(
                    {node.path: node.dataset for part in origins for node in part.node.subtree}
                )
                for part in partitions(kept):
                    part.node[BACKUP] = xr.DataArray(stored_flags(part.node), dims=SAMPLE_DIMS)
                save(kept, BACKUP)
            if is_store(origins):
                from daskcal.data.stores.write import new_variables

                groups = {
                    o.group: {"FLAG": xr.Variable(SAMPLE_DIMS, flags[part.node.path])} for part, o in origins.items()
                }
                writes += stack.enter_context(new_variables(location, groups, Journal()))
            else:
                own = [
                    w
                    for part, o in origins.items()
                    for w in column_writes(Path(location.url), "FLAG", o.rows, flags[part.node.path])
                ]
                writes += [task(write_chunk, write.block, write=write.function, mark=None) for write in own]
        counts = compute(*(as_task(values.sum()) for values in flags.values()), *writes, label="flagging")[: len(flags)]
    return float(sum(counts) / sum(values.size for values in flags.values()))
