"""One iteration of the preconditioned primal-dual solver (Algorithm 2), for a block of channels.

Each dual variable is held as it is before its projection, so that one pass over a channel projects, steps and
relaxes. With K the three operators, s their steps, and u the projection of t:

    g = K^H u,    x = max(w - 2 g, 0),    w += r (x + g - w),    t += r (u + s K x - t).

For r = 1 this is the paper's iteration, with the extrapolation on the dual side. The residual is that of x itself.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from daskcal.imaging.deconvolve.hypersara import proximal, wavelets
from daskcal.imaging.deconvolve.hypersara.data import ChannelData, points_image, residual_of
from daskcal.runtime.compiled import kernel
from daskcal.runtime.memory.sizes import Sized
from daskcal.runtime.types import Array
from daskcal.runtime.vectors import aligned_empty, aligned_zeros

# Under the limit of 2. At 1.85 the model of W28 oscillates: an iteration changes it ten times as much.
RELAXATION = 1.7
_STEP_MARGIN = 0.99  # convergence needs the steps to sum to less than 1


@dataclass(frozen=True)
class Scheme:
    """Which priors are used, and how the solver steps."""

    shape: tuple[int, int]
    low_rank: bool
    sparsity: str  # "joint", "single" or ""
    relaxation: float
    probability: float = 1.0  # that a data block is updated in an iteration
    seed: int = 0

    @property
    def step(self) -> float:
        """Of each dual variable. The primal step is 1, and every operator has a norm of 1."""
        terms = 1 + int(self.low_rank) + int(self.sparsity != "")  # the data, and each prior
        return _STEP_MARGIN / terms


@dataclass(frozen=True)
class Channel(Sized):
    """The solver's state in one channel. Images are padded; an array that the scheme does not need is empty."""

    model: Array  # x
    primal: Array  # w
    sparse: Array  # t of the dictionary
    low_rank: Array  # t of the nuclear norm
    fidelity: Array  # t of the data, over s U and less the data
    multipliers: Array  # of the blocks' projections
    weights: Array  # of the coefficients, where each channel has its own
    pull: Array  # the data's part of g, kept for an iteration in which no block is updated

    @staticmethod
    def start(data: ChannelData | None, scheme: Scheme, real: Any) -> "Channel":
        shape = wavelets.padded_shape(scheme.shape)
        dictionary = wavelets.dictionary(scheme.shape, real)
        image = aligned_zeros(shape, real)
        nothing = np.zeros(0, real)
        if data is None:
            empty = dict.fromkeys(("primal", "sparse", "fidelity", "multipliers", "weights", "pull"), nothing)
            return Channel(model=image, low_rank=image, **empty)
        coefficients = (wavelets.BASES, dictionary.size)
        points = points_image(data.points, scheme.shape, real)
        model = aligned_zeros(shape, real)
        model[: scheme.shape[0], : scheme.shape[1]] = points
        return Channel(
            model=model,
            primal=model,
            sparse=aligned_zeros(coefficients, real) if scheme.sparsity else nothing,
            low_rank=image,
            fidelity=residual_of(data.operator, data.values, points),
            multipliers=np.full(len(data.edges) - 1, float(np.median(data.metric))),
            weights=np.ones(coefficients, real) if scheme.sparsity == "single" else nothing,
            pull=nothing,
        )


@dataclass(frozen=True)
class Orders:
    """What the client tells a block for one iteration."""

    iteration: int
    first_channel: int
    bounds: Array  # (channel, block in time)
    limits: Array  # of each block's multiplier: (channel, block in time, least or most)
    thresholds: Array  # by channel, for single sparsity
    flux_costs: Array  # by channel
    measure: bool
    first_block: int = 0  # of those in time, for a shard


class Strip(NamedTuple):
    """What the priors need across channels, for a range of the flattened pixels and one of the flattened rows."""

    images: Array  # (channel, pixel): the nuclear norm's dual variable, or its projection
    rows: Array  # the squared norms of the rows of coefficients, or the factors that project them


@kernel
def _primal_step(primal: Array, pull: Array, cost: float, relaxation: float, model: Array, out: Array) -> None:
    """x = max(w - 2 g, 0) into `model`, and the relaxed w into `out`. g is `pull` plus the `cost` of flux."""
    shift = out.dtype.type(cost)
    relax = out.dtype.type(relaxation)
    zero = out.dtype.type(0)
    for k in range(len(out)):
        gradient = pull[k] + shift
        model[k] = max(primal[k] - gradient - gradient, zero)
        out[k] = primal[k] + relax * (model[k] + gradient - primal[k])


