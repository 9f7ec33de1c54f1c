"""The solver's rounds as Dask graphs.

Each block of channels keeps its data, operators and state on one worker. Between blocks move the squared row norms
and the one cube that the nuclear norm mixes. Both are cut into strips, of which each worker sums and projects its own,
so what a worker receives does not grow with their number.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.imaging.deconvolve.hypersara import iteration, priors, review, shards, wavelets
from daskcal.imaging.deconvolve.hypersara.data import ChannelData
from daskcal.imaging.deconvolve.hypersara.iteration import Channel, Orders, Scheme
from daskcal.imaging.deconvolve.hypersara.strengths import Strengths
from daskcal.runtime.graphs import persist, share, task
from daskcal.runtime.places import Places
from daskcal.runtime.resources import Budget
from daskcal.runtime.resuming.checkpoints import Checkpoints
from daskcal.runtime.types import Array
from daskcal.runtime.vectors import aligned_empty

# A strip of every channel and its mixture stay small beside the state.
_STRIP_BYTES = 64e6
# Products of the Gram matrix above which it pays to share them among threads.
_PARALLEL_PRODUCTS = 5e6


@dataclass(frozen=True)
class State:
    """The solver's variables, as tasks whose results stay on the workers."""

    blocks: list[Any]
    best: list[Any]  # each block's part of the best model so far
    row_weights: Sequence[Any] = ()  # by strip
    nuclear_weights: Any = None

    def persisted(self, *others: Delayed) -> tuple["State", list[Any]]:
        """With its blocks and weights computed, in one graph with `others`."""
        nuclear = [] if self.nuclear_weights is None else [self.nuclear_weights]
        kept = iter(persist(*self.blocks, *self.row_weights, *nuclear, *others))
        blocks = [next(kept) for _ in self.blocks]
        rows = [next(kept) for _ in self.row_weights]
        return State(blocks, self.best, rows, *(next(kept) for _ in nuclear)), list(kept)


def strips_for(groups: Sequence[slice], shape: tuple[int, int], budget: Budget) -> int:
    """Into how many parts to cut what crosses channels, so that a task can hold its part of every block."""
    pixels = math.prod(wavelets.padded_shape(shape))
    channels = groups[-1].stop
    total = (16 * channels + 4 * wavelets.BASES * len(groups)) * pixels
    by_size = math.ceil(total / min(budget.task_limit, max(_STRIP_BYTES, total / budget.threads)))
    by_work = math.ceil(channels**2 * pixels / _PARALLEL_PRODUCTS)
    return max(by_size, min(budget.workers, len(groups)), min(budget.threads, 8, by_work))


def _start(data: Sequence[ChannelData | None], *, scheme: Scheme, real: Any, strips: int) -> Any:
    return iteration.block_of([Channel.start(own, scheme, real) for own in data], strips)


def _dirty(data: Sequence[ChannelData | None], block: Mapping[Any, Any], *, shape: tuple[int, int]) -> Any:
    """The block, with the naturally weighted dirty images in place of its models."""
    channels = list(block["channels"])
    for k, own in enumerate(data):
        if own:
            image = np.zeros(shape, own.metric.dtype)
            own.operator.adjoint(own.values, image, own.operator.workspace({}))
            padding = [(0, whole - side) for whole, side in zip(channels[k].model.shape, shape, strict=True)]
            channels[k] = replace(channels[k], model=np.pad(image, padding))
    return {"channels": channels}


def _models(block: Mapping[Any, Any], *, shape: tuple[int, int]) -> Array:
    return np.array([channel.model[: shape[0], : shape[1]] for channel in block["channels"]])


def _channel_groups(value: tuple[Any, Array], *, first: int) -> dict[str, dict[str, Array]]:
    pairs = zip(value[0]["channels"], value[1], strict=True)
    return {f"channel{first + k}": vars(channel) | {"best": best} for k, (channel, best) in enumerate(pairs)}


def _restored_block(*groups: dict[str, Array], strips: int) -> dict[Any, Any]:
    best = np.array([group.pop("best") for group in groups])
    channels = []
    for group in groups:
        aligned = {name: aligned_empty(values.shape, values.dtype) for name, values in group.items()}
        for name, values in group.items():
            aligned[name][...] = values
        channels.append(Channel(**aligned))
    return iteration.block_of(channels, strips) | {"best": best}


