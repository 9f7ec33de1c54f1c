"""Keeping a chain's samples and models in memory, so that its many solves read and predict them once."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.calibration.graph import Problem, piece_reads
from daskcal.data.partition import Partition, Piece
from daskcal.data.pieces import pieces_of
from daskcal.data.sources import load, region_key
from daskcal.rime import coherency
from daskcal.rime.directions import Direction, Sampling
from daskcal.runtime.graphs import persist, task
from daskcal.runtime.memory.budget import Budget
from daskcal.runtime.types import Array

_ROLES = ("data", "weight", "flag", "uvw")

# By role, and the models by the numbers of their directions.
Arrays = Mapping[str | int, Array]


def _hold_piece(inputs: dict[str, Any], *, directions: Sequence[Direction], sampling: Sampling) -> Arrays:
    arrays: dict[str | int, Array] = {role: load(inputs[role]) for role in _ROLES}
    for number, (direction, stored) in enumerate(zip(directions, inputs["models"], strict=True)):
        arrays[number] = direction.visibilities(stored, arrays["uvw"], sampling)
    return arrays


def _cut(arrays: Arrays, *, times: slice, channels: slice) -> Arrays:
    """A task of its own, so that only the part moves to another worker."""
    return {key: values[region_key(values.ndim, times, channels)] for key, values in arrays.items()}


def _joined_array(rows: Sequence[Sequence[Array]], is_model: bool) -> Array:
    if is_model:
        terms = max(part.shape[-1] for row in rows for part in row)
        rows = [[coherency.widen(part, terms) for part in row] for row in rows]
    wide = [row[0] if len(row) == 1 or row[0].ndim < 4 else np.concatenate(row, axis=2) for row in rows]
    return wide[0] if len(wide) == 1 else np.concatenate(wide)


def _joined(rows: Sequence[Sequence[Arrays]]) -> Arrays:
    """Parts by time, then by channel."""
    return {key: _joined_array([[part[key] for part in row] for row in rows], key not in _ROLES) for key in rows[0][0]}


def _overlap(held: slice, wanted: slice) -> slice | None:
    """As a part of `held`."""
    start = max(held.start, wanted.start)
    stop = min(held.stop, wanted.stop)
    return slice(start - held.start, stop - held.start) if start < stop else None


class HeldDirection(Direction):
    """The model of `original`, as it was made when the samples were read."""

    def __init__(self, original: Direction, number: int, held: "HeldSamples") -> None:
        super().__init__(original.name, original.ra, original.dec)
        self.original = original
        self._number = number
        self._held = held

    def __getstate__(self) -> dict[str, Any]:
        return {"name": self.name, "ra": self.ra, "dec": self.dec}

    def reads(self, part: Partition, times: slice, channels: slice) -> Delayed:
        model: Delayed = self._held.arrays(Piece(part, times, channels))[self._number]
        return model

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        return np.asarray(stored)


class HeldSamples:
    """Making it reads the samples of `problem`, in tasks that need `sample_bytes` per correlation."""

    def __init__(self, problem: Problem, sample_bytes: float, budget: Budget) -> None:
        pieces = pieces_of(problem.parts, sample_bytes, budget)
        loads = [
            task(
                _hold_piece,
                piece_reads(piece, problem.data, problem.directions),
                directions=problem.directions,
                sampling=Sampling.of(piece.part, piece.times, piece.channels),
            )
            for piece in pieces
        ]
        by_part = groupby(zip(pieces, persist(*loads), strict=True), lambda pair: pair[0].part)
        self._in_order = [list(own) for _, own in by_part]
        self._of_part: dict[Partition, list[tuple[Piece, Delayed]]] = {}
        self._latest = lru_cache(maxsize=1)(self._arrays)  # a piece's samples and models share one task

    def serving(self, problem: Problem) -> Problem:
        """Another term's problem on the same data, with its samples and models from here."""
        self._of_part |= dict(zip(problem.parts, self._in_order, strict=True))
        directions = [HeldDirection(own, number, self) for number, own in enumerate(problem.directions)]
        return replace(problem, directions=list(directions), held=self.samples)

    def _arrays(self, part: Partition, times: tuple[int, int], channels: tuple[int, int]) -> Delayed:
        rows: dict[int, list[Delayed]] = {}
        for piece, held in self._of_part[part]:
            own_times = _overlap(piece.times, slice(*times))
            own_channels = _overlap(piece.channels, slice(*channels))
            if own_times and own_channels:
                rows.setdefault(piece.times.start, []).append(task(_cut, held, times=own_times, channels=own_channels))
        joined: Delayed = task(_joined, list(rows.values()))
        return joined

    def arrays(self, piece: Piece) -> Any:
        ends = [(part.start, part.stop) for part in (piece.times, piece.channels)]
        return self._latest(piece.part, *ends)

    def samples(self, piece: Piece) -> dict[str, Delayed]:
        """In place of the reads of those names."""
        return {role: self.arrays(piece)[role] for role in _ROLES}
