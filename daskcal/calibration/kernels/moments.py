"""The sums over a solution interval from which the normal equations follow, whatever the gains.

With m the terms of every direction's model at one sample, and w and D its weight and data in correlation ij,

    gram[ij] = sum w conj(m) m^T,    cross[ij] = sum w conj(m) D,    power[ij] = sum w |D|^2.

Every baseline is held in both orientations, with the second antenna as the last axis and real and imaginary parts
apart. An antenna's equations are then dot products along contiguous rows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskcal.calibration.kernels.block import Block
from daskcal.rime.coherency import widening
from daskcal.runtime import quads
from daskcal.runtime.compiled import helper, kernel, plain
from daskcal.runtime.memory.sizes import Sized
from daskcal.runtime.types import Array
from daskcal.runtime.vectors import aligned_empty

# Samples gathered at a time: the rows stay in the first-level cache.
_GATHER = 256


@dataclass(frozen=True)
class Moments(Sized):
    """The sums of some intervals. They add over pieces of the data."""

    gram: Array  # (interval, antenna, weight set, feature, feature, 2, antenna); a feature is a direction's term
    cross: Array  # (interval, antenna, 4, feature, 2, antenna)
    power: Array  # (interval, antenna, 4, antenna)
    count: Array  # usable samples, shaped as power
    terms: int

    @staticmethod
    def zeros(
        intervals: int,
        antennas: int,
        directions: int,
        terms: int,
        weight_sets: int,
        allocate: Callable[..., Array] = np.zeros,
    ) -> "Moments":
        """`allocate` makes the two arrays that grow with the directions."""
        lead = (intervals, antennas)
        features = directions * terms
        return Moments(
            allocate((*lead, weight_sets, features, features, 2, antennas), float),
            allocate((*lead, 4, features, 2, antennas), float),
            np.zeros((*lead, 4, antennas)),
            np.zeros((*lead, 4, antennas)),
            terms,
        )

    @staticmethod
    def bytes_per_interval(antennas: int, features: int, weight_sets: int) -> int:
        return 16 * antennas**2 * (weight_sets * features**2 + 4 * features + 4)

    @property
    def directions(self) -> int:
        return int(self.cross.shape[3]) // self.terms

    @property
    def weight_sets(self) -> int:
        return int(self.gram.shape[2])

    def model_sums(self) -> Array:
        """Each direction's own block of `gram` on the parallel hands: (interval, antenna, direction, term, term)."""
        by_antenna = self.gram[:, :, ::3] @ np.ones(self.gram.shape[-1])
        sums = by_antenna.mean(axis=2) @ [1, 1j]
        return np.einsum("ipdadb->ipdab", sums.reshape(*sums.shape[:2], *(self.directions, self.terms) * 2))

    def baseline_model_power(self, slot: int, term: int) -> Array:
        """sum w |m|^2 of one term, on one correlation's weights: (interval, direction, antenna, antenna)."""
        own = self.gram[:, :, slot % self.weight_sets, term :: self.terms, term :: self.terms, 0]
        return np.einsum("ipddq->idpq", own)

    def with_data_times(self, factors: Array) -> "Moments":
        """As if the data of each interval had been multiplied by its factor."""
        cross = self.cross * factors.reshape(-1, 1, 1, 1, 1, 1)
        return Moments(self.gram, cross, self.power * factors.reshape(-1, 1, 1, 1) ** 2, self.count, self.terms)

    def select(self, intervals: Any) -> "Moments":
        return Moments(
            self.gram[intervals], self.cross[intervals], self.power[intervals], self.count[intervals], self.terms
        )

    def widened(self, terms: int) -> "Moments":
        """As if the model had been given with this many terms."""
        if terms == self.terms:
            return self
        spread = np.kron(np.eye(self.directions), widening(self.terms, terms))
        gram = np.einsum("ipwabrq,ac,bd->ipwcdrq", self.gram, spread, spread, optimize=True)
        cross = np.einsum("ipwarq,ac->ipwcrq", self.cross, spread, optimize=True)
        return Moments(plain(gram), plain(cross), self.power, self.count, terms)

    def __add__(self, other: "Moments") -> "Moments":
        a, b = (moments.widened(max(self.terms, other.terms)) for moments in (self, other))
        return Moments(a.gram + b.gram, a.cross + b.cross, a.power + b.power, a.count + b.count, a.terms)


