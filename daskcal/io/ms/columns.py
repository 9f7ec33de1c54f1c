"""Columns of a Measurement Set as arrays over time and baseline."""

import copy
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from daskcal.data.schema import MJD_OF_UNIX_EPOCH
from daskcal.data.sources import Origin, Read, Source
from daskcal.errors import InputError
from daskcal.io.ms.rows import RowAccess, RowMap
from daskcal.io.ms.tables import open_table
from daskcal.runtime.chunks import length
from daskcal.runtime.location import Location
from daskcal.runtime.types import Array

_PAST_THE_END = "exceeds nr of buckets"  # casacore's words for a tile that its file does not hold


class Column(Source):
    """One column over one partition. Missing rows read as NaN, as flagged, or as zero weight."""

    def __init__(self, path: Path, column: str, rows: RowMap, cell: tuple[int, ...], dtype: Any) -> None:
        super().__init__((*rows.shape, *cell), dtype)
        self.path = path
        self.column = column
        self.rows = rows
        self.cell = cell
        self.origin = Origin(Location(str(path)), rows=rows)

    def region(self, times: slice, channels: slice) -> Read:
        part = copy.copy(self)
        part.rows = self.rows.at(times)
        part.origin = None  # it holds every row of the partition, and a task should be small
        return partial(part._read, channels if self.ndim == 4 and length(channels) < self.cell[0] else None)

    def _read(self, channels: slice | None) -> Array:
        cell = (length(channels), self.cell[1]) if channels else self.cell
        with open_table(self.path) as table, RowAccess.of(table, self.rows) as access:
            values = self._values(access, cell, channels)
        return access.to_grid(values, self._missing()).reshape(*self.rows.shape, *cell)

    def _missing(self) -> Any:
        return True if self.dtype == bool else np.nan

    def _values(self, access: RowAccess, cell: tuple[int, ...], channels: slice | None) -> Array:
        try:
            values = access.get(self.column, self.dtype, cell, channels)
        except RuntimeError as error:
            defined = access.defined(self.column)
            if defined.all():
                cause = "its file is cut short; restore the Measurement Set" if _PAST_THE_END in str(error) else error
                raise InputError(f"cannot read column {self.column} of {self.path}: {cause}") from error
            values = self._undefined(access, cell)
            for row in np.flatnonzero(defined):
                values[row] = access.table.getcell(self.column, access.start + int(row))[channels or slice(None)]
        return values - MJD_OF_UNIX_EPOCH if self.column == "TIME_CENTROID" else values

    def _undefined(self, access: RowAccess, cell: tuple[int, ...]) -> Array:
        """What stands in for cells that were never written."""
        return np.full((access.count, *cell), self._missing(), self.dtype)


class RawFlagColumn(Column):
    def _undefined(self, access: RowAccess, cell: tuple[int, ...]) -> Array:
        return np.zeros((access.count, *cell), bool)


class FlagColumn(RawFlagColumn):
    """FLAG or FLAG_ROW, or a baseline that is `invalid` by the FLAG_ROW of a subtable."""

    invalid: Array | None = None

    def _read(self, channels: slice | None) -> Array:
        flags = super()._read(channels)
        if self.invalid is not None:
            flags[:, self.invalid] = True
        return flags

    def _values(self, access: RowAccess, cell: tuple[int, ...], channels: slice | None) -> Array:
        flags = super()._values(access, cell, channels)
        flags[access.get("FLAG_ROW", bool, ())] = True
        return flags


def inverse_variance(sigma: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(sigma > 0, sigma**-2, 0)


class WeightColumn(Column):
    """WEIGHT_SPECTRUM where it is defined; else WEIGHT, or what SIGMA gives, in every channel."""

    def _missing(self) -> Any:
        return 0

    def _values(self, access: RowAccess, cell: tuple[int, ...], channels: slice | None) -> Array:
        return self._undefined(access, cell) if self.column == "WEIGHT" else super()._values(access, cell, channels)

    def _undefined(self, access: RowAccess, cell: tuple[int, ...]) -> Array:
        def is_written(column: str) -> bool:
            return column in access.table.colnames() and access.table.iscelldefined(column, access.start)

        if not access.count or is_written("WEIGHT"):
            weights = access.get("WEIGHT", self.dtype, cell[1:])
        elif is_written("SIGMA"):
            weights = inverse_variance(access.get("SIGMA", self.dtype, cell[1:]))
        else:
            weights = np.ones((access.count, cell[1]), self.dtype)
        return np.repeat(weights[:, None], cell[0], axis=1)
