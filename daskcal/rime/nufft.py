"""The measurement operator of one real image plane, planned once for methods that apply it thousands of times.

It is a non-uniform FFT that uses the image's reality, and transforms only the columns that the samples reach. A small
w term is a short series, exp(i z x) = sum_k c_k i^k J_k(z) T_k(x), with x the pixel's n - 1 scaled to [-1, 1] and one
transform per term. A large w term goes to ducc0's wgridder.
"""

import copy
import math
from abc import ABC, abstractmethod
from functools import cache
from typing import Any

import numpy as np
from ducc0 import fft

from daskcal.options.units import SPEED_OF_LIGHT
from daskcal.rime.gridding import degrid, grid_visibilities
from daskcal.runtime.compiled import helper, kernel, plain
from daskcal.runtime.memory.sizes import Sized
from daskcal.runtime.types import Array
from daskcal.runtime.vectors import LANES, aligned_zeros, doubled_evens, load, pair_sum, store, weave_low, zero_like
from daskcal.sky.coordinates import n_minus_one
from daskcal.sky.pixels import PixelGrid

_REACH = LANES // 2  # complex cells in a vector: the widest kernel
_DEGREE = 9
_MOST_W_TERMS = 8
_BATCH = 64  # samples whose kernels are evaluated together
# Oversampling, kernel width, and the rms error that they give. The first that suffices is the fastest.
_KERNELS = ((1.25, 6, 4e-4), (1.25, 7, 1e-4), (1.25, 8, 3e-5), (1.5, 7, 8e-6), (1.5, 8, 1.5e-6), (2.0, 8, 1.5e-7))
SINGLE_PRECISION_LIMIT = 5e-6


@cache
def _kernel(oversampling: float, width: int) -> tuple[Array, Array, Array]:
    """A Kaiser-Bessel kernel: each cell's polynomial in the sample's offset, and a quadrature of the whole."""
    beta = np.pi * math.sqrt((width * (1 - 0.5 / oversampling)) ** 2 - 0.8)
    nodes, weights = np.polynomial.legendre.leggauss(4 * _DEGREE)
    places = np.arange(width) - (width - 1) / 2 + nodes[:, None] / 2
    values = np.i0(beta * np.sqrt(1 - (2 * places / width) ** 2)) / np.i0(beta)
    polynomials = np.pad(np.polyfit(nodes, values, _DEGREE), ((0, 0), (0, _REACH - width)))
    return np.repeat(polynomials, 2, axis=1), places.ravel(), (values * weights[:, None] / 2).ravel()


@helper
def _weights(polynomials: Array, offsets: Array, start: int, stop: int, out: Array) -> None:
    """A vector for each sample: its kernel along x in the even lanes, and along y in the odd."""
    for s in range(np.uint64(start), np.uint64(stop)):
        total = load(polynomials, 0)
        at = weave_low(offsets[s, 1], offsets[s, 0])
        for k in range(1, _DEGREE + 1):
            total = total * at + load(polynomials, k * LANES)
        store(out, (s - np.uint64(start)) * np.uint64(LANES), total)


@kernel
def _gather(grids: Array, plan: tuple, series: Array, kernels: Array, out: Array) -> None:
    """The sum over terms of `series` times the grid at each sample, conjugated for a sample that was mirrored."""
    polynomials, width, corners, offsets, signs = plan
    terms, rows, pitch = grids.shape
    for start in range(0, len(corners), _BATCH):
        _weights(polynomials, offsets, start, min(start + _BATCH, len(corners)), kernels)
        for n in range(min(_BATCH, len(corners) - start)):
            s = np.uint64(start + n)
            own = load(kernels, n * LANES)
            value = out.dtype.type(0)
            for k in range(terms):
                total = zero_like(grids)
                at = corners[s] + k * rows * pitch
                for j in range(_REACH):
                    if j < width:  # a fixed count lets the loop unroll
                        total = total + load(grids, at + j * pitch) * kernels[n, 2 * j + 1]
                re, im = pair_sum(total * doubled_evens(own, own))
                value += series[s, k] * complex(re, im * signs[s])
            out[s] = value


@kernel
def _spread(grids: Array, plan: tuple, series: Array, kernels: Array, values: Array) -> None:
    """The adjoint of `_gather`: adds to `grids`."""
    polynomials, width, corners, offsets, signs = plan
    terms, rows, pitch = grids.shape
    for start in range(0, len(corners), _BATCH):
        _weights(polynomials, offsets, start, min(start + _BATCH, len(corners)), kernels)
        for n in range(min(_BATCH, len(corners) - start)):
            s = np.uint64(start + n)
            own = load(kernels, n * LANES)
            for k in range(terms):
                value = values[s] * series[s, k].conjugate()
                at = corners[s] + k * rows * pitch
                row = doubled_evens(own, own) * weave_low(value.real, value.imag * signs[s])
                for j in range(_REACH):
                    if j < width:
                        store(grids, at + j * pitch, load(grids, at + j * pitch) + row * kernels[n, 2 * j + 1])


