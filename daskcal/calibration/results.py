"""The solutions of all tiles as one labelled Dataset."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.calibration.graph import Problem, TileGrid
from daskcal.calibration.solvers.connectivity import CAUSES
from daskcal.calibration.solvers.gauge import FREEDOMS
from daskcal.calibration.solvers.solve import Solution
from daskcal.calibration.tasks import Tally
from daskcal.data.gains import GAIN_DIMS, INTERVAL_DIMS, antenna_coordinate
from daskcal.data.intervals import Axis
from daskcal.data.partition import Partition
from daskcal.data.schema import feeds_of
from daskcal.data.tiles import Tile
from daskcal.rime.directions import Direction
from daskcal.runtime.chunks import length, split
from daskcal.runtime.graphs import as_array, mosaic, task
from daskcal.runtime.types import Array

_PER_INTERVAL = {
    "ITERATIONS": (np.int32, "iterations taken"),
    "CONVERGED": (bool, "whether the stopping rule was met"),
    "REFERENCE_ANTENNA": (np.int32, "index along antenna_name; -1 where nothing was solved"),
    "CHI_SQUARED": (float, "mean of weight times squared residual"),
    "SAMPLES": (np.int64, "usable samples with unflagged gains"),
    "RESIDUAL_POWER": (float, "sum of squared residuals on the parallel hands"),
    "DATA_POWER": (float, "sum of squared data on the parallel hands"),
}


def _numbered(names: Sequence[str]) -> str:
    return ", ".join(f"{number} {name.replace('_', ' ')}" for number, name in enumerate(names))


_VARIABLES = {
    "GAIN": (np.complex64, "V_pq = sum_d G_p M_pq G_q^H"),
    "FLAG": (bool, "no solution; GAIN holds the identity"),
    "FLAG_CAUSE": (np.uint8, f"why a gain is flagged: {_numbered(CAUSES)}"),
    "FREEDOM": (np.int8, f"what the data left free, and the reference antenna fixes: {_numbered(FREEDOMS)}"),
    **_PER_INTERVAL,
}
_DIMS = dict.fromkeys(_PER_INTERVAL, INTERVAL_DIMS) | {
    "GAIN": GAIN_DIMS,
    "FLAG": GAIN_DIMS,
    "FLAG_CAUSE": GAIN_DIMS[:-1],
    "FREEDOM": (*INTERVAL_DIMS, "direction"),
}
# Gains are small, so many tiles share a chunk. Lazy gains keep a few chunks, so that a part costs less than the whole.
_FEW_CHUNKS = 8
_USUAL_TILES_PER_CHUNK = 32
_MANY_CHUNKS = 64
_CHUNK_BYTES = 8e6

# A tile's solution and tally, which may be tasks; or a function that reads them.
TileResult = Sequence[Any] | Callable[[], Sequence[Any]]


def _tile_values(solution: Solution, tally: Tally) -> dict[str, Array]:
    weighted, samples, residual, data = tally.fit.T
    chi_squared = np.divide(weighted, samples, out=np.full(len(samples), np.nan), where=samples > 0)
    columns = [solution.iterations, solution.converged, solution.reference, chi_squared, samples, residual, data]
    gains = {"GAIN": solution.gains, "FLAG": np.repeat(solution.flags[..., None], 2, axis=-1)}
    gains |= {"FLAG_CAUSE": solution.causes, "FREEDOM": solution.freedom}
    return gains | dict(zip(_PER_INTERVAL, columns, strict=True))


def _joined_values(rows: Sequence[Sequence[TileResult]], *, widths: Sequence[int]) -> dict[str, Array]:
    """Of a rectangle of tiles, whose columns have so many intervals."""

    def joined_row(row: Sequence[TileResult]) -> dict[str, Array]:
        tiles = [_tile_values(*(tile() if callable(tile) else tile)) for tile in row]
        joined: dict[str, Array] = {}
        for name, (kind, _) in _VARIABLES.items():
            parts = zip((own[name] for own in tiles), widths, strict=True)
            joined[name] = np.hstack([part.reshape(-1, width, *part.shape[1:]) for part, width in parts]).astype(kind)
        return joined

    values = list(map(joined_row, rows))
    return {name: np.concatenate([own[name] for own in values]) for name in _VARIABLES}


def _coordinates(name: str, axis: Axis, group: str, units: dict[str, str]) -> dict[str, Any]:
    return {
        name: (name, axis.centre, units),
        f"{name}_start": (name, axis.start, units),
        f"{name}_end": (name, axis.end, units),
        group: (name, axis.group),
        **{key: (name, values) for key, values in axis.identity.items()},
    }


def gain_coordinates(
    time: Axis, frequency: Axis, antennas: Sequence[str], directions: Sequence[Direction], part: Partition
) -> dict[str, Any]:
    receptors = list(feeds_of(part.correlations))
    known = dict(zip(part.antennas.names, part.antennas.positions, strict=True))
    positions = np.array([known.get(name, np.full(3, np.nan)) for name in antennas])
    return {
        **_coordinates("time", time, "field_name", {"units": "s", "format": "unix"}),
        **_coordinates("frequency", frequency, "spectral_window_name", {"units": "Hz"}),
        "antenna_name": antenna_coordinate(antennas, part.antennas),
        **{f"antenna_{axis}": ("antenna_name", positions[:, k], {"units": "m"}) for k, axis in enumerate("xyz")},
        "direction": [direction.name for direction in directions],
        "direction_ra": ("direction", [direction.ra for direction in directions], {"units": "rad"}),
        "direction_dec": ("direction", [direction.dec for direction in directions], {"units": "rad"}),
        "receptor_row": receptors,
        "receptor_col": receptors,
    }


def in_ascending_order(dataset: xr.Dataset) -> xr.Dataset:
    for dim in INTERVAL_DIMS:
        steps = np.diff(dataset[dim])
        if np.any(steps < 0):
            order = slice(None, None, -1) if np.all(steps < 0) else np.argsort(dataset[dim].to_numpy(), kind="stable")
            dataset = dataset.isel({dim: order})
    return dataset


def gains_dataset(problem: Problem, grid: TileGrid) -> xr.Dataset:
    """The gains in the order of the problem's axes."""
    pairs = [[(tile, (made.solution, made.tally)) for tile, made in row] for row in grid]
    return joined_gains(problem, pairs, most_tiles=len(grid) / _FEW_CHUNKS)