@helper
def _add_products(model: Array, data: Array, weight: Array, size: int, slots: Array, sums: tuple[Array, ...]) -> None:
    """Add the first `size` gathered samples to one baseline's sums."""
    gram, cross, power, count = sums
    for c in range(len(slots)):
        slot = slots[c]
        energy = used = 0.0
        for s in range(size):
            energy += weight[c, s] * (data[c, 0, s] ** 2 + data[c, 1, s] ** 2)
            used += weight[c, s] > 0
        power[slot] += energy
        count[slot] += used
        for a in range(len(model)):
            re = im = 0.0
            for s in range(size):
                re += weight[c, s] * (model[a, 0, s] * data[c, 0, s] + model[a, 1, s] * data[c, 1, s])
                im += weight[c, s] * (model[a, 0, s] * data[c, 1, s] - model[a, 1, s] * data[c, 0, s])
            cross[slot, a] += complex(re, im)
            if c >= len(gram):  # this correlation shares the first one's weights
                continue
            for b in range(a + 1):
                re = im = 0.0
                for s in range(size):
                    re += weight[c, s] * (model[a, 0, s] * model[b, 0, s] + model[a, 1, s] * model[b, 1, s])
                    im += weight[c, s] * (model[a, 0, s] * model[b, 1, s] - model[a, 1, s] * model[b, 0, s])
                gram[slot % len(gram), a, b] += complex(re, im)


@helper
def transposed(index: int, terms: int) -> int:
    """Where a feature or a correlation goes when its 2 x 2 matrix is transposed."""
    if terms == 4 and index % 4 == 1:
        return index + 1
    if terms == 4 and index % 4 == 2:
        return index - 1
    return index


@helper
def _scatter(sums: tuple[Array, ...], i: int, p: int, q: int, terms: int, out: tuple[Array, ...]) -> None:
    """Move one baseline's sums to (p, q), and those of its Hermitian transpose to (q, p)."""
    gram, cross, power, count = sums
    all_gram, all_cross, all_power, all_count = out
    for slot in range(4):
        mirror = transposed(slot, 4)
        all_power[i, p, slot, q] += power[slot]
        all_power[i, q, mirror, p] += power[slot]
        all_count[i, p, slot, q] += count[slot]
        all_count[i, q, mirror, p] += count[slot]
        power[slot] = count[slot] = 0.0
        for a in range(cross.shape[1]):
            mirror_a = transposed(a, terms)
            value = cross[slot, a]
            cross[slot, a] = 0
            all_cross[i, p, slot, a, 0, q] += value.real
            all_cross[i, p, slot, a, 1, q] += value.imag
            all_cross[i, q, mirror, mirror_a, 0, p] += value.real
            all_cross[i, q, mirror, mirror_a, 1, p] -= value.imag
            if slot >= len(gram):
                continue
            for b in range(cross.shape[1]):
                mirror_b = transposed(b, terms)
                value = gram[slot, a, b] if b <= a else gram[slot, b, a].conjugate()
                all_gram[i, p, slot, a, b, 0, q] += value.real
                all_gram[i, p, slot, a, b, 1, q] += value.imag
                all_gram[i, q, mirror, mirror_a, mirror_b, 0, p] += value.real
                all_gram[i, q, mirror, mirror_a, mirror_b, 1, p] -= value.imag
    for slot in range(len(gram)):
        for a in range(cross.shape[1]):
            for b in range(a + 1):
                gram[slot, a, b] = 0


@kernel
def _accumulate(
    data: Array,
    weight: Array,
    model: Array,
    slots: Array,
    first: Array,
    second: Array,
    cells: Array,
    rows: tuple[Array, ...],
    sums: tuple[Array, ...],
    out: tuple[Array, ...],
) -> None:
    """Add one block to the moments, a baseline and a cell at a time.

    Samples are first gathered into `rows` of real and of imaginary parts, along which the `sums` vectorise.
    """
    directions = model.shape[0]
    terms = model.shape[4]
    correlations = len(slots)
    model_rows, data_rows, weight_rows = rows
    for b in range(len(first)):
        if first[b] == second[b]:
            continue
        for cell in range(len(cells)):
            size = 0
            for t in range(np.uint64(cells[cell, 1]), np.uint64(cells[cell, 2])):
                for f in range(np.uint64(cells[cell, 3]), np.uint64(cells[cell, 4])):
                    s = np.uint64(size)
                    usable = False
                    for c in range(4):  # a fixed count lets the loop unroll
                        if c < correlations:
                            w = weight[t, b, f, c]
                            value = data[t, b, f, c] if w > 0 else np.complex64(0)
                            weight_rows[c, s] = w
                            data_rows[c, 0, s] = value.real
                            data_rows[c, 1, s] = value.imag
                            usable |= w > 0
                    for d in range(directions):
                        for k in range(4):
                            if k < terms:
                                value = model[d, t, b, f, k]
                                row = np.uint64(d * terms + k)
                                model_rows[row, 0, s] = value.real
                                model_rows[row, 1, s] = value.imag
                    size += usable  # an unusable sample is overwritten by the next
                    if size == _GATHER:
                        _add_products(model_rows, data_rows, weight_rows, size, slots, sums)
                        size = 0
            _add_products(model_rows, data_rows, weight_rows, size, slots, sums)
            _scatter(sums, cells[cell, 0], first[b], second[b], terms, out)