@kernel
def _relax(old: Array, projected: Array, term: Array, step: float, relaxation: float, out: Array) -> None:
    """The step of a dual variable: out = t + r (u + s K x - t)."""
    size = out.dtype.type(step)
    relax = out.dtype.type(relaxation)
    for k in range(len(out)):
        out[k] = old[k] + relax * (projected[k] + size * term[k] - old[k])


def _flat(array: Array) -> Array:
    """A view of real numbers, in one dimension."""
    return array.reshape(-1).view(array.real.dtype)


class DataStepper:
    """The steps of the data's dual variable, with their scratch. `number` is a channel's place in its orders."""

    def __init__(self, scheme: Scheme, real: Any, samples: int) -> None:
        self.scheme = scheme
        self.shape = wavelets.padded_shape(scheme.shape)
        self.pull = aligned_empty(self.shape, real)
        self.grids: dict[Any, Array] = {}
        self.projected, self._spare = np.empty((2, samples), np.result_type(real, 1j))
        self._inside = slice(scheme.shape[0]), slice(scheme.shape[1])

    def _updated(self, number: int, orders: Orders) -> Array:
        """Which blocks in time are drawn for this iteration. The draw does not depend on the chunks."""
        blocks = orders.bounds.shape[1]
        if self.scheme.probability == 1 or orders.measure:
            return np.ones(blocks, bool)
        rng = np.random.default_rng([self.scheme.seed, orders.iteration, orders.first_channel + number])
        return rng.random(orders.first_block + blocks)[orders.first_block :] < self.scheme.probability

    def _image(self, array: Array) -> Array:
        """Without the padding."""
        return array if self.shape == self.scheme.shape else np.ascontiguousarray(array[self._inside])

    def project(self, number: int, data: ChannelData, state: Channel, orders: Orders, work: Any) -> Channel:
        """Put the projection of the dual variable into `projected`, and its image into `pull`."""
        left = self.projected[: len(data.values)]
        weighted = self._spare[: len(data.values)]
        multipliers = state.multipliers.copy()
        bounds = orders.bounds[number]
        proximal.excess(state.fidelity, data.metric, data.edges, bounds, orders.limits[number], multipliers, left)
        state = replace(state, multipliers=multipliers)
        if state.pull.size:
            self.pull[:] = state.pull
            return state
        np.multiply(left, data.metric, out=weighted)
        self.pull.fill(0)
        image = self._image(self.pull)
        data.operator.adjoint(weighted, image, work)
        np.multiply(image, self.scheme.step, out=self.pull[self._inside])
        return replace(state, pull=self.pull.copy()) if self.scheme.probability < 1 else state

    def step(self, number: int, data: ChannelData, state: Channel, orders: Orders, work: Any) -> tuple[Channel, Array]:
        """Step the dual variable towards the model. Also returns each block's residual norm, where it is measured."""
        left = self.projected[: len(data.values)]
        residual = self._spare[: len(data.values)]
        updated = self._updated(number, orders)
        norms = np.zeros(len(updated))
        if not updated.any():
            return state, norms
        data.operator.forward(self._image(state.model), residual, work)
        residual -= data.values
        fidelity = np.empty_like(left)
        _relax(_flat(state.fidelity), _flat(left), _flat(residual), 1.0, self.scheme.relaxation, _flat(fidelity))
        for b, block in enumerate(map(slice, data.edges[:-1], data.edges[1:])):
            if not updated[b]:
                fidelity[block] = state.fidelity[block]
            elif orders.measure:
                norms[b] = np.linalg.norm(residual[block].astype(complex))
        return replace(state, fidelity=fidelity, pull=np.zeros(0, self.pull.dtype)), norms


