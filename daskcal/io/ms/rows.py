"""The rows of a Measurement Set that lie under times and baselines, and reading and writing them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from daskcal.io.ms.tables import Table
from daskcal.runtime.chunks import length
from daskcal.runtime.types import Array


class RowMap:
    """The table row of each (time, baseline), or -1. Where each time's rows run in order, it keeps only the first."""

    def __init__(self, rows: Array, baselines: int) -> None:
        self.shape = (len(rows), baselines)
        regular = rows.ndim == 2 and rows.min() >= 0 and bool(np.all(np.diff(rows, axis=1) == 1))
        self._rows = rows[:, 0].copy() if regular else rows

    def at(self, times: slice) -> "RowMap":
        return RowMap(self._rows[times], self.shape[1])

    @property
    def first(self) -> int:
        """A row that tells this map from those of other partitions."""
        return int(self._rows[0].max())

    def flat(self) -> Array:
        return (self._rows[:, None] + np.arange(self.shape[1]) if self._rows.ndim == 1 else self._rows).ravel()


class RowAccess:
    """Reads and writes of the rows of a `RowMap`, done in table order."""

    def __init__(self, table: Table, rows: Array, cells: Array | None, size: int) -> None:
        self.table = table
        self._cells = cells
        self._size = size
        self.count = len(rows)
        self.start = int(rows[0]) if len(rows) else 0

    @staticmethod
    @contextmanager
    def of(table: Table, row_map: RowMap) -> Iterator["RowAccess"]:
        rows = row_map.flat()
        size = len(rows)
        cells = None
        if rows[0] < 0 or np.any(np.diff(rows) <= 0):
            cells = np.argsort(rows)[np.count_nonzero(rows < 0) :]
            rows = rows[cells]
        if len(rows) == 0 or rows[-1] - rows[0] == len(rows) - 1:
            yield RowAccess(table, rows, cells, size)
        else:
            with table.selectrows(rows) as selection:
                yield RowAccess(selection, np.arange(len(rows)), cells, size)

    def defined(self, column: str) -> Array:
        return np.array([self.table.iscelldefined(column, self.start + row) for row in range(self.count)], bool)

    def get(self, column: str, dtype: Any, cell: tuple[int, ...], channels: slice | None = None) -> Array:
        """Values in table order. `channels` is None for whole cells."""
        values = np.empty((self.count, *cell), dtype)
        if self.count and channels:
            corners = [channels.start, 0], [channels.stop - 1, cell[1] - 1]
            self.table.getcolslicenp(column, values, *corners, startrow=self.start, nrow=self.count)
        elif self.count:
            self.table.getcolnp(column, values, self.start, self.count)
        return values

    def to_grid(self, values: Array, missing: Any) -> Array:
        if self._cells is None:
            return values
        grid = np.full((self._size, *values.shape[1:]), missing, values.dtype)
        grid[self._cells] = values
        return grid

    def put(self, column: str, grid: Array, channels: slice | None = None, total_channels: int = 0) -> None:
        """Write values over (time, baseline, ...). `channels` is their place among `total_channels`."""
        values = grid.reshape(-1, *grid.shape[2:])
        values = values if self._cells is None else values[self._cells]
        if self.count == 0:
            return
        if channels is None or length(channels) == total_channels:
            self.table.putcol(column, values, self.start, self.count)
            return
        if not self.table.iscelldefined(column, self.start):  # a slice needs a cell that has its shape
            blank = np.zeros((self.count, total_channels, values.shape[2]), values.dtype)
            self.table.putcol(column, blank, self.start, self.count)
        corners = [channels.start, 0], [channels.stop - 1, values.shape[2] - 1]
        self.table.putcolslice(column, values, *corners, startrow=self.start, nrow=self.count)
