"""`calibrate`, and the lazy job that it returns."""

import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import results
from daskcal.calibration.dispatch import TermSolver
from daskcal.calibration.findings import about_gains
from daskcal.calibration.graph import Solved, journalled
from daskcal.calibration.posing import pose_problem
from daskcal.calibration.streaming import Stream
from daskcal.calibration.summary import Totals, about_solve, summarise, totals
from daskcal.calibration.terms.chains import ChainSolver
from daskcal.data.findings import about_samples
from daskcal.data.gains import GAIN_DIMS, GAINS_STORE, MATRIX_BYTES, TERMS_GROUP
from daskcal.data.pieces import assemble_outputs
from daskcal.errors import DaskcalWarning
from daskcal.io import opening
from daskcal.io.outputs.folder import OutputFolder
from daskcal.io.outputs.saving import check_saveable, saving_variables, with_variables
from daskcal.io.outputs.signatures import run_signature
from daskcal.io.zarr.provenance import stamp
from daskcal.io.zarr.write import new_store
from daskcal.options.base import without_defaults
from daskcal.options.calibration import CalibrateOptions
from daskcal.options.signatures import takes
from daskcal.runtime.graphs import as_task, compute, compute_dataset, task
from daskcal.runtime.memory.plans import plan_of
from daskcal.runtime.notebooks.collection import dask_collection
from daskcal.runtime.notebooks.display import card_html
from daskcal.runtime.notices import announce, builds_job, with_build_warnings
from daskcal.runtime.resources import Budget, current_budget
from daskcal.runtime.resuming.journal import Journal, describe_run
from daskcal.runtime.types import Array, PathLike

log = logging.getLogger("daskcal")


@dataclass(frozen=True)
class _Results:
    """All that a solve gives, still lazy. `records` put its solutions into the journal."""

    gains: xr.Dataset
    visibilities: xr.DataTree
    totals: Delayed
    findings: Delayed
    records: list[Delayed]


