"""Subtracting the corrupted model: R_pq = D_pq - sum_d G_p^d M_pq^d (G_q^d)^H."""

from typing import Any

import numpy as np

from daskcal.rime.coherency import BASES
from daskcal.runtime import quads
from daskcal.runtime.compiled import helper, kernel, plain
from daskcal.runtime.types import Array

# What is summed over the usable samples of an interval. The powers are unweighted, and of the parallel hands.
FIT_SUMS = ("weighted_residual", "samples", "residual_power", "data_power")

# The square of the largest number in single precision.
_MOST_POWER = float(np.finfo(np.float32).max) ** 2


@helper
def _predict_with_gaps(model: Array, offsets: Array, start: int, factors: Array) -> Any:
    """Where some factors are NaN. A direction without a model needs no gain, but some direction must have one."""
    predicted = quads.filled(0.0)
    unsolved = quads.filled(np.nan)
    for feature in range(offsets.size):
        factor = quads.load(factors, 4 * feature, 4)
        unsolved = quads.if_positive(factor * factor + 1.0, 0.0, unsolved)
        value = model[start + offsets[feature]]
        if (value.real != 0) | (value.imag != 0):
            predicted += factor * value.real + quads.times_i(factor) * value.imag
    return predicted + unsolved


@kernel
def _subtract(
    data: Array,
    weight: Array,
    model: Array,
    offsets: Array,
    first: Array,
    second: Array,
    cells: Array,
    gains: Array,
    rows: tuple[tuple[int, ...], ...],
    elements: Array,
    factors: Array,
    out: Array,
    sums: Array,
) -> None:
    """`model` is flat, and `offsets` says where it holds each feature, a term of a direction, of the first sample.

    `gains` are NaN where flagged, and `rows` says where each correlation's row starts in G_p and in G_q.
    `elements[term]` are those of M that a term fills. `factors[direction, term, 4]` is scratch for what multiplies each
    term in each correlation. `sums[interval, FIT_SUMS, 4]` gets the sums by correlation, in real and imaginary parts.
    """
    _, baselines, channels, correlations = data.shape
    directions, terms, _ = factors.shape
    antennas = gains.shape[1]
    zero = quads.filled(0.0)
    for b in range(baselines):
        p = first[b]
        q = second[b]
        for cell in range(cells.shape[0]):
            n = cells[cell, 0]
            has_gains = (n >= 0) & (p >= 0) & (q >= 0)
            for d in range(directions):
                for k in range(terms):
                    factor = zero if has_gains else quads.filled(np.nan)
                    for e in range(elements.shape[1] * has_gains):
                        element = elements[k, e]
                        left = quads.gather(gains, 4 * ((n * antennas + p) * directions + d) + (element >> 1), rows[0])
                        right = quads.gather(gains, 4 * ((n * antennas + q) * directions + d) + (element & 1), rows[1])
                        factor += left * quads.real_parts(right) - quads.times_i(left) * quads.imaginary_parts(right)
                    quads.store(factors, 4 * (d * terms + k), 4, factor)
            leading = quads.load(factors, 0, 4)
            chi_squared = count = residual_power = data_power = zero
            for t in range(cells[cell, 1], cells[cell, 2]):
                row = (t * baselines + b) * channels
                for sample in range(row + cells[cell, 3], row + cells[cell, 4]):
                    at = sample * correlations
                    quads.prefetch(data, at + channels * correlations)
                    quads.prefetch(weight, at + channels * correlations)
                    quads.prefetch(model, (sample + channels) * terms)
                    quads.prefetch(out, at + channels * correlations)
                    value = model[np.uint64(sample * terms)]
                    by_real = leading * value.real
                    by_imaginary = leading * value.imag
                    for feature in range(1, offsets.size):
                        place = sample * terms + offsets[np.uint64(feature)]
                        quads.prefetch(model, place + channels * terms)
                        value = model[np.uint64(place)]
                        factor = quads.load(factors, 4 * feature, 4)
                        by_real += factor * value.real
                        by_imaginary += factor * value.imag
                    predicted = by_real + quads.times_i(by_imaginary)
                    if quads.has_nan(predicted):
                        predicted = _predict_with_gaps(model, offsets, sample * terms, factors)
                    seen = quads.load(data, at, correlations)
                    residual = seen - predicted
                    quads.store(out, at, correlations, residual)
                    squares = residual * residual
                    margin = quads.filled(_MOST_POWER) - (squares + quads.swapped(squares))
                    w = quads.if_positive(margin, quads.load(weight, at, correlations), zero)
                    squares = quads.if_positive(w, squares, zero)
                    chi_squared += w * squares
                    count += quads.if_positive(w, 0.5, zero)
                    residual_power += squares
                    data_power += quads.if_positive(w, seen * seen, zero)
            if n >= 0:
                quads.store(sums, 16 * n, 4, quads.load(sums, 16 * n, 4) + chi_squared)
                quads.store(sums, 16 * n + 4, 4, quads.load(sums, 16 * n + 4, 4) + count)
                quads.store(sums, 16 * n + 8, 4, quads.load(sums, 16 * n + 8, 4) + residual_power)
                quads.store(sums, 16 * n + 12, 4, quads.load(sums, 16 * n + 12, 4) + data_power)


def subtract(
    data: Array,
    weight: Array,
    model: Array,
    slots: Array,
    first: Array,
    second: Array,
    cells: Array,
    gains: Array,
    flags: Array,
) -> tuple[Array, Array]:
    """The residual, which is NaN where a gain is flagged, and the FIT_SUMS of each interval.

    `model` is compact, with directions first. `gains` are over (interval, antenna, direction, 2, 2), and those of a
    single direction serve all.
    """
    gains = plain(np.where(flags[..., None], np.nan, gains), np.complex128)
    if gains.shape[2] == 1 and len(model) > 1:
        gains = np.repeat(gains, len(model), axis=2)
    terms = model.shape[-1]
    offsets = np.add.outer(np.arange(len(model)) * model[0].size, np.arange(terms)).ravel()
    four = np.resize(slots, 4).tolist()
    rows = tuple(slot // 2 * 2 for slot in four), tuple(slot % 2 * 2 for slot in four)
    elements = plain(np.nonzero(BASES[terms])[1].reshape(terms, -1))
    factors = np.empty((len(model), terms, 4), complex)
    out = np.empty(data.shape, data.dtype)
    parts = np.zeros((len(gains), len(FIT_SUMS), 4), complex)
    flat = plain(model).ravel()
    _subtract(data, weight, flat, offsets, first, second, cells, gains, rows, elements, factors, out, parts)
    parts[:, 2:, np.flatnonzero(slots % 3)] = 0
    sums = parts.sum(axis=-1)
    return out, sums.real + sums.imag
