"""A solve of independent tiles as windows of tasks, each of which writes its own outputs and records its solution.

The scheduler then sees one task for a tile, no visibilities pass between workers, and no graph holds all tiles.
"""

import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import results, tasks
from daskcal.calibration.graph import Problem, piecewise_solution, tile_arrays
from daskcal.calibration.solvers.solve import Solution
from daskcal.calibration.summary import Totals, tile_totals
from daskcal.calibration.tasks import Tally
from daskcal.data.partition import Partition, Piece, visibility_nodes
from daskcal.data.selection.excerpts import Excerpt
from daskcal.data.tiles import Tile
from daskcal.data.variables import with_variables
from daskcal.io.zarr.write import keeps_blocks
from daskcal.runtime.chunks import pack, split
from daskcal.runtime.graphs import gathered, task, tree_reduce
from daskcal.runtime.memory.budget import Budget
from daskcal.runtime.resuming.journal import Journal
from daskcal.runtime.resuming.sinks import Sink, Writer
from daskcal.runtime.windows import sum_in_windows, window_size

_TILES_PER_RESULT = 16
_SAMPLE_CHUNKS = 256

Recorder = Callable[..., None] | None


def _conclude_tile(solution: Solution, tally: Tally, *, record: Recorder) -> Totals:
    """The record comes last, so a tile that has one has written its outputs."""
    if record:
        record(solution, tally)
    return tile_totals(solution, tally)


def _calibrate_tile(
    inputs: Sequence[dict[str, Any]], *, writers: Sequence[Mapping[str, Writer]], record: Recorder, **tile: Any
) -> Totals:
    made = tasks.calibrate_tile(inputs, **tile)
    for number, own in enumerate(writers):
        for name, write in own.items():
            write(made.pop((number, name)))
    return _conclude_tile(made["solution"], made["tally"], record=record)


def _finish_piece(inputs: dict[str, Any], solution: Solution, *, writers: Mapping[str, Writer], **piece: Any) -> Tally:
    made = tasks.finish_piece(inputs, solution, **piece)
    for name, write in writers.items():
        write(made.pop(name))
    tally: Tally = made["tally"]
    return tally


def _recalled(read: Callable[..., list[Any]]) -> list[Any]:
    return read(Solution, Tally)


def _recalled_totals(*, read: Callable[..., list[Any]]) -> Totals:
    return tile_totals(*_recalled(read))


def _outline(pieces: Sequence[Piece], dtype: Any) -> da.Array:
    """An array without values, whose blocks no edge of a partition's `pieces` cuts."""
    times, baselines, channels, correlations = pieces[0].part.shape
    rows = np.diff(sorted({times, *(piece.times.start for piece in pieces)})).tolist()
    columns = np.diff(sorted({channels, *(piece.channels.start for piece in pieces)})).tolist()
    chunks = tuple(rows), baselines, tuple(columns), correlations
    return da.empty(pieces[0].part.shape, dtype=dtype, chunks=chunks, name=f"outline-{uuid.uuid4().hex}")


class Stream:
    """The tiles of `problem`, window by window."""

    def __init__(self, problem: Problem, grid: Sequence[Sequence[Tile]], budget: Budget) -> None:
        self._problem = problem
        self._grid = grid
        self._tiles = [tile for row in grid for tile in row]
        chunks = [1 if tile.fits else len(tile.pieces) for tile in self._tiles]
        self._windows = pack(chunks, window_size(budget))
        self._sample = pack(chunks, _SAMPLE_CHUNKS)[0]
        self._sinks: dict[str, dict[str, Sink]] = defaultdict(dict)

    @property
    def first_share(self) -> float:
        """Of all tiles, in `first_graph`."""
        return float(self._sample.stop / len(self._tiles))

    def outlined(self, tree: xr.DataTree) -> xr.DataTree | None:
        """`tree` with a sink for each output, to be staged before `run`.

        None if tasks cannot write them alone: they cover only a selection, or a store needs other blocks.
        """
        dtypes = self._problem.outputs.dtypes
        if not dtypes:
            return tree
        if any(isinstance(part, Excerpt) for part in self._problem.parts):
            return None
        pieces: dict[Partition, list[Piece]] = defaultdict(list)
        for piece in (piece for tile in self._tiles for piece in tile.pieces):
            pieces[piece.part].append(piece)
        covered = sum(part.shape[0] for part in pieces)
        if covered < sum(node.sizes["time"] for node in visibility_nodes(tree)):
            return None
        outlines = {part: {name: _outline(own, dtypes[name]) for name in dtypes} for part, own in pieces.items()}
        tree = with_variables(tree, outlines)
        arrays = {(part.node.path, name): tree[part.node.path][name].data for part in pieces for name in dtypes}
        if not all(map(keeps_blocks, arrays.values())):
            return None
        for (path, name), array in arrays.items():
            self._sinks[path][name] = Sink(array)
        return tree

    def _writers(self, piece: Piece) -> dict[str, Writer]:
        start = piece.part.span.start
        times = slice(start + piece.times.start, start + piece.times.stop)
        return {name: sink.writer(times, piece.channels) for name, sink in self._sinks[piece.part.node.path].items()}

    def _tile_task(self, tile: Tile, journal: Journal) -> Delayed:
        problem = self._problem
        key = tile.times, tile.frequencies
        writers = [self._writers(piece) for piece in tile.pieces]
        if journal.holds(key) and not any(write for own in writers for write in own.values()):
            return task(_recalled_totals, read=journal.reader(key))
        record = journal.recorder(key, tile_arrays)
        layouts = [problem.layout(piece, tile) for piece in tile.pieces]
        reads = [problem.reads(piece) for piece in tile.pieces]
        common = {"directions": problem.directions, "outputs": problem.outputs}
        if tile.fits:
            own = {"layouts": layouts, "intervals": tile.intervals, "settings": problem.settings}
            return problem.task(_calibrate_tile, reads, writers=writers, record=record, **own, **common)
        solution = piecewise_solution(problem, tile)
        tallies = [
            problem.task(_finish_piece, inputs, solution, writers=own_writers, layout=layout, **common)
            for inputs, own_writers, layout in zip(reads, writers, layouts, strict=True)
        ]
        return task(_conclude_tile, solution, tree_reduce(tallies, fan_in=8), record=record)

    def first_graph(self) -> Delayed:
        """Of the whole job if that is small, and else of enough to show and count its tasks."""
        return gathered(self.window(self._sample, Journal()))

    def window(self, tiles: slice, journal: Journal) -> list[Delayed]:
        """Tasks that each give the `Totals` of some of these tiles."""
        made = [self._tile_task(tile, journal) for tile in self._tiles[tiles]]
        groups = split(slice(0, len(made)), _TILES_PER_RESULT)
        return [tree_reduce(made[group], fan_in=_TILES_PER_RESULT) for group in groups]

    def run(self, journal: Journal) -> tuple[Totals, xr.Dataset]:
        """Solve every tile. Returns the totals, and the lazy gains, which are read from the journal."""
        windows = (self.window(tiles, journal) for tiles in self._windows)
        total = sum_in_windows(windows, len(self._windows), "calibrating")
        grid = [
            [(tile, partial(_recalled, journal.reader((tile.times, tile.frequencies)))) for tile in row]
            for row in self._grid
        ]
        return total, results.joined_gains(self._problem, grid)
