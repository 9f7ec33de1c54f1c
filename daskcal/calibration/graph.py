"""Calibration as a Dask graph over tiles of whole solution intervals."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask.array as da
from dask.delayed import Delayed

from daskcal.calibration import tasks
from daskcal.calibration.intervals import Axis
from daskcal.calibration.solve import solve_sums
from daskcal.calibration.solvers import SolverSettings
from daskcal.calibration.tasks import Layout, Outputs
from daskcal.calibration.tiles import Tile, cells
from daskcal.data.partition import Partition, Piece
from daskcal.data.selection import UvRange
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import as_array, mosaic, task, tree_reduce
from daskcal.sky.directions import Direction, Sampling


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

    def layout(self, piece: Piece, tile: Tile) -> Layout:
        part = piece.part
        first, second = part.baselines(self.antennas)
        rows = self.time.index[part][piece.times] - tile.times.start
        columns = self.frequency.index[part][piece.channels] - tile.frequencies.start
        chosen = (first != second) & ~self.settings.excluded[first] & ~self.settings.excluded[second]
        sampling = Sampling.of(part, piece.times, piece.channels)
        return Layout(sampling, first, second, cells(rows, columns, tile.shape[1]), chosen, self.uv_range)


@dataclass(frozen=True)
class TileTasks:
    solution: Delayed
    tally: Delayed
    outputs: list[dict[str, Delayed]]  # by piece


def sample_bytes(directions: int, outputs: Outputs) -> float:
    """What a task holds per correlation: data, flag, weight twice, residual, and compact models twice."""
    return 25 + 4 * directions + (17 if outputs.corrected else 0)


def piece_reads(piece: Piece, data: str, directions: Sequence[Direction]) -> dict[str, Any]:
    models = [direction.reads(piece.part, piece.times, piece.channels) for direction in directions]
    return {**piece.part.read_samples(data, piece.times, piece.channels), "models": models}


def _in_one_task(problem: Problem, tile: Tile) -> TileTasks:
    result = task(
        tasks.calibrate_tile,
        [piece_reads(piece, problem.data, problem.directions) for piece in tile.pieces],
        layouts=[problem.layout(piece, tile) for piece in tile.pieces],
        intervals=tile.shape[0] * tile.shape[1],
        directions=problem.directions,
        settings=problem.settings,
        outputs=problem.outputs,
    )
    outputs = [{name: result[number, name] for name in problem.outputs.dtypes} for number in range(len(tile.pieces))]
    return TileTasks(result["solution"], result["tally"], outputs)


def tile_moments(problem: Problem, tile: Tile) -> Delayed:
    return tree_reduce(
        [
            task(
                tasks.piece_moments,
                piece_reads(piece, problem.data, problem.directions),
                layout=problem.layout(piece, tile),
                intervals=tile.shape[0] * tile.shape[1],
                directions=problem.directions,
                antennas=len(problem.antennas),
            )
            for piece in tile.pieces
        ]
    )


def with_solution(problem: Problem, tile: Tile, solution: Delayed) -> TileTasks:
    """Read the tile again, piece by piece, for its residuals and outputs."""
    results = [
        task(
            tasks.finish_piece,
            piece_reads(piece, problem.data, problem.directions),
            solution,
            layout=problem.layout(piece, tile),
            directions=problem.directions,
            outputs=problem.outputs,
        )
        for piece in tile.pieces
    ]
    outputs = [{name: result[name] for name in problem.outputs.dtypes} for result in results]
    return TileTasks(solution, tree_reduce([result["tally"] for result in results], fan_in=8), outputs)


def tile_tasks(problem: Problem, tile: Tile) -> TileTasks:
    if tile.fits:
        return _in_one_task(problem, tile)
    return with_solution(problem, tile, task(solve_sums, tile_moments(problem, tile), settings=problem.settings))


def _join(blocks: Sequence[tuple[Piece, da.Array]]) -> da.Array:
    """Pieces that cover a partition, as one array. Neighbouring bands may be cut at different times."""
    edges = sorted({edge for piece, _ in blocks for edge in (piece.times.start, piece.times.stop)})
    rows: dict[int, list[da.Array]] = defaultdict(list)
    for piece, block in sorted(blocks, key=lambda item: item[0].channels.start):
        start = piece.times.start
        inner = edges[bisect_left(edges, start) : bisect_right(edges, piece.times.stop)]
        for low, high in pairwise(inner):
            rows[low].append(block[low - start : high - start] if len(inner) > 2 else block)
    return mosaic([rows[low] for low in edges[:-1]], axes=(0, 2))


def assemble_outputs(
    results: Sequence[tuple[Piece, Mapping[str, Delayed]]], dtypes: Mapping[str, Any]
) -> dict[Partition, dict[str, da.Array]]:
    """Each output as one array per partition."""
    blocks: dict[Partition, dict[str, list[tuple[Piece, da.Array]]]] = defaultdict(lambda: defaultdict(list))
    for piece, arrays in results:
        shape = (length(piece.times), piece.part.shape[1], length(piece.channels), piece.part.shape[3])
        for name, dtype in dtypes.items():
            blocks[piece.part][name].append((piece, as_array(arrays[name], shape, dtype)))
    return {part: {name: _join(pieces) for name, pieces in named.items()} for part, named in blocks.items()}
