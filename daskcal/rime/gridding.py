"""The measurement operator with the w term, on ducc0's wgridder.

    V(u, v, w) = sum_pixels I(l, m) exp(+2 pi i (u l + v m + w (n - 1)))

Images are indexed [m, l] in Jy per pixel, with m growing and l falling along the axes, as FITS shows the sky.
"""

import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from ducc0 import misc, wgridder

from daskcal.options.imaging import ImageOptions
from daskcal.options.units import SPEED_OF_LIGHT
from daskcal.runtime.chunks import split
from daskcal.runtime.types import Array
from daskcal.sky.coordinates import n_minus_one
from daskcal.sky.pixels import PixelGrid

# ducc0 refuses single precision at or below this accuracy.
_SINGLE_PRECISION_LIMIT = 1e-5
DEFAULT_ACCURACY = ImageOptions.accuracy
# Across less than the first angle, ducc0 loses the change of n to rounding. Up to the second, it is quadratic.
_TINY_FIELD = 2e-6
_MAGNIFIED_FIELD = 1e-4
# ducc0 pads a large facet by at most this factor, which bounds its memory.
_MOST_PADDING = 1.6
_LARGE_FACET = 1024
_pool_lock = threading.Lock()


def _precision(accuracy: float) -> tuple[type, type]:
    return (np.float32, np.complex64) if accuracy > _SINGLE_PRECISION_LIMIT else (np.float64, np.complex128)


def _padding(grid: PixelGrid, accuracy: float) -> dict[str, float]:
    """Finer accuracies than the usual need the padding that ducc0 chooses."""
    bounded = max(grid.shape) > _LARGE_FACET and accuracy >= DEFAULT_ACCURACY
    return {"sigma_max": _MOST_PADDING} if bounded else {}


def _with_pool(threads: int) -> int:
    """ducc0's pool starts with OMP_NUM_THREADS, which is 1 where Dask's threads are the parallelism."""
    with _pool_lock:
        if threads > misc.thread_pool_size():
            misc.resize_thread_pool(threads)
    return threads


def _arguments(uvw: Array, frequencies: Array, grid: PixelGrid, accuracy: float, threads: int) -> dict[str, Any]:
    # ducc0 has exp(-2 pi i (u x + v y - w (n - 1))) for image[x, y]; here x is m and y is -l.
    turned = np.nan_to_num(uvw[:, [1, 0, 2]] * [-1.0, 1.0, 1.0], posinf=0, neginf=0)
    return {
        "uvw": np.ascontiguousarray(turned),
        "freq": np.ascontiguousarray(frequencies),
        "pixsize_x": grid.cell,
        "pixsize_y": grid.cell,
        "center_x": grid.centre[1],
        "center_y": -grid.centre[0],
        "epsilon": accuracy,
        "do_wgridding": True,
        "divide_by_n": False,
        "nthreads": _with_pool(threads),
    } | _padding(grid, accuracy)


def _is_tiny(grid: PixelGrid) -> bool:
    return max(grid.shape) * grid.cell < _TINY_FIELD


def _magnified(uvw: Array, frequencies: Array, grid: PixelGrid) -> tuple[Array, PixelGrid, Array]:
    """Baselines and a larger, centred grid with the same phases as a tiny one; and the phasors of its centre."""
    uvw = np.nan_to_num(uvw, posinf=0, neginf=0)
    l, m = grid.centre
    depth = n_minus_one(l**2 + m**2)
    zoom = _MAGNIFIED_FIELD / (max(grid.shape) * grid.cell)
    slope = np.array([l, m, 0]) / max(1 + depth, _TINY_FIELD)
    scaled = (uvw - uvw[:, 2:] * slope) / [zoom, zoom, zoom**2]
    phasors = np.exp(2j * np.pi * np.outer(uvw @ [l, m, depth], frequencies / SPEED_OF_LIGHT))
    return scaled, PixelGrid(grid.width, grid.height, grid.cell * zoom), phasors


