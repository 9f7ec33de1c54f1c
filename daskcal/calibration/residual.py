"""Subtracting the corrupted model: R_pq = D_pq - sum_d G_p^d M_pq^d (G_q^d)^H."""

import numpy as np

from daskcal.calibration.block import Block
from daskcal.runtime.compiled import kernel, plain
from daskcal.runtime.types import Array
from daskcal.sky.coherency import BASES

# What is summed over the usable samples of an interval. The powers are unweighted, and of the parallel hands.
FIT_SUMS = ("weighted_residual", "samples", "residual_power", "data_power")


@kernel
def _coefficients(gains: Array, flags: Array, n: int, p: int, q: int, slots: Array, basis: Array, out: Array) -> bool:
    """What multiplies each feature in each correlation, with NaN for a flagged gain. True if there is any."""
    terms, any_flagged = len(basis), False
    for c, slot in enumerate(slots):
        i, j = slot // 2, slot % 2
        for d in range(gains.shape[2]):
            flagged = n < 0 or p < 0 or q < 0 or flags[n, p, d, i] or flags[n, q, d, j]
            any_flagged |= flagged
            for k in range(terms):
                value = complex(np.nan, np.nan) if flagged else 0j
                for element in range(0 if flagged else 4):
                    if basis[k, element]:
                        value += gains[n, p, d, i, element // 2] * gains[n, q, d, j, element % 2].conjugate()
                out[d * terms + k, c] = value
    return any_flagged


@kernel
def _subtract(
    data: Array,
    weight: Array,
    model: Array,
    slots: Array,
    first: Array,
    second: Array,
    cells: Array,
    gains: Array,
    flags: Array,
    basis: Array,
    out: Array,
    sums: Array,
) -> None:
    directions, terms, correlations = model.shape[0], model.shape[4], len(slots)
    factors = np.empty((directions * terms, correlations), np.complex64)
    for b in range(len(first)):
        for cell in range(len(cells)):
            n = cells[cell, 0]
            careful = _coefficients(gains, flags, n, first[b], second[b], slots, basis, factors)
            f0, f1 = np.uint64(cells[cell, 3]), np.uint64(cells[cell, 4])
            for c in range(correlations):
                chi_squared = count = left = power = 0.0
                unsolved = careful and np.isnan(factors[:, c]).all()
                for t in range(np.uint64(cells[cell, 1]), np.uint64(cells[cell, 2])):
                    for f in range(f0, f1):
                        value = observed = data[t, b, f, c]
                        for d in range(directions):
                            for k in range(terms):
                                term = model[d, t, b, f, k]
                                # A direction without a model has no gain, and needs none.
                                if not careful or unsolved or term != 0:
                                    value -= factors[np.uint64(d * terms + k), c] * term
                        out[t, b, f, c] = value
                        size = np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
                        if weight[t, b, f, c] > 0 and size < np.inf:
                            chi_squared += weight[t, b, f, c] * size
                            count += 1
                            left += size
                            power += np.float64(observed.real) ** 2 + np.float64(observed.imag) ** 2
                if count:
                    parallel = slots[c] % 3 == 0
                    sums[n, 0] += chi_squared
                    sums[n, 1] += count
                    sums[n, 2] += left * parallel
                    sums[n, 3] += power * parallel


def subtract(block: Block, gains: Array, flags: Array) -> tuple[Array, Array]:
    """The residual, which is NaN where a gain is flagged, and the FIT_SUMS of each interval."""
    out, sums = np.empty_like(block.data), np.zeros((len(gains), len(FIT_SUMS)))
    arrays = block.data, block.weight, block.model, block.slots, block.antenna1, block.antenna2, block.cells
    _subtract(*arrays, plain(gains, np.complex128), plain(flags), BASES[block.model.shape[-1]], out, sums)
    return out, sums