@dask_collection
class Calibration:
    """A calibration that is planned but not yet run. `calibrate` makes it.

    Attributes
    ----------
    options : dict
        Every option that is in use, the derived ones too.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> daskcal.calibrate(simulation.visibilities).options["jones"]
    'diag'
    """

    _build_warnings: Sequence[str] = ()

    def __init__(self, tree: xr.DataTree, solver: TermSolver | ChainSolver, budget: Budget) -> None:
        self._tree = tree
        self._solver = solver
        self._problem = solver.problem
        self._budget = budget
        self.options = solver.options.in_use()
        self._stamp = stamp("gains", self.options, opening.identities(self._problem.parts))

    def __repr__(self) -> str:
        problem = self._problem
        sizes = len(problem.time), len(problem.frequency), len(problem.antennas), len(problem.directions)
        shown = ", ".join(f"{dim}: {size}" for dim, size in zip(GAIN_DIMS, sizes, strict=False))
        return f"<daskcal.Calibration of {self.options['jones']} gains ({shown})>"

    def _repr_html_(self) -> str:
        return card_html(repr(self), without_defaults(self.options, CalibrateOptions), self.options)

    def _assemble(self, solved: Solved, journal: Journal) -> _Results:
        problem = self._problem
        solved, records = journalled(problem, solved, journal)
        grid = solved.grid
        gains = results.in_ascending_order(results.gains_dataset(problem, grid).assign(solved.variables))
        pieces = [pair for row in grid for tile, made in row for pair in zip(tile.pieces, made.outputs, strict=True)]
        tree = with_variables(self._tree, assemble_outputs(pieces, problem.outputs.dtypes))
        return _Results(gains.assign_attrs(self._stamp), tree, totals(grid), about_gains(gains), records)

    @cached_property
    def _lazy(self) -> _Results:
        return self._assemble(self._solver.lazy(), Journal())

    def _after_rounds(self, journal: Journal) -> _Results:
        return self._assemble(self._solver.run(journal), journal)

    def _summary(self, total: Totals, findings: list[DaskcalWarning], terms: Array | None) -> dict[str, Any]:
        summary = summarise(self._problem, total)
        summary["warnings"] = announce(
            [
                *about_solve(self._problem, total),
                *self._solver.warnings,
                *findings,
                *about_samples(summary["samples"]),
                *(notice for part in self._problem.parts for notice in part.notices),
            ]
        )
        if terms is not None:
            numbers, counts = np.unique(terms, return_counts=True)
            summary["terms"] = dict(zip(numbers.tolist(), counts.tolist(), strict=True))
            log.info("terms: %s", ", ".join(f"{n} in {count} time intervals" for n, count in summary["terms"].items()))
        return with_build_warnings(self, summary)

    @property
    def gains(self) -> xr.Dataset:
        """The lazy gains. A chain or a robust solve has none.

        Returns
        -------
        Dataset
            GAIN and FLAG over (time, frequency, antenna_name, direction, receptor_row, receptor_col).

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, time_interval=2)
        >>> job.gains["GAIN"].shape
        (2, 1, 6, 1, 2, 2)
        """
        return self._lazy.gains

    @property
    def visibilities(self) -> xr.DataTree:
        """The input's tree, with the outputs that were asked for as lazy variables.

        Returns
        -------
        DataTree
            One node for each partition.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, residual="RESIDUAL")
        >>> ["RESIDUAL" in partition for partition in job.visibilities.children.values()]
        [True]
        """
        return self._lazy.visibilities

    @property
    def terms(self) -> dict[str, xr.Dataset]:
        """The gains of each term of a chain, once it has run.

        Returns
        -------
        dict of Dataset
            By the terms' names, outermost first.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, terms=["G:time=inf", "T:time=2"], cycles=1)
        >>> product = job.compute()
        >>> list(job.terms)
        ['G', 'T']
        """
        return dict(self._solver.tables)

    def graph(self) -> Delayed:
        """The graph of the solve, or of its first round or window. Nothing runs.

        Returns
        -------
        dask.delayed.Delayed
            The graph, for example to `visualize()`.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, time_interval=2)
        >>> job.graph()
        Delayed(...)
        """
        return self._solver.graph()

    def plan(self) -> dict[str, Any]:
        """The chunks, tasks, peak memory and bytes written that a run is expected to have.

        Returns
        -------
        dict
            "chunks", "chunk_bytes", "threads", "tasks", "rounds", "peak_bytes", "budget_bytes" and "written_bytes".

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, time_interval=2)
        >>> plan = job.plan()
        >>> plan["peak_bytes"] < plan["budget_bytes"]
        True
        """
        problem = self._problem
        tiles = [tile for row in self._solver.tiles for tile in row]
        samples = sum(piece.samples for tile in tiles for piece in tile.pieces)
        output_bytes = sum(np.dtype(dtype).itemsize for dtype in problem.outputs.dtypes.values())
        matrices = len(problem.time) * len(problem.frequency) * len(problem.antennas) * len(problem.directions)
        stream = self._solver.stream()
        return plan_of(
            self.graph(),
            self._budget,
            chunks=sum(1 if tile.fits else len(tile.pieces) for tile in tiles),
            chunk_bytes=self._solver.task_bytes,
            large_tasks=len(tiles) if problem.allotment.gathering_bytes else None,
            written=matrices * MATRIX_BYTES + samples * output_bytes,
            held=self._solver.held_bytes,
            rounds=self._solver.has_rounds,
            graph_share=stream.first_share if stream else 1,
        )

    def compute(self) -> xr.Dataset:
        """Solve, and keep the result in memory. Nothing is written.

        Returns
        -------
        Dataset
            The gains, with the run's summary as the attribute "summary".

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, time_interval=2)
        >>> gains = job.compute()
        >>> gains.sizes["time"], bool(gains["CONVERGED"].all())
        (2, True)
        """
        made = self._after_rounds(Journal())
        gains, total, findings = compute_dataset(made.gains, made.totals, made.findings, label="calibrating")
        return gains.assign_attrs(summary=self._summary(total, findings, gains.get("TERMS")))

    def _groups(self, gains: xr.Dataset) -> dict[str, xr.Dataset]:
        chain = {"chain": self._solver.names} if self._solver.names else {}
        return {"": gains.assign_attrs(chain)} | {f"{TERMS_GROUP}/{name}": table for name, table in self.terms.items()}

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> dict[str, Any]:
        """Solve; write the gains to a folder, and any outputs to the input.

        If the run fails, the input's own variables and any earlier results stay as they were.

        Parameters
        ----------
        output : path or URL
            The folder for the results.
        overwrite : bool, default False
            Replace earlier results.
        resume : bool, default False
            Do only what an interrupted run with the same input and options left undone.

        Returns
        -------
        dict
            The summary, as in `summary.json`.

        Examples
        --------
        >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
        >>> job = daskcal.calibrate(simulation.visibilities, time_interval=2)
        >>> "warnings" in job.write("calibration")
        True
        >>> daskcal.open_gains("calibration").sizes["antenna_name"]
        6
        """
        started = time.perf_counter()
        names = list(self._problem.outputs.dtypes)
        folder = OutputFolder(output, [GAINS_STORE], overwrite, CalibrateOptions)
        run = describe_run(self.options, run_signature(self._problem.parts, self.options, names))
        if summary := folder.finished(run, resume):
            return summary
        check_saveable(self._tree, names, overwrite or resume)
        with folder.running(run, resume) as journal:
            check_saveable(self._tree, names, overwrite or journal.resumed)
            stream = self._solver.stream()
            outlined = stream.outlined(self._tree) if stream else None
            if stream and outlined is not None:
                summary = self._write_in_windows(stream, outlined, folder, journal, overwrite)
            else:
                summary = self._write_at_once(folder, journal, overwrite)
            return folder.finish(self._stamp | summary | {"seconds": time.perf_counter() - started})

    def _write_in_windows(
        self, stream: Stream, outlined: xr.DataTree, folder: OutputFolder, journal: Journal, overwrite: bool
    ) -> dict[str, Any]:
        with saving_variables(outlined, list(self._problem.outputs.dtypes), journal) as others:
            total, gains = stream.run(journal)
            gains = results.in_ascending_order(gains).assign_attrs(self._stamp)
            with new_store(folder.place(GAINS_STORE), self._groups(gains), overwrite, journal) as writes:
                findings, *_ = compute(about_gains(gains), *writes, *others)
                return self._summary(total, findings, None)

    def _write_at_once(self, folder: OutputFolder, journal: Journal, overwrite: bool) -> dict[str, Any]:
        made = self._after_rounds(journal)
        with (
            new_store(folder.place(GAINS_STORE), self._groups(made.gains), overwrite, journal) as writes,
            saving_variables(made.visibilities, list(self._problem.outputs.dtypes), journal) as columns,
        ):
            terms = as_task(made.gains["TERMS"].data) if "TERMS" in made.gains else task(_nothing)
            wanted = [made.totals, made.findings, terms, *made.records, *writes, *columns]
            total, findings, chosen_terms, *_ = compute(*wanted, label="calibrating")
            return self._summary(total, findings, chosen_terms)


