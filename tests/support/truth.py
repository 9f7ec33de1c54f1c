"""Plain NumPy statements of what the kernels compute."""

import warnings

import numpy as np
import pywt

C = 299792458.0


def cnormal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def dagger(matrices):
    return np.conj(np.swapaxes(matrices, -1, -2))


def random_gains(rng, antennas, directions, jones, spread=0.3):
    gains = np.eye(2) + spread * cnormal(rng, antennas, directions, 2, 2)
    return {"full": gains, "diag": gains * np.eye(2), "scalar": gains[..., :1, :1] * np.eye(2)}[jones]


def as_matrices(model):
    """A compact model's last axis as 2 x 2 matrices."""
    if model.shape[-1] == 4:
        return model.reshape(*model.shape[:-1], 2, 2)
    return np.broadcast_to(model, (*model.shape[:-1], 2))[..., None] * np.eye(2)


def corrupt(gains, model, p, q):
    """sum_d G_p M G_q^H for gains[antenna, d, 2, 2] and model[d, time, baseline, frequency, 2, 2]."""
    return np.einsum("bdia,dtbfac,bdjc->tbfij", gains[p], model, gains[q].conj(), optimize=True)


def phases(uvw, frequencies, l, m):
    """exp(+2 pi i ...) over (..., frequency, source)."""
    l, m = np.atleast_1d(l), np.atleast_1d(m)
    delay = uvw @ np.stack([l, m, np.sqrt(1 - l**2 - m**2) - 1]) / C
    return np.exp(2j * np.pi * delay[..., None, :] * np.asarray(frequencies)[:, None])


def dirty_image(values, weights, uvw, frequencies, l, m):
    """The explicit, normalised sum over values[row, frequency], as an image [m, l]."""
    grid_l, grid_m = np.meshgrid(l, m)
    kernel = phases(uvw, frequencies, grid_l.ravel(), grid_m.ravel()).conj()
    return (
        np.einsum("rf,rfp->p", np.where(weights > 0, values, 0) * weights, kernel).real.reshape(grid_l.shape)
        / weights.sum()
    )


def aligned(gains, truth):
    """`gains[antenna, direction, 2, 2]` times the unitary matrix per direction that brings them nearest `truth`."""
    left, _, right = np.linalg.svd((dagger(gains) @ truth).sum(axis=0))
    return gains @ (left @ right)


def sara_coefficients(image):
    """The nine bases' coefficients, from PyWavelets, of an image padded to a multiple of 16."""
    image = np.pad(image, [(0, -side % 16) for side in image.shape])
    with warnings.catch_warnings(action="ignore"):  # that the filters are longer than the coarsest subbands
        bases = [pywt.wavedec2(image, f"db{k}", "periodization", 4) for k in range(1, 9)]
    return np.array([image.ravel(), *(pywt.ravel_coeffs(basis)[0] for basis in bases)]) / 3