def joined_gains(
    problem: Problem, grid: Sequence[Sequence[tuple[Tile, TileResult]]], most_tiles: float = math.inf
) -> xr.Dataset:
    """As `gains_dataset`, with at most so many tiles in a chunk."""
    tail = (len(problem.antennas), len(problem.directions), 2, 2)
    sizes = dict(zip(GAIN_DIMS[2:], tail, strict=True))
    largest = 16 * math.prod(tail) * max(tile.intervals for row in grid for tile, _ in row)
    usual = max(_USUAL_TILES_PER_CHUNK, len(grid) * len(grid[0]) / _MANY_CHUNKS)
    most = min(most_tiles, usual, _CHUNK_BYTES / largest)
    bands = split(slice(0, len(grid[0])), most)

    def chunk(rows: slice, columns: slice) -> dict[str, da.Array]:
        tiles = [row[columns] for row in grid[rows]]
        widths = [tile.shape[1] for tile, _ in tiles[0]]
        shape = sum(row[0][0].shape[0] for row in tiles), sum(widths)
        joined = task(_joined_values, [[result for _, result in row] for row in tiles], widths=widths)
        return {
            name: as_array(joined[name], shape + tuple(sizes[dim] for dim in _DIMS[name][2:]), kind)
            for name, (kind, _) in _VARIABLES.items()
        }

    stretches = split(slice(0, len(grid)), most / length(bands[0]))
    chunks = [[chunk(rows, columns) for columns in bands] for rows in stretches]
    variables = {
        name: (
            _DIMS[name],
            mosaic([[own[name] for own in row] for row in chunks], axes=(0, 1)),
            {"description": description},
        )
        for name, (_, description) in _VARIABLES.items()
    }
    coordinates = gain_coordinates(
        problem.time, problem.frequency, problem.antennas, problem.directions, problem.parts[0]
    )
    if problem.own_intervals:
        coordinates["direction_time_interval"] = "direction", problem.own_intervals.time.lengths.by_direction
        coordinates["direction_freq_interval"] = "direction", problem.own_intervals.frequency.lengths.by_direction
    return xr.Dataset(variables, coordinates)
