"""The operator's products as Dask graphs over stacks of snapshots and blocks of pixels."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.data.partition import Piece
from daskcal.data.pieces import pieces_of
from daskcal.imaging.deconvolve.activeset import bounded, loading, products
from daskcal.imaging.deconvolve.activeset.beams import Beams, Directions
from daskcal.imaging.deconvolve.activeset.products import Equations, Sources
from daskcal.imaging.deconvolve.activeset.snapshots import Snapshots
from daskcal.imaging.problem import ImagingProblem
from daskcal.imaging.samples.noise import measured_variance
from daskcal.options.imaging import ImageOptions
from daskcal.preprocess.covariance import parallel_hands
from daskcal.runtime.chunks import split
from daskcal.runtime.graphs import compute, persist, task, tree_reduce
from daskcal.runtime.places import Places
from daskcal.runtime.types import Array

# Per correlation that is read: the matrices, their inverses, and temporaries.
_WORKING_BYTES = 160
# What stays, per pair of antennas, time and channel: two hands' matrices, inverses and solvers; or data and weights.
_COVARIANCE_BYTES = 80
_VISIBILITY_BYTES = 24
# Per pixel of a task, and per pixel that is held: the sums of the beamformers, and those that wait to be added.
_BEAM_PIXEL_BYTES = (400, 500)
_PLAIN_PIXEL_BYTES = (100, 100)
# The steering vectors of a direct sum, with their products, per direction and antenna.
_STEERING_BYTES = 64
# Per element of a Hessian: its parts in complex numbers, and its copies while it is solved.
_HESSIAN_BYTES = 64
_BLOCK_PIXELS = 32768
# The direct sum is the faster below about this share of the pixels, times the antennas.
_DIRECT_SHARE = 4.0


def _joined(parts: Sequence[Any]) -> Any:
    """Results for blocks of directions, end to end."""
    if isinstance(parts[0], Beams):
        return Beams(*(np.concatenate([vars(part)[name] for part in parts], axis=1) for name in ("sums", "assc")))
    return np.concatenate(parts) if np.ndim(parts[0]) else parts[0]


def _over_blocks(
    product: Callable[..., Any], blocks: Sequence[Directions], snapshots: Snapshots, **constants: Any
) -> Any:
    return _joined([product(snapshots, directions=block, **constants) for block in blocks])


@dataclass(frozen=True)
class _Both:
    """Two products of one pass."""

    equations: Equations
    beams: Any

    def __add__(self, other: "_Both") -> "_Both":
        return _Both(self.equations + other.equations, self.beams + other.beams)


def _equations_and_beams(snapshots: Snapshots, *, sources: Sources, **options: Any) -> _Both:
    equations = products.equations(snapshots, sources=sources, **options)
    return _Both(equations, products.source_beams(snapshots, sources=sources))


def _load_stack(reads: Sequence[Any], *given: Any, load: Any, layouts: Sequence[loading.Layout]) -> dict[str, Any]:
    """The "snapshots" of each of some pieces, and their "survey"."""
    loaded = [load(inputs, *given, layout=layout) for inputs, layout in zip(reads, layouts, strict=True)]
    survey = reduce(operator.add, (part["survey"] for part in loaded))
    return {"snapshots": [part["snapshots"] for part in loaded], "survey": survey}


def _on_stack(loaded: dict[str, Any], *, product: Callable[..., Any], **constants: Any) -> Any:
    return reduce(operator.add, (product(snapshots, **constants) for snapshots in loaded["snapshots"]))


def _krylov(sums: Callable[..., Equations], sources: Sources, curvature: Array) -> bounded.Krylov:
    def product(share: float, flux: Array) -> tuple[float, Array]:
        total = sums(sources=replace(sources, flux=flux), share=share, hessian=False)
        return total.cost, total.gradient

    return bounded.Krylov(product, curvature)


def _lsqr_in_task(
    loaded: Sequence[dict[str, Any]], *, sources: Sources, upper: Array, curvature: Array, whitened: bool
) -> Array:
    stacks: list[Snapshots] = [snapshots for part in loaded for snapshots in part["snapshots"]]

    def sums(**options: Any) -> Equations:
        return sum((products.equations(stack, whitened=whitened, **options) for stack in stacks), Equations())

    return bounded.minimise(_krylov(sums, sources, curvature), sources.flux, upper)


class Operator:
    """Sums products over all snapshots. They stay on the workers if they fit, and are else read in every round.

    Parameters
    ----------
    problem : ImagingProblem
        The data and the grid.
    covariances : bool
        Whether the snapshots are whole covariance matrices, or cross-correlations with weights.
    options : ImageOptions
        Gives the receivers' noise, how images are summed, and whether the noise is measured.
    """

    def __init__(self, problem: ImagingProblem, covariances: bool, options: ImageOptions) -> None:
        self.problem = problem
        self.covariances = covariances
        self._noise = options.receiver_noise
        self._gradient = options.gradient
        self._variance = measured_variance(problem) if options.bounds == "measured" and not covariances else None
        self._kept: list[Any] = []
        self._declare_memory()

    def _declare_memory(self) -> None:
        problem = self.problem
        pixels = math.prod(problem.grid.shape)
        antennas = len(problem.antennas)
        per_task, per_held = _BEAM_PIXEL_BYTES if self.covariances else _PLAIN_PIXEL_BYTES
        image_bytes = pixels * per_task
        if self._gradient == "direct":
            image_bytes += min(pixels, _BLOCK_PIXELS) * antennas * _STEERING_BYTES
        self.held_bytes: float = pixels * per_held
        cells = sum(part.shape[0] * part.shape[2] for part in problem.parts)
        self._snapshot_bytes = cells * antennas**2 * (_COVARIANCE_BYTES if self.covariances else _VISIBILITY_BYTES)
        self._keeps = problem.budget.holding(self.held_bytes + image_bytes).can_hold(self._snapshot_bytes)
        if self._keeps:
            self.held_bytes += self._snapshot_bytes
        self._budget = problem.budget.holding(self.held_bytes)
        self._pieces = pieces_of(problem.parts, _WORKING_BYTES, self._budget)
        # Those that are kept make one stack for each thread, so that a step of the fit has few tasks.
        count = min(len(self._pieces), self._budget.threads) if self._keeps else len(self._pieces)
        self._stacks = [self._pieces[number::count] for number in range(count)]
        self._places = Places(count)
        correlations = max(piece.samples for piece in self._pieces)
        self.task_bytes = max(correlations * _WORKING_BYTES, image_bytes)
        what = f"beamforming on {problem.grid.width} x {problem.grid.height} pixels"
        self._budget.require(self.task_bytes, what, "a smaller --size")

    def hessian_fits(self, unknowns: int) -> bool:
        return self._budget.fits(unknowns**2 * _HESSIAN_BYTES)

    def _fitting_sums(self, product: Callable[..., Any], **options: Any) -> Any:
        """How many sources there will be is not known beforehand, so their Hessian is declared here."""
        count = len(options["sources"])
        unknowns = count * len(options.get("unknowns", products.FLUXES))
        needed = unknowns**2 * _HESSIAN_BYTES if options.get("hessian", True) else 0
        self._budget.require(needed, f"fitting {count} components", "fewer --iterations")
        return compute(self._sum(self.stacks(), product, needed, **options))[0]

    def _layout(self, piece: Piece) -> loading.Layout:
        part = piece.part
        problem = self.problem
        samples = np.abs(part.window.widths[piece.channels]) * part.integration
        return loading.Layout(
            *part.baselines(problem.antennas),
            len(problem.antennas),
            parallel_hands(part),
            part.frequencies[piece.channels],
            samples,
            problem.uv_range,
            problem.shift,
        )

    def _load(self, number: int, pieces: Sequence[Piece]) -> Any:
        data = self.problem.options.data
        reads = [piece.part.read_samples(data, piece.times, piece.channels) for piece in pieces]
        layouts = list(map(self._layout, pieces))
        with self._places.at(number):
            if self.covariances:
                return task(
                    _load_stack, reads, load=partial(loading.load_covariances, noise=self._noise), layouts=layouts
                )
            return task(_load_stack, reads, self._variance, load=loading.load_visibilities, layouts=layouts)

    def stacks(self) -> list[Any]:
        """A task for each stack of pieces, with their snapshots and their survey."""
        return self._kept or [self._load(*stack) for stack in enumerate(self._stacks)]

    def prepare(self) -> loading.Survey:
        """Read the data once, and tell what they hold."""
        if self._variance is not None:
            (self._variance,) = compute(self._variance)
        if self._keeps:
            self._kept = persist(*self.stacks())
        surveys = [task(dict.get, stack, "survey") for stack in self.stacks()]
        survey: loading.Survey = compute(tree_reduce(surveys, fan_in=16))[0]
        return survey

    def _sum(
        self, stacks: Sequence[Any], product: Callable[..., Any], needed: float = 0, /, **constants: Any
    ) -> Delayed:
        on_stack = self._budget.limited(_on_stack, max(needed, self.task_bytes))
        return self._places.total([task(on_stack, stack, product=product, **constants) for stack in stacks], fan_in=4)

    def directions(self, allowed: Array) -> list[Directions]:
        """The whole grid for the NUFFT, or blocks of the allowed pixels for the direct sum."""
        grid = self.problem.grid
        many = allowed.mean() * len(self.problem.antennas) > _DIRECT_SHARE
        if self._gradient == "nufft" or (self._gradient == "auto" and many):
            return [grid]
        y, x = np.nonzero(allowed)
        return [np.c_[grid.l[x[block]], grid.m[y[block]]] for block in split(slice(0, len(y)), _BLOCK_PIXELS)]

    def over(self, blocks: Sequence[Directions], product: Callable[..., Any], **constants: Any) -> Delayed:
        """`product` summed over the snapshots, for every block of directions."""
        if self._kept or len(blocks) == 1:
            return task(_joined, [self._sum(self.stacks(), product, directions=block, **constants) for block in blocks])
        return self._sum(self.stacks(), partial(_over_blocks, product, blocks), **constants)  # reads the data once

    def equations(self, **options: Any) -> Equations:
        total: Equations = self._fitting_sums(products.equations, **options)
        return total

    def equations_and_beams(self, sources: Sources, **options: Any) -> tuple[Equations, Beams | float]:
        both: _Both = self._fitting_sums(_equations_and_beams, sources=sources, **options)
        return both.equations, both.beams

    def lsqr(self, sources: Sources, upper: Array, curvature: Array, whitened: bool) -> Array:
        """One task if that can hold the snapshots, and else a round for each Krylov step."""
        if self._kept and self._snapshot_bytes < self._budget.task_limit * 3 / 4:
            options = {"sources": sources, "upper": upper, "curvature": curvature, "whitened": whitened}
            return np.asarray(compute(task(_lsqr_in_task, self._kept, **options))[0])
        problem = _krylov(partial(self.equations, whitened=whitened), sources, curvature)
        return bounded.minimise(problem, sources.flux, upper)
