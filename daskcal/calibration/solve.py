"""From visibilities to gains, for the intervals of one task."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields

import numpy as np

from daskcal.calibration import newton, sweeps
from daskcal.calibration.block import Block
from daskcal.calibration.constraints import FULL, PHASE
from daskcal.calibration.equations import Equations, Workspace, equations_of, joined, normal_blocks, split
from daskcal.calibration.gauge import freedom, reference_turn
from daskcal.calibration.moments import Moments, moments_of
from daskcal.calibration.screening import Coverage, gain_flags, solvable, starting_gains
from daskcal.calibration.solvers import SWEEPING, SolverSettings, prefers_direct_path
from daskcal.calibration.stack import Stack, samples_per_baseline, stack_of
from daskcal.runtime.chunks import length
from daskcal.runtime.chunks import split as split_range
from daskcal.runtime.compiled import plain
from daskcal.runtime.sizes import Sized
from daskcal.runtime.types import Array

# Intervals are solved in batches whose sums take about this much.
_BATCH_BYTES = 16e6


@dataclass(frozen=True)
class Solution(Sized):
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


def sweep(
    equations: Equations,
    gains: Array,
    alive: Array,
    order: Array,
    scheme: sweeps.Scheme,
    penalty: tuple[Array, Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Gains, iterations and convergence from a sweeping solver. `penalty` is a stiffness per direction and a target."""
    rows = split(gains)
    stiffness, target = (plain(penalty[0], float), split(penalty[1])) if penalty else (np.zeros(order.shape), rows)
    task = sweeps.Task(rows, plain(alive), plain(order), stiffness, target)
    costs = normal_blocks(equations, gains)[2] if scheme.rule == sweeps.COST else np.zeros(len(gains))
    iterations, converged = np.zeros(len(gains), np.int64), np.zeros(len(gains), bool)
    steps = np.zeros(rows.shape[1:]), np.zeros(rows.shape[1:])
    sweeps.iterate(equations, task, scheme, Workspace.of(equations), costs, (iterations, converged, *steps))
    return joined(rows), iterations, converged


def minimise(
    sums: Moments | Stack, start: Array, alive: Array, order: Array, settings: SolverSettings
) -> tuple[Array, Array, Array]:
    if settings.solver in SWEEPING:
        return sweep(equations_of(sums, settings.jones != FULL), start, alive, order, settings.scheme)
    assert isinstance(sums, Moments)
    results = [
        newton.minimise(settings.solver, sums.select(slice(n, n + 1)), start[n], alive[n], settings.scheme)
        if alive[n].any()
        else (start[n], 0, False)
        for n in range(len(start))
    ]
    gains, iterations, converged = map(np.array, zip(*results, strict=True))
    return gains, iterations, converged


def solve_sums(sums: Moments | Stack, settings: SolverSettings) -> Solution:
    coverage = Coverage.of(sums)
    alive = solvable(coverage, settings.jones, settings.min_baselines, settings.excluded)
    start = starting_gains(coverage, alive)
    start = (start != 0).astype(complex) if settings.kind == PHASE else start
    gains, iterations, converged = minimise(sums, start, alive, coverage.brightest_first, settings)
    flags = gain_flags(gains, coverage, alive, settings.jones)
    free = freedom(coverage.model.sum(axis=1), settings.jones)
    turn, reference = reference_turn(gains, flags, free, settings.preference)
    solved = reference >= 0
    gains = np.where(flags[..., None], np.eye(2), gains @ turn[:, None])
    return Solution(gains, flags, iterations * solved, converged & solved, reference, coverage.model_power.sum(axis=1))


def sums_in_batches(blocks: Sequence[Block], intervals: int, settings: SolverSettings) -> Iterator[Moments | Stack]:
    """The intervals in order, a few at a time, by whichever path costs less."""
    weight_sets, terms = max(block.weight_sets for block in blocks), blocks[0].model.shape[-1]
    samples, shape = samples_per_baseline(blocks, intervals), (settings.antennas, settings.directions * terms)
    direct = prefers_direct_path(settings, samples, terms, weight_sets)
    size = Stack.bytes_per_interval(*shape, samples) if direct else Moments.bytes_per_interval(*shape, weight_sets)
    for batch in split_range(slice(0, intervals), _BATCH_BYTES / size):
        arguments = [block.within(batch) for block in blocks], length(batch), settings.antennas, weight_sets
        yield stack_of(*arguments) if direct else moments_of(*arguments)


def solve_blocks(blocks: Sequence[Block], intervals: int, settings: SolverSettings) -> Solution:
    if not blocks:
        return Solution.empty(intervals, settings)
    return Solution.concatenate([solve_sums(sums, settings) for sums in sums_in_batches(blocks, intervals, settings)])
