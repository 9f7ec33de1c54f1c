"""A small wideband observation of a known cube, by the explicit sum."""

import numpy as np

from tests.support.observations import changed, node, small
from tests.support.truth import cnormal, phases

CELL = np.radians(3 / 3600)
GRID = {"size": 32, "cell": "3arcsec", "channels": 4}


def blobs(shape=(32, 32)):
    y, x = np.indices(shape) - np.array(shape)[:, None, None] // 2
    ratio = np.linspace(1, 1.3, 4)[:, None, None]
    return np.exp(-((y - 3) ** 2 + x**2) / 12) / ratio + 2 * np.exp(-((y + 6) ** 2 + (x - 5) ** 2) / 3) * ratio


def observed(cube, sigma=0.1, **shape):
    """`sigma` is the noise in each hand, and may vary with time. The weights are those of its rms."""
    shape = {
        "antenna_count": 12,
        "times": 16,
        "integration": "25min",
        "channel_width": "100MHz",
        "radius": "3km",
    } | shape
    tree = small(gains="none", channels=len(cube), **shape).visibilities.compute()
    uvw, frequencies = node(tree)["UVW"].to_numpy(), node(tree)["frequency"].to_numpy()
    y, x = (np.indices(cube.shape[1:]) - np.array(cube.shape[1:])[:, None, None] // 2).reshape(2, -1)
    sky = np.einsum("tbfp,fp->tbf", phases(uvw, frequencies, -x * CELL, y * CELL), cube.reshape(len(cube), -1))
    noise = np.reshape(sigma, (-1, 1, 1, 1)) * cnormal(np.random.default_rng(0), *sky.shape, 4)
    data = (sky[..., None] * [1, 0, 0, 1] + noise).astype(np.complex64)
    return changed(tree, VISIBILITY=lambda _: data, WEIGHT=lambda w: 0 * w + np.float32(1 / np.mean(np.square(sigma))))
