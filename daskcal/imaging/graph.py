"""Dirty images, PSFs and residuals as Dask graphs over blocks of visibilities."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.imaging.facets.residuals import grid_facets, in_jansky
from daskcal.imaging.gridded import grid_block, images_in, weight_sums
from daskcal.imaging.problem import Group, ImagingProblem
from daskcal.imaging.products.restoring_beam import fit_beams
from daskcal.imaging.samples.visibilities import Coverage, StokesBlock
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import task, tree_reduce
from daskcal.runtime.places import Places
from daskcal.runtime.types import Array


def _frequency_moments(block: StokesBlock, *, planes: tuple[int, int]) -> Array:
    moments = np.zeros(planes)
    for plane, rows in block:
        moments[plane] += rows.frequency_moment()
    return moments


def _mean_frequencies(moments: Array, sums: Array, *, centres: Array) -> Array:
    return np.asarray(np.divide(moments, sums, out=centres[:, None] + np.zeros_like(sums), where=sums > 0))


def _variance_sums(block: StokesBlock, *, planes: tuple[int, int]) -> Array:
    """Of the weighted sum of the samples, for weights that are inverse variances."""
    if block.variances is None:
        return weight_sums(block, planes=planes)
    sums = np.zeros(planes)
    for plane, variance in block.variances.items():
        sums[plane] = variance
    return sums


def _coverage(block: StokesBlock) -> Coverage:
    return block.coverage


def block_coverage(blocks: Sequence[Delayed]) -> Delayed:
    return tree_reduce([task(_coverage, block) for block in blocks], fan_in=16)


def _gridded(
    function: Callable[..., Any],
    problem: ImagingProblem,
    group: Group,
    blocks: Sequence[Delayed],
    model: Delayed | None,
    **constants: Any,
) -> Delayed:
    planes = (length(group.channels), len(problem.stokes))
    function = problem.budget.limited(function, problem.task_bytes)
    places = Places(group.all_blocks)
    parts = []
    for number, block in enumerate(blocks, group.first_block):
        with places.at(number):
            parts.append(task(function, block, model, planes=planes, **constants))
    return places.total(parts, group.first_block)


def residual_of(
    problem: ImagingProblem, group: Group, blocks: Sequence[Delayed], model: Delayed | None = None, **how: Any
) -> Delayed:
    """The `Gridded` data of a group, less `model`, which gives a `PixelList` or a `SpectralModel`."""
    view = problem.view
    if view is None:
        gridder = problem.gridder_for(group.all_blocks * (2 if model is None else 1))  # dirty images run beside PSFs
        return _gridded(grid_block, problem, group, blocks, model, gridder=gridder, psf=False, **how)
    facets = {"pixel_map": view.pixel_map, "count": len(view.facets), "peak": how.get("peak", 0.0)}
    total = _gridded(grid_facets, problem, group, blocks, model, gridder=problem.gridder, **facets)
    return task(in_jansky, total, pixel_map=view.pixel_map)


def psf_of(problem: ImagingProblem, group: Group, blocks: Sequence[Delayed], shape: tuple[int, int]) -> Delayed:
    """The PSFs of a group, on this many pixels."""
    grid = replace(problem.grid, height=shape[0], width=shape[1])
    gridder = replace(problem.gridder_for(2 * group.all_blocks), grid=grid)
    return task(images_in, _gridded(grid_block, problem, group, blocks, None, gridder=gridder, psf=True))


@dataclass(frozen=True)
class DirtyTasks:
    """The tasks of one group of channels."""

    gridded: Delayed
    psf: Delayed
    sums: Delayed
    beams: Delayed
    coverage: Delayed
    frequencies: Delayed
    variances: Delayed

    @property
    def dirty(self) -> Delayed:
        return task(images_in, self.gridded)


def dirty_tasks(
    problem: ImagingProblem, group: Group, blocks: Sequence[Delayed], psf_shape: tuple[int, int] | None = None
) -> DirtyTasks:
    """The first pass over a group's blocks. By default the PSF has the image's shape."""

    def summed(function: Callable[..., Array]) -> Delayed:
        planes = (length(group.channels), len(problem.stokes))
        return tree_reduce([task(function, block, planes=planes) for block in blocks], fan_in=16)

    sums = summed(weight_sums)
    psf = psf_of(problem, group, blocks, psf_shape or problem.grid.shape)
    centres = problem.channels.centres[group.channels]
    return DirtyTasks(
        gridded=residual_of(problem, group, blocks),
        psf=psf,
        sums=sums,
        beams=task(fit_beams, psf, cell=problem.grid.cell),
        coverage=block_coverage(blocks),
        frequencies=task(_mean_frequencies, summed(_frequency_moments), sums, centres=centres),
        variances=summed(_variance_sums),
    )
