"""A new Measurement Set from MSv4 partitions."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from casacore.tables import default_ms, makedminfo, maketabdesc
from dask.delayed import Delayed

from daskcal.data import schema
from daskcal.data.journal import Journal, Write
from daskcal.data.location import Location
from daskcal.data.ms import codes
from daskcal.data.ms.columns import RowAccess, RowMap
from daskcal.data.ms.describe import Indices, indices_of, write_subtables
from daskcal.data.ms.tables import casacore_lock, is_table, open_table
from daskcal.data.ms.write import RUN_KEYWORD, column_writes, sample_column, stored_run
from daskcal.data.partition import Partition, partitions
from daskcal.data.sources import load
from daskcal.errors import OutputError
from daskcal.runtime.chunks import slices_of
from daskcal.runtime.graphs import as_task, compute, task
from daskcal.runtime.types import Array

_COLUMN_OF = {"WEIGHT": "WEIGHT_SPECTRUM"} | {variable: column for column, variable in schema.COLUMN_SYNONYMS.items()}


def _lazy(part: Partition, name: str) -> da.Array:
    variable = part.node[name].variable
    values = da.asarray(variable.data)[part.span]
    return values != 0 if name == "FLAG" and values.dtype != bool else values


def _present(uvw: Any) -> Array:
    return np.asarray(~np.isnan(load(uvw)).all(axis=-1))


def _time_chunks(part: Partition) -> list[slice]:
    return slices_of(_lazy(part, "FLAG").chunks[0])


def _row_maps(parts: Sequence[Partition]) -> list[RowMap]:
    """Rows in order of time, then partition, then baseline. A cell without UVW stands for a missing row."""
    reads = [[task(_present, part.read("UVW", times, slice(None))) for times in _time_chunks(part)] for part in parts]
    results = iter(compute(*(read for group in reads for read in group)))
    masks = [np.concatenate([next(results) for _ in group]) for group in reads]
    counts = np.concatenate([mask.sum(axis=1) for mask in masks])
    order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")
    starts = np.empty_like(counts)
    starts[order] = np.cumsum(counts[order]) - counts[order]
    per_part = np.split(starts, np.cumsum([len(mask) for mask in masks])[:-1])
    return [
        RowMap(np.where(mask, start[:, None] + np.cumsum(mask, axis=1) - 1, -1), mask.shape[1])
        for mask, start in zip(masks, per_part, strict=True)
    ]


def _write_row_columns(values: Any, *, path: Path, rows: RowMap, known: dict[str, Any]) -> None:
    """`known` holds values that broadcast to (time, baseline). The weight is the mean over channels."""
    lazy, weight, flagged = values
    columns = {name: np.broadcast_to(value, rows.shape) for name, value in known.items()}
    columns |= {name: load(region) for name, region in lazy.items()}
    if "TIME_CENTROID" in lazy:
        columns["TIME_CENTROID"] = columns["TIME_CENTROID"] + schema.MJD_OF_UNIX_EPOCH
    with np.errstate(all="ignore"):
        columns |= {"WEIGHT": weight, "SIGMA": np.where(weight > 0, weight**-0.5, 0), "FLAG_ROW": flagged}
    with open_table(path, write=True) as table, RowAccess.of(table, rows) as access:
        for name, column in columns.items():
            access.put(name, np.ascontiguousarray(column))


def _row_writes(path: Path, part: Partition, rows: RowMap, indices: Indices) -> Iterator[Write]:
    first, second = part.baselines(indices.antennas)
    weight, flagged = _lazy(part, "WEIGHT").mean(axis=2), _lazy(part, "FLAG").all(axis=(2, 3))
    stored = {"UVW": "UVW"} | {name: column for name, column in codes.ROW_COLUMNS.items() if name in part.node}
    for times in _time_chunks(part):
        mjd = part.times[times, None] + schema.MJD_OF_UNIX_EPOCH
        known = {
            "TIME": mjd,
            "TIME_CENTROID": mjd,
            "INTERVAL": part.integration,
            "EXPOSURE": part.integration,
            "ANTENNA1": first,
            "ANTENNA2": second,
            "DATA_DESC_ID": indices.description[part],
            "FIELD_ID": indices.field[part],
            "SCAN_NUMBER": np.array([[indices.scan[scan]] for scan in part.scans[times]]),
        }
        lazy = {column: part.read(name, times, slice(None)) for name, column in stored.items()}
        per_row = [as_task(values[times]) for values in (weight, flagged)]
        write = partial(_write_row_columns, path=path, rows=rows.at(times), known=known)
        yield Write((rows.at(times).first, times), write, task(tuple, [lazy, *per_row]))


def _create_table(path: Path, parts: Sequence[Partition], row_count: int) -> None:
    widest = max(parts, key=lambda part: part.shape[2]).shape[2:]
    dtypes = {_COLUMN_OF.get(name, name): _lazy(part, name).dtype for part in parts for name in part.sample_variables}
    columns = [sample_column(name, dtype, widest) for name, dtype in dtypes.items()]
    description = maketabdesc([column for column, _ in columns])
    managers = makedminfo(description, {manager["NAME"]: manager["SPEC"] for _, manager in columns})
    with casacore_lock, default_ms(str(path), description, managers) as table:
        table.addrows(row_count)
        scale = str(parts[0].node["time"].attrs.get("scale", "utc")).upper()
        for column in ("TIME", "TIME_CENTROID"):
            table.putcolkeyword(column, "MEASINFO", {"type": "epoch", "Ref": scale})
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": "J2000"})


@contextmanager
def new_measurement_set(
    location: Location, tree: xr.DataTree, overwrite: bool, journal: Journal
) -> Iterator[list[Delayed]]:
    """Yields the tasks that fill a Measurement Set. It takes its name when the block ends well."""
    if location.local is None:
        raise OutputError(f"a Measurement Set must be on a file system, not at {location}; write zarr there")
    if location.exists() and not is_table(location.local):
        raise OutputError(f"{location} exists and is not a Measurement Set; choose another name")
    if location.exists() and not overwrite:
        raise OutputError(f"{location} exists; pass --overwrite to replace it")
    if journal.resumed and location.exists() and stored_run(location.local) == journal.run:
        yield []
        location.with_ending(".replaced").remove()
        return
    parts, staged = partitions(tree), location.with_ending(".incomplete")
    layouts, path = _row_maps(parts), Path(staged.url)

    def create() -> None:
        try:
            staged.remove()
            _create_table(path, parts, 1 + max(int(rows.flat().max()) for rows in layouts))
        except (OSError, RuntimeError) as error:
            raise OutputError(f"cannot write {location}: {error}") from error
        write_subtables(path, parts)
        with open_table(path, write=True) as table:
            table.putkeyword(RUN_KEYWORD, json.dumps(journal.run))

    try:
        indices = indices_of(parts)
        writes: list[Write] = []
        for part, rows in zip(parts, layouts, strict=True):
            writes += _row_writes(path, part, rows, indices)
            for name in part.sample_variables:
                writes += column_writes(path, _COLUMN_OF.get(name, name), rows, _lazy(part, name))
        yield journal.writes(staged, None, is_table(path), create, writes)
        staged.move_to(location)
    except BaseException as error:
        if not (journal.keeps(error) or journal.resumed):
            staged.remove()
        raise
