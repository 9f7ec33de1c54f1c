"""A chain of gain terms, solved in turn; and robust solving, which is one term solved again and again.

A term sees the data corrected by the terms outside it, and the model corrupted by those inside it.
"""

import logging
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from daskcal.calibration import results, transfer
from daskcal.calibration.dispatch import TermSolver
from daskcal.calibration.graph import Solved, with_solution
from daskcal.calibration.interpolation import Known, Where
from daskcal.calibration.known import Around, Corrupted, by_sample
from daskcal.calibration.posing import pose_problem
from daskcal.calibration.solve import Solution
from daskcal.calibration.tasks import Outputs
from daskcal.calibration.terms import Term, described_terms, parse_terms
from daskcal.calibration.tiles import Tile
from daskcal.data.gains import open_gains
from daskcal.data.journal import Journal
from daskcal.errors import OptionError
from daskcal.runtime.graphs import compute, compute_dataset, persist, task
from daskcal.runtime.resources import Budget
from daskcal.runtime.units import in_range

log = logging.getLogger("daskcal")

_USUAL_CYCLES, _MOST_REWEIGHTINGS = 3, 10
# Reweighting ends when the scale of the residuals falls by less than this factor in nine intervals of ten.
_SETTLED = 2.0
_PLAIN = {
    "gain_type": "complex",
    "consensus": None,
    "smooth_time": None,
    "smooth_freq": None,
    "agents": None,
    "combs": False,
    "warm_start": False,
    "polynomial": False,
}


