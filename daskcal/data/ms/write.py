"""Adding columns to a Measurement Set."""

import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from casacore.tables import makearrcoldesc
from dask.delayed import Delayed

from daskcal.data.ms import codes
from daskcal.data.ms.columns import RowAccess, RowMap
from daskcal.data.ms.tables import Table, open_table
from daskcal.data.schema import INCOMPLETE_SUFFIX
from daskcal.errors import DaskcalError
from daskcal.runtime.chunks import slices_of
from daskcal.runtime.graphs import task
from daskcal.runtime.types import Array

_TILE_ITEMS = 32768
_COPY_ROWS = 2048


def sample_column(name: str, dtype: Any, cell: Sequence[int]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The description and the storage manager of a column over (frequency, correlation).

    TiledShapeStMan takes cells of any shape and, unlike TiledColumnStMan, does not first write the column as zeros.
    """
    value_type = next((key for key, value in codes.VALUE_TYPES.items() if value == dtype), "double")
    manager = f"Tiled{name.removesuffix(INCOMPLETE_SUFFIX)}_{uuid.uuid4().hex[:8]}"
    channels = min(cell[0], 256)
    tile = np.array([cell[1], channels, _TILE_ITEMS // (cell[1] * channels)], np.int32)
    description = makearrcoldesc(name, 0, 2, [], "TiledShapeStMan", manager, valuetype=value_type)
    return description, {"TYPE": "TiledShapeStMan", "NAME": manager, "SPEC": {"DEFAULTTILESHAPE": tile}}


def _write_rows(values: Array, *, path: Path, column: str, rows: RowMap, channels: slice, total: int) -> None:
    with open_table(path, write=True) as table, RowAccess.of(table, rows) as access:
        access.put(column, np.ascontiguousarray(values), channels, total)


def column_writes(path: Path, column: str, rows: RowMap, values: da.Array) -> list[Delayed]:
    """The tasks that put `values`, over (time, baseline, frequency, correlation), into an existing column."""
    values = values.rechunk({1: -1, 3: -1})
    blocks, total = values.to_delayed(optimize_graph=False), values.shape[2]
    return [
        task(_write_rows, blocks[i, 0, j, 0], path=path, column=column, rows=rows.at(t), channels=f, total=total)
        for i, t in enumerate(slices_of(values.chunks[0]))
        for j, f in enumerate(slices_of(values.chunks[2]))
    ]


def column_names(path: Path) -> list[str]:
    with open_table(path) as table:
        return list(table.colnames())


def _drop(table: Table, columns: Iterable[str]) -> None:
    if present := [column for column in columns if column in table.colnames()]:
        table.removecols(present)


def _promote(table: Table, name: str, layouts: Iterable[RowMap]) -> None:
    staged = name + INCOMPLETE_SUFFIX
    try:
        _drop(table, [name])
    except RuntimeError:  # the old column shares its tiles with another, so it can only be overwritten
        for layout in layouts:
            rows = np.sort(layout.flat())
            rows = rows[rows >= 0]
            for start in range(0, len(rows), _COPY_ROWS):
                with table.selectrows(rows[start : start + _COPY_ROWS]) as part:
                    part.putcol(name, part.getcol(staged))
        _drop(table, [staged])
    else:
        table.renamecol(staged, name)


@contextmanager
def new_columns(path: Path, columns: Mapping[str, Sequence[tuple[RowMap, da.Array]]]) -> Iterator[list[Delayed]]:
    """Yields the tasks that fill new columns. They take their names, replacing any, when the block ends well."""
    staged = {name: name + INCOMPLETE_SUFFIX for name in columns}
    try:
        with open_table(path, write=True) as table:
            _drop(table, staged.values())
            for name, parts in columns.items():
                widest = max((values for _, values in parts), key=lambda values: values.shape[2])
                table.addcols(*sample_column(staged[name], widest.dtype, widest.shape[2:]))
        yield [
            write
            for name, parts in columns.items()
            for rows, values in parts
            for write in column_writes(path, staged[name], rows, values)
        ]
        with open_table(path, write=True) as table:
            for name, parts in columns.items():
                _promote(table, name, [rows for rows, _ in parts])
    except Exception:
        with suppress(DaskcalError), open_table(path, write=True) as table:
            _drop(table, staged.values())
        raise