@kernel
def _accumulate_one_feature(
    data: Array,
    weight: Array,
    model: Array,
    slots: Array,
    first: Array,
    second: Array,
    cells: Array,
    sums: Array,
    out: tuple[Array, ...],
) -> None:
    """As `_accumulate`, for one unpolarised direction. Its sums fit in registers, so nothing is gathered.

    `model` is flat, and `sums` is complex scratch of shape (4, 4).
    """
    all_gram, all_cross, all_power, all_count = out
    _, baselines, channels, correlations = data.shape
    zero = quads.filled(0.0)
    for b in range(baselines):
        p = first[b]
        q = second[b]
        if p == q:
            continue
        for cell in range(cells.shape[0]):
            gram = by_real = by_imaginary = power = count = zero
            for t in range(cells[cell, 1], cells[cell, 2]):
                row = (t * baselines + b) * channels
                for sample in range(row + cells[cell, 3], row + cells[cell, 4]):
                    at = sample * correlations
                    quads.prefetch(data, at + channels * correlations)
                    quads.prefetch(weight, at + channels * correlations)
                    quads.prefetch(model, sample + channels)
                    w = quads.load(weight, at, correlations)
                    seen = quads.if_positive(w, quads.load(data, at, correlations), zero)
                    value = model[np.uint64(sample)]
                    real = quads.if_positive(w, value.real, zero)
                    imaginary = quads.if_positive(w, value.imag, zero)
                    weighted = w * seen
                    gram += w * (real * real + imaginary * imaginary)
                    by_real += weighted * real
                    by_imaginary += weighted * imaginary
                    power += weighted * seen
                    count += quads.if_positive(w, 1.0, zero)
            quads.store(sums, 0, 4, gram)
            quads.store(sums, 4, 4, by_real - quads.times_i(by_imaginary))
            quads.store(sums, 8, 4, power + quads.swapped(power))
            quads.store(sums, 12, 4, count)
            n = cells[cell, 0]
            for c in range(correlations):
                slot = slots[c]
                mirror = slot % 2 * 2 + slot // 2
                if c < all_gram.shape[2]:  # else it shares the first correlation's weights
                    all_gram[n, p, slot % all_gram.shape[2], 0, 0, 0, q] += sums[0, c].real
                    all_gram[n, q, mirror % all_gram.shape[2], 0, 0, 0, p] += sums[0, c].real
                all_cross[n, p, slot, 0, 0, q] += sums[1, c].real
                all_cross[n, p, slot, 0, 1, q] += sums[1, c].imag
                all_cross[n, q, mirror, 0, 0, p] += sums[1, c].real
                all_cross[n, q, mirror, 0, 1, p] -= sums[1, c].imag
                all_power[n, p, slot, q] += sums[2, c].real
                all_power[n, q, mirror, p] += sums[2, c].real
                all_count[n, p, slot, q] += sums[3, c].real
                all_count[n, q, mirror, p] += sums[3, c].real


def add_to_moments(moments: Moments, block: Block) -> None:
    out = (moments.gram, moments.cross, moments.power, moments.count)
    layout = (block.slots, block.antenna1, block.antenna2, block.cells)
    features = block.model.shape[0] * block.model.shape[-1]
    if features == 1:
        _accumulate_one_feature(block.data, block.weight, block.model.ravel(), *layout, np.empty((4, 4), complex), out)
        return
    rows = tuple(aligned_empty((*shape, _GATHER), float) for shape in ((features, 2), (4, 2), (4,)))
    gram = np.zeros((moments.weight_sets, features, features), complex)
    sums = (gram, np.zeros((4, features), complex), np.zeros(4), np.zeros(4))
    _accumulate(block.data, block.weight, block.model, *layout, rows, sums, out)


def moments_of(blocks: Sequence[Block], intervals: int, antennas: int, weight_sets: int) -> Moments:
    """The moments of blocks that have the same directions and terms."""
    directions = blocks[0].model.shape[0]
    terms = blocks[0].model.shape[-1]
    moments = Moments.zeros(intervals, antennas, directions, terms, weight_sets)
    for block in blocks:
        add_to_moments(moments, block)
    return moments
