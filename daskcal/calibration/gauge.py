"""Fixing what the data leave free: G -> G U changes nothing where U is unitary and commutes with the model."""

import numpy as np

from daskcal.calibration.constraints import FULL, SCALAR
from daskcal.runtime.types import Array

COMMON_PHASE, PHASE_PER_RECEPTOR, UNITARY = range(3)

# The polarised share of a model's power below which it counts as none.
_UNPOLARISED = 1e-10


def freedom(model: Array, jones: int) -> Array:
    """What is free, given `model[..., 4, 4]`, the sum of conj(vec M) vec M^T."""
    total = np.einsum("...aa", model).real
    off_diagonal = (model[..., 1, 1] + model[..., 2, 2]).real > _UNPOLARISED * total
    unequal = (model[..., 0, 0] + model[..., 3, 3] - 2 * model[..., 0, 3]).real > _UNPOLARISED * total
    free = np.where(unequal | (jones != FULL), PHASE_PER_RECEPTOR, UNITARY)
    return np.where(off_diagonal | (jones == SCALAR), COMMON_PHASE, free)


def nearest_unitary(matrix: Array, free: Array) -> Array:
    """The U of the kind `free` that maximises Re tr(U^H matrix), for `matrix[..., 2, 2]`."""
    identity = np.eye(2)
    diagonal = np.einsum("...aa->...a", matrix)
    common = np.exp(1j * np.angle(diagonal.sum(axis=-1)))[..., None, None] * identity
    separate = np.exp(1j * np.angle(diagonal))[..., None] * identity
    # The unitary factor of a 2 x 2 matrix in closed form: the matrix plus its cofactors, turned by its determinant.
    determinant = matrix[..., 0, 0] * matrix[..., 1, 1] - matrix[..., 0, 1] * matrix[..., 1, 0]
    cofactors = matrix[..., ::-1, ::-1].conj() * np.array([[1, -1], [-1, 1]])
    polar = matrix + np.exp(1j * np.angle(determinant))[..., None, None] * cofactors
    size = np.linalg.norm(polar[..., :1], axis=-2, keepdims=True)
    polar = np.where(size > 0, polar / np.where(size > 0, size, 1), identity)
    kind = np.asarray(free)[..., None, None]
    return np.where(kind == UNITARY, polar, np.where(kind == PHASE_PER_RECEPTOR, separate, common))


def reference_turn(gains: Array, flags: Array, free: Array, preference: Array) -> tuple[Array, Array]:
    """The U that makes the reference antenna's G U Hermitian and positive, as far as `free` allows.

    `gains` is (interval, antenna, direction, 2, 2). The reference is the first antenna of `preference` with the fewest
    flags. Returns U by interval and direction, and each interval's reference, which is -1 where all are flagged.
    """
    solved = (~flags[:, preference]).sum(axis=(2, 3))
    reference = preference[solved.argmax(axis=1)]
    chosen = np.where(flags[..., None], 0, gains)[np.arange(len(gains)), reference]
    chosen = np.where(
        (free == COMMON_PHASE)[..., None, None] & (chosen[..., :1, :1] != 0), chosen * [[1, 0], [0, 0]], chosen
    )
    turn = nearest_unitary(chosen, free).conj().swapaxes(-1, -2)
    return turn, np.where(solved.any(axis=1), reference, -1)
