"""From visibilities to gains, for the intervals of one task."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from daskcal.calibration.kernels.block import Block
from daskcal.calibration.kernels.constraints import DIAGONAL, FULL
from daskcal.calibration.kernels.equations import (
    Equations,
    MomentEquations,
    Workspace,
    equations_of,
    joined,
    normal_blocks,
    split,
)
from daskcal.calibration.kernels.moments import Moments, moments_of
from daskcal.calibration.kernels.stack import Stack, samples_per_baseline, stack_of
from daskcal.calibration.solvers import gauge, newton, sweeps
from daskcal.calibration.solvers.connectivity import SOLVED, TOO_LITTLE_DATA
from daskcal.calibration.solvers.screening import (
    Coverage,
    alive_receptors,
    lift_for_phases,
    screen,
    starting_gains,
    with_singular,
)
from daskcal.calibration.solvers.settings import SWEEPING, SolverSettings, prefers_direct_path
from daskcal.calibration.solvers.significance import (
    Evidence,
    fitted_to_the_rest,
    judged_apart,
    loud_and_unexplained,
    only_noise,
    unknowns_per_receptor,
)
from daskcal.data.gain_types import GAIN_TYPES, GainType
from daskcal.runtime.ahead import wait_for_compiler
from daskcal.runtime.chunks import length
from daskcal.runtime.chunks import split as split_range
from daskcal.runtime.compiled import plain
from daskcal.runtime.memory.sizes import Sized
from daskcal.runtime.types import Array

# Intervals are solved in batches whose sums take about this much.
BATCH_BYTES = 16e6
# Enough for each hand to settle by itself, before the phase between the hands is fitted.
PASSES_APART = 8

# Gains, iterations and convergence, from the sums, a start, the receptors alive, and the order of the directions.
Minimiser = Callable[[Moments | Stack, Array, Array, Array, SolverSettings], tuple[Array, Array, Array]]


@dataclass(frozen=True)
class Solution(Sized):
    """Every field has the interval as its first axis."""

    gains: Array  # (interval, antenna, direction, 2, 2); the identity where flagged
    causes: Array  # (interval, antenna, direction, receptor); see connectivity.CAUSES
    iterations: Array
    converged: Array
    reference: Array
    model_power: Array  # (interval, direction)
    freedom: Array  # (interval, direction); see gauge.freedom
    significance: Array  # (interval, antenna, receptor); NaN where it was not measured

    @property
    def flags(self) -> Array:
        return np.asarray(self.causes != SOLVED)

    @staticmethod
    def concatenate(parts: Sequence["Solution"]) -> "Solution":
        return Solution(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Solution)))

    @staticmethod
    def empty(intervals: int, settings: SolverSettings) -> "Solution":
        shape = (intervals, settings.antennas, settings.directions, 2)
        return Solution(
            gains=np.broadcast_to(np.eye(2, dtype=complex), (*shape, 2)).copy(),
            causes=np.full(shape, TOO_LITTLE_DATA, np.uint8),
            iterations=np.zeros(intervals, int),
            converged=np.zeros(intervals, bool),
            reference=np.full(intervals, -1),
            model_power=np.zeros(shape[::2]),
            freedom=np.full(shape[::2], gauge.COMMON_PHASE),
            significance=np.full((*shape[:2], 2), np.nan),
        )

    def referenced(self, preference: Array) -> "Solution":
        """Turned to the reference antenna, and with nothing claimed for an interval that has no gain."""
        flags = self.flags
        turn, reference = gauge.reference_turn(self.gains, flags, self.freedom, preference)
        solved = reference >= 0
        return replace(
            self,
            gains=np.where(flags[..., None], np.eye(2), self.gains @ turn[:, None]),
            iterations=self.iterations * solved,
            converged=self.converged & solved,
            reference=reference,
        )


def sweep(
    equations: Equations,
    gains: Array,
    alive: Array,
    order: Array,
    scheme: sweeps.Scheme,
    penalty: tuple[Array, Array] | None = None,
    gain_type: GainType = GAIN_TYPES["complex"],
) -> tuple[Array, Array, Array]:
    """Gains, iterations and convergence from a sweeping solver. `penalty` is a stiffness per direction and a target."""
    rows = split(gains)
    stiffness = plain(penalty[0], float) if penalty else np.zeros(order.shape)
    target = split(penalty[1]) if penalty else rows
    task = sweeps.Task(rows, plain(alive), plain(order), stiffness, target)
    costs = normal_blocks(equations, gains)[2] if scheme.rule == sweeps.COST else np.zeros(len(gains))
    iterations = np.zeros(len(gains), np.int64)
    converged = np.zeros(len(gains), bool)
    steps = np.zeros(rows.shape[1:]), np.zeros(rows.shape[1:])
    project = sweeps.projection_of(gain_type)
    if isinstance(equations, MomentEquations):
        wait_for_compiler()
    sweeps.iterate(equations, task, scheme, project, Workspace.of(equations), costs, (iterations, converged, *steps))
    return joined(rows), iterations, converged


def minimise(
    sums: Moments | Stack, start: Array, alive: Array, order: Array, settings: SolverSettings
) -> tuple[Array, Array, Array]:
    """Gains, iterations and convergence from the solver that `settings` names."""
    if settings.solver in SWEEPING:
        equations = equations_of(sums, settings.jones != FULL)
        return sweep(equations, start, alive, order, settings.scheme, gain_type=settings.gain_type)
    assert isinstance(sums, Moments)
    gains = start.copy()
    iterations = np.zeros(len(start), int)
    converged = np.zeros(len(start), bool)
    for n in np.flatnonzero(_marked(alive)).tolist():
        own = sums.select(slice(n, n + 1))
        gains[n], iterations[n], converged[n] = newton.minimise(
            settings.solver, own, start[n], alive[n], settings.scheme
        )
    return gains, iterations, converged


def _marked(marks: Array) -> Array:
    """The intervals that have any."""
    return np.asarray(marks.reshape(len(marks), -1).any(axis=1))


def _chosen(where: Array, these: Sequence[Array], others: Sequence[Array]) -> list[Array]:
    """Each array from `these` in the intervals `where`, and else from `others`."""
    return [np.where(where.reshape(-1, *[1] * (a.ndim - 1)), a, b) for a, b in zip(these, others, strict=True)]


def _with_tied_hands(
    sums: Moments | Stack, start: Array, alive: Array, order: Array, tied: Array, settings: SolverSettings
) -> tuple[Array, Array]:
    """A start for the intervals that are `tied[interval, direction]`, and the iterations that it took.

    Weak polarisation pulls so little on the phase between the hands that plain steps would need thousands.
    """
    chosen = _marked(tied)
    brief = replace(settings, max_iterations=PASSES_APART)
    gains, iterations, _ = minimise(sums, start, alive & chosen[:, None, None], order, brief)
    equations = equations_of(sums, True)
    for direction in np.flatnonzero(tied.any(axis=0)).tolist():
        angle = np.angle(gauge.cross_hand_pull(equations, gains, direction)) * tied[:, direction]
        gains[:, :, direction, 1] *= np.exp(1j * angle)[:, None, None]
    return gains, iterations


def _fitted(
    sums: Moments | Stack,
    coverage: Coverage,
    alive: Array,
    warm: Array | None,
    settings: SolverSettings,
    minimiser: Minimiser,
) -> list[Array]:
    """Gains, iterations and convergence."""
    order = coverage.brightest_first
    start = starting_gains(coverage, alive)
    if not settings.gain_type.has_amplitude:
        start = (start != 0).astype(complex)

    def run(chosen: Array, own: SolverSettings) -> list[Array]:
        used = alive & chosen[:, None, None]
        first = start
        if warm is not None:
            elements = np.ones((2, 2)) if own.jones == FULL else np.eye(2)
            first = np.where(np.isfinite(warm), warm, start) * elements * alive[:, :, None, :, None]
        tied = np.zeros(order.shape, bool)
        if own.jones == DIAGONAL:
            tied = gauge.freedom(coverage, used, own.jones) == gauge.COMMON_PHASE
        if not tied.any() or not own.gain_type.has_phase or own.max_iterations <= 2 * PASSES_APART:
            return list(minimiser(sums, first, used, order, own))
        slow = _marked(tied)
        turned, spent = _with_tied_hands(sums, first, used, order, tied, own)
        rest = replace(own, max_iterations=own.max_iterations - PASSES_APART)
        gains, iterations, converged = minimiser(sums, turned, used & slow[:, None, None], order, rest)
        others = minimiser(sums, first, used & ~slow[:, None, None], order, own)
        return _chosen(slow, [gains, iterations + spent, converged], others)

    # Without cross-hands nothing fixes the leakage, so it stays zero.
    leakless = np.zeros(len(start), bool)
    if settings.jones == FULL:
        leakless = _marked(alive) & ~_marked(coverage.cross_hand_samples(alive))
    found = run(~leakless, settings)
    return _chosen(leakless, run(leakless, replace(settings, jones=DIAGONAL)), found) if leakless.any() else found


def _evidence(
    sums: Moments | Stack, coverage: Coverage, gains: Array, alive: Array, settings: SolverSettings
) -> Evidence:
    """Loud noise bends a fit until every receptor looks alike, so it is judged against a fit of the others alone."""
    equations = equations_of(sums, settings.jones != FULL)
    evidence = Evidence.of(equations, coverage, gains, alive)
    loud = loud_and_unexplained(evidence, settings.jones)
    if not (settings.flag_noise and loud.any()):
        return evidence
    again = _marked(loud)
    quiet = alive_receptors(screen(coverage, settings, loud)) & again[:, None, None]
    apart = _fitted(sums, coverage, quiet, None, settings, minimise)[0]
    of_quiet = Evidence.of(equations, coverage, apart, quiet)
    of_loud = Evidence.of(equations, coverage, fitted_to_the_rest(equations, apart, loud), quiet | loud)
    return judged_apart(evidence, of_quiet, of_loud, loud)


def fit_sums(
    sums: Moments | Stack,
    coverage: Coverage,
    settings: SolverSettings,
    minimiser: Minimiser = minimise,
    warm: Array | None = None,
) -> tuple[Solution, Array]:
    """The solution before it has a reference or the identity in its flagged gains, and the receptors that took part.

    `warm` holds gains to start from, or NaN. An interval with a receptor of mere noise is solved again without it.
    """
    causes = screen(coverage, settings)
    alive = alive_receptors(causes)
    found = _fitted(sums, coverage, alive, warm, settings, minimiser)
    evidence = _evidence(sums, coverage, found[0], alive, settings)
    unknowns = unknowns_per_receptor(settings.jones, settings.directions)
    significance = evidence.significance(unknowns) / settings.redundancy
    noisy = only_noise(significance, evidence.count, settings.jones, settings.directions) & settings.flag_noise
    if noisy.any():
        again = _marked(noisy)
        causes = screen(coverage, settings, noisy)
        alive = alive_receptors(causes)
        found = _chosen(again, _fitted(sums, coverage, alive & again[:, None, None], warm, settings, minimiser), found)
    gains, iterations, converged = found
    causes = with_singular(causes, gains, settings.jones)
    free = gauge.freedom(coverage, alive, settings.jones)
    if settings.sides is not None:
        gains = gauge.balanced(gains, causes != SOLVED, free, settings.sides)
    solution = Solution(
        gains=gains,
        causes=causes,
        iterations=iterations,
        converged=converged,
        reference=np.full(len(gains), -1),
        model_power=coverage.model_power.sum(axis=1),
        freedom=free,
        significance=significance,
    )
    return solution, alive


def solve_sums(sums: Moments | Stack, settings: SolverSettings) -> Solution:
    """The screened and referenced solution of each interval."""
    coverage = Coverage.of(sums)
    lift = None if settings.gain_type.has_amplitude else lift_for_phases(coverage)
    if lift is not None:
        sums = sums.with_data_times(lift)
        coverage = Coverage.of(sums)
    return fit_sums(sums, coverage, settings)[0].referenced(settings.preference)


def sums_in_batches(blocks: Sequence[Block], intervals: int, settings: SolverSettings) -> Iterator[Moments | Stack]:
    """The intervals in order, a few at a time, by whichever path costs less."""
    weight_sets = max(block.weight_sets for block in blocks)
    terms = blocks[0].model.shape[-1]
    samples = samples_per_baseline(blocks, intervals)
    shape = (settings.antennas, settings.directions * terms)
    direct = prefers_direct_path(settings, samples, terms, weight_sets)
    size = Stack.bytes_per_interval(*shape, samples) if direct else Moments.bytes_per_interval(*shape, weight_sets)
    for batch in split_range(slice(0, intervals), BATCH_BYTES / size):
        arguments = [block.within(batch) for block in blocks], length(batch), settings.antennas, weight_sets
        yield stack_of(*arguments) if direct else moments_of(*arguments)


def solve_blocks(
    blocks: Sequence[Block], intervals: int, settings: SolverSettings, solve: Callable[..., Solution] = solve_sums
) -> Solution:
    """The solution of the intervals that the cells of `blocks` number."""
    if not blocks:
        return Solution.empty(intervals, settings)
    # A loop's variable would keep one batch alive while the next is made.
    solutions = map(partial(solve, settings=settings), sums_in_batches(blocks, intervals, settings))
    return Solution.concatenate(list(solutions))
