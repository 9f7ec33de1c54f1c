"""Where the rows of a table really are, and filling whole columns there."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskcal.io.ms.rows import RowMap
from daskcal.io.ms.tables import Table, open_table
from daskcal.io.ms.views import holders_of, is_selection, parts_of
from daskcal.runtime.types import Array

_BLOCK_SAMPLES = 1_000_000


def _locate(path: Path, holders: Sequence[Path]) -> tuple[Array, Array]:
    """For each row: the number of its holder, and its row there."""
    parts = parts_of(path)
    if not parts:
        with open_table(path) as table:
            return np.full(table.nrows(), holders.index(path), np.int32), np.arange(table.nrows())
    located = [_locate(part, holders) for part in parts]
    numbers, rows = (np.concatenate(arrays) for arrays in zip(*located, strict=True))
    if not is_selection(path):
        return numbers, rows
    with open_table(path) as table:
        chosen = np.array(table.rownumbers(), int)
    return numbers[chosen], rows[chosen]


class Holders:
    """The plain tables behind a table, which may be itself."""

    def __init__(self, path: Path) -> None:
        self.paths = holders_of(path)
        self._located = _locate(path, self.paths) if parts_of(path) else None

    def split(self, rows: RowMap) -> dict[Path, RowMap]:
        """`rows` of the table, as rows of each holder that has some of them."""
        if self._located is None:
            return {self.paths[0]: rows}
        flat = rows.flat().reshape(rows.shape)
        numbers = np.where(flat >= 0, self._located[0][flat], -1)
        return {
            self.paths[number]: RowMap(np.where(numbers == number, self._located[1][flat], -1), rows.shape[1])
            for number in np.unique(numbers[numbers >= 0])
        }

    def rows_outside(self, layouts: Sequence[RowMap]) -> dict[Path, Array]:
        """The rows of each holder that none of `layouts` reaches."""
        outside = {}
        for path in self.paths:
            with open_table(path) as table:
                outside[path] = np.ones(table.nrows(), bool)
        for layout in layouts:
            for path, own in self.split(layout).items():
                rows = own.flat()
                outside[path][rows[rows >= 0]] = False
        return {path: np.flatnonzero(mask) for path, mask in outside.items()}


def _cell_shape(table: Table, row: int) -> tuple[int, ...] | None:
    for column in ("FLAG", "DATA", "FLOAT_DATA"):
        if column in table.colnames() and table.iscelldefined(column, row):
            return np.shape(table.getcell(column, row))
    return None


def _blocks(table: Table, rows: Array) -> Iterator[tuple[Array, tuple[int, ...]]]:
    """Rows whose cells have one shape, few enough to hold in memory; and that shape."""
    descriptions = table.getcol("DATA_DESC_ID")[rows]
    for description in np.unique(descriptions):
        alike = rows[descriptions == description]
        cell = _cell_shape(table, int(alike[0])) or ()
        step = max(1, _BLOCK_SAMPLES // int(np.prod(cell or 4096)))
        for start in range(0, len(alike), step):
            yield alike[start : start + step], cell


def _copy_all(block: Table, source: str, target: str, cell: tuple[int, ...]) -> bool:
    """Copy, if `source` has a value in every row. What is given once per row holds for all its channels."""
    try:
        values = block.getcol(source)
    except RuntimeError:
        return False
    if values.ndim == 2 and cell:
        values = np.repeat(values[:, None], cell[0], axis=1)
    block.putcol(target, values)
    return True


def _copy_defined(block: Table, source: str, target: str) -> None:
    for row in range(block.nrows()):
        if block.iscelldefined(source, row):
            block.putcell(target, row, block.getcell(source, row))


def fill_rows(table: Table, column: str, rows: Array, sources: Sequence[str], blank: Any = None) -> None:
    """Give each of `rows` its cell of the first of `sources` that has one there; or else `blank`, if that is given."""
    sources = [source for source in sources if source in table.colnames()]
    for chosen, cell in _blocks(table, rows):
        with table.selectrows(chosen) as block:
            if sources and _copy_all(block, sources[0], column, cell):
                continue
            if blank is not None and cell:
                block.putcol(column, np.full((len(chosen), *cell), blank))
            for source in reversed(sources):
                if not _copy_all(block, source, column, cell):
                    _copy_defined(block, source, column)
