"""A table of gains as a Jones term, at times and frequencies other than its own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data.gains import GAIN_DIMS
from daskcal.data.schema import Field, Window
from daskcal.rime.jones.alignment import on_one_reference
from daskcal.rime.jones.interpolation import (
    Solutions,
    along_first_axis,
    fill_gaps,
    interpolated,
    reach_of,
    solutions_of,
    whole_turns,
)
from daskcal.rime.jones.matching import Bands, Neighbours, Times, Where, places
from daskcal.rime.jones.term import Jones, JonesTerm, identity_where_flagged
from daskcal.runtime.types import Array


@dataclass(frozen=True)
class Table(JonesTerm):
    """A table of gains in memory, interpolated to any time and frequency."""

    values: Solutions
    continued: Solutions | None  # on one reference throughout, for samples that have no solution of their own
    solved: Array  # whether each interval has any solution
    scatter: Array  # the mean weighted squared residual of each interval, if known
    time: Times
    frequency: Bands
    antennas: list[str]
    how: str
    pure: bool  # the slopes are all that there is to the phases
    rows: Array  # the time intervals that `values`, `continued` and `scatter` hold, which in a slice are not all
    columns: Array  # and the frequency intervals

    @staticmethod
    def of(table: xr.Dataset, how: str = "none", gaps: tuple[float, float] = (0, 0)) -> "Table":
        """`table` must be in memory."""
        table = table.isel({axis: np.argsort(table[axis].to_numpy(), kind="stable") for axis in GAIN_DIMS[:2]})
        time = Times.of(table)
        band = Bands.of(table)
        values = solutions_of(table)
        if any(gaps):
            values = fill_gaps(values, time, band, gaps)
        continued = None
        if how != "none":
            free = np.array(True)
            if "FREEDOM" in table:
                free = table["FREEDOM"].transpose("time", "frequency", "direction").to_numpy() > 0
            axes = time.centre, band.centre, band.middles()
            turned = on_one_reference(values.gains, values.flags, values.slopes, free, *axes)
            if turned:
                continued = replace(values, gains=turned[0], slopes=turned[1])
        solved = np.asarray(~values.flags.all(axis=(2, 3, 4)))
        scatter = np.ones(solved.shape)
        if "CHI_SQUARED" in table:
            scatter = table["CHI_SQUARED"].transpose(*GAIN_DIMS[:2]).to_numpy()
        antennas = table["antenna_name"].to_numpy().tolist()
        pure = "pure_slopes" in table.attrs
        rows = np.arange(len(time.centre))
        columns = np.arange(len(band.centre))
        return Table(values, continued, solved, scatter, time, band, antennas, how, pure, rows, columns)

    def sliced(self, where: Where) -> "Table":
        matches = [self._match(where, setup.window, where.frequencies[own]) for setup, own in where.by_setup()]
        rows = np.unique(np.concatenate([np.r_[in_time.first, in_time.second] for in_time, _ in matches]))
        columns = np.unique(np.concatenate([np.r_[in_band.first, in_band.second] for _, in_band in matches]))
        index = np.ix_(np.searchsorted(self.rows, rows), np.searchsorted(self.columns, columns))
        continued = None if self.continued is None else self.continued[index]
        held: dict[str, Any] = {"values": self.values[index], "continued": continued, "scatter": self.scatter[index]}
        return replace(self, **held, rows=rows, columns=columns)

    def _match(self, where: Where, window: Window, frequencies: Array) -> tuple[Neighbours, Neighbours]:
        columns = np.concatenate([own.columns for own in self.frequency.serving(window)])
        solved = np.asarray(self.solved[:, columns].any(axis=1))
        in_time = self.time.match(where.times, where.field, self.how, solved)
        return in_time, self.frequency.match(frequencies, window, self.how, reach_of(self.how))

    def scatter_at(self, where: Where) -> Array:
        """The `scatter` of each time and channel."""
        scatter = np.empty((len(where.times), len(where.frequencies)))
        for setup, channels in where.by_setup():
            in_time, in_frequency = self._match(where, setup.window, where.frequencies[channels])
            index = np.searchsorted(self.rows, in_time.first), np.searchsorted(self.columns, in_frequency.first)
            scatter[:, channels] = self.scatter[np.ix_(*index)]
        return scatter

    def _interpolated(
        self, values: Solutions, in_time: Neighbours, in_frequency: Neighbours, hertz: Array
    ) -> Solutions:
        rows, index = np.unique(np.r_[in_time.first, in_time.second], return_inverse=True)

        def carried(columns: Array) -> Solutions:
            held = values[np.searchsorted(self.rows, rows)[None], np.searchsorted(self.columns, columns)[:, None]]
            return held.moved(self.frequency.centre[columns, None], hertz[:, None])

        first = carried(in_frequency.first)
        second = first if np.array_equal(in_frequency.first, in_frequency.second) else carried(in_frequency.second)
        values = interpolated(first, second, in_frequency).swapped()
        earlier, later = np.split(index, 2)
        if np.array_equal(earlier, later):
            held = values[earlier]
            return interpolated(held, held, in_time)
        # Phases are unwrapped in the middle of the window, so that all channels take the same number of turns.
        middle = self.frequency.middles()[None, in_frequency.first]
        values = values.moved(hertz[None], middle)
        first = values[earlier]
        second = values[later]
        expected = whole_turns(first, second, middle, self.pure)
        return interpolated(first, second, in_time, expected).moved(middle, hertz[None])

    def _in_window(self, where: Where, window: Window, frequencies: Array) -> Solutions:
        in_time, in_frequency = self._match(where, window, frequencies)
        if self.values.kinds:
            return self._for_field(where.field, in_time, in_frequency, frequencies)
        # Channels that take the same solutions are worked out once.
        keys = np.column_stack(list(vars(in_frequency).values()))
        _, distinct, index = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        in_frequency = Neighbours(*(values[distinct] for values in vars(in_frequency).values()))
        return self._for_field(where.field, in_time, in_frequency, frequencies[distinct])[:, index.ravel()]

    def _for_field(self, field: Field, in_time: Neighbours, in_frequency: Neighbours, frequencies: Array) -> Solutions:
        found = self._interpolated(self.values, in_time, in_frequency, frequencies)
        others = ~np.isin(in_time.own, self.time.of_field(field))
        if self.continued is None or not others.any():
            return found
        continued = self._interpolated(self.continued, in_time, in_frequency, frequencies)
        others = along_first_axis(others)[..., None]
        gains = np.where(others, continued.gains, found.gains)
        return replace(found, gains=gains, slopes=np.where(others, continued.slopes, found.slopes))

    def _at(self, where: Where) -> Solutions:
        windows = [self._in_window(where, setup.window, where.frequencies[own]) for setup, own in where.by_setup()]
        found = windows[0]
        if len(windows) > 1:
            gains, flags, slopes = (
                np.concatenate([getattr(own, name) for own in windows], axis=1) for name in ("gains", "flags", "slopes")
            )
            channels = np.argsort(np.argsort(where.setup_index, kind="stable"))
            found = Solutions(gains, flags, slopes, found.kinds)[:, channels]
        if list(where.antennas) == self.antennas:
            return found
        order = places(where.antennas, self.antennas)
        found = found[:, :, order]
        return replace(found, flags=found.flags | (order < 0)[:, None, None])

    def at(self, where: Where) -> Jones:
        found = self._at(where)
        gains = identity_where_flagged(found.gains.astype(complex, copy=False), found.flags)
        return Jones.of_samples(gains, found.flags).towards(where.directions)

    def slope_at(self, where: Where, kind: str) -> Array | float:
        kinds = self.values.kinds
        return self._at(where).slopes[..., kinds.index(kind)] if kind in kinds else 0.0
