"""Cutting the solution grid into tiles, each of which is one task's worth of whole intervals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from daskcal.data.intervals import Axis
from daskcal.data.partition import Partition, Piece
from daskcal.runtime.chunks import length, pack, runs, split, split_plane
from daskcal.runtime.memory.budget import Budget
from daskcal.runtime.types import Array


@dataclass(frozen=True)
class Tile:
    """A rectangle of the solution grid, and the data under it.

    A tile that does not fit in memory holds a single interval. Its pieces are then read by a task each.
    """

    times: slice
    frequencies: slice
    pieces: list[Piece]
    fits: bool

    @property
    def shape(self) -> tuple[int, int]:
        return length(self.times), length(self.frequencies)

    @property
    def intervals(self) -> int:
        return length(self.times) * length(self.frequencies)


def cells(time_index: Array, frequency_index: Array, columns: int) -> Array:
    """Rows of (interval, first time, end time, first channel, end channel), from the interval of each sample.

    Intervals are numbered row by row in a grid of `columns` frequencies. A negative index gives interval -1.
    """
    t0, t1 = np.array([(run.start, run.stop) for run in runs(time_index)]).T[:, :, None]
    f0, f1 = np.array([(run.start, run.stop) for run in runs(frequency_index)]).T[:, None, :]
    row = time_index[t0]
    column = frequency_index[f0]
    interval = np.where((row < 0) | (column < 0), -1, row * columns + column)
    return np.stack(np.broadcast_arrays(interval, t0, t1, f0, f1), axis=-1).reshape(-1, 5).astype(np.int64)


def _samples_of(index: Array, intervals: slice) -> slice:
    return slice(*np.searchsorted(index, [intervals.start, intervals.stop]).tolist())


def bytes_per_cell(part: Partition, sample_bytes: float) -> float:
    """Of one time and channel."""
    return part.shape[1] * max(part.shape[3], 2) * sample_bytes


def _shifted(part: slice, offset: int) -> slice:
    return slice(offset + part.start, offset + part.stop)


def _stretches(costs: Array, target: float, most: float) -> list[slice]:
    """Within both bounds. The order of the cuts matters: a stretch too many would run alone, after the others."""
    by_cost = [shorter for stretch in pack(costs, target) for shorter in split(stretch, most)]
    by_count = [
        _shifted(own, part.start) for part in split(slice(0, len(costs)), most) for own in pack(costs[part], target)
    ]
    return min(by_cost, by_count, key=len)


def plan_tiles(
    parts: Sequence[Partition],
    time: Axis,
    frequency: Axis,
    sample_bytes: float,
    budget: Budget,
    interval_bytes: float = 0,
    most: tuple[float, float] = (2**31, 2**31),
    limit: float | None = None,
    piece_limit: float | None = None,
) -> list[list[Tile]]:
    """Tiles by time, then frequency. A window is cut only where one time interval of it would not fit.

    Parameters
    ----------
    parts : sequence of Partition
        The data.
    time, frequency : Axis
        The intervals.
    sample_bytes, interval_bytes : float
        What a task holds per correlation, and per interval.
    budget : Budget
        The memory and threads.
    most : tuple of float
        Bounds on a tile's intervals in time and in frequency.
    limit : float, optional
        The bytes up to which a tile fits in one task. By default the budget's `task_limit`.
    piece_limit : float, optional
        The most bytes in a piece of a tile that does not fit. By default `limit`.
    """
    per_time = {part: np.bincount(time.index[part], minlength=len(time)) for part in parts}
    per_frequency = {part: np.bincount(frequency.index[part], minlength=len(frequency)) for part in parts}
    cell_bytes = {part: bytes_per_cell(part, sample_bytes) for part in parts}
    total = sum(cell_bytes[part] * math.prod(part.shape[::2]) for part in parts)
    limit = budget.task_limit if limit is None else limit
    target = budget.task_target(total, limit)
    piece_target = target if piece_limit is None else budget.task_target(total, piece_limit)

    def time_costs(band: slice) -> Array:
        samples = [per_time[part] * (per_frequency[part][band].sum() * cell_bytes[part]) for part in parts]
        return np.asarray(np.sum(samples, 0) + length(band) * interval_bytes)

    bands = []
    for window in runs(frequency.owner):
        costs = time_costs(window)
        if costs.max() <= min(limit, 2 * target):
            bands.append(window)
            continue
        worst = int(costs.argmax())
        costs = np.sum([per_frequency[part][window] * (per_time[part][worst] * cell_bytes[part]) for part in parts], 0)
        bands += [_shifted(band, window.start) for band in pack(costs + interval_bytes, target)]
    bands = [narrower for band in bands for narrower in split(band, most[1])]

    costs = np.max([time_costs(band) for band in bands], axis=0)
    fields = runs(time.owner)
    stretches = [_shifted(own, field.start) for field in fields for own in _stretches(costs[field], target, most[0])]

    def tile(stretch: slice, band: slice) -> Tile:
        pieces = [
            Piece(part, _samples_of(time.index[part], stretch), _samples_of(frequency.index[part], band))
            for part in parts
        ]
        pieces = [piece for piece in pieces if piece.samples]
        size = sum(cell_bytes[piece.part] * length(piece.times) * length(piece.channels) for piece in pieces)
        if size <= limit:
            return Tile(stretch, band, pieces, fits=True)
        smaller = [
            Piece(piece.part, *region)
            for piece in pieces
            for region in split_plane(piece.times, piece.channels, cell_bytes[piece.part], piece_target)
        ]
        return Tile(stretch, band, smaller, fits=False)

    return [[tile(stretch, band) for band in bands] for stretch in stretches]
