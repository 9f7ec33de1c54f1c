"""From visibilities to gains, for the intervals of one task."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from daskcal.calibration import sweeps
from daskcal.calibration.block import Block
from daskcal.calibration.constraints import FULL
from daskcal.calibration.equations import equations_of, joined, split
from daskcal.calibration.gauge import freedom, refer_to_antenna
from daskcal.calibration.moments import Moments, moments_of
from daskcal.calibration.screening import Coverage, gain_flags, solvable, starting_gains
from daskcal.runtime.chunks import length
from daskcal.runtime.chunks import split as split_range
from daskcal.runtime.types import Array

# Intervals are solved in batches whose moments take about this much.
_BATCH_BYTES = 16e6


@dataclass(frozen=True)
class SolverSettings:
    jones: int
    directions: int
    max_iterations: int
    tolerance: float
    min_baselines: int
    excluded: Array  # a mask over the antennas
    preference: Array  # all antennas, in the order in which they may serve as the reference

    @property
    def antennas(self) -> int:
        return len(self.excluded)


@dataclass(frozen=True)
class Solution:
    """Every field has the interval as its first axis."""

    gains: Array  # (interval, antenna, direction, 2, 2); the identity where flagged
    flags: Array  # (interval, antenna, direction, receptor)
    iterations: Array
    converged: Array
    reference: Array
    model_power: Array  # (interval, direction)

    @staticmethod
    def concatenate(parts: Sequence["Solution"]) -> "Solution":
        return Solution(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Solution)))

    @staticmethod
    def empty(intervals: int, settings: SolverSettings) -> "Solution":
        shape = (intervals, settings.antennas, settings.directions, 2)
        gains = np.broadcast_to(np.eye(2, dtype=complex), (*shape, 2)).copy()
        zeros = np.zeros(intervals, int)
        return Solution(gains, np.ones(shape, bool), zeros, zeros > 0, zeros - 1, np.zeros(shape[::2]))


def solve_moments(moments: Moments, settings: SolverSettings) -> Solution:
    coverage = Coverage.of(moments)
    alive = solvable(coverage, settings.jones, settings.min_baselines, settings.excluded)
    rows = split(starting_gains(coverage, alive))
    equations = equations_of(moments, diagonal=settings.jones != FULL)
    iterations, converged = sweeps.iterate(
        equations, rows, alive, settings.jones, settings.max_iterations, settings.tolerance
    )
    gains = joined(rows)
    flags = gain_flags(gains, coverage, alive, settings.jones)
    free = freedom(coverage.model.sum(axis=1), settings.jones)
    gains, reference = refer_to_antenna(gains, flags, free, settings.preference)
    solved = reference >= 0
    gains = np.where(flags[..., None], np.eye(2), gains)
    return Solution(gains, flags, iterations * solved, converged & solved, reference, coverage.model_power.sum(axis=1))


def solve_blocks(blocks: Sequence[Block], intervals: int, settings: SolverSettings) -> Solution:
    if not blocks:
        return Solution.empty(intervals, settings)
    weight_sets = max(block.weight_sets for block in blocks)
    size = Moments.bytes_per_interval(settings.antennas, settings.directions * blocks[0].model.shape[-1], weight_sets)
    solutions = []
    for batch in split_range(slice(0, intervals), _BATCH_BYTES / size):
        moments = moments_of([block.within(batch) for block in blocks], length(batch), settings.antennas, weight_sets)
        solutions.append(solve_moments(moments, settings))
    return Solution.concatenate(solutions)
