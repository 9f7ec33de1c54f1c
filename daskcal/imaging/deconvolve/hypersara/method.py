"""HyperSARA, SARA, LRJAS, LR and JAS as imaging methods: the options, the set-up, and the products."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.data.images import PLANE_DIMS
from daskcal.errors import OptionError
from daskcal.imaging.datasets import deconvolved_dataset
from daskcal.imaging.deconvolve.hypersara import iteration, wavelets
from daskcal.imaging.deconvolve.hypersara.control import ROUND_ITERATIONS, Progress
from daskcal.imaging.deconvolve.hypersara.data import Scales, channel_data, precision_for, whitened_power
from daskcal.imaging.deconvolve.hypersara.graph import Solver, State, strips_for
from daskcal.imaging.deconvolve.hypersara.iteration import Scheme
from daskcal.imaging.deconvolve.hypersara.memory import Footprint
from daskcal.imaging.deconvolve.hypersara.priors import Levels
from daskcal.imaging.deconvolve.hypersara.review import Verdict
from daskcal.imaging.deconvolve.hypersara.rounds import Facts, Rounds
from daskcal.imaging.deconvolve.hypersara.shards import shard_of
from daskcal.imaging.deconvolve.hypersara.strengths import Strengths
from daskcal.imaging.graph import block_coverage
from daskcal.imaging.masks import load_mask
from daskcal.imaging.method import Method, Outcome, check_coverage, finest_cell
from daskcal.imaging.problem import ImagingProblem
from daskcal.imaging.products.catalogue import clean_sources
from daskcal.imaging.samples.blocks import stokes_blocks
from daskcal.imaging.samples.noise import ChannelNoise, channel_noise
from daskcal.options.imaging import ImageOptions
from daskcal.options.units import in_range, split_quantity
from daskcal.runtime.chunks import length, split
from daskcal.runtime.graphs import compute, gathered, persist, regrouped, task, tree_reduce
from daskcal.runtime.places import Places
from daskcal.runtime.resuming.checkpoints import Checkpoints
from daskcal.runtime.resuming.journal import Journal
from daskcal.runtime.types import Array

log = logging.getLogger("daskcal")


class Variant(NamedTuple):
    low_rank: bool  # whether it has the nuclear norm
    sparsity: str  # see Scheme
    reweights: int  # the usual number


VARIANTS = {
    "hypersara": Variant(True, "joint", 8),
    "sara": Variant(False, "single", 8),
    "lrjas": Variant(True, "joint", 0),
    "lr": Variant(True, "", 0),
    "jas": Variant(False, "joint", 0),
}
# Ten times what a well-calibrated cube needs.
_USUAL_ITERATIONS = 3000
# Enough to follow a night's weather, and few enough to leave each block many samples.
_ADAPTIVE_BLOCKS = 4
# A shard has its own FFTs and tasks, which cost about as much as this many samples, or as one for two pixels.
_LEAST_SHARD_SAMPLES = 100_000


def _in_jansky(model: Array, *, unit: float) -> Array:
    return (model * unit).astype(np.float32)


def _moved(value: Any) -> Any:
    return value


def _lazy(*tasks: Delayed) -> list[Delayed]:
    """Stands in for `persist` where nothing may run."""
    return list(tasks)


def _parse_mu(mu: float | str) -> float | str:
    if mu in ("noise", "paper"):
        return mu
    number, unit = split_quantity(mu) or (0.0, "")
    if number <= 0 or unit:
        raise OptionError(f"mu is {mu!r}; give noise, paper or a positive number")
    return number


def _block_edges(problem: ImagingProblem, options: ImageOptions) -> Array:
    """The times at which each block in time but the first begins."""
    times = np.unique(np.concatenate([part.times for part in problem.parts]))
    blocks = options.time_blocks
    if blocks is None:
        blocks = min(_ADAPTIVE_BLOCKS, len(times)) if options.bounds == "adaptive" else 1
    in_range(blocks, 1, len(times), "time blocks")
    return times[np.arange(1, blocks) * len(times) // blocks]


class PrimalDual(Method):
    """The methods of VARIANTS, which hold the visibilities in memory and fit them to within their noise."""

    OPTIONS = (
        "iterations", "reweights", "tolerance", "mu", "bounds", "time_blocks", "update_probability", "seed", "mask",
    )  # fmt: skip
    IMAGES = 5
    HAS_ROUNDS = True

    def __init__(self, problem: ImagingProblem, options: ImageOptions) -> None:
        super().__init__(problem, options)
        self.name = options.method
        variant = VARIANTS[self.name]
        if problem.stokes != "I":
            raise OptionError(f"{self.name} needs a positive sky, so it images Stokes I only; use clean for the others")
        if options.reweights and not variant.reweights:
            raise OptionError(f"{self.name} has no reweighting; use hypersara or sara")
        self._bounds = options.bounds
        self._tolerance = options.tolerance
        self._iterations = _USUAL_ITERATIONS if options.iterations is None else int(options.iterations)
        in_range(self._iterations, 1, 1e7, "iterations")
        self._reweights = variant.reweights if options.reweights is None else int(options.reweights)
        self._mu = _parse_mu(options.mu)
        self._edges = _block_edges(problem, options)
        self._time_blocks = len(self._edges) + 1
        self.derived = {"iterations": self._iterations, "reweights": self._reweights, "time_blocks": self._time_blocks}
        self._scheme = Scheme(
            shape=problem.grid.shape,
            low_rank=variant.low_rank,
            sparsity=variant.sparsity,
            relaxation=iteration.RELAXATION if options.update_probability == 1 else 1.0,
            probability=float(options.update_probability),
            seed=int(options.seed),
        )
        self._whole_budget = problem.budget
        self._spans = self._channel_spans()
        self._shard_blocks = self._blocks_by_shard()
        self._declare_memory(np.float32)
        self._groups = self.problem.grouped(self._spans)
        self._allowed = np.zeros(wavelets.padded_shape(problem.grid.shape), bool)
        self._allowed[: problem.grid.height, : problem.grid.width] = load_mask(options.mask, problem)

    def _channel_spans(self) -> list[slice]:
        """A range of channels for each thread, or smaller ones if their tasks would not fit."""
        budget = self.problem.budget
        footprint = Footprint(self.problem, self._scheme)
        channels = len(self.problem.channels.centres)
        limit = budget.holding(footprint.held(groups=channels)).task_limit
        fitting = (limit - footprint.scratch) / footprint.channel_state
        return split(slice(0, channels), min(math.ceil(channels / budget.threads), fitting))

    def _blocks_by_shard(self) -> list[slice]:
        """Where threads outnumber the channels, several share each channel's blocks in time."""
        channels = self._spans[-1].stop
        samples = sum(math.prod(part.shape[:3]) for part in self.problem.parts) / channels
        least_samples = max(_LEAST_SHARD_SAMPLES, math.prod(self.problem.grid.shape) / 2)
        count = max(1, min(self.problem.budget.threads // channels, int(samples / least_samples)))
        return split(slice(0, self._time_blocks), math.ceil(self._time_blocks / count))

    def _declare_memory(self, real: Any) -> None:
        """Declare the bytes of a run in this precision, or refuse it."""
        grid = self.problem.grid
        footprint = Footprint(self.problem, self._scheme, np.dtype(real).itemsize, len(self._shard_blocks))
        self.problem = replace(self.problem, budget=self._whole_budget.holding(footprint.held(len(self._spans))))
        self._iteration_bytes = footprint.task(max(map(length, self._spans)))
        self.task_bytes = max(self._iteration_bytes, self.problem.task_bytes)
        what = f"{self.name} on {self._spans[-1].stop} channels of {grid.width} x {grid.height} pixels"
        if real is np.float64:
            what += ", in the double precision that these data need,"
        self.problem.budget.require(self.task_bytes, what, "a smaller --size, fewer --channels or averaged data")

    def _read(self, keep: Any) -> tuple[list[Any], Delayed, Delayed]:
        """Each group's blocks of samples, the scales, and the coverage. `keep` is `persist`, or leaves tasks lazy."""
        blocks = regrouped(keep, [stokes_blocks(self.problem, group) for group in self._groups])
        flat = [block for own in blocks for block in own]
        sums = tree_reduce([task(whitened_power, block) for block in flat], fan_in=16)
        count = self._spans[-1].stop
        noise = task(ChannelNoise.trusted, count) if self._bounds == "weights" else channel_noise(self.problem)
        return blocks, task(Scales.of, sums, noise), block_coverage(flat)

    def _solver(self, blocks: Sequence[Any], scales: Any, keep: Any) -> Solver:
        problem = self.problem
        spans = self._spans
        allowed = None if self._allowed.all() else keep(task(np.array, object=self._allowed))[0]
        plan_channels = self.problem.budget.limited(channel_data, self._iteration_bytes)
        places = Places(len(spans))
        data = []
        for number, (own, span) in enumerate(zip(blocks, spans, strict=True)):
            with places.at(number):
                data.append(task(plan_channels, own, scales, allowed, span=span, grid=problem.grid, edges=self._edges))
        data = keep(*data)
        strips = strips_for(spans, problem.grid.shape, self.problem.budget)
        iterate = self.problem.budget.limited(iteration.iterate, self._iteration_bytes)
        return Solver(self._scheme, spans, strips, data, allowed, iterate, self._shards(data, keep))

    def _shards(self, data: Sequence[Delayed], keep: Any) -> list[list[tuple[slice, Delayed]]]:
        count = len(self._shard_blocks)
        places = Places(len(data) * count)
        shards = []
        for channel, whole in enumerate(data if count > 1 else ()):
            parts = []
            for number, blocks in enumerate(self._shard_blocks, channel * count):
                part = task(shard_of, whole, blocks=blocks)
                with places.at(number):
                    parts.append(task(_moved, part))
            shards.append(list(zip(self._shard_blocks, keep(*parts), strict=True)))
        return shards

    def graph(self) -> Delayed:
        """The bounds and strengths in it are placeholders: a run takes them from the data first."""
        blocks, scales, _ = self._read(_lazy)
        solver = self._solver(blocks, scales, _lazy)
        ones = np.ones(self._groups[-1].channels.stop)
        bounds = np.ones((len(ones), self._time_blocks))
        strengths = Strengths(Levels(ones, ones, 1), 1.0)
        state = solver.iterated(solver.start(np.float32), range(1, ROUND_ITERATIONS + 1), bounds, strengths)
        return gathered(state.blocks)

    def _prepare(self) -> tuple[Solver, Scales]:
        blocks, lazy_scales, lazy_coverage = self._read(persist)
        scales, coverage = compute(lazy_scales, lazy_coverage)
        check_coverage(coverage)
        if coverage.beyond_grid:
            raise OptionError(
                f"the cell is too coarse for the longest baseline; give --cell {finest_cell(coverage)} or less, "
                "or leave such baselines out with --uv-range"
            )
        # Only the data tell whether single precision will do.
        self._declare_memory(precision_for(scales.accuracy))
        return self._solver(blocks, scales, persist), scales

    def run(self, journal: Journal) -> Outcome:
        solver, scales = self._prepare()
        facts = Facts.of(solver, scales, self._time_blocks)
        rounds = Rounds(solver, facts, self._bounds, self._iterations, self._reweights, self._tolerance)
        state, status, verdict = rounds.run(self.name, self._mu, Checkpoints(journal))
        log.info("%s: %d iterations; residual %.4f epsilon", self.name, status.iteration, np.max(status.best))
        return self._outcome(state, status, facts, verdict)

    def _outcome(self, state: State, status: Progress, facts: Facts, verdict: Verdict) -> Outcome:
        scales = facts.scales
        models = [task(_in_jansky, best, unit=scales.unit) for best in state.best]
        images, coverage = deconvolved_dataset(self.problem, self._groups, models)
        history = np.array(status.history)
        ratios = np.where(facts.samples > 0, status.best, np.nan)
        blocks = (PLANE_DIMS[0], "time_block")
        from_fit = scales.noise.is_limit[:, None] | (self._bounds == "adaptive")
        levels = np.where(facts.samples > 0, np.where(from_fit, facts.noise_levels(status), 1), np.nan)
        noise = np.sqrt(scales.noise.variance)[:, None] * levels
        images = images.assign(
            BLOCK_RESIDUAL=(blocks, ratios, {"description": "over epsilon"}),
            BLOCK_NOISE=(blocks, noise, {"description": "the rms at unit weight that epsilon stands for"}),
            HISTORY_RESIDUAL=("iteration", history[:, 1], {"description": "the worst block's, over epsilon"}),
            HISTORY_CHANGE=("iteration", history[:, 2], {"description": "relative change of the model"}),
            HISTORY_REWEIGHTS=("iteration", history[:, 3].astype(np.int32)),
        ).assign_coords(iteration=xr.Variable("iteration", history[:, 0].astype(np.int64)))
        worst = float(np.nanmax(ratios))
        summary = {
            "iterations": status.iteration,
            "reweights": status.reweights,
            "converged": verdict.converged,
            "last_round_change": status.drift,
            "residual_over_epsilon": worst,
            "residual_peak_sigmas": verdict.review.peak,
            "mu": status.mu,
            "noise_at_unit_weight": np.nanmean(noise),
        }
        lead = f"{self.name} did not converge in {status.iteration} iterations, and its best model is kept"
        warnings = verdict.warnings(lead, verdict.faults(status.drift, worst, self._bounds), float(np.nanmean(levels)))
        return Outcome(images, coverage, summary, list(warnings), clean_sources)
