"""The normal equations of one antenna, which every solver shares (Smirnov and Tasse 2015, Eq. 64 and 65).

With the other antennas fixed, V_pq = sum_d G_p^d Y_pq^d with Y = M G_q^H is linear in row i of G_p. Over the
unknowns x[i, 2 d + a] = G_p^d[i, a], the kernels here give

    hessian[i] = sum_q,j w_ij conj(Y[:, j]) Y[:, j]^T,    gradient[i] = sum_q,j w_ij conj(Y[:, j]) R_ij,

where R = D - V. They are the antenna's diagonal block of J^H W J and its part of J^H W r.

Inside the kernels gains are "split": g[4 d + 2 i + a, real or imaginary, antenna].
"""

import itertools
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np

from daskcal.calibration.kernels.moments import Moments
from daskcal.calibration.kernels.stack import Stack
from daskcal.rime.coherency import BASES
from daskcal.runtime.compiled import by_first_argument, helper, kernel, plain
from daskcal.runtime.types import Array


class Tables(NamedTuple):
    """Which rows of the sums meet which rows of the gains."""

    products: Array  # (direction, entry, 6): i, row and column of the Hessian, row of gram, two rows of gains
    projections: Array  # (direction, entry, 4): i, unknown, row of cross, row of gains
    shared: bool  # both rows of a gain have the same Hessian
    diagonal: bool


class MomentEquations(NamedTuple):
    """Moments, in the form that kernels take."""

    gram: Array  # (interval, antenna, row, 2, antenna)
    cross: Array
    power: Array  # each interval's cost at zero gains
    tables: Tables


class DirectEquations(NamedTuple):
    """A stack of samples, in the form that kernels take."""

    model: Array  # as in Stack
    data: Array
    weight: Array
    power: Array
    tables: Tables


Equations: TypeAlias = MomentEquations | DirectEquations


class Workspace(NamedTuple):
    """One antenna's equations, and room to make and solve them."""

    hessian: Array  # (2, 2K, 2K)
    gradient: Array  # (2, 2K)
    step: Array
    factor: Array
    paths: Array  # the direct path's Y: (j, unknown, 2, sample x antenna)
    residual: Array  # and its W R: (2, sample x antenna)

    @staticmethod
    def of(equations: Equations) -> "Workspace":
        unknowns = 2 * len(equations.tables.projections)
        samples = equations.weight.shape[-1] if isinstance(equations, DirectEquations) else 0
        return Workspace(
            hessian=np.zeros((2, unknowns, unknowns), complex),
            gradient=np.zeros((2, unknowns), complex),
            step=np.zeros((2, unknowns), complex),
            factor=np.zeros((unknowns + 1, unknowns), complex),
            paths=np.zeros((2, unknowns, 2, samples)),
            residual=np.zeros((2, samples)),
        )


def split(gains: Array) -> Array:
    """(..., antenna, direction, 2, 2) complex to (..., 4 direction, 2, antenna) real."""
    rows = np.moveaxis(gains.reshape(*gains.shape[:-3], -1), -2, -1)
    parts = np.empty((*rows.shape[:-1], 2, rows.shape[-1]))
    parts[..., 0, :] = rows.real
    parts[..., 1, :] = rows.imag
    return parts


def joined(rows: Array) -> Array:
    """The inverse of `split`."""
    gains = np.moveaxis(rows[..., 0, :] + 1j * rows[..., 1, :], -1, -2)
    return plain(gains.reshape(*gains.shape[:-1], -1, 2, 2))


def model_entries(terms: int, diagonal: bool, i: int, j: int) -> list[tuple[int, int, int]]:
    """The (a, b, term) for which M[a, b] is that term and reaches V[i, j] = sum G_p[i, a] M[a, b] conj(G_q[j, b])."""
    entries = [(*divmod(int(slot), 2), int(term)) for term, slot in zip(*np.nonzero(BASES[terms]), strict=True)]
    return [(a, b, term) for a, b, term in entries if not diagonal or (a, b) == (i, j)]


@cache
def _tables(directions: int, terms: int, weight_sets: int, diagonal: bool) -> Tables:
    shared = weight_sets == 1 and not diagonal
    features = directions * terms
    products: list[list[tuple[int, ...]]] = [[] for _ in range(directions)]
    projections: list[list[tuple[int, ...]]] = [[] for _ in range(directions)]
    for c, i, j in itertools.product(range(directions), range(2), range(2)):
        entries = model_entries(terms, diagonal, i, j)
        slot = 2 * i + j
        for a, b, term in entries:
            unknown = 2 * c + a
            feature = c * terms + term
            gain = 4 * c + 2 * j + b
            projections[c].append((i, unknown, slot * features + feature, gain))
            row = (slot % weight_sets * features + feature) * features
            products[c] += [
                (i, unknown, 2 * d + a2, row + d * terms + term2, gain, 4 * d + 2 * j + b2)
                for d, (a2, b2, term2) in itertools.product(range(directions), entries)
                if not (shared and i)
            ]
    return Tables(np.array(products, np.uint32), np.array(projections, np.uint32), shared, diagonal)


