"""Calibration as a Dask graph over tiles of whole solution intervals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.calibration import tasks
from daskcal.calibration.joint.lengths import OwnIntervals
from daskcal.calibration.joint.solve import solve_intervals
from daskcal.calibration.solvers.piecewise import Width
from daskcal.calibration.solvers.settings import SolverSettings
from daskcal.calibration.solvers.solve import Solution
from daskcal.calibration.tasks import Layout, Outputs
from daskcal.calibration.terms.known import Around
from daskcal.data.intervals import Axis
from daskcal.data.partition import Partition, Piece
from daskcal.data.selection import UvRange
from daskcal.data.tiles import Tile, cells
from daskcal.rime.directions import Direction, Sampling
from daskcal.rime.jones.matching import Where
from daskcal.rime.operator import MeasurementOperator
from daskcal.runtime.graphs import task, tree_reduce
from daskcal.runtime.memory.turns import InTurn
from daskcal.runtime.resuming.journal import Journal
from daskcal.runtime.types import Array


@dataclass(frozen=True)
class Allotment:
    """The memory that the tasks of a solve may take. `footprint` works it out."""

    task_bytes: float = 0  # of a task on a whole tile, or on one piece
    gathering_bytes: float = 0  # of a task that gathers a tile's pieces; zero if they are summed in a tree
    sums_allowance: float = 0  # what that task may spend on the sums and the solver
    room: float | None = None  # in which tasks take turns, if not every thread can run one
    refusals: Mapping[Width, str | None] = field(default_factory=dict)  # see tasks.piece_moments

    def limited(self, function: Callable[..., Any], gathering: bool = False) -> Callable[..., Any]:
        if self.room is None:
            return function
        size = max(self.task_bytes, self.gathering_bytes) if gathering else self.task_bytes
        return InTurn(function, size, self.room)


@dataclass(frozen=True)
class Problem:
    """Everything that the options and the metadata settle."""

    parts: list[Partition]
    data: str
    directions: list[Direction]
    antennas: list[str]
    time: Axis
    frequency: Axis
    uv_range: UvRange
    settings: SolverSettings
    outputs: Outputs
    widths: Array  # of the smoothing kernels, over (antenna, direction, time or frequency)
    own_intervals: OwnIntervals | None = None  # if directions differ in them; the axes then hold the shortest
    around: Around | None = None
    held: Callable[[Piece], dict[str, Delayed]] | None = None  # gives samples that are in memory
    allotment: Allotment = field(default_factory=Allotment)

    def task(self, function: Callable[..., Any], *inputs: Any, **constants: Any) -> Any:
        """A task on a tile or a piece, which waits until there is memory for it."""
        return task(self.allotment.limited(function), *inputs, **constants)

    def reads(self, piece: Piece) -> dict[str, Any]:
        reads = piece_reads(piece, self.data, self.directions)
        if self.held:
            reads |= self.held(piece)
        if self.around:
            where = Where.of(piece.part, piece.times, piece.channels, self.antennas)
            reads |= self.around.reads(where)
        return reads

    def layout(self, piece: Piece, tile: Tile, by_channel: bool = False) -> Layout:
        """`by_channel` makes each of the piece's channels an interval."""
        part = piece.part
        first, second = part.baselines(self.antennas)
        rows = self.time.index[part][piece.times] - tile.times.start
        columns = self.frequency.index[part][piece.channels] - tile.frequencies.start
        width = tile.shape[1]
        if by_channel:
            width = len(columns)
            columns = np.arange(width)
        chosen = (first != second) & ~self.settings.excluded[first] & ~self.settings.excluded[second]
        sampling = Sampling.of(part, piece.times, piece.channels)
        return Layout(sampling, first, second, cells(rows, columns, width), chosen, self.uv_range)


@dataclass(frozen=True)
class TileTasks:
    solution: Delayed
    tally: Delayed
    outputs: list[dict[str, Delayed]]  # by piece


TileGrid = Sequence[Sequence[tuple[Tile, TileTasks]]]


@dataclass(frozen=True)
class Solved:
    """The tasks of every tile, and any further variables for the gains."""

    grid: TileGrid
    variables: dict[str, Any] = field(default_factory=dict)