def _nothing() -> None:
    return None


@builds_job
def plan_calibration(visibilities: opening.Visibilities, options: CalibrateOptions) -> Calibration:
    tree = opening.open(visibilities)
    budget = current_budget()
    if options.is_chain:
        return Calibration(tree, ChainSolver(tree, options, budget), budget)
    problem, derived = pose_problem(tree, options)
    return Calibration(tree, TermSolver(problem, derived, budget), budget)


@takes(CalibrateOptions)
def calibrate(visibilities: opening.Visibilities, options: CalibrateOptions) -> Calibration:
    """Plan a solve for antenna gains G, such that the data of a baseline are G_p M G_q^H, summed over directions.

    Only metadata are read. docs/calibration.md, chains.md and consensus.md explain the methods.

    Parameters
    ----------
    visibilities : DataTree, Dataset, path or list of paths
        A tree from `open`, one of its partitions, or anything that `open` reads.

    Returns
    -------
    Calibration
        The lazy job; `.compute()` or `.write(folder)` runs it.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> job = daskcal.calibrate(simulation.visibilities, model="MODEL_DATA", jones="diag", time_interval=2)
    >>> job.compute()["GAIN"].shape
    (2, 1, 6, 1, 2, 2)
    """
    return plan_calibration(visibilities, options)
