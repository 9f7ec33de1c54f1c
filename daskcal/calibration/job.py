"""`calibrate`, and the lazy job that it returns."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import intervals, results
from daskcal.calibration.constraints import JONES_TYPES
from daskcal.calibration.graph import Problem, assemble_outputs, sample_bytes, tile_tasks
from daskcal.calibration.solvers import SolverSettings
from daskcal.calibration.tasks import Outputs
from daskcal.calibration.tiles import plan_tiles
from daskcal.data import opening
from daskcal.data.gains import GAINS_STORE
from daskcal.data.output import OutputFolder
from daskcal.data.partition import Partition, antennas_present, partitions
from daskcal.data.saving import check_variable_names, saving_variables, with_variables
from daskcal.data.schema import feeds_of
from daskcal.data.selection import Names, UvRange, select_antennas, select_partitions
from daskcal.data.stores.provenance import stamp
from daskcal.data.stores.write import new_store
from daskcal.errors import OptionError
from daskcal.runtime.graphs import compute, compute_dataset, count_tasks
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array, PathLike
from daskcal.runtime.units import choice, in_range
from daskcal.sky.directions import resolve_directions

log = logging.getLogger("daskcal")


class Calibration:
    """A calibration that is planned but not yet run. `calibrate` makes it.

    `gains` and `visibilities` are lazy; the tree has the input's variables and the outputs that were asked for.
    `options` holds every option, the derived ones too.
    """

    def __init__(self, tree: xr.DataTree, problem: Problem, options: dict[str, Any]) -> None:
        self._problem = problem
        self.options = options
        cost = sample_bytes(len(problem.directions), problem.outputs)
        tiles = plan_tiles(problem.parts, problem.time, problem.frequency, cost, current_budget())
        grid = [[(tile, tile_tasks(problem, tile)) for tile in row] for row in tiles]
        self._stamp = stamp("gains", options, opening.identities(problem.parts))
        self._totals = results.totals(grid)
        self.gains = results.in_ascending_order(results.gains_dataset(problem, grid)).assign_attrs(self._stamp)
        pieces = [pair for row in grid for tile, made in row for pair in zip(tile.pieces, made.outputs, strict=True)]
        self.visibilities = with_variables(tree, assemble_outputs(pieces, problem.outputs.dtypes))

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {self.gains.sizes[dim]}" for dim in self.gains["GAIN"].dims[:4])
        return f"<daskcal.Calibration of {self.options['jones']} gains ({sizes}), {count_tasks(self._totals)} tasks>"

    def graph(self) -> Delayed:
        """The graph of the solve, for example to `visualize()`. Nothing runs."""
        return self._totals

    def compute(self) -> xr.Dataset:
        """Solve, and return the gains in memory with the run's summary as an attribute. Nothing is written."""
        gains, total = compute_dataset(self.gains, self._totals, label="calibrating")
        return gains.assign_attrs(summary=results.summarise(self._problem, total))

    def write(self, output: PathLike, *, overwrite: bool = False) -> dict[str, Any]:
        """Solve in one pass over the data; write the gains to the folder `output` and any outputs to the input.

        Returns the summary. If the run fails, the input and any earlier results stay as they were.
        """
        started = time.perf_counter()
        folder = OutputFolder(output, [GAINS_STORE], overwrite)
        with ExitStack() as stack:
            names = list(self._problem.outputs.dtypes)
            columns = saving_variables(self.visibilities, names, overwrite)
            stack.enter_context(folder.recording(self.options))
            writes = stack.enter_context(new_store(folder.place(GAINS_STORE), {"": self.gains}, overwrite))
            total, *_ = compute(self._totals, *writes, *stack.enter_context(columns), label="calibrating")
            summary = results.summarise(self._problem, total)
        return folder.finish(self._stamp | summary | {"seconds": time.perf_counter() - started})


def _jones_type(jones: str | None, parts: Sequence[Partition]) -> str:
    if len({feeds_of(part.correlations) for part in parts}) > 1:
        raise OptionError("the input mixes linear and circular feeds; calibrate each kind apart with --window")
    fewest = min(parts, key=lambda part: len(part.slots))
    jones = choice(jones or ("diag" if len(fewest.slots) > 1 else "scalar"), JONES_TYPES, "jones")
    if jones == "full" and len(fewest.slots) < 4:
        raise OptionError(
            f"full Jones gains need four correlations, and {fewest.name} has {', '.join(fewest.correlations)}; "
            "use --jones diag"
        )
    return jones


def _reference_order(antennas: list[str], parts: Sequence[Partition], excluded: Array, reference: str | None) -> Array:
    """The reference antenna, then the others by their distance from it. By default it is the most central."""
    known = {name: at for part in parts for name, at in zip(part.antennas.names, part.antennas.positions, strict=True)}
    positions = np.nan_to_num([known[name] for name in antennas])
    if reference is None:
        first = int(np.where(excluded, np.inf, np.linalg.norm(positions - np.median(positions, 0), axis=1)).argmin())
    elif str(reference) not in antennas or excluded[antennas.index(str(reference))]:
        names = ", ".join(name for name, out in zip(antennas, excluded, strict=True) if not out)
        raise OptionError(f"reference antenna {reference!r} is not among those solved for: {names}")
    else:
        first = antennas.index(str(reference))
    distance = np.linalg.norm(positions - positions[first], axis=1)
    distance[first] = -1
    return np.argsort(distance, kind="stable")


def calibrate(
    visibilities: opening.Visibilities,
    *,
    model: Any = None,
    data: str = "DATA",
    jones: str | None = None,
    time_interval: int | str | None = None,
    freq_interval: int | str | None = None,
    field: Names = None,
    window: Names = None,
    antennas: Names = None,
    uv_range: str | None = None,
    reference_antenna: str | None = None,
    min_baselines: int = 1,
    max_iterations: int = 200,
    tolerance: float = 1e-6,
    residual: str | None = None,
    corrected: str | None = None,
) -> Calibration:
    """Plan a solve for antenna gains. Only metadata are read; `.compute()` or `.write(folder)` runs it.

    The options are those of `daskcal calibrate`; docs/calibration.md describes them.
    """
    options = {name: value for name, value in locals().items() if name != "visibilities"}
    tree = opening.open(visibilities)
    parts = select_partitions(partitions(tree), field, window)
    in_range(min_baselines, 1, math.inf, "min baselines")
    in_range(max_iterations, 1, 1e6, "max iterations")
    in_range(tolerance, 0, 1, "tolerance")
    directions = resolve_directions(model, parts)
    names = antennas_present(parts)
    excluded = ~select_antennas(names, antennas)
    preference = _reference_order(names, parts, excluded, reference_antenna)
    options |= {
        "model": [direction.name for direction in directions],
        "jones": _jones_type(jones, parts),
        "time_interval": intervals.default_time_interval(parts) if time_interval is None else time_interval,
        "freq_interval": intervals.default_frequency_interval(parts) if freq_interval is None else freq_interval,
        "reference_antenna": names[preference[0]],
    }
    outputs = Outputs(residual, corrected)
    check_variable_names([name for name in (residual, corrected) if name is not None], tree)
    settings = SolverSettings(
        JONES_TYPES.index(options["jones"]),
        len(directions),
        int(max_iterations),
        float(tolerance),
        min_baselines,
        excluded,
        preference,
    )
    time_axis = intervals.time_axis(parts, options["time_interval"])
    frequency_axis = intervals.frequency_axis(parts, options["freq_interval"])
    problem = Problem(
        parts, data, directions, names, time_axis, frequency_axis, UvRange.parse(uv_range), settings, outputs
    )
    return Calibration(tree, problem, options)
