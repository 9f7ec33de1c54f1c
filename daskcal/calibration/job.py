"""`calibrate`, and the lazy job that it returns."""

import logging
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import results
from daskcal.calibration.consensus.graph import ConsensusPlan
from daskcal.calibration.consensus.settings import consensus_settings
from daskcal.calibration.graph import Problem, Solved, sample_bytes, tile_tasks, with_solution
from daskcal.calibration.moments import Moments
from daskcal.calibration.posing import pose_problem
from daskcal.calibration.smoothing_graph import smoothed_solutions
from daskcal.calibration.tiles import plan_tiles
from daskcal.data import opening
from daskcal.data.gains import GAIN_DIMS, GAINS_STORE
from daskcal.data.journal import describe_run
from daskcal.data.output import OutputFolder
from daskcal.data.pieces import assemble_outputs
from daskcal.data.saving import check_saveable, saving_variables, with_variables
from daskcal.data.selection import Names
from daskcal.data.signatures import run_signature
from daskcal.data.stores.provenance import stamp
from daskcal.data.stores.write import new_store
from daskcal.runtime.graphs import as_task, compute, compute_dataset, task
from daskcal.runtime.resources import Budget, current_budget
from daskcal.runtime.types import Array, PathLike

log = logging.getLogger("daskcal")


def _independent(problem: Problem, budget: Budget) -> Solved:
    smoothed, count = problem.widths.any(), len(problem.directions)
    held = 3 * Moments.bytes_per_interval(len(problem.antennas), count, 1) if smoothed else 0
    tiles = plan_tiles(
        problem.parts, problem.time, problem.frequency, sample_bytes(count, problem.outputs), budget, held
    )
    if not smoothed:
        return Solved([[(tile, tile_tasks(problem, tile)) for tile in row] for row in tiles])
    rows = zip(tiles, smoothed_solutions(problem, tiles), strict=True)
    return Solved([[(t, with_solution(problem, t, s)) for t, s in zip(*row, strict=True)] for row in rows])


@dataclass(frozen=True)
class _Results:
    gains: xr.Dataset
    visibilities: xr.DataTree
    totals: Delayed


class Calibration:
    """A calibration that is planned but not yet run. `calibrate` makes it.

    `options` holds every option, the derived ones too.
    """

    def __init__(self, tree: xr.DataTree, problem: Problem, options: dict[str, Any]) -> None:
        self._tree, self._problem, self._budget, self._consensus = tree, problem, current_budget(), None
        if options["consensus"] is not None:
            settings = consensus_settings(options, problem.time, problem.frequency)
            self._consensus = ConsensusPlan(problem, settings, options["agents"], self._budget)
            options = options | {"admm_iterations": settings.iterations}
        self.options = options
        self._stamp = stamp("gains", options, opening.identities(problem.parts))

    def __repr__(self) -> str:
        problem = self._problem
        sizes = len(problem.time), len(problem.frequency), len(problem.antennas), len(problem.directions)
        shown = ", ".join(f"{dim}: {size}" for dim, size in zip(GAIN_DIMS, sizes, strict=False))
        return f"<daskcal.Calibration of {self.options['jones']} gains ({shown})>"

    def _assemble(self, solved: Solved) -> _Results:
        problem, grid = self._problem, solved.grid
        gains = results.in_ascending_order(results.gains_dataset(problem, grid).assign(solved.variables))
        pieces = [pair for row in grid for tile, made in row for pair in zip(tile.pieces, made.outputs, strict=True)]
        tree = with_variables(self._tree, assemble_outputs(pieces, problem.outputs.dtypes))
        return _Results(gains.assign_attrs(self._stamp), tree, results.totals(grid))

    @cached_property
    def _lazy(self) -> _Results:
        solved = self._consensus.unrolled() if self._consensus else _independent(self._problem, self._budget)
        return self._assemble(solved)

    def _after_rounds(self) -> _Results:
        return self._assemble(self._consensus.run()) if self._consensus else self._lazy

    def _summary(self, total: results.Totals, terms: Array | None) -> dict[str, Any]:
        summary = results.summarise(self._problem, total)
        if terms is not None:
            summary["terms"] = dict(zip(*(v.tolist() for v in np.unique(terms, return_counts=True)), strict=True))
            log.info("terms: %s", ", ".join(f"{n} in {count} time intervals" for n, count in summary["terms"].items()))
        return summary

    @property
    def gains(self) -> xr.Dataset:
        """The lazy gains."""
        return self._lazy.gains

    @property
    def visibilities(self) -> xr.DataTree:
        """The input's tree, with the outputs that were asked for as lazy variables."""
        return self._lazy.visibilities

    def graph(self) -> Delayed:
        """The graph of the solve, or of its first round, for example to `visualize()`. Nothing runs."""
        return self._consensus.first_round() if self._consensus else self._lazy.totals

    def compute(self) -> xr.Dataset:
        """Solve, and return the gains in memory with the run's summary as an attribute. Nothing is written."""
        made = self._after_rounds()
        gains, total = compute_dataset(made.gains, made.totals, label="calibrating")
        return gains.assign_attrs(summary=self._summary(total, gains.get("TERMS")))

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> dict[str, Any]:
        """Solve; write the gains to the folder `output` and any outputs to the input.

        Returns the summary. If the run fails, the input's own variables and any earlier results stay as they were.
        `resume` does only what an interrupted run left undone.
        """
        started, names = time.perf_counter(), list(self._problem.outputs.dtypes)
        folder = OutputFolder(output, [GAINS_STORE], overwrite)
        run = describe_run(self.options, run_signature(self._problem.parts, self.options, names))
        if summary := folder.finished(run, resume):
            return summary
        check_saveable(self._tree, names, overwrite or resume)
        with folder.running(run, resume) as journal:
            check_saveable(self._tree, names, overwrite or journal.resumed)
            made = self._after_rounds()
            with (
                new_store(folder.place(GAINS_STORE), {"": made.gains}, overwrite, journal) as writes,
                saving_variables(made.visibilities, names, overwrite) as columns,
            ):
                terms = as_task(made.gains["TERMS"].data) if "TERMS" in made.gains else task(_nothing)
                summary = self._summary(*compute(made.totals, terms, *writes, *columns, label="calibrating")[:2])
            return folder.finish(self._stamp | summary | {"seconds": time.perf_counter() - started})


def _nothing() -> None:
    return None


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
    consensus: int | str | None = None,
    agents: int | None = None,
    combs: bool = False,
    basis: str = "bernstein",
    inner_solver: str = "sweeps",
    rho_rule: str = "diagonal",
    rho_scale: float = 1.0,
    adaptive_rho: bool = True,
    admm_iterations: int | None = None,
    admm_tolerance: float = 1e-4,
    warm_start: bool = False,
    polynomial: bool = False,
    seed: int = 0,
    residual: str | None = None,
    corrected: str | None = None,
    subtract: Names = None,
    towards: str | int | None = None,
) -> Calibration:
    """Plan a solve for antenna gains. Only metadata are read; `.compute()` or `.write(folder)` runs it.

    The options are those of `daskcal calibrate`; docs/calibration.md and docs/consensus.md describe them.
    """
    given = {name: value for name, value in locals().items() if name != "visibilities"}
    tree = opening.open(visibilities)
    problem, options = pose_problem(tree, given)
    return Calibration(tree, problem, options)
