"""Known gains at any time and frequency: from a table, or from the parallactic angle."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from daskcal.data.earth import celestial_to_terrestrial, local_axes, site_of
from daskcal.data.gains import GAIN_DIMS
from daskcal.data.partition import Partition
from daskcal.data.schema import Antennas, Field
from daskcal.runtime.sizes import Sized
from daskcal.runtime.types import Array

INTERPOLATIONS = ("auto", "none", "nearest", "linear")


@dataclass(frozen=True)
class Where:
    """The samples for which gains are wanted."""

    times: Array
    frequencies: Array
    field: Field
    windows: Array  # the name of each frequency's window
    antennas: Sequence[str]

    @staticmethod
    def of(part: Partition, times: slice, channels: slice, antennas: Sequence[str]) -> "Where":
        frequencies = part.frequencies[channels]
        return Where(part.times[times], frequencies, part.field, np.full(len(frequencies), part.window.name), antennas)


class Known(Sized, ABC):
    @abstractmethod
    def at(self, where: Where) -> tuple[Array, Array]:
        """Gains over (time, frequency, antenna, direction, 2, 2), and flags by row. Axes may have length 1."""


def _covering(positions: Array, start: Array, end: Array, preferred: Array) -> Array:
    """The interval that holds each position, or -1. Where intervals overlap, a preferred one wins."""
    index = np.full(len(positions), -1)
    order = np.argsort(positions)
    low, high = np.searchsorted(positions[order], start), np.searchsorted(positions[order], end, side="right")
    for interval in sorted(np.flatnonzero(high > low), key=lambda k: (preferred[k], start[k] - end[k])):
        index[order[low[interval] : high[interval]]] = interval
    return index


def _between(first: Array, second: Array, share: Array) -> Array:
    """Linear in amplitude and in unwrapped phase."""
    turn = np.angle(second * first.conj())
    return np.asarray(
        ((1 - share) * np.abs(first) + share * np.abs(second)) * np.exp(1j * (np.angle(first) + share * turn))
    )


@dataclass(frozen=True)
class _Axis:
    centre: Array
    start: Array
    end: Array
    group: Array

    @staticmethod
    def of(gains: xr.Dataset, name: str, group: str) -> "_Axis":
        labels = gains[group].to_numpy() if group in gains.coords else np.full(gains.sizes[name], "")
        centre, start, end = (gains[name + ending].to_numpy() for ending in ("", "_start", "_end"))
        return _Axis(centre, start, end, labels)

    def neighbours(self, positions: Array, labels: Array, how: str, own_group_only: bool) -> tuple[Array, Array, Array]:
        """The nearer interval, or -1; the farther one; and the farther's share."""
        near, far, share = np.zeros(len(positions), int), np.zeros(len(positions), int), np.zeros(len(positions))
        for label in np.unique(labels):
            chosen, own = labels == label, self.group == label
            x, usable = (
                positions[chosen],
                np.flatnonzero(own if own.any() and own_group_only else np.ones(len(own), bool)),
            )
            usable = usable[np.argsort(self.centre[usable], kind="stable")]
            place = np.interp(x, self.centre[usable], np.arange(len(usable)))
            closest = np.rint(place).astype(int)
            near[chosen], far[chosen] = usable[closest], usable[closest + np.sign(place - closest).astype(int)]
            if how == "linear":
                share[chosen] = np.abs(place - closest)
            else:
                inside = _covering(x, self.start, self.end, own)
                near[chosen] = np.where((inside >= 0) | (how == "none"), inside, near[chosen])
        return near, far, share


def _axes(gains: xr.Dataset) -> tuple[_Axis, _Axis]:
    return _Axis.of(gains, "time", "field_name"), _Axis.of(gains, "frequency", "spectral_window_name")


def intervals_of(part: Partition, gains: xr.Dataset) -> tuple[Array, Array]:
    """The interval that holds each time and each channel, or -1."""
    time, band = _axes(gains)
    return (
        _covering(part.times, time.start, time.end, time.group == part.field.name),
        _covering(part.frequencies, band.start, band.end, band.group == part.window.name),
    )


def _interpolated(gains: Array, flags: Array, near: Array, far: Array, share: Array) -> tuple[Array, Array]:
    """Along the first axis. Beside a flagged solution, the good one is held for its half of the way."""
    flagged = flags[near] | (near < 0).reshape(-1, 1, 1, 1, 1)
    if not share.any():
        return gains[near], flagged
    return _between(gains[near], gains[far], np.where(flags[far], 0, share.reshape(-1, 1, 1, 1, 1))[..., None]), flagged


def _bridged(gains: Array, flags: Array, centres: Array, gap: float) -> tuple[Array, Array]:
    """Along the first axis, where the good solutions on either side are within `gap` of each other."""
    last, places = len(centres) - 1, np.arange(len(centres)).reshape(-1, 1, 1, 1, 1)
    before = np.maximum.accumulate(np.where(flags, -1, places), axis=0)
    after = np.minimum.accumulate(np.where(flags, last + 1, places)[::-1], axis=0)[::-1]
    low, high = np.where(before < 0, after, before).clip(0, last), np.where(after > last, before, after).clip(0, last)
    span = np.maximum(centres[high], centres[places]) - np.minimum(centres[low], centres[places])
    filled = flags & ((before >= 0) | (after <= last)) & (span <= gap)
    share = np.divide(centres[places] - centres[low], span, out=np.zeros(span.shape), where=(high > low) & (span > 0))
    first, second = (np.take_along_axis(gains, index[..., None], 0) for index in (low, high))
    values = _between(first, second, share[..., None])
    return np.where(filled[..., None], values, gains), flags & ~filled