def equations_of(sums: Moments | Stack, diagonal: bool, power: Array | None = None) -> Equations:
    """`diagonal` leaves out all that off-diagonal gains would add. `power` is that of the sums, if it is at hand."""
    power = (sums.power if power is None else power).sum(axis=(1, 2, 3)) / 2
    tables = _tables(sums.directions, sums.terms, sums.weight_sets, diagonal)
    if isinstance(sums, Stack):
        return DirectEquations(plain(sums.model), plain(sums.data), plain(sums.weight), power, tables)
    gram, cross = (plain(array).reshape(*array.shape[:2], -1, *array.shape[-2:]) for array in (sums.gram, sums.cross))
    return MomentEquations(gram, cross, power, tables)


@helper
def unknown_of(g: Array, p: int, i: int, unknown: int) -> complex:
    """x[i, unknown] of antenna p, from the split gains."""
    row = 4 * (unknown // 2) + 2 * i + unknown % 2
    return complex(g[row, 0, p], g[row, 1, p])


def _from_moments(
    equations: MomentEquations, n: int, g: Array, p: int, first: int, last: int, coupled: bool, space: Workspace
) -> float:
    """`antenna_equations` on the moment path."""
    gram = equations.gram[n, p]
    cross = equations.cross[n, p]
    products = equations.tables.products
    projections = equations.tables.projections
    hessian = space.hessian
    gradient = space.gradient
    low = 2 * first
    high = 2 * last
    unknowns = gradient.shape[1]
    antennas = g.shape[2]
    for i in range(2):
        for row in range(low, high):
            gradient[i, row] = 0
            for column in range(unknowns):
                hessian[i, row, column] = 0
    for c in range(first, last):
        for k in range(products.shape[1]):
            row = products[c, k, 1]
            column = products[c, k, 2]
            s = products[c, k, 3]
            if low <= column < row:  # Hermitian: copied below
                continue
            u = products[c, k, 4]
            v = products[c, k, 5]
            re = 0.0
            im = 0.0
            for q in range(antennas):
                pair_re = g[u, 0, q] * g[v, 0, q] + g[u, 1, q] * g[v, 1, q]
                pair_im = g[u, 1, q] * g[v, 0, q] - g[u, 0, q] * g[v, 1, q]
                re += gram[s, 0, q] * pair_re - gram[s, 1, q] * pair_im
                im += gram[s, 0, q] * pair_im + gram[s, 1, q] * pair_re
            hessian[products[c, k, 0], row, column] += complex(re, im)
        for k in range(projections.shape[1]):
            s = projections[c, k, 2]
            u = projections[c, k, 3]
            re = 0.0
            im = 0.0
            for q in range(antennas):
                re += cross[s, 0, q] * g[u, 0, q] - cross[s, 1, q] * g[u, 1, q]
                im += cross[s, 0, q] * g[u, 1, q] + cross[s, 1, q] * g[u, 0, q]
            gradient[projections[c, k, 0], projections[c, k, 1]] += complex(re, im)

    # So far the gradient holds the data alone. Take off the model at the present gains.
    cost = 0.0
    for i in range(2):
        for row in range(low, high):
            own = other = 0j
            for column in range(unknowns):
                if i == 1 and equations.tables.shared:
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


@helper
def _trace_paths(equations: DirectEquations, n: int, g: Array, p: int, paths: Array) -> None:
    """Y = M G_q^H at every sample of antenna p."""
    model = equations.model[n, p]
    projections = equations.tables.projections
    antennas = g.shape[2]
    paths[:] = 0
    for d in range(len(projections)):
        for k in range(projections.shape[1]):
            if projections[d, k, 0] and not equations.tables.diagonal:  # the second row's entries repeat the first's
                continue
            unknown = projections[d, k, 1]
            u = projections[d, k, 3]
            j = np.uint64(u // 2 % 2)
            feature = np.uint64(projections[d, k, 2] % len(model))
            for start in range(0, model.shape[2], antennas):
                for q in range(antennas):
                    s = np.uint64(start + q)
                    paths[j, unknown, 0, s] += model[feature, 0, s] * g[u, 0, q] + model[feature, 1, s] * g[u, 1, q]
                    paths[j, unknown, 1, s] += model[feature, 1, s] * g[u, 0, q] - model[feature, 0, s] * g[u, 1, q]


def _from_samples(
    equations: DirectEquations, n: int, g: Array, p: int, first: int, last: int, coupled: bool, space: Workspace
) -> float:
    """`antenna_equations` on the direct path."""
    data = equations.data[n, p]
    weight = equations.weight[n, p]
    hessian = space.hessian
    gradient = space.gradient
    y = space.paths
    r = space.residual
    low = 2 * first
    high = 2 * last
    samples = r.shape[1]
    cost = 0.0
    _trace_paths(equations, n, g, p, y)
    hessian[:, low:high, low:high] = 0
    gradient[:, low:high] = 0
    for slot in range(4):
        i = slot // 2
        j = slot % 2
        start = i if equations.tables.diagonal else 0
        stride = 2 if equations.tables.diagonal else 1
        for s in range(samples):
            r[0, s] = data[slot, 0, s]
            r[1, s] = data[slot, 1, s]
            cost -= weight[slot, s] * (r[0, s] ** 2 + r[1, s] ** 2)
        for k in range(start, gradient.shape[1], stride):
            x = unknown_of(g, p, i, k)
            for s in range(samples):
                r[0, s] -= x.real * y[j, k, 0, s] - x.imag * y[j, k, 1, s]
                r[1, s] -= x.real * y[j, k, 1, s] + x.imag * y[j, k, 0, s]
        for s in range(samples):
            cost += weight[slot, s] * (r[0, s] ** 2 + r[1, s] ** 2)
        for row in range(low + start, high, stride):
            re = im = 0.0
            for s in range(samples):
                re += weight[slot, s] * (y[j, row, 0, s] * r[0, s] + y[j, row, 1, s] * r[1, s])
                im += weight[slot, s] * (y[j, row, 0, s] * r[1, s] - y[j, row, 1, s] * r[0, s])
            gradient[i, row] += complex(re, im)
            if i == 1 and equations.tables.shared:  # copied below
                continue
            end = high if coupled else row - row % 2 + 2
            for k in range(row, end, stride):
                re = im = 0.0
                for s in range(samples):
                    re += weight[slot, s] * (y[j, row, 0, s] * y[j, k, 0, s] + y[j, row, 1, s] * y[j, k, 1, s])
                    im += weight[slot, s] * (y[j, row, 0, s] * y[j, k, 1, s] - y[j, row, 1, s] * y[j, k, 0, s])
                hessian[i, row, k] += complex(re, im)
    for i in range(2):
        for row in range(low, high):
            for k in range(row, high):
                hessian[i, row, k] = hessian[0 if equations.tables.shared else i, row, k]
                hessian[i, k, row] = hessian[i, row, k].conjugate()
    return cost


# antenna_equations(equations, n, g, p, first, last, coupled, space) fills the part of the workspace's Hessian and
# gradient that belongs to antenna p and directions first:last of interval n. Without `coupled`, blocks between
# directions may be left out. It returns the cost on the antenna's baselines, less a part that the gains of these
# directions cannot change; for all directions, that part is the data's power.
antenna_equations = by_first_argument({MomentEquations: _from_moments, DirectEquations: _from_samples})


@kernel
def _all_antennas(
    equations: Equations, gains: Array, first: int, last: int, space: Workspace, out: tuple[Array, ...]
) -> None:
    hessians, gradients, costs = out
    for n in range(len(gains)):
        for p in range(gains.shape[3]):
            costs[n] += antenna_equations(equations, n, gains[n], p, first, last, True, space) / 2
            for i in range(2):
                for row in range(2 * (last - first)):
                    gradients[n, p, i, row] = space.gradient[i, 2 * first + row]
                    for column in range(2 * (last - first)):
                        hessians[n, p, i, row, column] = space.hessian[i, 2 * first + row, 2 * first + column]


def normal_blocks(equations: Equations, gains: Array, directions: slice = slice(None)) -> tuple[Array, Array, Array]:
    """Every antenna's Hessian and gradient at `gains[interval, antenna, direction, 2, 2]`, and each interval's cost.

    The cost is the whole chi-squared only if `directions` are all.
    """
    first, last, _ = directions.indices(gains.shape[2])
    shape = (*gains.shape[:2], 2, 2 * (last - first))
    hessians = np.empty((*shape, shape[-1]), complex)
    gradients = np.empty(shape, complex)
    costs = np.zeros(len(gains))
    _all_antennas(equations, split(gains), first, last, Workspace.of(equations), (hessians, gradients, costs))
    return hessians, gradients, costs + equations.power


def as_unknowns(gains: Array) -> Array:
    """(..., direction, i, a) to (..., i, 2 direction + a), the order of a gradient."""
    return gains.swapaxes(-3, -2).reshape(*gains.shape[:-3], 2, -1)


def as_gains(unknowns: Array) -> Array:
    """The inverse of `as_unknowns`."""
    return unknowns.reshape(*unknowns.shape[:-1], -1, 2).swapaxes(-3, -2)
