"""A chain of gain terms, solved in turn; and robust solving, which is one term solved again and again.

A term sees the data corrected by the terms outside it, and the model corrupted by those inside it. Gains that
differ between directions cannot correct the data, so from the first such term on, all go onto the model.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import results
from daskcal.calibration.dispatch import TermSolver
from daskcal.calibration.footprint import held_bytes, sample_bytes
from daskcal.calibration.graph import Problem, Solved, with_solution
from daskcal.calibration.joint.lengths import as_text
from daskcal.calibration.solvers.connectivity import SOLVED
from daskcal.calibration.summary import refuse_empty, totals
from daskcal.calibration.tasks import Outputs
from daskcal.calibration.terms.holding import HeldSamples
from daskcal.calibration.terms.known import Around
from daskcal.calibration.terms.net import Statuses, net_solution
from daskcal.calibration.terms.parsing import LOADED, Term, described_terms, parse_terms
from daskcal.calibration.terms.planning import PosedTerm, first_per_direction, pose_net, pose_terms
from daskcal.data.tiles import Tile
from daskcal.errors import ConvergenceWarning, DaskcalWarning, OptionError
from daskcal.options.calibration import CalibrateOptions
from daskcal.rime.jones import transfer
from daskcal.rime.jones.term import for_chunk
from daskcal.runtime.graphs import compute, compute_dataset, persist, task
from daskcal.runtime.resources import Budget
from daskcal.runtime.resuming.journal import Journal

log = logging.getLogger("daskcal")

_USUAL_CYCLES = 3
_MOST_REWEIGHTINGS = 10
# Reweighting ends when the scale of the residuals falls by this factor in less than this share of the intervals.
_LARGE_FALL = 2.0
_FEW_INTERVALS = 0.1
# Cycles have not settled if the last lowered chi-squared by this share,
_STILL_IMPROVING = 0.1
# unless the residual holds no more than this share of the data's power.
_EXACT = 1e-8
# Stored with each term's table.
_TERM_OPTIONS = ("gain_type", "jones", "time_interval", "freq_interval")


def _misfit(table: xr.Dataset) -> float:
    return float((table["CHI_SQUARED"] * table["SAMPLES"]).sum() / table["SAMPLES"].sum())


def _still_improving(before: xr.Dataset, after: xr.Dataset) -> bool:
    """Between two cycles, by the fit of the same term."""
    exact = after["RESIDUAL_POWER"].sum() <= _EXACT * after["DATA_POWER"].sum()
    return not exact and _misfit(after) < (1 - _STILL_IMPROVING) * _misfit(before)


def _weights_settled(before: xr.Dataset, after: xr.Dataset) -> bool:
    fell = before["CHI_SQUARED"] > _LARGE_FALL * after["CHI_SQUARED"]
    return bool(fell.mean() < _FEW_INTERVALS)


def _with_first_causes(table: xr.Dataset, before: xr.Dataset) -> xr.Dataset:
    """A gain that one solve flagged leaves the next without data, which would hide why it was flagged."""
    causes = table["FLAG_CAUSE"]
    first = np.maximum(causes.to_numpy(), before["FLAG_CAUSE"].to_numpy())
    return table.assign(FLAG_CAUSE=causes.where(causes == SOLVED, first))


def _solved_table(solver: TermSolver, key: tuple[str, int, int], journal: Journal) -> xr.Dataset:
    """The gains of one solve, in memory. A resumed run takes them from the journal."""
    done = journal.holds(key)
    solved = solver.lazy() if done else solver.run(Journal())
    table = results.gains_dataset(solver.problem, solved.grid).assign(solved.variables)
    table = results.in_ascending_order(table)
    if done:
        (arrays,) = compute(journal.recall(key, dict))
        return table.copy(data=arrays)
    table, total = compute_dataset(table, totals(solved.grid), label=f"solving {key[0]}")
    refuse_empty(solver.problem, total)
    arrays = {name: variable.data for name, variable in table.data_vars.items()}
    compute(*journal.record(key, dict, task(dict, arrays)))
    return table


class ChainSolver:
    """Solves the terms of a chain, and serves in place of a TermSolver. Its gains are the terms' product.

    Parameters
    ----------
    tree : xarray.DataTree
        The visibilities.
    given : CalibrateOptions
        Without `terms`, they describe a chain of one term: that is how a robust solve runs.
    budget : Budget
        The memory and threads.

    Attributes
    ----------
    problem : Problem
        That of the product, from which the job's outputs are made.
    options : CalibrateOptions
        With the derived values.
    tables : dict of str to xarray.Dataset
        The gains of each loaded term and, after a run, of each solved one.
    warnings : list of DaskcalWarning
        From loading and from the run.
    """

    has_rounds = True

    def __init__(self, tree: xr.DataTree, given: CalibrateOptions, budget: Budget) -> None:
        self._robust = bool(given.robust)
        self._single_term = given.terms is None
        self._terms = [Term("G", {}, per_direction=True)] if self._single_term else parse_terms(given.terms)
        self._posed = pose_terms(tree, given, self._terms)
        fixed = [term for term in self._terms if not term.is_solved]
        self._cycles = given.cycles or (_USUAL_CYCLES if len(self._posed) > 1 else 1)

        net_problem, net_options = pose_net(tree, given, self._posed, has_fixed=bool(fixed))
        self._held_bytes = held_bytes(net_problem)
        self._holds = budget.can_hold(self._held_bytes)
        self._budget = budget.holding(self._held_bytes * self._holds)
        self._net = TermSolver(net_problem, net_options, self._budget)
        self.problem = self._net.problem
        if self._single_term:
            shown = self._posed[0].options
        else:
            shown = replace(
                net_options, time_interval=as_text(given.time_interval), freq_interval=as_text(given.freq_interval)
            )
        self.options = replace(shown, tie=given.tie, terms=described_terms(given.terms), cycles=self._cycles)

        self.tables: dict[str, xr.Dataset] = {}
        self.warnings: list[DaskcalWarning] = []
        self._fixed = {term.name: self._load(term) for term in fixed}
        self._first_per_direction = first_per_direction(self._terms, self._posed, self.tables)
        # Making each term's solver refuses at once a chain that would not fit in memory.
        self._first_solvers = [self._solver(posed, self._fixed) for posed in self._posed]

    @property
    def names(self) -> list[str]:
        """Of the terms, outermost first, as the store lists them."""
        return [] if self._single_term else [term.stored_name for term in self._terms]

    @property
    def tiles(self) -> list[list[Tile]]:
        return self._net.tiles

    @property
    def task_bytes(self) -> float:
        return max(solver.task_bytes for solver in (self._net, *self._first_solvers))

    @property
    def held_bytes(self) -> float:
        of_solves = max(solver.held_bytes for solver in (self._net, *self._first_solvers))
        return self._held_bytes * self._holds + of_solves

    def stream(self) -> None:
        return None

    def graph(self) -> Any:
        """That of the first solve."""
        return self._first_solvers[0].graph()

    def lazy(self) -> Solved:
        raise OptionError("a chain or a robust solve runs in rounds, and has no lazy result; call compute() or write()")

    def run(self, journal: Journal) -> Solved:
        """Solve all terms. Their product, and the outputs that follow from it, stay lazy."""
        known = dict(zip(self._fixed, persist(*self._fixed.values()), strict=True))
        net = self.problem
        terms = self._posed
        if self._holds:
            held = HeldSamples(net, sample_bytes(net.parts, net.directions, Outputs()), self._budget)
            net = held.serving(net)
            terms = [replace(posed, problem=held.serving(posed.problem)) for posed in terms]
        innermost = self._posed[-1].name
        for cycle in range(self._cycles):
            before = self.tables[innermost] if cycle else None
            unsettled = self._cycle(terms, cycle, known, journal)
        if before is not None and _still_improving(before, self.tables[innermost]):
            unsettled.append(f"the last of {self._cycles} cycles still improved the fit; give more with --cycles")
        self.warnings += map(ConvergenceWarning, unsettled)
        if not self._single_term:  # the summary reports on a single term
            self._warn_of_unconverged()

        product = self._product(net, [known[term.name] for term in self._terms], settled=not unsettled)
        if self._single_term and not self._posed[0].is_slope:  # its table would only repeat the product
            self.tables = {}
        return product

    def _load(self, term: Term) -> Delayed:
        """The task that makes a term which is not solved for."""
        problem = self.problem
        if term.kind != LOADED:
            return transfer.known_term(term.kind, problem.parts)
        table, loaded = transfer.load_term(term.options, problem.parts, problem.directions, self.warnings)
        self.tables[term.name] = table
        return loaded

    def _solver(self, posed: PosedTerm, known: Mapping[str, Delayed], flag_noise: bool = False) -> TermSolver:
        """For one term, given those that are `known` so far. The others count as the identity."""
        names = [term.name for term in self._terms]
        place = names.index(posed.name)
        cut = min(place, self._first_per_direction)
        outer = [known[name] for name in names[:cut] if name in known]
        inner = [known[name] for name in names[cut:] if name in known and name != posed.name]
        previous = known.get(posed.name) if self._robust else None
        problem = posed.within_chain(Around(outer, previous), inner, flag_noise)
        return TermSolver(problem, posed.options, self._budget)

    def _cycle(self, terms: Sequence[PosedTerm], cycle: int, known: dict[str, Delayed], journal: Journal) -> list[str]:
        """Solve each term, and add it to `known`. Returns a message for each whose weights did not settle."""
        unsettled = []
        for posed in terms:
            if not self._solve_term(posed, cycle, known, journal):
                unsettled.append(f"the robust weights of {posed.name} still changed after {_MOST_REWEIGHTINGS} solves")
            median = self.tables[posed.name]["CHI_SQUARED"].median()
            log.info("cycle %d, %s: chi-squared %.4g", cycle + 1, posed.name, median)
        return unsettled

    def _solve_term(self, posed: PosedTerm, cycle: int, known: dict[str, Delayed], journal: Journal) -> bool:
        """Solve one term, again and again if the solve is robust. Returns whether the weights settled."""
        name = posed.name
        # A delay that no term has taken out yet, or interference at full weight, makes a good antenna look like noise.
        others_known = all(other.name in known for other in self._posed if other.name != name)
        final = others_known and cycle == self._cycles - 1
        most_solves = 1 + _MOST_REWEIGHTINGS if self._robust else 1
        for number in range(most_solves):
            before = self.tables[name] if name in known else None
            weights_ready = not self._robust or before is not None
            solver = self._solver(posed, known, flag_noise=final and weights_ready)
            table = _solved_table(solver, (name, cycle, number), journal)
            if before is not None:
                table = _with_first_causes(table, before)
            self.tables[name] = table.assign_attrs(options={key: getattr(solver.options, key) for key in _TERM_OPTIONS})
            (known[name],) = persist(transfer.known_term(self.tables[name], self.problem.parts))
            if not self._robust or (before is not None and _weights_settled(before, table)):
                return True
        return False

    def _warn_of_unconverged(self) -> None:
        for posed in self._posed:
            table = self.tables[posed.name]
            solved = table["REFERENCE_ANTENNA"] >= 0
            failed = int((solved & ~table["CONVERGED"]).sum())
            if failed:
                self.warnings.append(ConvergenceWarning(f"{failed} solutions of {posed.name} did not converge"))

    def _product(self, problem: Problem, chain: Sequence[Delayed], settled: bool) -> Solved:
        """The lazy product of all terms, tile by tile."""
        axes = problem.parts, problem.time, problem.frequency
        directions = len(problem.directions)
        solved = [(posed.problem, self.tables[posed.name]) for posed in self._posed]
        statuses = Statuses(problem, solved, settled=settled, has_fixed=bool(self._fixed))

        def solution(tile: Tile) -> Delayed:
            where = transfer.where_of(*axes, tile.times, tile.frequencies, problem.antennas)
            return task(
                net_solution,
                [for_chunk(term, where) for term in chain],
                where=where,
                status=statuses.of(tile),
                directions=directions,
                preference=problem.settings.preference,
            )

        grid = [[(tile, with_solution(problem, tile, solution(tile))) for tile in row] for row in self.tiles]
        return Solved(grid, transfer.net_slopes(chain, self.tables, *axes, problem.antennas, directions))
