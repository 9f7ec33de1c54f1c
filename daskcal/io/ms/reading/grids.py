"""Sorting the rows of a Measurement Set into grids of time and baseline."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from daskcal.data.conventions import jitter
from daskcal.errors import InputError
from daskcal.io.ms.rows import RowMap
from daskcal.options.units import format_bytes
from daskcal.runtime.types import Array

# Times x baselines of one partition. A week of 1 s dumps of 64 antennas fits.
MAX_GRID_CELLS = 2**31


@dataclass(frozen=True)
class Grid:
    """Rows of one window, polarisation set-up and field, with at most one row per time and baseline."""

    description: int
    field: int
    times: Array
    antenna1: Array
    antenna2: Array
    rows: RowMap
    first_rows: Array  # one row of each time


def ranks(values: Array) -> tuple[Array, Array]:
    """The sorted distinct values and each item's place among them. Sorting runs, not rows, keeps this quick."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    distinct, places = np.unique(values[starts], return_inverse=True)
    return distinct, np.repeat(places, np.diff(np.r_[starts, len(values)]))


def grouped(rows: Array, labels: Array) -> list[Array]:
    """The `rows` of each distinct label, in their old order."""
    keys, group = ranks(labels)
    if len(keys) == 1:
        return [rows]
    return np.split(rows[np.argsort(group, kind="stable")], np.cumsum(np.bincount(group))[:-1])


def _baseline_spacing(index: dict[str, Array]) -> float:
    """The typical time from one row of a baseline to its next."""
    keys = [index[name] for name in ("TIME", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID", "FEED1")]
    order = np.lexsort(keys)
    same = np.all([np.diff(key[order]) == 0 for key in keys[1:]], axis=0)
    gaps = np.diff(index["TIME"][order])[same]
    return float(np.median(gaps[gaps > 0])) if np.any(gaps > 0) else np.inf


def dump_times(index: dict[str, Array]) -> Array:
    """TIME without jitter: the same for all rows of a dump, in every window and field.

    The shortest INTERVAL sets the scale, so that baselines that were averaged for longer keep their own times.
    """
    stamps, place = ranks(index["TIME"])
    step = float(np.min(index["INTERVAL"], where=index["INTERVAL"] > 0, initial=np.inf))
    if not np.any(np.diff(stamps) <= jitter.LARGEST_GAP * step):
        return index["TIME"]
    step = min(step, _baseline_spacing(index))  # INTERVAL may be stated as too long
    if step == np.inf:
        return index["TIME"]
    return jitter.dump_times(stamps, step, np.bincount(place))[place]


def grids(index: dict[str, Array], rows: Array, antenna_count: int, path: Path) -> Iterator[Grid]:
    """For `rows` of one window and field. Those that repeat a time and baseline go to a further grid."""
    description = int(index["DATA_DESC_ID"][rows[0]])
    field = int(index["FIELD_ID"][rows[0]])
    while len(rows):
        times, time_place = ranks(index["TIME"][rows])
        pairs = index["ANTENNA1"][rows].astype(np.int64) * antenna_count + index["ANTENNA2"][rows]
        present = np.zeros(antenna_count**2, bool)
        present[pairs] = True
        baselines = np.flatnonzero(present)
        if len(times) * len(baselines) > MAX_GRID_CELLS:
            raise InputError(
                f"{path} has {len(times)} times and {len(baselines)} baselines in one partition, whose index "
                f"would take {format_bytes(8 * len(times) * len(baselines))}; split it in time"
            )
        cells = time_place * len(baselines) + (np.cumsum(present) - 1)[pairs]
        grid = np.full(len(times) * len(baselines), -1)
        grid[cells[::-1]] = rows[::-1]
        table = grid.reshape(len(times), -1)
        antenna1, antenna2 = np.divmod(baselines, antenna_count)
        yield Grid(description, field, times, antenna1, antenna2, RowMap(table, len(baselines)), table.max(axis=1))
        rows = rows[grid[cells] != rows]