class Operator(Sized, ABC):
    """From an image [m, l] to weighted visibilities, and back. `work` is what `workspace` gave."""

    def workspace(self, shared: dict[Any, Array]) -> Any:
        """Scratch for one thread. Operators that are used in turn may share it."""
        return None

    @abstractmethod
    def forward(self, image: Array, out: Array, work: Any) -> None:
        """Replaces `out`."""

    @abstractmethod
    def adjoint(self, values: Array, out: Array, work: Any) -> None:
        """Adds to `out`."""

    @abstractmethod
    def for_samples(self, samples: slice) -> "Operator":
        """The same operator, for some of its samples."""


class WideFieldOperator(Operator):
    """By ducc0's wgridder, which plans anew at every call."""

    def __init__(self, uvw: Array, factors: Array, grid: PixelGrid, accuracy: float) -> None:
        self._uvw = uvw
        self._factors = factors[:, None]
        self._grid = grid
        self._accuracy = accuracy

    def forward(self, image: Array, out: Array, work: Any) -> None:
        values = degrid(image, self._uvw, np.array([SPEED_OF_LIGHT]), self._grid, self._accuracy)
        out[:] = (values * self._factors)[:, 0]

    def adjoint(self, values: Array, out: Array, work: Any) -> None:
        frequencies = np.array([SPEED_OF_LIGHT])  # uvw is in wavelengths already
        out += grid_visibilities(values[:, None], self._factors, self._uvw, frequencies, self._grid, self._accuracy)

    def for_samples(self, samples: slice) -> Operator:
        return WideFieldOperator(self._uvw[samples], self._factors[samples, 0], self._grid, self._accuracy)


def _depth(grid: PixelGrid) -> float:
    """Half the range of n - 1 over the image."""
    return -float(n_minus_one(np.abs(grid.l).max() ** 2 + np.abs(grid.m).max() ** 2)) / 2


