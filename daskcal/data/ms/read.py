"""A Measurement Set as lazy MSv4 partitions. Only its index columns and subtables are read here."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from daskcal.data.ms import codes
from daskcal.data.ms.columns import Column, FlagColumn, RowMap, WeightColumn
from daskcal.data.ms.subtables import Subtables
from daskcal.data.ms.tables import Table, open_table
from daskcal.data.schema import INCOMPLETE_SUFFIX, MJD_OF_UNIX_EPOCH, partition_nodes
from daskcal.data.sources import Source, default_chunks, lazy_array
from daskcal.errors import InputError, NoDataError
from daskcal.runtime.types import Array
from daskcal.runtime.units import format_bytes

_INDEX_COLUMNS = ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID")
# Times x baselines of one partition. A week of 1 s dumps of 64 antennas fits.
MAX_GRID_CELLS = 2**31


@dataclass(frozen=True)
class _Grid:
    """Rows of one window, polarisation set-up and field, with at most one row per time and baseline."""

    description: int
    field: int
    times: Array
    antenna1: Array
    antenna2: Array
    rows: RowMap
    first_rows: Array  # one row of each time


def _ranks(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values and each item's place among them. Sorting runs, not rows, keeps this quick."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    distinct, places = np.unique(values[starts], return_inverse=True)
    return distinct, np.repeat(places, np.diff(np.r_[starts, len(values)]))


def _grids(index: dict[str, Array], antenna_count: int, path: Path) -> Iterator[_Grid]:
    keys, group = _ranks(index["DATA_DESC_ID"].astype(np.int64) << 32 | index["FIELD_ID"].astype(np.uint32))
    pairs = index["ANTENNA1"].astype(np.int64) * antenna_count + index["ANTENNA2"]
    by_group = np.argsort(group, kind="stable") if len(keys) > 1 else np.arange(len(group))
    for rows in np.split(by_group, np.cumsum(np.bincount(group))[:-1]):
        while len(rows):
            times, time_place = _ranks(index["TIME"][rows])
            present = np.zeros(antenna_count**2, bool)
            present[pairs[rows]] = True
            baselines = np.flatnonzero(present)
            if len(times) * len(baselines) > MAX_GRID_CELLS:
                raise InputError(
                    f"{path} has {len(times)} times and {len(baselines)} baselines in one partition, whose index "
                    f"would take {format_bytes(8 * len(times) * len(baselines))}; split it in time"
                )
            cells = time_place * len(baselines) + (np.cumsum(present) - 1)[pairs[rows]]
            grid = np.full(len(times) * len(baselines), -1)
            grid[cells[::-1]] = rows[::-1]
            table = grid.reshape(len(times), -1)
            description, field = int(index["DATA_DESC_ID"][rows[0]]), int(index["FIELD_ID"][rows[0]])
            antenna1, antenna2 = np.divmod(baselines, antenna_count)
            yield _Grid(description, field, times, antenna1, antenna2, RowMap(table, len(baselines)), table.max(axis=1))
            rows = rows[grid[cells] != rows]  # rows that repeat a time and baseline go to a further partition


def _read_index(table: Table, path: Path) -> dict[str, Array]:
    if absent := [name for name in (*_INDEX_COLUMNS, "UVW") if name not in table.colnames()]:
        raise InputError(f"{path} is a table but not a Measurement Set: it lacks {', '.join(absent)}")
    if table.nrows() == 0:
        raise NoDataError(f"{path} has no rows")
    index = {name: table.getcol(name) for name in _INDEX_COLUMNS}
    if not np.isfinite(index["TIME"]).all():
        raise InputError(f"row {np.argmin(np.isfinite(index['TIME']))} of {path} has a TIME that is not finite")
    return index


def _cell_shape(table: Table, column: str, rows: Array) -> tuple[int, ...] | None:
    defined = next((int(row) for row in (rows[0], rows[-1]) if table.iscelldefined(column, int(row))), None)
    return None if defined is None else np.shape(table.getcell(column, defined))


def _sources(table: Table, path: Path, grid: _Grid, cell: tuple[int, int]) -> dict[str, Source]:
    sources: dict[str, Source] = {}
    for column in table.colnames():
        dtype = codes.VALUE_TYPES.get(table.coldatatype(column))
        if dtype is None or table.isscalarcol(column) or column in ("FLAG", "WEIGHT", "UVW", "FLAG_CATEGORY"):
            continue
        shape = _cell_shape(table, column, grid.first_rows)
        if shape == cell and not column.endswith(INCOMPLETE_SUFFIX):
            sources["VISIBILITY" if column == "DATA" else column] = Column(path, column, grid.rows, cell, dtype)
        elif column == "DATA" and shape is not None:
            raise InputError(f"DATA in {path} has cells of {shape}, but its subtables describe {cell}")
    weights = "WEIGHT_SPECTRUM" if sources.pop("WEIGHT_SPECTRUM", None) else "WEIGHT"
    sources["WEIGHT"] = WeightColumn(path, weights, grid.rows, cell, np.float32)
    sources["FLAG"] = FlagColumn(path, "FLAG", grid.rows, cell, bool)
    sources["UVW"] = Column(path, "UVW", grid.rows, (3,), np.float64)
    return sources | {name: Column(path, column, grid.rows, (), float) for name, column in codes.ROW_COLUMNS.items()}


def read_measurement_set(path: Path, prefix: str) -> dict[str, xr.Dataset]:
    """The nodes of every partition, by their path in the tree."""
    nodes: dict[str, xr.Dataset] = {}
    with open_table(path) as table:
        index = _read_index(table, path)
    subtables = Subtables(path)
    for column in ("ANTENNA1", "ANTENNA2"):
        for extreme in (index[column].min(), index[column].max()):
            subtables.row(subtables.antennas.names, int(extreme), "ANTENNA")

    with open_table(path) as table:
        scale = table.getcolkeywords("TIME").get("MEASINFO", {}).get("Ref", "UTC").lower()
        for number, grid in enumerate(_grids(index, len(subtables.antennas.names), path)):
            description = subtables.row(subtables.descriptions, grid.description, "DATA_DESCRIPTION")
            window = subtables.window(description["SPECTRAL_WINDOW_ID"])
            correlations = subtables.correlations(description["POLARIZATION_ID"])
            cell = (len(window.frequencies), len(correlations))
            chunks = default_chunks((*grid.rows.shape, *cell))
            with table.selectrows(grid.first_rows) as per_time:
                scans, intervals = per_time.getcol("SCAN_NUMBER"), per_time.getcol("INTERVAL")
            nodes |= partition_nodes(
                f"{prefix}_{number:03}",
                {name: lazy_array(source, name, chunks) for name, source in _sources(table, path, grid, cell).items()},
                times=grid.times - MJD_OF_UNIX_EPOCH,
                integration=float(np.median(intervals)),
                scans=scans,
                antenna1=grid.antenna1,
                antenna2=grid.antenna2,
                correlations=correlations,
                antennas=subtables.antennas,
                field=subtables.row(subtables.fields, grid.field, "FIELD"),
                window=window,
                time_scale=scale,
                attrs={"field_id": grid.field, "spectral_window_id": int(description["SPECTRAL_WINDOW_ID"])},
            )
    return nodes
