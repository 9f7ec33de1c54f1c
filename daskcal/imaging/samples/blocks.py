"""The tasks that read blocks of visibilities and give them their imaging weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.data.partition import Piece
from daskcal.imaging.facets.loading import load_through_gains
from daskcal.imaging.problem import Group, ImagingProblem
from daskcal.imaging.samples import weights
from daskcal.imaging.samples.averaging import averaged
from daskcal.imaging.samples.visibilities import Layout, StokesBlock, load_stokes
from daskcal.rime.directions import Sampling
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import task, tree_reduce
from daskcal.runtime.places import Places
from daskcal.sky.pixels import PixelGrid


def _layout(problem: ImagingProblem, piece: Piece, channels: slice) -> Layout:
    first, second = piece.part.baselines(problem.antennas)
    channel = problem.channels.index[piece.part][piece.channels] - channels.start
    return Layout(
        Sampling.of(piece.part, piece.times, piece.channels),
        np.where((channel >= 0) & (channel < length(channels)), channel, -1),
        (first != second) & (first >= 0) & (second >= 0),
        problem.uv_range,
        np.maximum(first, 0) * len(problem.antennas) + np.maximum(second, 0),
    )


def _reads(problem: ImagingProblem, piece: Piece) -> dict[str, Any]:
    reads = piece.part.read_samples(problem.options.data, piece.times, piece.channels)
    if problem.view:
        reads |= problem.view.operator.reads(piece.part, piece.times, piece.channels)
    return reads | {"drop_outs": False} if problem.blank else reads


def _loader(problem: ImagingProblem) -> Callable[..., StokesBlock]:
    common: dict[str, Any] = {"stokes": problem.stokes, "limit": 0.5 / problem.grid.cell, "shift": problem.shift}
    if view := problem.view:
        return partial(load_through_gains, operator=view.operator, neighbours=view.neighbours, **common)
    loss = problem.options.smearing_loss
    radius = np.hypot(*problem.grid.shape) * problem.grid.cell / 2
    return partial(load_stokes, shortened=partial(averaged, loss=loss, radius=radius) if loss else None, **common)


def _load_block(
    inputs: list[dict[str, Any]],
    divisor: weights.Divisor | None,
    *,
    load: Callable[..., StokesBlock],
    layouts: list[Layout],
    grid: PixelGrid,
) -> StokesBlock:
    block = load(inputs, layouts=layouts)
    return block if divisor is None else weights.reweighted(block, divisor, grid=grid)


def stokes_blocks(problem: ImagingProblem, group: Group, divisor: Delayed | None = None) -> list[Delayed]:
    """With natural weights and no taper, unless a `divisor` from `weight_divisors` is given.

    Each call makes new reads, which wait for `divisor`, so that no block is held from one pass to the next.
    """
    load = _loader(problem)
    places = Places(group.all_blocks)
    by_band: dict[Any, Layout] = {}

    def layout_of(piece: Piece) -> Layout:
        """Pieces with the same channels share all but their times, which keeps a long job's graph small."""
        band = piece.part, piece.channels.start, piece.channels.stop
        if band not in by_band:
            by_band[band] = _layout(problem, piece, group.channels)
        return replace(by_band[band], sampling=replace(by_band[band].sampling, times=piece.part.times[piece.times]))

    blocks = []
    for number, pieces in enumerate(group.blocks, group.first_block):
        reads = [_reads(problem, piece) for piece in pieces]
        layouts = list(map(layout_of, pieces))
        with places.at(number):
            blocks.append(task(_load_block, reads, divisor, layouts=layouts, load=load, grid=problem.grid))
    return blocks


def _divisor(problem: ImagingProblem, groups: Sequence[Group]) -> Delayed:
    """From a pass over the groups' data, which natural weights do not need."""
    options = problem.options
    if options.weighting == "natural":
        return task(weights.Divisor, planes={}, taper=problem.taper)
    densities = [
        task(weights.weight_density, block, grid=problem.grid, whole_band=options.band_weights)
        for group in groups
        for block in stokes_blocks(problem, group)
    ]
    robustness = options.robustness if options.weighting == "briggs" else None
    return task(weights.weight_divisor, tree_reduce(densities), robustness=robustness, taper=problem.taper)


def weight_divisors(
    problem: ImagingProblem, keep: Callable[..., list[Delayed]] | None = None, groups: Sequence[Group] | None = None
) -> Sequence[Delayed | None]:
    """One for each of `groups`, by default the problem's own, passed through `keep`. None leaves weights natural."""
    groups = groups or problem.groups
    if problem.options.weighting == "natural" and problem.taper is None:
        return [None] * len(groups)
    shared = problem.options.band_weights
    divisors = [_divisor(problem, groups)] if shared else [_divisor(problem, [group]) for group in groups]
    if keep is not None:
        divisors = keep(*divisors)
    return divisors * len(groups) if shared else divisors