def piece_reads(piece: Piece, data: str, directions: Sequence[Direction]) -> dict[str, Any]:
    samples = piece.part.read_samples(data, piece.times, piece.channels)
    return samples | MeasurementOperator(directions).reads(piece.part, piece.times, piece.channels)


def in_one_task(problem: Problem, tile: Tile, solve: tasks.BlockSolver = tasks.solve_apart) -> TileTasks:
    result = problem.task(
        tasks.calibrate_tile,
        [problem.reads(piece) for piece in tile.pieces],
        layouts=[problem.layout(piece, tile) for piece in tile.pieces],
        intervals=tile.intervals,
        directions=problem.directions,
        settings=problem.settings,
        outputs=problem.outputs,
        solve=solve,
    )
    outputs = [{name: result[number, name] for name in problem.outputs.dtypes} for number in range(len(tile.pieces))]
    return TileTasks(result["solution"], result["tally"], outputs)


def tile_moments(problem: Problem, tile: Tile) -> Delayed:
    return tree_reduce(
        [
            problem.task(
                tasks.piece_moments,
                problem.reads(piece),
                layout=problem.layout(piece, tile),
                intervals=tile.intervals,
                directions=problem.directions,
                antennas=len(problem.antennas),
                refusals=problem.allotment.refusals,
            )
            for piece in tile.pieces
        ]
    )


def with_solution(problem: Problem, tile: Tile, solution: Delayed) -> TileTasks:
    """Read the tile again, piece by piece, for its residuals and outputs."""
    results = [
        problem.task(
            tasks.finish_piece,
            problem.reads(piece),
            solution,
            layout=problem.layout(piece, tile),
            directions=problem.directions,
            outputs=problem.outputs,
        )
        for piece in tile.pieces
    ]
    return gather_pieces(problem, tile, solution, results)


def gather_pieces(problem: Problem, tile: Tile, solution: Delayed, results: Sequence[Any]) -> TileTasks:
    outputs = [{name: result[name] for name in problem.outputs.dtypes} for result in results]
    tallies = [result["tally"] for result in results] or [task(tasks.Tally.zero, intervals=tile.intervals)]
    return TileTasks(solution, tree_reduce(tallies, fan_in=8), outputs)


def piecewise_solution(problem: Problem, tile: Tile) -> Delayed:
    """Of a tile that does not fit. Its pieces are summed in a tree of tasks, or gathered by one."""
    if not problem.allotment.gathering_bytes:
        return problem.task(solve_intervals, tile_moments(problem, tile), settings=problem.settings)
    return task(
        problem.allotment.limited(tasks.solve_piecewise, gathering=True),
        [problem.reads(piece) for piece in tile.pieces],
        layouts=[problem.layout(piece, tile) for piece in tile.pieces],
        intervals=tile.intervals,
        directions=problem.directions,
        settings=problem.settings,
        allowance=problem.allotment.sums_allowance,
    )


def tile_tasks(problem: Problem, tile: Tile) -> TileTasks:
    return in_one_task(problem, tile) if tile.fits else with_solution(problem, tile, piecewise_solution(problem, tile))


def tile_arrays(solution: Solution, tally: tasks.Tally) -> dict[str, Array]:
    """What the journal records of a tile."""
    return vars(solution) | vars(tally)


def journalled(problem: Problem, solved: Solved, journal: Journal) -> tuple[Solved, list[Delayed]]:
    """Tiles that the journal holds are not solved again. Also returns the tasks that record the others."""
    grid = []
    records = []
    for row in solved.grid:
        grid.append(list(row))
        for number, (tile, made) in enumerate(row):
            key = tile.times, tile.frequencies
            records += journal.record(key, tile_arrays, made.solution, made.tally)
            if journal.holds(key):
                solution = journal.recall(key, Solution)
                tally = journal.recall(key, tasks.Tally)
                outputs = made.outputs if solved.variables else with_solution(problem, tile, solution).outputs
                grid[-1][number] = tile, TileTasks(solution, tally, outputs)
    return Solved(grid, solved.variables), records