def _weight_groups(weights: Sequence[Any]) -> dict[str, dict[str, Array]]:
    rows, nuclear = weights
    named = {"row": np.concatenate(rows) if rows and rows[0] is not None else None, "nuclear": nuclear}
    return {"weights": {name: value for name, value in named.items() if value is not None}}


def _row_weights(weights: Mapping[str, Array], *, strip: int, strips: int) -> Array | None:
    return np.array_split(weights["row"], strips)[strip].copy() if "row" in weights else None


@dataclass(frozen=True)
class Solver:
    """Builds the graphs of the iterations. `groups` are ranges of channels, and `data` has a task for each."""

    scheme: Scheme
    groups: list[slice]
    strips: int
    data: list[Any]
    allowed: Any  # a padded mask, or None
    iterate: Callable[..., Any] = iteration.iterate  # taking turns, where memory is short
    shards: Sequence[Sequence[tuple[slice, Delayed]]] = ()  # by channel: blocks in time, and their data

    def models(self, blocks: Sequence[Delayed]) -> list[Delayed]:
        return [task(_models, block, shape=self.scheme.shape) for block in blocks]

    def start(self, real: Any) -> State:
        blocks = [task(_start, data, scheme=self.scheme, real=real, strips=self.strips) for data in self.data]
        return State(blocks, self.models(blocks))

    def _strip_sums(self, blocks: Sequence[Delayed], places: Places, low_rank: bool = True) -> list[Delayed]:
        sums = []
        for strip in range(self.strips):
            parts = [share(block, ("strip", strip)) for block in blocks]
            with places.at(strip):
                sums.append(task(priors.strip_sums, *parts, strip=strip, low_rank=low_rank))
        return sums

    def _crossing(self, blocks: Sequence[Delayed]) -> list[Delayed]:
        """Each strip's sums of the models."""
        made = [task(priors.model_crossing, block, scheme=self.scheme, strips=self.strips) for block in blocks]
        return self._strip_sums(made, Places(self.strips))

    def paper_mu(self, state: State) -> Delayed:
        pairs = zip(self.data, state.blocks, strict=True)
        sums = self._crossing([task(_dirty, data, block, shape=self.scheme.shape) for data, block in pairs])
        return task(priors.paper_mu, [share(own, "gram") for own in sums], [task(priors.row_norm, own) for own in sums])

    def drift(self, before: State, after: State) -> Delayed:
        pairs = zip(before.blocks, after.blocks, strict=True)
        return task(sum, [task(review.drift_sums, old, new) for old, new in pairs])

    def review(self, state: State, rms: Array, least_flux: float) -> Delayed:
        """`rms` is that of each channel's whitened residual."""
        parts = [
            task(review.residual_sums, data, block, shape=self.scheme.shape, rms=rms[group])
            for data, block, group in zip(self.data, state.blocks, self.groups, strict=True)
        ]
        return task(review.Review.of, *parts, least_flux=least_flux, channels=np.count_nonzero(rms))

    def _orders(self, iterations: range, bounds: Array, cold: Strengths) -> list[list[Orders]]:
        """By iteration and block. The last iteration also measures the residuals."""
        orders = []
        for number in iterations:
            strengths = cold.at(number)
            limits = strengths.limits(self.scheme, bounds.shape[1])
            thresholds = strengths.levels.single_thresholds
            costs = strengths.flux_costs(self.scheme)
            measure = number == iterations[-1]
            orders.append(
                [Orders(number, g.start, bounds[g], limits[g], thresholds[g], costs[g], measure) for g in self.groups]
            )
        return orders

    def _shard_steps(
        self, number: int, before: Sequence[Delayed], block: Delayed | None, **orders: Orders | None
    ) -> list[Delayed]:
        """Of the channel `number`. `block` has its new model."""
        model = None if block is None else share(block, "model")
        return [
            task(shards.step_shard, data, own, model, scheme=self.scheme, blocks=blocks, **orders)
            for (blocks, data), own in zip(self.shards[number], before, strict=True)
        ]

    def _first_shard_steps(self, number: int, block: Delayed, orders: Orders) -> list[Delayed]:
        duals = [task(shards.dual_of, self.data[number], block, blocks=blocks) for blocks, _ in self.shards[number]]
        return self._shard_steps(number, duals, None, ending=None, beginning=orders)

    def iterated(self, state: State, iterations: range, bounds: Array, cold: Strengths) -> State:
        """The state after these iterations."""
        orders = self._orders(iterations, bounds, cold)
        block_places = Places(len(self.groups))
        strip_places = Places(self.strips)
        shard_places = Places(sum(map(len, self.shards)))
        spread = [self._first_shard_steps(k, state.blocks[k], orders[0][k]) for k in range(len(self.shards))]
        for step, number in enumerate(iterations):
            projections = self._projections(state, cold.at(number), strip_places)
            blocks = []
            for k, (data, block, own) in enumerate(zip(self.data, state.blocks, orders[step], strict=True)):
                inputs = [data, block, [share(strip, own.first_channel) for strip in projections], self.allowed]
                if spread:
                    pulls = [shard["pull"] for shard in spread[k]]  # type: ignore[index]
                    inputs.append(shard_places.total(pulls, k * len(pulls)))
                with block_places.at(k):
                    blocks.append(task(self.iterate, *inputs, scheme=self.scheme, orders=own, strips=self.strips))
                if spread:
                    following = None if own.measure else orders[step + 1][k]
                    spread[k] = self._shard_steps(k, spread[k], blocks[k], ending=own, beginning=following)
            state = replace(state, blocks=blocks)
        if not spread:
            return state
        pairs = zip(state.blocks, spread, strict=True)
        return replace(state, blocks=[task(shards.with_duals, block, *own) for block, own in pairs])

    def _projections(self, state: State, strengths: Strengths, places: Places) -> list[Delayed]:
        """Of the dual variables of the priors that join channels, strip by strip."""
        scheme = self.scheme
        if not scheme.low_rank and scheme.sparsity != "joint":
            return []
        sums = self._strip_sums(state.blocks, places, scheme.low_rank)
        matrix = None
        if scheme.low_rank:
            grams = [share(own, "gram") for own in sums]
            matrix = task(priors.mixing_matrix, state.nuclear_weights, *grams, threshold=strengths.nuclear)
        constants = {"threshold": strengths.levels.joint_threshold, "groups": self.groups}
        pairs = zip(sums, state.row_weights or [None] * self.strips, strict=True)
        projections = []
        for strip, (own, weights) in enumerate(pairs):
            with places.at(strip):
                projections.append(task(priors.project_strip, own, weights, matrix, **constants))
        return projections

    def reweighted(self, state: State, strengths: Strengths, count: int) -> State:
        """With the priors' weights taken from the present model, after `count` earlier reweightings."""
        scheme = self.scheme
        levels = strengths.levels
        if scheme.sparsity == "single":
            blocks = [
                task(priors.single_weights, b, scheme=scheme, noise=levels.noise[g], peak=levels.peak[g], count=count)
                for b, g in zip(state.blocks, self.groups, strict=True)
            ]
            return replace(state, blocks=blocks)
        sums = self._crossing(state.blocks)
        grams = [share(own, "gram") for own in sums]
        common = {"levels": levels, "count": count}
        nuclear = task(priors.nuclear_weights, *grams, threshold=strengths.nuclear, step=scheme.step, **common)
        rows = [task(priors.joint_weights, own, **common) for own in sums]
        return replace(state, row_weights=rows, nuclear_weights=nuclear)

    def save(self, state: State, checkpoints: Checkpoints, scalars: Any) -> None:
        """Channel by channel, so that the run can go on with other blocks."""
        parts: list[Any] = [
            (task(tuple, [block, best]), partial(_channel_groups, first=group.start))
            for block, best, group in zip(state.blocks, state.best, self.groups, strict=True)
        ]
        weights = [list(state.row_weights), state.nuclear_weights]
        checkpoints.save([*parts, (task(list, weights), _weight_groups)], scalars)

    def restored(self, checkpoints: Checkpoints) -> State:
        build = partial(_restored_block, strips=self.strips)
        places = Places(len(self.groups))
        blocks: list[Any] = []
        for number, group in enumerate(self.groups):
            with places.at(number):
                blocks.append(checkpoints.restore([f"channel{k}" for k in range(group.start, group.stop)], build))
        weights = checkpoints.restore(["weights"], dict)
        return State(
            blocks,
            best=[block["best"] for block in blocks],
            row_weights=[task(_row_weights, weights, strip=k, strips=self.strips) for k in range(self.strips)],
            nuclear_weights=task(dict.get, weights, "nuclear"),
        )