class _Stepper:
    """The scratch of one task. Nothing else is allocated but the new state."""

    def __init__(self, scheme: Scheme, orders: Orders, real: Any, samples: int, allowed: Array | None) -> None:
        self.scheme = scheme
        self.orders = orders
        self.real = real
        self.allowed = allowed
        self.data = DataStepper(scheme, real, samples)
        self.pull = self.data.pull
        self.shape = self.data.shape
        self.dictionary = wavelets.dictionary(scheme.shape, real)
        self.work = wavelets.scratch_for(self.dictionary)
        self.scaled = aligned_empty(self.dictionary.size, real)
        bases = wavelets.BASES if scheme.sparsity else 0
        self.squares = aligned_zeros((bases, self.dictionary.size), real)
        self.factors = aligned_empty(self.squares.shape, real)

    def advance(
        self, number: int, data: ChannelData, state: Channel, mixed: Array, low_rank: Array
    ) -> tuple[Channel, Array]:
        """`mixed` is the nuclear norm's projection, and `low_rank` receives that dual. Also returns the residuals."""
        work = data.operator.workspace(self.data.grids)
        state = self.data.project(number, data, state, self.orders, work)
        return self.data.step(number, data, self.step_images(number, state, mixed, low_rank), self.orders, work)

    def step_images(self, number: int, state: Channel, mixed: Array, low_rank: Array) -> Channel:
        """The step of the model and of the priors' dual variables, once `pull` holds the data's part of g."""
        scheme = self.scheme
        factors = self.factors
        if scheme.sparsity == "single":
            threshold = self.orders.thresholds[number]
            np.square(state.sparse, out=self.squares)
            proximal.shrink_factors(_flat(self.squares), _flat(state.weights), threshold, _flat(factors))
        if scheme.sparsity:
            wavelets.synthesise(self.dictionary, state.sparse, factors, _flat(self.pull), self.scaled, self.work)
        if scheme.low_rank:
            self.pull += mixed.reshape(self.shape)
        model = aligned_empty(self.shape, self.real)
        primal = aligned_empty(self.shape, self.real)
        cost = self.orders.flux_costs[number]
        _primal_step(_flat(state.primal), _flat(self.pull), cost, scheme.relaxation, _flat(model), _flat(primal))
        if self.allowed is not None:  # the same step, with the model held at zero elsewhere
            primal -= scheme.relaxation * np.where(self.allowed, 0, model)
            model *= self.allowed
        state = replace(state, model=model, primal=primal)
        if scheme.low_rank:
            _relax(_flat(state.low_rank), mixed, _flat(model), scheme.step, scheme.relaxation, low_rank)
            state = replace(state, low_rank=low_rank.reshape(self.shape))
        if scheme.sparsity:
            sparse = aligned_empty(state.sparse.shape, self.real)
            relax = scheme.relaxation
            shares = relax * scheme.step, 1 - relax, relax
            wavelets.analyse(
                self.dictionary, _flat(model), state.sparse, factors, sparse, self.squares, shares, self.work
            )
            state = replace(state, sparse=sparse)
        return state


def by_strip(cube: Array, squares: Array, strips: int) -> dict[Any, Strip]:
    pairs = zip(np.array_split(cube, strips, axis=1), np.array_split(squares.reshape(-1), strips), strict=True)
    return {("strip", number): Strip(*pair) for number, pair in enumerate(pairs)}


def iterate(
    data: Sequence[ChannelData | None],
    block: Mapping[Any, Any],
    projections: Sequence[Mapping[Any, Strip]],
    allowed: Array | None,
    pull: Array | None = None,
    *,
    scheme: Scheme,
    orders: Orders,
    strips: int,
) -> dict[Any, Any]:
    """The new "channels"; what crosses channels, by strip; and on request the "figures".

    A block of one channel may be given the data's `pull`. Its shards then take the data's steps, from the "model".
    """
    old: list[Channel] = block["channels"]
    real = old[0].model.dtype
    samples = max((len(own.values) for own in data if own and pull is None), default=0)
    stepper = _Stepper(scheme, orders, real, samples, allowed)
    projected = [part[orders.first_channel] for part in projections]
    if scheme.sparsity == "joint":
        np.concatenate([strip.rows for strip in projected], out=stepper.factors.reshape(-1))
    new = list(old)
    pixels = old[0].model.size if scheme.low_rank else 0
    low_rank = aligned_empty((len(old), pixels), real)
    row = np.empty(pixels, real)
    figures = np.zeros((len(old), 1 + orders.bounds.shape[1]))
    for number, own in enumerate(data):
        if own is None:
            low_rank[number] = 0
            continue
        if scheme.low_rank:
            np.concatenate([strip.images[number] for strip in projected], out=row)
        if pull is None:
            new[number], figures[number, 1:] = stepper.advance(number, own, old[number], row, low_rank[number])
        else:
            stepper.pull[:] = pull
            new[number] = stepper.step_images(number, old[number], row, low_rank[number])
        if orders.measure:
            figures[number, 0] = np.sum((new[number].model.astype(float) - old[number].model) ** 2)
    squares = stepper.squares if scheme.sparsity == "joint" else stepper.squares[:0]
    return {"channels": new, "model": new[0].model, "figures": figures, **by_strip(low_rank, squares, strips)}


def crossing(images: Sequence[Array], coefficients: Iterable[Array], strips: int) -> dict[Any, Strip]:
    """What `iterate` gives for the steps across channels, for any images and their coefficients."""
    squares = sum((values * values for values in coefficients if values.size), np.zeros((), images[0].dtype))
    cube = np.array([image.ravel() for image in images])
    return by_strip(cube, squares if squares.ndim else cube[:0], strips)


def block_of(channels: list[Channel], strips: int) -> dict[Any, Any]:
    low_rank = [channel.low_rank for channel in channels]
    sparse = [channel.sparse for channel in channels]
    return {"channels": channels, **crossing(low_rank, sparse, strips)}
