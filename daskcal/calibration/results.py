"""The solutions of all tiles as one labelled Dataset, and as a summary."""

import logging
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
# Above this residual over data power, the model explains too little to trust without a look.
_POOR_FIT = 0.5


def _tile_gains(solution: Solution, *, shape: tuple[int, ...]) -> Array:
    return solution.gains.astype(np.complex64).reshape(shape)


def _tile_flags(solution: Solution, *, shape: tuple[int, ...]) -> Array:
    return np.repeat(solution.flags[..., None], 2, axis=-1).reshape(shape)


def _tile_statistics(solution: Solution, tally: Tally, *, shape: tuple[int, ...]) -> Array:
    weighted, samples, residual, data = tally.fit.T
    chi_squared = np.divide(weighted, samples, out=np.full(len(samples), np.nan), where=samples > 0)
    columns = [solution.iterations, solution.converged, solution.reference, chi_squared, samples, residual, data]
    return np.stack(columns, axis=-1).reshape(shape)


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

    def lazy(function: Any, tail: tuple[int, ...], dtype: Any, with_tally: bool = False) -> da.Array:
        def block(tile: Tile, results: TileTasks) -> da.Array:
            shape = (*tile.shape, *tail)
            return as_array(task(function, results.solution, *[results.tally] * with_tally, shape=shape), shape, dtype)

        return mosaic([[block(*item) for item in row] for row in grid], axes=(0, 1))

    tail = (len(problem.antennas), len(problem.directions), 2, 2)
    statistics = lazy(_tile_statistics, (len(_PER_INTERVAL),), float, with_tally=True)
    variables: dict[str, Any] = {
        "GAIN": (GAIN_DIMS, lazy(_tile_gains, tail, np.complex64), {"description": "V_pq = sum_d G_p M_pq G_q^H"}),
        "FLAG": (GAIN_DIMS, lazy(_tile_flags, tail, bool), {"description": "no solution; GAIN holds the identity"}),
    }
    for k, (name, (dtype, description)) in enumerate(_PER_INTERVAL.items()):
        variables[name] = (INTERVAL_DIMS, statistics[..., k].astype(dtype), {"description": description})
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
