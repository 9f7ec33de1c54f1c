"""Visibilities of any size as small pictures: each task adds its samples into bins, and the bins are summed."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daskcal.data.partition import Partition
from daskcal.data.pieces import pieces_of
from daskcal.data.usable import explain_unusable, load_samples
from daskcal.errors import NoDataError
from daskcal.options.units import SPEED_OF_LIGHT
from daskcal.runtime.graphs import compute, task, tree_reduce
from daskcal.runtime.types import Array

_SAMPLE_BYTES = 60
# A bin is at least a pixel, and where samples are few, large enough to be seen alone.
_MOST_BINS = 360
_VALUE_BINS = (45, 150)
# Amplitudes get a logarithmic axis if the largest is this many times their mean; it then reaches this far below that.
_WIDE_RANGE = 30
_BELOW_MEAN = 1e-2

QUANTITIES: dict[str, Callable[[Array], Array]] = {
    "amplitude": np.abs,
    "phase": partial(np.angle, deg=True),
    "real": np.real,
    "imaginary": np.imag,
}


class Layout(NamedTuple):
    times: Array
    frequencies: Array
    baselines: Array  # a mask of those to draw
    panels: list[int]  # of each correlation


@dataclass(frozen=True)
class Points:
    """The usable samples of one piece and correlation. Their places are worked out only when asked for."""

    panel: int
    values: Array
    index: tuple[Array, ...]  # time, baseline and channel
    layout: Layout
    uvw: Array

    def wavelengths(self, axis: int) -> Array:
        time, baseline, channel = self.index
        return np.asarray(self.uvw[time, baseline, axis] * (self.layout.frequencies / SPEED_OF_LIGHT)[channel])

    def along(self, name: str) -> Array:
        if name in QUANTITIES:
            return QUANTITIES[name](self.values)
        if name == "length":
            return np.asarray(np.hypot(self.wavelengths(0), self.wavelengths(1)))
        return np.asarray(
            self.layout.times[self.index[0]] if name == "time" else self.layout.frequencies[self.index[2]]
        )


def _points(inputs: dict[str, Any], layout: Layout) -> tuple[Iterator[Points], Array]:
    samples = load_samples(inputs, layout.frequencies, layout.baselines)

    def of(correlation: int, panel: int) -> Points:
        index = np.nonzero(samples.weight[..., correlation] > 0)
        return Points(panel, samples.data[..., correlation][index], index, layout, samples.uvw)

    return (of(*pair) for pair in enumerate(layout.panels)), samples.counts


@dataclass(frozen=True)
class Extent:
    """The least, the largest and the sum of some quantities, and the counts of the samples by cause."""

    low: Array
    high: Array
    total: Array
    counts: Array

    def __add__(self, other: "Extent") -> "Extent":
        ends = np.minimum(self.low, other.low), np.maximum(self.high, other.high)
        return Extent(*ends, self.total + other.total, self.counts + other.counts)


def _extent(inputs: dict[str, Any], *, layout: Layout, names: Sequence[str]) -> Extent:
    each, counts = _points(inputs, layout)
    found = Extent(np.full(len(names), np.inf), np.full(len(names), -np.inf), np.zeros(len(names)), counts)
    for points in (points for points in each if len(points.values)):
        values = [points.along(name) for name in names]
        low, high, total = np.array([(own.min(), own.max(), own.sum(dtype=float)) for own in values], float).T
        found += Extent(low, high, total, 0 * counts)
    return found


def _bin_of(values: Array, edges: Array) -> Array:
    return np.asarray(np.searchsorted(edges[1:-1], values, side="right"))


def _binned(inputs: dict[str, Any], *, layout: Layout, edges: tuple[Array, Array], panels: int, place: Any) -> Array:
    """Over (panel, sum, y, x). `place` gives the x and y of some points, and what to sum; None counts them."""
    shape = len(edges[1]) - 1, len(edges[0]) - 1
    total = None
    for points in _points(inputs, layout)[0]:
        x, y, *summed = place(points)
        cells = _bin_of(y, edges[1]) * shape[1] + _bin_of(x, edges[0])
        total = np.zeros((panels, len(summed), *shape)) if total is None else total
        total[points.panel] += [np.bincount(cells, own, shape[0] * shape[1]).reshape(shape) for own in summed]
    return np.asarray(total)


def _counted(points: Points, *, names: Sequence[str]) -> list[Array | None]:
    return [*map(points.along, names), None]


def _averaged(points: Points, *, show: str) -> list[Array | None]:
    """Amplitudes are averaged as such, as interference would cancel in a mean of complex values."""
    values = np.abs(points.values) if show == "amplitude" else points.values
    return [points.along("frequency"), points.along("time"), None, values.real, values.imag]


def _covered(points: Points) -> list[Array | None]:
    return [points.wavelengths(0), points.wavelengths(1), None]


def _even_edges(low: float, high: float, count: int) -> Array:
    """With `low` and `high` in the middle of the outer bins."""
    half = (high - low) / (2 * (count - 1)) if high > low and count > 1 else 1e-6 * abs(high) or 0.5
    return np.linspace(low - half, high + half, count + 1)


def _edges_for(values: Array, width: float) -> Array:
    """Bins no finer than the samples, so that none stays empty between two neighbours."""
    step = np.median(np.diff(values)) if len(values) > 1 else width
    if np.ptp(values) <= step * _MOST_BINS:
        return np.arange(values[0] - step / 2, values[-1] + step, step)
    return _even_edges(values[0], values[-1], _MOST_BINS)


def _edges_without_gaps(times: Array, integration: float) -> Array:
    """Bins that each hold about as many dumps, however long the pauses between them."""
    starts = np.unique(np.linspace(0, len(times), _MOST_BINS, endpoint=False).astype(int))
    half = min(integration, np.diff(times).min(initial=np.inf)) / 2
    return np.append(times[starts] - half, times[-1] + half)


class Picture(NamedTuple):
    values: Array  # (panel, y, x), with NaN where there is no sample
    x_edges: Array
    y_edges: Array
    logarithmic: bool = False  # the vertical axis


class Samples:
    """The observed data of `parts`. Autocorrelations count only if there is nothing else."""

    def __init__(self, parts: Sequence[Partition]) -> None:
        self._parts = parts
        self.correlations = list(dict.fromkeys(name for part in parts for name in part.correlations))
        self._has_cross = any(np.not_equal(*part.baseline_names).any() for part in parts)

    def _sum(self, function: Callable[..., Any], **constants: Any) -> Any:
        sums = []
        for piece in pieces_of(self._parts, _SAMPLE_BYTES):
            part = piece.part
            baselines = np.not_equal(*part.baseline_names) | (not self._has_cross)
            panels = [self.correlations.index(name) for name in part.correlations]
            layout = Layout(part.times[piece.times], part.frequencies[piece.channels], baselines, panels)
            sums.append(
                task(function, part.read_samples("DATA", piece.times, piece.channels), layout=layout, **constants)
            )
        return compute(tree_reduce(sums, fan_in=4), label="plotting")[0]

    def _extent(self, *names: str) -> Extent:
        extent: Extent = self._sum(_extent, names=names)
        if not extent.counts[0]:
            raise NoDataError(explain_unusable(extent.counts))
        return extent

    def _bins(self, place: Callable[..., Any], *edges: Array) -> Array:
        return np.asarray(self._sum(_binned, edges=edges, panels=len(self.correlations), place=place))

    def _times(self) -> Array:
        return np.unique(np.concatenate([part.times for part in self._parts]))

    def _axis_edges(self, name: str) -> Array:
        first = self._parts[0]
        if name == "time":
            return _edges_for(self._times(), first.integration)
        frequencies = np.unique(np.concatenate([part.frequencies for part in self._parts]))
        return _edges_for(frequencies, abs(first.window.widths[0]))

    def density(self, against: str, show: str) -> Picture:
        """The number of samples in each bin."""
        extent = self._extent(against, show)
        bins = int(np.clip(np.sqrt(extent.counts[0]) / 2, *_VALUE_BINS))
        x = _even_edges(0, extent.high[0], 2 * bins) if against == "length" else self._axis_edges(against)
        y = _even_edges(extent.low[1], extent.high[1], bins)
        mean = extent.total[1] / extent.counts[0]
        logarithmic = show == "amplitude" and bool(extent.high[1] > _WIDE_RANGE * mean)
        if logarithmic:
            y = np.geomspace(max(extent.low[1], _BELOW_MEAN * mean), extent.high[1], bins + 1)
        counts = self._bins(partial(_counted, names=(against, show)), x, y)[:, 0]
        return Picture(np.where(counts > 0, counts, np.nan), x, y, logarithmic)

    def waterfall(self, show: str) -> Picture:
        """The mean over the baselines, by frequency and time."""
        edges = self._axis_edges("frequency"), _edges_without_gaps(self._times(), self._parts[0].integration)
        counts, real, imaginary = self._bins(partial(_averaged, show=show), *edges).swapaxes(0, 1)
        if not counts.any():
            self._extent()  # which tells why
        means = (real + 1j * imaginary) / np.maximum(counts, 1)
        return Picture(np.where(counts > 0, QUANTITIES[show](means), np.nan), *edges)

    def coverage(self) -> Picture:
        """The number of samples in each cell of the uv plane, with their mirror images."""
        longest = self._extent("length").high[0]
        edges = _even_edges(-longest, longest, _MOST_BINS)
        counts = self._bins(_covered, edges, edges).sum(axis=(0, 1))
        counts = counts + counts[::-1, ::-1]
        return Picture(np.where(counts > 0, counts, np.nan)[None], edges, edges)