def _net_solution(chain: list[Known], *, where: Where, directions: int, iterations: int) -> Solution:
    _, gains, flags = by_sample(chain, where)
    gains, flags = (np.repeat(values, directions // values.shape[2], axis=2) for values in (gains, flags))
    solved = np.asarray(~flags.all(axis=(1, 2, 3)))
    reference = np.where(solved, (~flags).any(axis=(2, 3)).argmax(axis=1), -1)
    return Solution(gains, flags, iterations * solved, solved, reference, np.ones((len(gains), directions)))


class ChainSolver:
    """It serves in place of a TermSolver. Its gains are the product of the terms, which `tables` holds after a run."""

    has_rounds = True

    def __init__(self, tree: xr.DataTree, given: dict[str, Any], budget: Budget) -> None:
        self._alone, self._robust, self._budget = given["terms"] is None, bool(given["robust"]), budget
        self._terms = [Term("G", {}, per_direction=True)] if self._alone else parse_terms(given["terms"])
        self._posed = {
            term.name: pose_problem(tree, given | term.options) for term in self._terms if term.kind == "solved"
        }
        if not self._posed:
            raise OptionError("the chain has no term to solve for; apply known gains with `daskcal apply`")
        net = {"jones": next((o["jones"] for _, o in self._posed.values() if o["jones"] == "full"), given["jones"])}
        for key, axis in (("time_interval", "time"), ("freq_interval", "frequency")):  # the finest of the terms' grids
            finest, options = max(self._posed.values(), key=lambda pair: len(getattr(pair[0], axis)))
            own = getattr(finest, axis).index
            nested = all(
                np.all(np.diff(mine)[np.diff(theirs) != 0])
                for problem, _ in self._posed.values()
                for mine, theirs in zip(own.values(), getattr(problem, axis).index.values(), strict=True)
            )
            every_sample = (
                not nested
                or len(self._posed) < len(self._terms)
                or (axis == "frequency" and options["gain_type"] in ("delay", "tec"))
            )
            net[key] = 1 if every_sample else options[key]
        self.problem, options = pose_problem(tree, given | _PLAIN | net)
        self._net = TermSolver(self.problem, options, budget)
        self._cycles = (_USUAL_CYCLES if len(self._posed) > 1 else 1) if given["cycles"] is None else given["cycles"]
        in_range(self._cycles, 1, 100, "cycles")
        first = (
            self._posed["G"][1]
            if self._alone
            else options | {key: given[key] for key in ("time_interval", "freq_interval")}
        )
        self.options = first | {"terms": described_terms(given["terms"]), "cycles": self._cycles}
        self.tables: dict[str, xr.Dataset] = {}
        self.warnings: list[str] = []
        self._fixed = {term.name: self._load(term) for term in self._terms if term.kind != "solved"}
        sizes = [
            t.per_direction
            if t.kind == "solved"
            else t.name in self.tables and self.tables[t.name].sizes["direction"] > 1
            for t in self._terms
        ]
        if (
            any(
                outer and not inner and term.kind == "solved"
                for k, outer in enumerate(sizes)
                for inner, term in zip(sizes[k:], self._terms[k:], strict=True)
            )
            or sum(sizes) > 1
        ):
            raise OptionError("a chain may have one term per direction, with no other solved term after it")
        self.held_bytes = max(
            self._solver(k, {}, None).held_bytes for k, term in enumerate(self._terms) if term.kind == "solved"
        )

    @property
    def names(self) -> list[str]:
        return [] if self._alone else [transfer.PARALLACTIC if t.kind == "parallactic" else t.name for t in self._terms]

    @cached_property
    def tiles(self) -> list[list[Tile]]:
        return self._net.tiles

    def _load(self, term: Term) -> Any:
        parts, options = self.problem.parts, term.options
        if term.kind == "parallactic":
            return transfer.known_term(None, parts)
        frequencies = np.concatenate([part.frequencies for part in parts])
        table = self.tables[term.name] = open_gains(options["load"], term=options.get("term"), frequencies=frequencies)
        if table.sizes["direction"] not in (1, len(self.problem.directions)):
            raise OptionError(
                f"term {term.name} has {table.sizes['direction']} directions; the model has another number"
            )
        how = transfer.interpolations(parts, table, options.get("interpolation", "auto"))
        return transfer.known_term(
            table, parts, how, transfer.parse_gaps(options.get("time-gap"), options.get("freq-gap"))
        )

    def _solver(self, place: int, known: dict[str, Any], previous: Any) -> TermSolver:
        term, known = self._terms[place], self._fixed | known
        problem, options = self._posed[term.name]
        outer, inner = (
            [known[t.name] for t in side if t.name in known] for side in (self._terms[:place], self._terms[place + 1 :])
        )
        members = dict(enumerate(problem.directions))
        groups = [{k: member} for k, member in members.items()] if term.per_direction else [members]
        directions = [
            Corrupted(group, inner, problem.antennas) if inner or len(group) > 1 else next(iter(group.values()))
            for group in groups
        ]
        problem = replace(
            problem,
            directions=directions,
            settings=replace(problem.settings, directions=len(groups)),
            outputs=Outputs(),
            widths=problem.widths[:, : len(groups)],
            around=Around(outer, previous),
        )
        return TermSolver(problem, options, self._budget)

    def graph(self) -> Any:
        return self._solver(next(k for k, term in enumerate(self._terms) if term.kind == "solved"), {}, None).graph()

    def lazy(self) -> Solved:
        raise OptionError("a chain or a robust solve runs in rounds, and has no lazy result; call compute() or write()")

    def _solve(self, solver: TermSolver, key: tuple[Any, ...], journal: Journal) -> xr.Dataset:
        solved = solver.lazy() if journal.holds(key) else solver.run(Journal())
        gains = results.in_ascending_order(results.gains_dataset(solver.problem, solved.grid).assign(solved.variables))
        if journal.holds(key):
            return gains.copy(data=compute(journal.recall(key, dict))[0])
        gains, total = compute_dataset(gains, results.totals(solved.grid), label=f"solving {key[0]}")
        results.refuse_empty(solver.problem, total)
        compute(*journal.record(key, dict, task(dict, {name: value.data for name, value in gains.data_vars.items()})))
        return gains

    def run(self, journal: Journal) -> Solved:
        known: dict[str, Any] = {}
        self._fixed = dict(zip(self._fixed, persist(*self._fixed.values()), strict=True))
        for cycle in range(self._cycles):
            for place, term in enumerate(self._terms):
                for turn in range((1 + _MOST_REWEIGHTINGS * self._robust) * (term.kind == "solved")):
                    last = self.tables.get(term.name) if term.name in known else None
                    solver = self._solver(place, known, known.get(term.name) if self._robust else None)
                    table = self._solve(solver, (term.name, cycle, turn), journal)
                    self.tables[term.name] = table.assign_attrs(
                        options={
                            key: solver.options[key] for key in ("gain_type", "jones", "time_interval", "freq_interval")
                        }
                    )
                    (known[term.name],) = persist(transfer.known_term(table, self.problem.parts))
                    if last is not None and (last["CHI_SQUARED"] > _SETTLED * table["CHI_SQUARED"]).mean() < 0.1:
                        break
                if term.kind == "solved":
                    log.info("cycle %d, %s: chi-squared %.4g", cycle + 1, term.name, table["CHI_SQUARED"].median())
        for name in self._posed:
            if failed := int(((self.tables[name]["REFERENCE_ANTENNA"] >= 0) & ~self.tables[name]["CONVERGED"]).sum()):
                self.warnings.append(f"{failed} solutions of {name} did not converge")
        if self._alone and self.options["gain_type"] not in ("delay", "tec"):
            self.tables = {}
        return self._product([(self._fixed | known)[term.name] for term in self._terms])

    def _product(self, chain: list[Any]) -> Solved:
        problem, fields = self.problem, {part.field.name: part.field for part in self.problem.parts}

        def solution(tile: Tile) -> Any:
            time, band = problem.time, problem.frequency
            field = fields[time.group[tile.times.start]]
            where = Where(
                time.centre[tile.times],
                band.centre[tile.frequencies],
                field,
                band.group[tile.frequencies],
                problem.antennas,
            )
            return task(_net_solution, chain, where=where, directions=len(problem.directions), iterations=self._cycles)

        return Solved([[(tile, with_solution(problem, tile, solution(tile))) for tile in row] for row in self.tiles])
