"""The solutions of all tiles as one labelled Dataset, and as a summary."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration.graph import Problem, TileGrid, TileTasks
from daskcal.calibration.intervals import Axis
from daskcal.calibration.solve import Solution
from daskcal.calibration.tasks import Tally
from daskcal.calibration.tiles import Tile
from daskcal.data.gains import GAIN_DIMS, INTERVAL_DIMS
from daskcal.data.partition import Partition
from daskcal.data.schema import feeds_of
from daskcal.data.usable import count_by_cause, explain_unusable
from daskcal.errors import NoDataError
from daskcal.runtime.chunks import split
from daskcal.runtime.graphs import as_array, mosaic, task, tree_reduce
from daskcal.runtime.types import Array
from daskcal.sky.directions import Direction

log = logging.getLogger("daskcal")

_PER_INTERVAL = {
    "ITERATIONS": (np.int32, "iterations taken"),
    "CONVERGED": (bool, "whether the stopping rule was met"),
    "REFERENCE_ANTENNA": (np.int32, "index along antenna_name; -1 where nothing was solved"),
    "CHI_SQUARED": (float, "mean of weight times squared residual"),
    "SAMPLES": (np.int64, "usable samples with unflagged gains"),
    "RESIDUAL_POWER": (float, "sum of squared residuals on the parallel hands"),
    "DATA_POWER": (float, "sum of squared data on the parallel hands"),
}
_VARIABLES = {
    "GAIN": (np.complex64, "V_pq = sum_d G_p M_pq G_q^H"),
    "FLAG": (bool, "no solution; GAIN holds the identity"),
    **_PER_INTERVAL,
}
# Gains are small, so in a long run many tiles share a chunk.
_FEW_CHUNKS, _MOST_TILES_PER_CHUNK, _CHUNK_BYTES = 8, 32, 8e6
# Above this residual over data power, the model explains too little to trust without a look.
_POOR_FIT = 0.5


def _tile_values(solution: Solution, tally: Tally) -> dict[str, Array]:
    weighted, samples, residual, data = tally.fit.T
    chi_squared = np.divide(weighted, samples, out=np.full(len(samples), np.nan), where=samples > 0)
    columns = [solution.iterations, solution.converged, solution.reference, chi_squared, samples, residual, data]
    gains = {"GAIN": solution.gains, "FLAG": np.repeat(solution.flags[..., None], 2, axis=-1)}
    return gains | dict(zip(_PER_INTERVAL, columns, strict=True))


def _joined_values(tiles: Sequence[tuple[Solution, Tally]], *, width: int) -> dict[str, Array]:
    """Of tiles that follow one another in time."""
    values = [_tile_values(*tile) for tile in tiles]
    joined: dict[str, Array] = {
        name: np.concatenate([own[name] for own in values]).astype(kind) for name, (kind, _) in _VARIABLES.items()
    }
    return {name: array.reshape(-1, width, *array.shape[1:]) for name, array in joined.items()}


def _coordinates(name: str, axis: Axis, group: str, units: dict[str, str]) -> dict[str, Any]:
    return {
        name: (name, axis.centre, units),
        f"{name}_start": (name, axis.start, units),
        f"{name}_end": (name, axis.end, units),
        group: (name, axis.group),
    }


def gain_coordinates(
    time: Axis, frequency: Axis, antennas: Sequence[str], directions: Sequence[Direction], part: Partition
) -> dict[str, Any]:
    receptors, known = (
        list(feeds_of(part.correlations)),
        dict(zip(part.antennas.names, part.antennas.positions, strict=True)),
    )
    positions = np.array([known.get(name, np.full(3, np.nan)) for name in antennas])
    return {
        **_coordinates("time", time, "field_name", {"units": "s", "format": "unix"}),
        **_coordinates("frequency", frequency, "spectral_window_name", {"units": "Hz"}),
        "antenna_name": list(antennas),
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

    tail = (len(problem.antennas), len(problem.directions), 2, 2)
    largest = 16 * math.prod(tail) * max(tile.intervals for row in grid for tile, _ in row)
    most = min(len(grid) / _FEW_CHUNKS, _MOST_TILES_PER_CHUNK, _CHUNK_BYTES / largest)

    def chunk(column: Sequence[tuple[Tile, TileTasks]]) -> dict[str, da.Array]:
        shape = sum(tile.shape[0] for tile, _ in column), column[0][0].shape[1]
        joined = task(_joined_values, [(made.solution, made.tally) for _, made in column], width=shape[1])
        return {
            name: as_array(joined[name], shape if name in _PER_INTERVAL else shape + tail, kind)
            for name, (kind, _) in _VARIABLES.items()
        }

    chunks = [list(map(chunk, zip(*grid[rows], strict=True))) for rows in split(slice(0, len(grid)), most)]
    variables = {
        name: (
            INTERVAL_DIMS if name in _PER_INTERVAL else GAIN_DIMS,
            mosaic([[own[name] for own in row] for row in chunks], axes=(0, 1)),
            {"description": description},
        )
        for name, (_, description) in _VARIABLES.items()
    }
    return xr.Dataset(
        variables,
        gain_coordinates(problem.time, problem.frequency, problem.antennas, problem.directions, problem.parts[0]),
    )


@dataclass(frozen=True)
class Totals:
    """What the summary needs of all intervals. It adds over tiles."""

    counts: Array
    fit: Array
    model_power: Array  # by direction
    flagged: Array  # gains by antenna and receptor, over the intervals that have a solution
    solved: int
    converged: int
    iterations: int

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def _tile_totals(solution: Solution, tally: Tally) -> Totals:
    solved = solution.reference >= 0
    flagged = solution.flags[solved].mean(axis=2).sum(axis=0)
    numbers = (int(values.sum()) for values in (solved, solution.converged, solution.iterations))
    return Totals(tally.counts, tally.fit.sum(axis=0), solution.model_power.sum(axis=0), flagged, *numbers)


def totals(grid: TileGrid) -> Delayed:
    return tree_reduce([task(_tile_totals, item.solution, item.tally) for row in grid for _, item in row], fan_in=16)


def refuse_empty(problem: Problem, total: Totals) -> None:
    if total.counts[0] == 0:
        raise NoDataError(explain_unusable(total.counts))
    if empty := [d.name for d, power in zip(problem.directions, total.model_power, strict=True) if power == 0]:
        raise NoDataError(f"the model {', '.join(empty)} is zero at every usable sample; predict it first")
    if total.solved == 0:
        raise NoDataError(
            "every gain is flagged: in no interval do baselines with non-zero data form a closed loop, with "
            f"{max(problem.settings.min_baselines, 2)} or more at each antenna; try longer intervals or more data"
        )


def summarise(problem: Problem, total: Totals) -> dict[str, Any]:
    """Raises if nothing was solved, and logs what looks wrong."""
    refuse_empty(problem, total)
    weighted, samples, residual, data = total.fit
    hands = sorted({slot // 2 for part in problem.parts for slot in part.slots if slot % 3 == 0})
    flagged = total.flagged[:, hands].mean(axis=1) / total.solved
    intervals = len(problem.time) * len(problem.frequency)
    ratio = residual / data if data else np.nan
    warnings = []
    lost = [
        name
        for name, share, out in zip(problem.antennas, flagged, problem.settings.excluded, strict=True)
        if share == 1 and not out
    ]
    if lost:
        warnings.append(f"too little data for {', '.join(lost)}: all their gains are flagged")
    if total.converged < total.solved:
        warnings.append(f"{total.solved - total.converged} of {total.solved} solutions did not converge; see CONVERGED")
    if not ratio < _POOR_FIT:
        warnings.append(f"the residual holds {ratio:.0%} of the data's power: noise dominates, or the model is wrong")
    log.info("solved %d of %d intervals; residual over data power %.4g", total.solved, intervals, ratio)
    for warning in warnings:
        log.warning(warning)
    return {
        "samples": count_by_cause(total.counts),
        "intervals": {"total": intervals, "solved": total.solved, "converged": total.converged},
        "mean_iterations": total.iterations / total.solved,
        "chi_squared": weighted / max(samples, 1),
        "residual_over_data_power": ratio,
        "flagged_gain_fraction": dict(zip(problem.antennas, flagged, strict=True)),
        "warnings": warnings,
    }
