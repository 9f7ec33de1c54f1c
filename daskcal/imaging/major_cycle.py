"""The major cycle: exact residuals from the visibilities, in turn with a deconvolver's work on the images."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.errors import ConvergenceWarning
from daskcal.imaging import graph
from daskcal.imaging.datasets import with_model
from daskcal.imaging.deconvolve.deconvolver import Assessment, Deconvolver, Memory, Psfs, Residuals
from daskcal.imaging.graph import DirtyTasks
from daskcal.imaging.gridded import Gridded, figures_in, images_in, peak_in
from daskcal.imaging.method import Method, Outcome, describe_coverage
from daskcal.imaging.pixel_lists import PixelList
from daskcal.imaging.problem import ImagingProblem
from daskcal.imaging.products.catalogue import clean_sources
from daskcal.imaging.samples.blocks import stokes_blocks, weight_divisors
from daskcal.imaging.samples.noise import measured_variance, thermal_noise
from daskcal.imaging.spectra import Polynomial, SpectralModel, check_spectral_terms
from daskcal.imaging.start_model import start_models
from daskcal.options import facets as by_facet
from daskcal.options.imaging import ImageOptions
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import compute, gathered, persist, regrouped, task, tree_reduce
from daskcal.runtime.progress import progress
from daskcal.runtime.resuming.checkpoints import Checkpoints
from daskcal.runtime.resuming.journal import Journal
from daskcal.runtime.types import Array

log = logging.getLogger("daskcal")

# The lists of a model's pixels, as a share of the cube, where wide components cover a tenth of the sky.
_MODEL_SHARE = 0.3
# A model fits worse than the one before if its chi-squared is higher by more than rounding explains.
_WORSE = 1 + 1e-5
# A prior gives back the noise that was fitted, which is never as much as was left.
_DIVERGING = 2.0


@dataclass(frozen=True)
class _Estimate:
    """The state after some cycles. The lists have a task for each group of channels."""

    models: Sequence[Delayed]
    memory: Memory
    cycles: int = 0
    gridded: Sequence[Delayed] = ()
    power: Array = field(default_factory=lambda: np.zeros(0))
    misfit: float = np.inf

    def with_residuals(self, gridded: Sequence[Delayed]) -> "_Estimate":
        powers, misfits = zip(*compute(*(task(figures_in, part) for part in gridded)), strict=True)
        return replace(self, gridded=gridded, power=np.concatenate(powers), misfit=sum(misfits))

    @property
    def residuals(self) -> Residuals:
        return Residuals([task(images_in, part) for part in self.gridded], self.models, self.power)


def _named(arrays: Any, *, name: str) -> dict[str, dict[str, Any]]:
    return {name: arrays if isinstance(arrays, dict) else vars(arrays)}


def _pixel_list(arrays: dict[str, Any]) -> PixelList:
    return PixelList(**arrays)


def _total(*parts: PixelList) -> PixelList:
    return PixelList.total(parts)


def _differs(old: PixelList, new: PixelList) -> Array:
    """By Stokes parameter."""
    return np.asarray(PixelList.total([new, PixelList(old.pixels, -old.values)]).values.any(axis=(0, 2)))


def _lazily(*parts: Delayed) -> list[Delayed]:
    return list(parts)


class MajorCycle(Method):
    """It owns the visibilities, the checkpoints and the stopping. A subclass names its `DECONVOLVER`."""

    DECONVOLVER: type[Deconvolver]
    IMAGES = 5
    HAS_ROUNDS = True

    def __init__(self, problem: ImagingProblem, options: ImageOptions) -> None:
        check_spectral_terms(problem)
        self._deconvolver = self.DECONVOLVER(problem)
        self._start_models = [] if options.start_model is None else start_models(problem)
        problem = problem.holding(
            (1 + _MODEL_SHARE) * problem.cube_bytes + problem.divisor_bytes + self._deconvolver.held_bytes
        )
        self._keeps_dirty = problem.budget.can_hold(problem.cube_bytes)
        problem = problem.holding(problem.cube_bytes * self._keeps_dirty)
        self._keeps_samples = problem.budget.can_hold(problem.stokes_bytes)
        problem = problem.holding(problem.stokes_bytes * self._keeps_samples)
        super().__init__(problem, options)
        self._deconvolver.budget = problem.budget
        self.derived = self._deconvolver.derived
        self.task_bytes = max(self.task_bytes, self._deconvolver.task_bytes)
        planes = len(problem.channels.centres) * len(problem.stokes)
        problem.require_memory(self.task_bytes, f"{self._deconvolver.NAME} on {planes} planes")
        self._divisors: Sequence[Delayed | None] = ()
        self._kept: list[list[Delayed]] = []

    @classmethod
    def of(cls, deconvolver: type[Deconvolver]) -> type["MajorCycle"]:
        """The imaging method that runs a deconvolver."""
        options = (*deconvolver.OPTIONS, "start_model", "spectral_terms", "major_cycles", *by_facet.NAMES)
        return type(deconvolver.__name__, (cls,), {"DECONVOLVER": deconvolver, "OPTIONS": options})

    def _blocks(self) -> list[list[Delayed]]:
        """Kept in memory where they fit, and else read anew in every pass."""
        pairs = zip(self.problem.groups, self._divisors, strict=True)
        return self._kept or [stokes_blocks(self.problem, group, divisor) for group, divisor in pairs]

    def _first_pass(self, keep: Callable[..., list[Delayed]]) -> list[DirtyTasks]:
        """`keep` is `persist`, or leaves the tasks lazy."""
        problem = self.problem
        self._kept = []
        self._divisors = weight_divisors(problem, keep)
        if self._keeps_samples:
            self._kept = regrouped(keep, self._blocks())
        pairs = zip(problem.groups, self._blocks(), strict=True)
        made = [graph.dirty_tasks(problem, group, blocks, self._deconvolver.psf_shape) for group, blocks in pairs]
        kept = regrouped(keep, [list(vars(tasks).values()) for tasks in made])
        return [DirtyTasks(*parts) for parts in kept]

    def graph(self) -> Delayed:
        return gathered([list(vars(tasks).values()) for tasks in self._first_pass(_lazily)])

    def _coefficients(self, polynomial: Polynomial, models: Sequence[Delayed]) -> Delayed:
        pairs = zip(models, self.problem.groups, strict=True)
        shares = [task(polynomial.share_of_coefficients, model, channels=group.channels) for model, group in pairs]
        return tree_reduce(shares, _total)

    def _on_polynomial(self, models: Sequence[Delayed]) -> Sequence[Delayed]:
        if self._polynomial is None:
            return models
        coefficients = self._coefficients(self._polynomial, models)
        return [task(self._polynomial.planes, coefficients, channels=group.channels) for group in self.problem.groups]

    def _measured(self, estimate: _Estimate, before: Sequence[Delayed] = (), changed: Array | None = None) -> _Estimate:
        """With the exact residuals of its models. Those `before` serve where nothing has `changed`."""
        models = estimate.models
        if self._polynomial:
            sky = task(SpectralModel, self._polynomial, self._coefficients(self._polynomial, models))
            models = [sky] * len(models)
        triples = zip(self.problem.groups, self._blocks(), models, strict=True)
        made = [graph.residual_of(self.problem, *triple, only=changed, peak=self._peak) for triple in triples]
        if before:
            made = [task(Gridded.updated, *pair, changed=changed) for pair in zip(before, made, strict=True)]
        return estimate.with_residuals(persist(*made))

    def _changed(self, estimate: _Estimate, trial: _Estimate) -> Array | None:
        """A mask of the Stokes parameters whose residuals must be made anew; None for all."""
        problem = self.problem
        if len(problem.stokes) == 1 or problem.view or not problem.budget.can_hold(2 * problem.cube_bytes):
            return None
        pairs = zip(estimate.models, trial.models, strict=True)
        changed = np.any(compute(*(task(_differs, *pair) for pair in pairs)), axis=0)
        return None if changed.all() else changed

    def _resumed(self, checkpoints: Checkpoints) -> _Estimate:
        saved = checkpoints.scalars
        log.info("going on from major cycle %d", saved["cycles"])
        models = persist(*(checkpoints.restore([f"model{k}"], _pixel_list) for k in range(len(self.problem.groups))))
        arrays = persist(*(checkpoints.restore([f"memory{k}"], dict) for k in range(saved["arrays"])))
        return self._measured(_Estimate(models, Memory(arrays, saved["scalars"]), saved["cycles"]))

    @staticmethod
    def _save(checkpoints: Checkpoints, estimate: _Estimate) -> None:
        memory = estimate.memory
        parts = [(model, partial(_named, name=f"model{k}")) for k, model in enumerate(estimate.models)]
        parts += [(arrays, partial(_named, name=f"memory{k}")) for k, arrays in enumerate(memory.arrays)]
        checkpoints.save(parts, {"cycles": estimate.cycles, "arrays": len(memory.arrays), "scalars": memory.scalars})

    def _improved(self, estimate: _Estimate, assessment: Assessment) -> _Estimate:
        additions, memory = self._deconvolver.improve(estimate.residuals, estimate.memory, assessment)
        if assessment.replaces:
            return _Estimate(additions, memory, estimate.cycles + 1)
        sums = [task(_total, *pair) for pair in zip(estimate.models, additions, strict=True)]
        return _Estimate(persist(*sums), memory, estimate.cycles + 1)

    def _cycles(self, estimate: _Estimate, checkpoints: Checkpoints) -> tuple[_Estimate, Assessment]:
        name = self._deconvolver.NAME
        least = np.inf
        with progress("cleaning") as report:
            while True:
                assessment = self._deconvolver.assess(estimate.residuals, estimate.memory)
                report(assessment.progress, assessment.status)
                if assessment.converged or assessment.obstacle:
                    return estimate, assessment
                if estimate.cycles >= self.problem.options.major_cycles:
                    obstacle = f"{name} stopped above its threshold, after {estimate.cycles} major cycles"
                    return estimate, replace(assessment, obstacle=obstacle)
                trial = self._improved(estimate, assessment)
                changed = self._changed(estimate, trial)
                before = () if changed is None else estimate.gridded
                estimate = replace(estimate, gridded=())  # to make room for the next
                trial = self._measured(trial, before, changed)
                del before
                least = min(least, estimate.misfit)
                allowed = assessment.allowed_rise * least if assessment.allowed_rise else _WORSE * estimate.misfit
                if trial.misfit <= (_DIVERGING * estimate.misfit if assessment.replaces else allowed):
                    estimate = trial
                    del trial
                    if checkpoints.due():
                        self._save(checkpoints, estimate)
                    continue
                del trial
                cautious = self._deconvolver.retreat(estimate.memory)
                estimate = self._measured(replace(estimate, memory=cautious or estimate.memory))
                if cautious is None:
                    obstacle = f"{name} diverged in major cycle {estimate.cycles + 1}; the model before it was kept"
                    return estimate, replace(assessment, obstacle=obstacle)
                log.info("major cycle %d made the fit worse; trying it again, less deep", estimate.cycles + 1)

    def _start(self, checkpoints: Checkpoints) -> _Estimate:
        """Make the first pass, and tell the deconvolver of the PSFs."""
        problem = self.problem
        made = self._first_pass(persist)
        self._coverage = tree_reduce([tasks.coverage for tasks in made], fan_in=16)
        small = [task(np.concatenate, [getattr(tasks, name) for tasks in made]) for name in _PER_PLANE]
        coverage, variance, sums, beams, frequencies, variances = compute(
            self._coverage, measured_variance(problem), *small
        )
        describe_coverage(coverage, sums)  # refuses a run without data
        noise = thermal_noise(variance, variances, sums)
        self._peak = max(compute(*(task(peak_in, tasks.gridded) for tasks in made)))
        self._polynomial = Polynomial.of(problem, frequencies, sums)
        psfs = [tasks.psf for tasks in made]
        self._deconvolver.begin(Psfs(psfs, sums, beams, frequencies, noise, self._peak, coverage.coupling))
        self._made = made if self._keeps_dirty else [replace(tasks, gridded=tasks.sums) for tasks in made]
        if checkpoints.scalars:
            del made
            return self._resumed(checkpoints)
        if self._start_models:
            del made
            return self._measured(_Estimate(persist(*self._on_polynomial(self._start_models)), Memory()))
        planes = [(length(group.channels), len(problem.stokes)) for group in problem.groups]
        models = [task(PixelList.empty, planes=shape) for shape in planes]
        return _Estimate(models, Memory()).with_residuals([tasks.gridded for tasks in made])

    def _final_tasks(self) -> list[DirtyTasks]:
        """The first pass's, with new lazy tasks for the images that were not worth holding."""
        problem = self.problem
        made = []
        for group, blocks, tasks in zip(problem.groups, self._blocks(), self._made, strict=True):
            if not self._keeps_dirty:
                tasks = replace(tasks, gridded=graph.residual_of(problem, group, blocks))
            if self._deconvolver.psf_shape != problem.grid.shape:
                tasks = replace(tasks, psf=graph.psf_of(problem, group, blocks, problem.grid.shape))
            made.append(tasks)
        return made

    def run(self, journal: Journal) -> Outcome:
        problem = self.problem
        self._deconvolver = copy.copy(self._deconvolver)  # what it comes to hold goes with this run
        checkpoints = Checkpoints(journal)
        estimate, assessment = self._cycles(self._start(checkpoints), checkpoints)
        log.info("%s: %d major cycles; %s", self._deconvolver.NAME, estimate.cycles, assessment.status)
        dense = problem.budget.limited(PixelList.dense, problem.task_bytes)
        models = [task(dense, model, shape=problem.grid.shape) for model in estimate.models]
        images = with_model(problem, problem.groups, self._final_tasks(), models, estimate.residuals.images)
        summary = {"major_cycles": estimate.cycles, "converged": assessment.converged} | assessment.summary
        warnings = [ConvergenceWarning(assessment.obstacle)] if assessment.obstacle else assessment.warnings
        return Outcome(images, self._coverage, summary, list(warnings), clean_sources)


_PER_PLANE = ("sums", "beams", "frequencies", "variances")
