"""What a solve says about itself: totals over all intervals, and the warnings that follow from them."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.calibration.graph import Problem, TileGrid
from daskcal.calibration.solvers import connectivity
from daskcal.calibration.solvers.connectivity import CAUSES, SOLVED
from daskcal.calibration.solvers.significance import doubtful, upper_quartile
from daskcal.calibration.solvers.solve import Solution
from daskcal.calibration.tasks import Tally
from daskcal.data.schema import feeds_of
from daskcal.data.usable import count_by_cause, explain_unusable
from daskcal.errors import ConvergenceWarning, DaskcalWarning, FlaggingWarning, NoDataError, QualityWarning
from daskcal.runtime.graphs import task, tree_reduce
from daskcal.runtime.types import Array

log = logging.getLogger("daskcal")

# Above this residual over data power, the model explains too little to trust without a look.
_POOR_FIT = 0.5
# Noise has a mean significance of 1, or about 2 in a small array. Over many intervals a receptor at that level stands
# apart from an array that is far above it, though no single interval could tell.
_MANY_INTERVALS = 16
_NOISE_LEVEL = 2.5
_FAR_ABOVE = 4.0
# One loud interval counts for no more than this.
_MOST_SIGNIFICANCE = 30.0
_EXPLANATIONS = {
    connectivity.DISCONNECTED: "no usable baseline joins {} to the rest of the array, so their phases are free",
    connectivity.BIPARTITE: "the usable baselines of {} run only between two groups and form no loop of odd length, "
    "so their amplitudes are free",
    connectivity.ONLY_NOISE: "the data of {} hold only noise, or a phase that winds within an interval",
    connectivity.SINGULAR: "the gains of {} came out as zero, singular or not finite",
}


@dataclass(frozen=True)
class Totals:
    """What the summary needs of all intervals. It adds over tiles."""

    counts: Array
    fit: Array
    model_power: Array  # by direction
    flagged: Array  # gains by antenna and receptor, over the intervals that have a solution
    causes: Array  # intervals by cause, antenna, direction and receptor
    references: Array  # intervals by antenna
    significance: Array  # its sum and the number of intervals in that, by antenna and receptor
    doubtful: Array  # intervals with an unflagged gain that is barely above the noise, by antenna and receptor
    solved: int
    converged: int
    iterations: int

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def tile_totals(solution: Solution, tally: Tally) -> Totals:
    solved = solution.reference >= 0
    tested = ~np.isnan(solution.significance) & ~solution.flags.all(axis=2)
    significance = np.where(tested, np.minimum(solution.significance, _MOST_SIGNIFICANCE), 0)
    return Totals(
        counts=tally.counts,
        fit=tally.fit.sum(axis=0),
        model_power=solution.model_power.sum(axis=0),
        flagged=solution.flags[solved].mean(axis=2).sum(axis=0),
        causes=np.array([(solution.causes == cause).sum(axis=0) for cause in range(len(CAUSES))]),
        references=np.bincount(solution.reference[solved], minlength=solution.gains.shape[1]),
        significance=np.array([significance.sum(axis=0), tested.sum(axis=0)]),
        doubtful=(doubtful(solution.significance) & tested).sum(axis=0),
        solved=int(solved.sum()),
        converged=int(solution.converged.sum()),
        iterations=int(solution.iterations.sum()),
    )


def totals(grid: TileGrid) -> Delayed:
    """A task that gives the Totals of all tiles."""
    return tree_reduce([task(tile_totals, item.solution, item.tally) for row in grid for _, item in row], fan_in=16)


def _hands(problem: Problem) -> list[int]:
    """The receptors that the input has."""
    return sorted({slot // 2 for part in problem.parts for slot in part.slots if slot % 3 == 0})


def _named(problem: Problem, marked: Array) -> str:
    """The antennas of `marked[antenna, direction, receptor]`, with receptors and directions where it is not all."""
    hands = _hands(problem)
    feeds = np.array(list(feeds_of(problem.parts[0].correlations)))[hands]
    directions = np.array([direction.name for direction in problem.directions])
    names = []
    for antenna in np.flatnonzero(marked[..., hands].any(axis=(1, 2)) & ~problem.settings.excluded):
        own = marked[antenna][:, hands]
        details = [] if own.any(axis=0).all() else [f"receptor {feeds[own.any(axis=0)][0]}"]
        if not own.any(axis=1).all():
            details.append(f"towards {' and '.join(directions[own.any(axis=1)])}")
        names.append(problem.antennas[antenna] + (f" ({' '.join(details)})" if details else ""))
    return ", ".join(names)


def _unfixed(problem: Problem, total: Totals) -> Iterator[str]:
    intervals = len(problem.time) * len(problem.frequency)
    for cause, explanation in _EXPLANATIONS.items():
        names = _named(problem, total.causes[cause] > 0)
        if names:
            yield f"{explanation.format(names)}: flagged in up to {total.causes[cause].max()} of {intervals} intervals"


def refuse_empty(problem: Problem, total: Totals) -> None:
    """Raise NoDataError, with the cause, if the solve gave no gain."""
    if total.counts[0] == 0:
        raise NoDataError(f"{explain_unusable(total.counts)}; so every gain is flagged")
    empty = [d.name for d, power in zip(problem.directions, total.model_power, strict=True) if power == 0]
    if empty:
        raise NoDataError(f"the model {', '.join(empty)} is zero at every usable sample; predict it first")
    if total.solved:
        return
    reasons = list(_unfixed(problem, total))
    if reasons:
        raise NoDataError(
            f"every gain is flagged: {'; '.join(reasons)}; use more baselines, as with a wider --uv-range, "
            "or another --gain-type or --jones"
        )
    raise NoDataError(
        "every gain is flagged: in no interval do baselines with non-zero data form a closed loop, with "
        f"{max(problem.settings.min_baselines, 2)} or more at each antenna; try longer intervals or more data"
    )


def _flagged_shares(problem: Problem, total: Totals) -> Array:
    return np.asarray(total.flagged[:, _hands(problem)].mean(axis=1) / total.solved)


def _about_flags(problem: Problem, total: Totals) -> Iterator[DaskcalWarning]:
    never = total.causes[SOLVED] == 0
    names = _named(problem, never & ~total.causes[list(_EXPLANATIONS)].any(axis=0))
    if names:
        yield FlaggingWarning(f"too little data for {names}: all their gains are flagged")
    yield from map(FlaggingWarning, _unfixed(problem, total))
    shares = _flagged_shares(problem, total)
    often = (shares > 0.5) & (shares < 1)
    names = _named(problem, np.broadcast_to(often[:, None, None], never.shape))
    if names:
        yield FlaggingWarning(f"more than half of the gains of {names} are flagged")
    intervals = len(problem.time) * len(problem.frequency)
    if total.solved < intervals / 2:
        yield FlaggingWarning(f"only {total.solved} of {intervals} intervals have a solution")
    kept = total.fit[1] / total.counts[0]
    if kept < 0.5:
        yield FlaggingWarning(f"{1 - kept:.0%} of the usable samples have a flagged gain, and are lost to the outputs")


def _about_faint_receptors(problem: Problem, total: Totals) -> Iterator[DaskcalWarning]:
    sums, tested = total.significance
    mean = np.where(tested >= _MANY_INTERVALS, sums / np.maximum(tested, 1), np.nan)
    faint = (mean < _NOISE_LEVEL) & (upper_quartile(mean.ravel()) > _FAR_ABOVE * mean)
    names = _named(problem, np.broadcast_to(faint[:, None], total.causes.shape[1:]))
    if names:
        yield QualityWarning(
            f"over all intervals, the gains of {names} explain little more than noise would; "
            "leave them out with --antennas, or solve over longer intervals"
        )
    weak = (total.doubtful > tested / 2) & ~faint
    names = _named(problem, np.broadcast_to(weak[:, None], total.causes.shape[1:]))
    if names:
        yield QualityWarning(
            f"the gains of {names} are kept but doubtful: they explain far less of their data than the others do; "
            "look for a weak antenna, swapped receptors (--jones full) or an incomplete model"
        )


def _power_ratio(total: Totals) -> float:
    _, _, residual, data = total.fit
    return float(residual / data) if data else np.nan


def about_solve(problem: Problem, total: Totals) -> Iterator[DaskcalWarning]:
    """The warnings of a solve that has some solution."""
    yield from _about_flags(problem, total)
    yield from _about_faint_receptors(problem, total)
    if problem.settings.sides is not None:
        names = np.array(problem.antennas)
        one, other = (", ".join(names[problem.settings.sides == side]) for side in (1, -1))
        yield QualityWarning(
            f"the array is bipartite: its baselines only join {one} to {other}, so one group's amplitudes could rise "
            "as the other's fall; the gains are right on these baselines, and not on any within a group"
        )
    if total.converged < total.solved:
        failed = total.solved - total.converged
        yield ConvergenceWarning(f"{failed} of {total.solved} solutions did not converge; see CONVERGED")
    ratio = _power_ratio(total)
    if ratio > 1:
        yield QualityWarning(
            f"the residual holds {ratio:.3g} times the data's power, which is worse than no fit: "
            "the model is wrong, or the gain type cannot match its scale"
        )
    elif not ratio < _POOR_FIT:
        yield QualityWarning(
            f"the residual holds {ratio:.0%} of the data's power: noise dominates, or the model is wrong"
        )
    wanted = problem.settings.preference[0]
    others = [name for k, name in enumerate(problem.antennas) if total.references[k] and k != wanted]
    if others:
        yield FlaggingWarning(
            f"the reference antenna {problem.antennas[wanted]} lacks a gain in "
            f"{total.solved - total.references[wanted]} of {total.solved} solutions; "
            f"there the reference is {' or '.join(others)}"
        )


def _by_antenna(problem: Problem, counts: Array) -> dict[str, int]:
    return {name: int(count) for name, count in zip(problem.antennas, counts, strict=True) if count}


def summarise(problem: Problem, total: Totals) -> dict[str, Any]:
    """Raises if nothing was solved."""
    refuse_empty(problem, total)
    weighted, samples, _, _ = total.fit
    intervals = len(problem.time) * len(problem.frequency)
    log.info("solved %d of %d intervals; residual over data power %.4g", total.solved, intervals, _power_ratio(total))
    causes = total.causes[..., _hands(problem)].sum(axis=(2, 3)) * ~problem.settings.excluded
    return {
        "samples": count_by_cause(total.counts),
        "intervals": {"total": intervals, "solved": total.solved, "converged": total.converged},
        "mean_iterations": total.iterations / total.solved,
        "chi_squared": weighted / samples if samples else np.nan,
        "residual_over_data_power": _power_ratio(total),
        "flagged_gain_fraction": dict(zip(problem.antennas, _flagged_shares(problem, total), strict=True)),
        "flagged_gains": {
            name: _by_antenna(problem, causes[k]) for k, name in enumerate(CAUSES) if k != SOLVED and causes[k].any()
        },
        "reference_antennas": _by_antenna(problem, total.references),
    }
