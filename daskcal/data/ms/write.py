"""Adding columns to a Measurement Set."""

import json
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from casacore.tables import makearrcoldesc
from dask.delayed import Delayed

from daskcal.data.journal import Journal, Write
from daskcal.data.ms import codes
from daskcal.data.ms.columns import RowAccess, RowMap
from daskcal.data.ms.safety import keep_files
from daskcal.data.ms.tables import Table, open_table
from daskcal.data.schema import INCOMPLETE_SUFFIX
from daskcal.errors import DaskcalError
from daskcal.runtime.chunks import slices_of
from daskcal.runtime.graphs import as_tasks
from daskcal.runtime.types import Array

_TILE_ITEMS = 32768
_COPY_ROWS = 2048
RUN_KEYWORD = "DASKCAL_RUN"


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


def column_writes(path: Path, column: str, rows: RowMap, values: da.Array) -> list[Write]:
    """What puts `values`, over (time, baseline, frequency, correlation), into an existing column."""
    values = values.rechunk({1: -1, 3: -1})
    blocks, total = as_tasks(values), values.shape[2]
    return [
        Write(
            (column, rows.at(t).first, t, f),
            partial(_write_rows, path=path, column=column, rows=rows.at(t), channels=f, total=total),
            blocks[i, 0, j, 0],
        )
        for i, t in enumerate(slices_of(values.chunks[0]))
        for j, f in enumerate(slices_of(values.chunks[2]))
    ]


def column_names(path: Path) -> list[str]:
    with open_table(path) as table:
        return list(table.colnames())


def stored_run(path: Path, column: str = "") -> Any:
    """What the journal said of the run that wrote a column, or the whole table; or None."""
    with open_table(path) as table:
        if column and column not in table.colnames():
            return None
        return json.loads((table.getcolkeywords(column) if column else table.getkeywords()).get(RUN_KEYWORD, "null"))


def _drop(table: Table, columns: Iterable[str]) -> None:
    if present := [column for column in columns if column in table.colnames()]:
        keep_files(Path(table.name()))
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
        table.putcolkeywords(name, table.getcolkeywords(staged))
        _drop(table, [staged])
    else:
        table.renamecol(staged, name)


def _stage(path: Path, name: str, parts: Sequence[tuple[RowMap, da.Array]], journal: Journal) -> list[Delayed]:
    staged, widest = name + INCOMPLETE_SUFFIX, max((values for _, values in parts), key=lambda values: values.shape[2])

    def create() -> None:
        with open_table(path, write=True) as table:
            _drop(table, [staged])
        with open_table(path, write=True) as table:
            table.addcols(*sample_column(staged, widest.dtype, widest.shape[2:]))
            table.putcolkeyword(staged, RUN_KEYWORD, json.dumps(journal.run))

    writes = [write for rows, values in parts for write in column_writes(path, staged, rows, values)]
    present = journal.resumed and stored_run(path, staged) == journal.run
    return journal.writes(path / staged, None, present, create, writes)


@contextmanager
def new_columns(
    path: Path, columns: Mapping[str, Sequence[tuple[RowMap, da.Array]]], journal: Journal
) -> Iterator[list[Delayed]]:
    """Yields the tasks that fill new columns. They take their names, replacing any, when the block ends well."""
    left = {
        name: parts
        for name, parts in columns.items()
        if not (journal.resumed and stored_run(path, name) == journal.run)
    }
    try:
        yield [write for name, parts in left.items() for write in _stage(path, name, parts, journal)]
        with open_table(path, write=True) as table:
            for name, parts in left.items():
                _promote(table, name, [rows for rows, _ in parts])
    except BaseException as error:
        if not (journal.keeps(error) or journal.resumed):
            with suppress(DaskcalError), open_table(path, write=True) as table:
                _drop(table, [name + INCOMPLETE_SUFFIX for name in left])
        raise
