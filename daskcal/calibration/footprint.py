"""What the tasks of calibration need, and the tiles that follow from that and the budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from daskcal.calibration.graph import Allotment, Problem
from daskcal.calibration.solvers.piecewise import SumSizes, Width
from daskcal.calibration.solvers.solve import BATCH_BYTES
from daskcal.calibration.tasks import Outputs
from daskcal.calibration.terms.holding import HeldDirection
from daskcal.calibration.terms.known import Corrupted
from daskcal.data.partition import Partition, Piece
from daskcal.data.tiles import Tile, bytes_per_cell, plan_tiles
from daskcal.rime.beams.apparent import ApparentDirection
from daskcal.rime.beams.stations.apparent import StationDirection
from daskcal.rime.dft import model_terms
from daskcal.rime.directions import ComponentDirection, Direction, PointDirection
from daskcal.runtime.chunks import length, runs
from daskcal.runtime.memory.budget import Budget
from daskcal.sky.frames import J2000

# Per correlation: data, flag, weight twice, and residual.
_SAMPLE_BYTES = 25
_HELD_BYTES = 13  # data, flag and weight
_CORRECTED_BYTES = 17
_CHAINED_BYTES = 24
_ROBUST_BYTES = 24
# A 2 x 2 gain in a task's solution, with its copies.
_GAIN_BYTES = 250
# The moments that are alive for each thread while pieces are summed in a tree.
_TREE_COPIES = 8
# The moments of a tile that its neighbours draw on: themselves, spread, and summed.
_SHARED_COPIES = 3
# What Dask holds for the tasks of one tile. It counts where wide moments make the tiles small and many.
_TILE_GRAPH_BYTES = 0.3e6
# A task that gathers pieces holds one as it was read, and both its orientations in a stack.
_PIECE_COPIES = 3.2
PIECE_SHARE = 1 / 16
_NO_BOUND = (2**31, 2**31)


def _terms(direction: Direction, part: Partition) -> set[int]:
    """The terms that its compact model may have. Of a stored model, only the values tell."""
    if isinstance(direction, HeldDirection):
        return _terms(direction.original, part)
    if isinstance(direction, ApparentDirection):
        return _terms(direction.intrinsic, part)
    if isinstance(direction, StationDirection):
        return {4}
    if isinstance(direction, PointDirection):
        return {1}
    if not isinstance(direction, ComponentDirection):
        return {1, 2, 4} if len(part.slots) == 4 or isinstance(direction, Corrupted) else {1, 2}
    present = np.asarray(direction.sky.stokes.any(axis=0))
    if direction.sky.rotation_measure.any() or part.field.frame != J2000:  # Q and U mix
        present[1:3] = present[1:3].any()
    return {len(model_terms(present, part.circular))}


def _possible_terms(parts: Sequence[Partition], directions: Sequence[Direction]) -> list[int]:
    """Of all directions together, in ascending order."""
    each = [_terms(direction, part) for direction in directions for part in parts]
    least = max(map(min, each), default=1)
    return sorted({least} | {terms for own in each for terms in own if terms > least})


def sample_bytes(
    parts: Sequence[Partition], directions: Sequence[Direction], outputs: Outputs, chained: bool = False
) -> float:
    """What a task holds per correlation. `chained` is for one that also applies known terms."""
    facets = max((len(own.facets) for own in directions if isinstance(own, Corrupted)), default=0)
    models = len(directions) + facets
    if models > 1:
        models += 1  # the one that is being made
    correlations = max(2, min(part.shape[3] for part in parts))
    size = _SAMPLE_BYTES + 8 * models * _possible_terms(parts, directions)[-1] / correlations
    if outputs.corrected:
        size += _CORRECTED_BYTES
    return size + _CHAINED_BYTES if chained else size


def held_bytes(problem: Problem) -> float:
    """Of all samples and models, if they are kept in memory."""
    total = 0.0
    for part in problem.parts:
        times, baselines, channels, correlations = part.shape
        terms = sum(max(_terms(direction, part)) for direction in problem.directions)
        total += times * baselines * (channels * (correlations * _HELD_BYTES + 8 * terms) + 24)
    return total


@dataclass(frozen=True)
class Tiling:
    """The tiles of a solve, the problem with what its tasks may take, and the bytes for a plan."""

    problem: Problem
    tiles: list[list[Tile]]
    task_bytes: float
    held_bytes: float


class Footprint:
    """The needs of one gain term's solve. They are counted for the widest model that the metadata allow."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        # A budget under the process's base bounds the samples of a task, and the sums only where they are large.
        self._sums_room = budget.room if budget.covers_base else budget.largest_task
        settings = replace(problem.settings, memory=self._sums_room / 3)
        self.problem = replace(problem, settings=settings)
        self._budget = budget
        parts = problem.parts
        self.sample_bytes = sample_bytes(parts, problem.directions, problem.outputs, problem.around is not None)
        if problem.around is not None and problem.around.previous is not None:
            self.sample_bytes += _ROBUST_BYTES
        self.cell_bytes = max(bytes_per_cell(part, self.sample_bytes) for part in parts)
        self.gain_bytes = settings.antennas * settings.directions * _GAIN_BYTES
        self._intervals = len(problem.time) * len(problem.frequency)
        samples = self._samples_per_interval()
        widths = [Width(terms, sets) for terms in _possible_terms(parts, problem.directions) for sets in (1, 4)]
        self.sizes = sorted((SumSizes(settings, samples, width) for width in widths), key=lambda own: own.moments)
        self._subject = f"solving for {settings.antennas} antennas and {settings.directions} directions"

    def _samples_per_interval(self) -> int:
        """The most that one baseline has, over all the partitions that meet in an interval."""
        problem = self.problem
        times = np.array([np.bincount(problem.time.index[p], minlength=len(problem.time)) for p in problem.parts])
        channels = np.array(
            [np.bincount(problem.frequency.index[p], minlength=len(problem.frequency)) for p in problem.parts]
        )
        return int((np.unique(times, axis=1).T @ np.unique(channels, axis=1)).max())

    def _batch_bytes(self, sizes: SumSizes, intervals: int) -> float:
        """What a task with this many intervals needs for the sums of a batch of them, and to solve it."""
        sums = sizes.stack if sizes.direct else sizes.moments
        batch = min(intervals, max(1, BATCH_BYTES // sums))
        if sizes.direct:
            return batch * (sums + sizes.stack_temporaries + sizes.screening) + sizes.paths + sizes.solver
        return batch * (sums + sizes.screening) + sizes.solver

    def _widest_batch(self, intervals: int) -> float:
        return max(self._batch_bytes(sizes, intervals) for sizes in self.sizes)

    def _tile_bytes(self, tile: Tile) -> float:
        return self.data_bytes(tile.pieces) + tile.intervals * self.gain_bytes + self._widest_batch(tile.intervals)

    def data_bytes(self, pieces: Sequence[Piece]) -> float:
        cells = (length(piece.times) * length(piece.channels) for piece in pieces)
        return sum(n * bytes_per_cell(piece.part, self.sample_bytes) for n, piece in zip(cells, pieces, strict=True))

    def largest_piece(self, tiles: Sequence[Tile]) -> float:
        return max((self.data_bytes([piece]) for tile in tiles for piece in tile.pieces), default=0)

    @property
    def least_task(self) -> float:
        """What the smallest task needs that can solve an interval."""
        sums = max(min(sizes.piecewise().values()) for sizes in self.sizes)
        return max(sums / (1 - _PIECE_COPIES * PIECE_SHARE), sums + _PIECE_COPIES * self.cell_bytes)

    def independent(self, held: float = 0, most: tuple[float, float] = _NO_BOUND) -> Tiling:
        """For intervals that are each solved alone, while the job holds `held` bytes. `most` is as in `plan_tiles`.

        A tile is one task if it fits. Else it is one interval, whose pieces are summed in a tree of tasks if their
        moments are small, and gathered by one task if not.
        """
        problem = self.problem
        budget = self._budget.holding(held)
        needs_moments = list(self.sizes[0].piecewise()) == ["moments"]
        remedy = "use --solver auto and --path auto" if needs_moments else "use fewer directions or shorter intervals"
        budget.require(self.least_task, self._subject, remedy)
        room = budget.room if budget.covers_base else self._sums_room
        batch = self._widest_batch(self._intervals)
        whole_limit = budget.limit_for(2 * batch) if budget.covers_base else room
        data_limit = whole_limit - batch if budget.covers_base else budget.task_limit
        if batch > 0.8 * whole_limit:
            data_limit = 0
        widest = self.sizes[-1]
        tree = _TREE_COPIES * widest.moments + widest.screening + widest.solver
        in_tree = tree <= whole_limit / 2 and data_limit > 0
        piece_limit = min(whole_limit - tree, data_limit) if in_tree else min(PIECE_SHARE * room, budget.room)
        axes = problem.parts, problem.time, problem.frequency
        interval_bytes = self.gain_bytes if budget.covers_base else 0
        grid = plan_tiles(*axes, self.sample_bytes, budget, interval_bytes, most, data_limit, piece_limit)

        tiles = [tile for row in grid for tile in row]
        whole = [self._tile_bytes(tile) for tile in tiles if tile.fits]
        piece = self.largest_piece([tile for tile in tiles if not tile.fits])
        allotment = Allotment(task_bytes=max(whole, default=piece))
        if piece and in_tree:
            allotment = Allotment(task_bytes=max(allotment.task_bytes, piece + tree))
        elif piece:
            allowance = room - _PIECE_COPIES * piece
            sums = max(sizes.piecewise()[sizes.form_within(allowance)] for sizes in self.sizes)
            allotment = replace(allotment, gathering_bytes=sums + _PIECE_COPIES * piece, sums_allowance=allowance)
        largest = max(allotment.task_bytes, allotment.gathering_bytes)
        allotment = replace(allotment, room=budget.room_in_turns(largest))
        return Tiling(replace(problem, allotment=allotment), grid, largest, held)

    def _tile_bounds(self, allowance: float, sums_bytes: float) -> tuple[int, int]:
        """The most intervals in time and in frequency that fit in `allowance`, each with its data and `sums_bytes`."""
        interval_bytes = sums_bytes + self._samples_per_interval() * self.cell_bytes
        intervals = max(1, int(allowance / interval_bytes))
        widest_window = max(map(length, runs(self.problem.frequency.owner)))
        in_frequency = min(intervals, widest_window)
        return intervals // in_frequency, in_frequency

    def sharing_moments(self, held_intervals: float, what: str, remedy: str, copies: int = _SHARED_COPIES) -> Tiling:
        """For a solve that draws on the moments of `held_intervals` intervals at a time.

        A task has up to twice `copies` of its tile's moments, with its temporaries.

        Wide moments are up to 64 times larger than the usual ones, and only the data tell. So the job is refused
        now if the usual ones do not fit, and else by the first task that meets some that do not.
        """
        problem = self.problem
        complete = all(len(part.slots) == 4 for part in problem.parts)
        possible = [sizes for sizes in self.sizes if complete or sizes.width.weight_sets == 4]
        usual = possible[0]

        def least_task(sizes: SumSizes) -> float:
            return _TREE_COPIES * sizes.moments + sizes.screening + sizes.solver + self.cell_bytes

        def holding(sizes: SumSizes) -> Budget:
            return self._budget.holding(held_intervals * sizes.moments)

        holding(usual).require(least_task(usual), what, remedy)
        refusals = {sizes.width: holding(sizes).refusal(least_task(sizes), what, remedy) for sizes in possible}
        widest = [sizes for sizes in possible if not refusals[sizes.width]][-1]
        budget = holding(widest)
        limit = self._budget.task_limit  # a budget under the base only sizes the tasks
        task_bytes = budget.limit_for(2 * least_task(widest))
        most = _NO_BOUND
        if budget.covers_base:
            limit = task_bytes - least_task(widest)
            most = self._tile_bounds(limit, 2 * copies * widest.moments)
        axes = problem.parts, problem.time, problem.frequency
        grid = plan_tiles(*axes, self.sample_bytes, budget, copies * usual.moments, most, limit)

        tiles = [tile for row in grid for tile in row]
        intervals = max(tile.intervals for tile in tiles)
        sums = intervals * (2 * copies * usual.moments + usual.screening)
        allotment = Allotment(task_bytes, room=budget.room_in_turns(task_bytes), refusals=refusals)
        expected = self.largest_piece(tiles) + sums + usual.solver
        held = held_intervals * usual.moments + len(tiles) * _TILE_GRAPH_BYTES
        return Tiling(replace(problem, allotment=allotment), grid, expected, held)


def intervals_under_kernel(problem: Problem, reach: float) -> int:
    """How many intervals' moments a smoothed solve holds, if its kernels end at `reach` widths."""
    times = len(problem.time)
    if not np.ptp(problem.widths, axis=(0, 1)).any():  # else the refinement comes back to all of them
        centres = np.sort(problem.time.centre)
        span = 2 * reach * problem.widths[..., 0].max()
        under = np.searchsorted(centres, centres + span, side="right") - np.arange(times)
        times = min(times, under.max() + 1)
    return 2 * int(times) * len(problem.frequency)  # their own, and their running sums
