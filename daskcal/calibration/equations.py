"""The normal equations of one antenna, which every solver shares (Smirnov and Tasse 2015, Eq. 64 and 65).

With the other antennas fixed, V_pq = sum_d G_p^d Y_pq^d with Y = M G_q^H is linear in row i of G_p. Over the
unknowns x[i, 2 d + a] = G_p^d[i, a], the kernels here give

    hessian[i] = sum_q,j w_ij conj(Y[:, j]) Y[:, j]^T,    gradient[i] = sum_q,j w_ij conj(Y[:, j]) R_ij,

where R = D - V. They are the antenna's diagonal block of J^H W J and its part of J^H W r.

Inside the kernels gains are "split": g[4 d + 2 i + a, real or imaginary, antenna].
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from daskcal.calibration.moments import Moments
from daskcal.runtime.compiled import kernel, plain
from daskcal.runtime.types import Array
from daskcal.sky.coherency import BASES


class Equations(NamedTuple):
    """The moments of a batch of intervals as flat rows, and tables that say which rows meet which gains."""

    gram: Array  # (interval, antenna, row, 2, antenna)
    cross: Array
    products: Array  # (direction, entry, 6): i, row and column of the Hessian, row of gram, two rows of gains
    projections: Array  # (direction, entry, 4): i, unknown, row of cross, row of gains
    shared: bool  # both rows of a gain have the same Hessian


def split(gains: Array) -> Array:
    """(..., antenna, direction, 2, 2) complex to (..., 4 direction, 2, antenna) real."""
    rows = np.moveaxis(gains.reshape(*gains.shape[:-3], -1), -2, -1)
    return plain(np.stack([rows.real, rows.imag], axis=-2), np.float64)


def joined(rows: Array) -> Array:
    """The inverse of `split`."""
    gains = np.moveaxis(rows[..., 0, :] + 1j * rows[..., 1, :], -1, -2)
    return plain(gains.reshape(*gains.shape[:-1], -1, 2, 2))


def model_entries(terms: int, diagonal: bool, i: int, j: int) -> list[tuple[int, int, int]]:
    """The (a, b, term) for which M[a, b] is that term and reaches V[i, j] = sum G_p[i, a] M[a, b] conj(G_q[j, b])."""
    entries = [(*divmod(int(slot), 2), int(term)) for term, slot in zip(*np.nonzero(BASES[terms]), strict=True)]
    return [(a, b, term) for a, b, term in entries if not diagonal or (a, b) == (i, j)]


@cache
def _tables(directions: int, terms: int, weight_sets: int, diagonal: bool) -> tuple[Array, Array, bool]:
    shared, features = weight_sets == 1 and not diagonal, directions * terms
    products: list[list[tuple[int, ...]]] = [[] for _ in range(directions)]
    projections: list[list[tuple[int, ...]]] = [[] for _ in range(directions)]
    for c, i, j in itertools.product(range(directions), range(2), range(2)):
        entries, slot = model_entries(terms, diagonal, i, j), 2 * i + j
        for a, b, term in entries:
            unknown, feature, gain = 2 * c + a, c * terms + term, 4 * c + 2 * j + b
            projections[c].append((i, unknown, slot * features + feature, gain))
            row = (slot % weight_sets * features + feature) * features
            products[c] += [
                (i, unknown, 2 * d + a2, row + d * terms + term2, gain, 4 * d + 2 * j + b2)
                for d, (a2, b2, term2) in itertools.product(range(directions), entries)
                if not (shared and i)
            ]
    return np.array(products, np.uint32), np.array(projections, np.uint32), shared


def equations_of(moments: Moments, diagonal: bool) -> Equations:
    """`diagonal` leaves out all that off-diagonal gains would add."""
    lead, tail = moments.gram.shape[:2], moments.gram.shape[-2:]
    gram, cross = (plain(array).reshape(*lead, -1, *tail) for array in (moments.gram, moments.cross))
    return Equations(gram, cross, *_tables(moments.directions, moments.terms, moments.gram.shape[2], diagonal))


@kernel
def unknown_of(g: Array, p: int, i: int, unknown: int) -> complex:
    row = 4 * (unknown // 2) + 2 * i + unknown % 2
    return complex(g[row, 0, p], g[row, 1, p])


@kernel
def antenna_equations(
    equations: Equations, interval: int, g: Array, p: int, first: int, last: int, hessian: Array, gradient: Array
) -> float:
    """Fill the rows of `hessian[2, 2K, 2K]` and `gradient[2, 2K]` that belong to directions first:last.

    Returns the cost on the antenna's baselines, less a part that the gains of these directions cannot change.
    """
    gram, cross, products, projections = equations.gram, equations.cross, equations.products, equations.projections
    low, high, unknowns, antennas = 2 * first, 2 * last, gradient.shape[1], g.shape[2]
    n, at = np.uint64(interval), np.uint64(p)
    for i in range(2):
        for row in range(low, high):
            gradient[i, row] = 0
            for column in range(unknowns):
                hessian[i, row, column] = 0
    for c in range(first, last):
        for k in range(products.shape[1]):
            row, column, s = products[c, k, 1], products[c, k, 2], products[c, k, 3]
            if low <= column < row:  # Hermitian: copied below
                continue
            u, v, re, im = products[c, k, 4], products[c, k, 5], 0.0, 0.0
            for q in range(antennas):
                pair_re = g[u, 0, q] * g[v, 0, q] + g[u, 1, q] * g[v, 1, q]
                pair_im = g[u, 1, q] * g[v, 0, q] - g[u, 0, q] * g[v, 1, q]
                re += gram[n, at, s, 0, q] * pair_re - gram[n, at, s, 1, q] * pair_im
                im += gram[n, at, s, 0, q] * pair_im + gram[n, at, s, 1, q] * pair_re
            hessian[products[c, k, 0], row, column] += complex(re, im)
        for k in range(projections.shape[1]):
            s, u, re, im = projections[c, k, 2], projections[c, k, 3], 0.0, 0.0
            for q in range(antennas):
                re += cross[n, at, s, 0, q] * g[u, 0, q] - cross[n, at, s, 1, q] * g[u, 1, q]
                im += cross[n, at, s, 0, q] * g[u, 1, q] + cross[n, at, s, 1, q] * g[u, 0, q]
            gradient[projections[c, k, 0], projections[c, k, 1]] += complex(re, im)

    cost = 0.0
    for i in range(2):
        for row in range(low, high):
            own = other = 0j
            for column in range(unknowns):
                if i == 1 and equations.shared:
                    hessian[1, row, column] = hessian[0, row, column]
                elif low <= column < row:
                    hessian[i, row, column] = hessian[i, column, row].conjugate()
                term = hessian[i, row, column] * unknown_of(g, p, i, column)
                if low <= column < high:
                    own += term
                else:
                    other += term
            gradient[i, row] -= own + other
            cost -= (unknown_of(g, p, i, row).conjugate() * (2 * gradient[i, row] + own)).real
    return cost
