"""`calibrate`, and the lazy job that it returns."""

import logging
import time
from contextlib import ExitStack
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import results
from daskcal.calibration.graph import Problem, sample_bytes, tile_tasks, with_solution
from daskcal.calibration.moments import Moments
from daskcal.calibration.posing import pose_problem
from daskcal.calibration.smoothing_graph import smoothed_solutions
from daskcal.calibration.tiles import plan_tiles
from daskcal.data import opening
from daskcal.data.gains import GAINS_STORE
from daskcal.data.output import OutputFolder
from daskcal.data.pieces import assemble_outputs
from daskcal.data.saving import saving_variables, with_variables
from daskcal.data.selection import Names
from daskcal.data.stores.provenance import stamp
from daskcal.data.stores.write import new_store
from daskcal.runtime.graphs import compute, compute_dataset, count_tasks
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import PathLike

log = logging.getLogger("daskcal")


def _tile_grid(problem: Problem) -> results.TileGrid:
    smoothed, count = problem.widths.any(), len(problem.directions)
    held = 3 * Moments.bytes_per_interval(len(problem.antennas), count, 1) if smoothed else 0
    tiles = plan_tiles(
        problem.parts, problem.time, problem.frequency, sample_bytes(count, problem.outputs), current_budget(), held
    )
    if not smoothed:
        return [[(tile, tile_tasks(problem, tile)) for tile in row] for row in tiles]
    return [
        [(tile, with_solution(problem, tile, solution)) for tile, solution in zip(*rows, strict=True)]
        for rows in zip(tiles, smoothed_solutions(problem, tiles), strict=True)
    ]


class Calibration:
    """A calibration that is planned but not yet run. `calibrate` makes it.

    `gains` and `visibilities` are lazy; the tree has the input's variables and the outputs that were asked for.
    `options` holds every option, the derived ones too.
    """

    def __init__(self, tree: xr.DataTree, problem: Problem, options: dict[str, Any]) -> None:
        self._problem = problem
        self.options = options
        grid = _tile_grid(problem)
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


def calibrate(
    visibilities: opening.Visibilities,
    *,
    model: Any = None,
    directions: int | PathLike | None = None,
    smearing: str = "none",
    data: str = "DATA",
    jones: str | None = None,
    time_interval: int | str | None = None,
    freq_interval: int | str | None = None,
    smooth_time: str | None = None,
    smooth_freq: str | None = None,
    field: Names = None,
    window: Names = None,
    antennas: Names = None,
    uv_range: str | None = None,
    solver: str = "auto",
    feed_forward: str | None = None,
    path: str = "auto",
    stop: str = "step",
    tolerance: float = 1e-6,
    max_iterations: int = 200,
    reference_antenna: str | None = None,
    min_baselines: int = 1,
    residual: str | None = None,
    corrected: str | None = None,
    subtract: Names = None,
    towards: str | int | None = None,
) -> Calibration:
    """Plan a solve for antenna gains. Only metadata are read; `.compute()` or `.write(folder)` runs it.

    The options are those of `daskcal calibrate`; docs/calibration.md describes them.
    """
    given = {name: value for name, value in locals().items() if name != "visibilities"}
    tree = opening.open(visibilities)
    problem, options = pose_problem(tree, given)
    return Calibration(tree, problem, options)