@cache
def _tapers(grid: PixelGrid, sides: tuple[int, int], choice: tuple[float, int], terms: int, dtype: Any) -> Array:
    """What multiplies the image for each term of the w series: T_k over the kernel's transform."""
    _, places, weights = _kernel(*choice)
    in_y, in_x = (
        np.cos(2 * np.pi * np.outer(np.arange(size) - size // 2, places) / side) @ weights
        for size, side in zip(grid.shape, sides, strict=True)
    )
    x = n_minus_one(grid.l**2 + grid.m[:, None] ** 2) / _depth(grid) + 1
    series = np.cos(np.arange(terms)[:, None, None] * np.arccos(np.clip(x, -1, 1)))
    return np.asarray(series / np.outer(in_y, in_x), dtype)


class PlannedOperator(Operator):
    """Keeps each sample's place on the grid, so that a call is only FFTs and one pass over the samples."""

    def __init__(self, uvw: Array, series: Array, grid: PixelGrid, accuracy: float, dtype: Any) -> None:
        """`series[k]` multiplies term k of the w series at each sample."""
        oversampling, width, _ = next((row for row in _KERNELS if row[2] <= accuracy), _KERNELS[-1])
        height, side = (2 * fft.good_size(math.ceil(oversampling * size / 2), True) for size in grid.shape)
        self._taper = grid, (height, side), (oversampling, width), len(series), np.dtype(dtype)
        # The image is real, so a sample is the conjugate of its mirror image. FFTs have exp(-2 pi i ...).
        signs = np.where(uvw[:, 0] < 0, -1, 1)
        places = np.stack([-uvw[:, 1] * height, uvw[:, 0] * side], axis=-1) * (grid.cell * signs[:, None])
        first = np.ceil(places - width / 2)
        offsets = 2 * (first - places) + width - 1
        first = first.astype(np.int64)
        reached = int(first[:, 1].max()) + _REACH + _REACH // 2
        self._columns = math.ceil(reached / _REACH) * _REACH
        corners = 2 * (first[:, 0] % height * self._columns + first[:, 1] + _REACH // 2)
        polynomials = plain(_kernel(oversampling, width)[0], dtype)
        self._plan = polynomials, width, corners, plain(offsets, dtype), signs.astype(dtype)
        self._series = plain(series.T, np.result_type(dtype, 1j))

    def workspace(self, shared: dict[Any, Array]) -> Any:
        grid, (height, side), _, terms, real = self._taper
        cells = (height + _REACH) * (side // 2 + 3 * _REACH)
        pixels = grid.height * side
        sizes = [_BATCH * LANES, 2 * cells * terms, 2 * cells, pixels, pixels]
        key = (height, side, terms, real)
        if key not in shared:
            shared[key] = aligned_zeros(sum(sizes), real)
        kernels, grids, half, padded, returned = np.split(shared[key], np.cumsum(sizes[:-1]))
        half = half.view(self._series.dtype)[: grid.height * (side // 2 + 1)].reshape(grid.height, -1)
        grids = grids.view(self._series.dtype)[: terms * (height + _REACH) * self._columns]
        grids = grids.reshape(terms, -1, self._columns)
        return padded.reshape(-1, side), returned.reshape(-1, side), half, grids, kernels.reshape(-1, LANES)

    def forward(self, image: Array, out: Array, work: Any) -> None:
        padded, _, half, grids, kernels = work
        for taper, whole in zip(_tapers(*self._taper), grids, strict=True):
            _pad(image, taper, padded)
            fft.r2c(padded, axes=(1,), out=half)
            _unfold(half, whole)
            fft.c2c(whole[:-_REACH], axes=(0,), out=whole[:-_REACH])
            whole[-_REACH:] = whole[:_REACH]
        _gather(grids.view(padded.dtype), self._plan, self._series, kernels, out)

    def adjoint(self, values: Array, out: Array, work: Any) -> None:
        _, returned, half, grids, kernels = work
        grids.fill(0)
        _spread(grids.view(returned.dtype), self._plan, self._series, kernels, values)
        for taper, whole in zip(_tapers(*self._taper), grids, strict=True):
            whole[:_REACH] += whole[-_REACH:]
            fft.c2c(whole[:-_REACH], axes=(0,), forward=False, out=whole[:-_REACH])
            _fold(whole, half)
            fft.c2r(half, axes=(1,), lastsize=returned.shape[1], forward=False, out=returned)
            _crop(returned, taper, out)

    def for_samples(self, samples: slice) -> Operator:
        part = copy.copy(self)
        polynomials, width, corners, offsets, signs = self._plan
        part._plan = polynomials, width, corners[samples].copy(), offsets[samples].copy(), signs[samples].copy()
        part._series = self._series[samples].copy()
        return part


@kernel
def _pad(image: Array, taper: Array, padded: Array) -> None:
    """The image's centre goes to column zero."""
    middle = taper.shape[1] // 2
    for y in range(len(taper)):
        left = image[y, :middle]
        right = image[y, middle:]
        ends = padded[y, padded.shape[1] - middle :]
        for x in range(middle):
            padded[y, x] = right[x] * taper[y, np.uint64(middle + x)]
        for x in range(middle):
            ends[x] = left[x] * taper[y, x]


@kernel
def _crop(padded: Array, taper: Array, image: Array) -> None:
    """The adjoint of `_pad`: adds to `image`."""
    middle = taper.shape[1] // 2
    for y in range(len(taper)):
        left = image[y, :middle]
        right = image[y, middle:]
        ends = padded[y, padded.shape[1] - middle :]
        for x in range(middle):
            right[x] += padded[y, x] * taper[y, np.uint64(middle + x)]
        for x in range(middle):
            left[x] += ends[x] * taper[y, x]


@kernel
def _unfold(half: Array, whole: Array) -> None:
    """Rows centred on zero, and columns from -4 on. Those beyond either end of `half` are conjugates."""
    rows = len(half)
    last = half.shape[1] - 1
    margin = _REACH // 2
    height = len(whole) - _REACH
    count = min(last + 1, whole.shape[1] - margin)
    whole[rows // 2 : height - rows // 2] = 0
    for y in range(rows):
        source = half[y]
        row = whole[(y - rows // 2) % height]
        middle = row[margin:]
        for k in range(count):
            middle[k] = source[k]
        for k in range(1, margin + 1):
            row[margin - k] = source[k].conjugate()
        for k in range(count, len(middle)):
            middle[k] = source[2 * last - k].conjugate()


@kernel
def _fold(whole: Array, half: Array) -> None:
    """The adjoint of `_unfold`, halved where the transform to real values counts a column twice."""
    rows = len(half)
    last = half.shape[1] - 1
    margin = _REACH // 2
    height = len(whole) - _REACH
    count = min(last + 1, whole.shape[1] - margin)
    for y in range(rows):
        target = half[y]
        row = whole[(y - rows // 2) % height]
        middle = row[margin:]
        for k in range(count):
            target[k] = complex(middle[k].real / 2, middle[k].imag / 2)
        target[count:] = 0
        for k in range(1, margin + 1):
            target[k] += row[margin - k].conjugate() / 2
        for k in range(count, len(middle)):
            target[2 * last - k] += middle[k].conjugate() / 2
        target[0] *= 2
        target[last] *= 2


def plan_operator(uvw: Array, factors: Array, sizes: Array, grid: PixelGrid, accuracy: float, dtype: Any) -> Operator:
    """For `uvw` in wavelengths, with each visibility multiplied by its real factor.

    The error is about `accuracy` times the norm of visibilities whose amplitudes are `sizes`.
    """
    from scipy.special import jv

    z = 2 * np.pi * _depth(grid) * uvw[:, 2]
    allowed = accuracy * np.linalg.norm(sizes)
    for terms in range(1, _MOST_W_TERMS + 1):
        if np.linalg.norm(2 * np.abs(z / 2) ** terms / math.factorial(terms) * sizes) <= allowed:
            # The first term that is left out, 2 J_k(z), is small enough.
            k = np.arange(terms)[:, None]
            series = np.where(k, 2, 1) * 1j**k * jv(k, z) * (np.exp(-1j * z) * factors)
            return PlannedOperator(uvw, series, grid, accuracy, dtype)
    return WideFieldOperator(uvw, factors, grid, accuracy)