@dataclass(frozen=True)
class Table(Known):
    gains: Array
    flags: Array
    scatter: Array  # the mean weighted squared residual of each interval, if known
    time: _Axis
    frequency: _Axis
    antennas: list[str]
    how: tuple[str, str]  # in time and in frequency

    @staticmethod
    def of(table: xr.Dataset, how: tuple[str, str] = ("none", "none"), gaps: tuple[float, float] = (0, 0)) -> "Table":
        """`table` must be in memory."""
        table = table.sortby(["time", "frequency"])
        gains, flags = (
            table[n].broadcast_like(table["GAIN"]).transpose(*GAIN_DIMS).to_numpy() for n in ("GAIN", "FLAG")
        )
        flags = (flags | ~np.isfinite(gains)).any(axis=-1)
        gains = np.where(flags[..., None], np.eye(2, dtype=gains.dtype), gains)
        axes = _axes(table)
        for k in np.flatnonzero(gaps):
            turned = _bridged(gains.swapaxes(0, k), flags.swapaxes(0, k), axes[k].centre, gaps[k])
            gains, flags = (values.swapaxes(0, k) for values in turned)
        scatter = table["CHI_SQUARED"].to_numpy() if "CHI_SQUARED" in table else np.ones(gains.shape[:2])
        return Table(gains, flags, scatter, *axes, table["antenna_name"].to_numpy().tolist(), how)

    def _neighbours(self, where: Where) -> tuple[tuple[Array, Array, Array], ...]:
        in_time = self.time.neighbours(where.times, np.full(len(where.times), where.field.name), self.how[0], False)
        return in_time, self.frequency.neighbours(where.frequencies, where.windows, self.how[1], True)

    def scatter_at(self, where: Where) -> Array:
        in_time, in_frequency = self._neighbours(where)
        return np.asarray(self.scatter[np.ix_(in_time[0], in_frequency[0])])

    def at(self, where: Where) -> tuple[Array, Array]:
        (near, far, share), in_frequency = self._neighbours(where)
        rows, index = np.unique(np.r_[near, far], return_inverse=True)
        order = np.array([self.antennas.index(name) if name in self.antennas else -1 for name in where.antennas])
        gains, flags = self.gains[rows][:, :, order], self.flags[rows][:, :, order] | (order < 0)[:, None, None]
        gains, flags = (
            v.swapaxes(0, 1) for v in _interpolated(gains.swapaxes(0, 1), flags.swapaxes(0, 1), *in_frequency)
        )
        return _interpolated(gains, flags, np.where(near < 0, -1, index[: len(near)]), index[len(near) :], share)


@dataclass(frozen=True)
class Parallactic(Known):
    """The turn of each feed against the sky: its receptor angle, plus the parallactic angle on an alt-azimuth mount."""

    antennas: Antennas
    circular: bool

    def at(self, where: Where) -> tuple[Array, Array]:
        table = self.antennas
        order = [list(table.names).index(name) if name in table.names else -1 for name in where.antennas]
        zenith = np.array([local_axes(*site_of(table.positions[k, None]))[2] for k in order])
        east, north, _ = np.moveaxis(
            zenith @ celestial_to_terrestrial(where.times) @ local_axes(where.field.ra, where.field.dec).T, -1, 0
        )
        turning = np.array([str(table.mounts[k]).upper().startswith("ALT-AZ") for k in order])
        angle = np.arctan2(east, north) * turning + table.receptor_angles[order, 0]
        cos, sin = np.cos(angle), np.sin(angle)
        rows = [[cos - 1j * sin, 0 * cos], [0 * cos, cos + 1j * sin]] if self.circular else [[cos, sin], [-sin, cos]]
        gains = np.moveaxis(np.array(rows, complex), (0, 1), (-2, -1))[:, None, :, None]
        return gains, np.broadcast_to((np.array(order) < 0)[:, None, None], gains.shape[:-1])


def product(chain: Sequence[Known], where: Where) -> tuple[Array, Array]:
    """Outermost first. Every axis but that of the directions has its full length."""
    shape = len(where.times), len(where.frequencies), len(where.antennas), 1, 2
    gains, flags = np.broadcast_to(np.eye(2, dtype=complex), (*shape, 2)), np.zeros(shape, bool)
    for term in chain:
        own, unknown = term.at(where)
        flags = flags | ((gains[..., 0] != 0) & unknown[..., :1]) | ((gains[..., 1] != 0) & unknown[..., 1:])
        gains = gains[..., :1] * own[..., :1, :] + gains[..., 1:] * own[..., 1:, :]
    return np.where(flags[..., None], np.eye(2), gains), flags