def degrid(
    image: Array,
    uvw: Array,
    frequencies: Array,
    grid: PixelGrid,
    accuracy: float = DEFAULT_ACCURACY,
    wanted: Array | None = None,
    threads: int = 1,
) -> Array:
    """The visibilities [row, channel] of a real image, for `uvw[row, 3]` in metres. Those not `wanted` are zero."""
    real, complex_ = _precision(accuracy)
    if _is_tiny(grid):
        uvw, grid, phasors = _magnified(uvw, frequencies, grid)
        return np.asarray(degrid(image, uvw, frequencies, grid, accuracy, wanted, threads) * phasors, complex_)
    order = np.argsort(frequencies)  # ducc0 needs them to ascend
    values = wgridder.dirty2vis(
        dirty=np.ascontiguousarray(image, real),
        mask=None if wanted is None else np.ascontiguousarray(wanted[:, order], np.uint8),
        **_arguments(uvw, frequencies[order], grid, accuracy, threads),
    )
    return np.asarray(values if np.all(np.diff(order) == 1) else values[:, np.argsort(order)])


def _weighted_mean(
    values: Array, weights: Array, uvw: Array, frequencies: Array, grid: PixelGrid, accuracy: float, threads: int = 1
) -> Array:
    """The adjoint of `degrid`, applied to weights times values, over the sum of the weights."""
    real, complex_ = _precision(accuracy)
    if _is_tiny(grid):
        uvw, grid, phasors = _magnified(uvw, frequencies, grid)
        values = values * phasors.conj()
    if np.any(np.diff(frequencies) < 0):
        order = np.argsort(frequencies)
        values = values[:, order]
        weights = weights[:, order]
        frequencies = frequencies[order]
    largest = float(weights.max(initial=0))  # weights of any size stay within single precision
    if largest == 0:
        return np.zeros(grid.shape, real)
    image = wgridder.vis2dirty(
        vis=np.asarray(values, complex_),
        wgt=np.asarray(weights / largest, real),
        npix_x=grid.height,
        npix_y=grid.width,
        double_precision_accumulation=True,
        **_arguments(uvw, frequencies, grid, accuracy, threads),
    )
    image *= largest / weights.sum(dtype=float)
    return np.asarray(image)


def grid_visibilities(
    values: Array, weights: Array, uvw: Array, frequencies: Array, grid: PixelGrid, accuracy: float = DEFAULT_ACCURACY
) -> Array:
    """The adjoint of `degrid`, applied to weights times values. Samples of zero weight are skipped."""
    mean = _weighted_mean(values, weights, uvw, frequencies, grid, accuracy)
    return np.multiply(mean, weights.sum(dtype=float), dtype=float)


def _even_parts(size: int, most: int) -> list[slice]:
    """Near-equal parts of even lengths."""
    return [slice(2 * part.start, 2 * part.stop) for part in split(slice(0, size // 2), most // 2)]


@dataclass(frozen=True)
class Gridder:
    """From an image to visibilities and back, facet by facet, so that a large image needs little memory.

    Parameters
    ----------
    grid : PixelGrid
        The whole image.
    accuracy : float
        Relative, in the root mean square.
    facet_side : int
        The most pixels along the side of a facet. An image that is no larger is one facet.
    threads : int
        For each transform.
    """

    grid: PixelGrid
    accuracy: float
    facet_side: int
    threads: int = 1

    def _facets(self) -> Iterator[tuple[tuple[slice, slice], PixelGrid]]:
        for rows in _even_parts(self.grid.height, self.facet_side):
            for columns in _even_parts(self.grid.width, self.facet_side):
                yield (rows, columns), self.grid.window(rows, columns)

    @property
    def working_bytes(self) -> float:
        """The padded grid of one facet, and two copies of its image."""
        _, facet = next(self._facets())
        padding = _padding(facet, self.accuracy).get("sigma_max", 2.0)
        real_bytes = np.dtype(_precision(self.accuracy)[0]).itemsize
        return float(facet.width * facet.height * real_bytes * (2 * padding**2 + 2))

    def visibilities(self, image: Array, uvw: Array, frequencies: Array, wanted: Array | None = None) -> Array:
        """Over (row, channel). Empty facets cost nothing."""
        total: Array = np.zeros((len(uvw), len(frequencies)), _precision(self.accuracy)[1])
        for window, facet in self._facets():
            if image[window].any():
                total += degrid(image[window], uvw, frequencies, facet, self.accuracy, wanted, self.threads)
        return total

    def add_image(self, out: Array, share: float, values: Array, weights: Array, uvw: Array, hertz: Array) -> None:
        """Add `share` of the image of `values` in Jy/beam to `out`."""
        for window, facet in self._facets():
            image = _weighted_mean(values, weights, uvw, hertz, facet, self.accuracy, self.threads)
            image *= share
            out[window] += image
