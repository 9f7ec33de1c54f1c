"""Adding columns to a Measurement Set."""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from dask.delayed import Delayed

from daskcal.data.identity import column_name, companions, spellings
from daskcal.data.schema import INCOMPLETE_SUFFIX, weight_name
from daskcal.errors import DaskcalError, OutputError
from daskcal.io.ms.adding.holders import Holders, fill_rows
from daskcal.io.ms.adding.swaps import RUN_KEYWORD as RUN_KEYWORD
from daskcal.io.ms.adding.swaps import ColumnCreation, ColumnSwap, is_fixed
from daskcal.io.ms.adding.swaps import sample_column as sample_column
from daskcal.io.ms.adding.writer import write_rows, write_rows_elsewhere
from daskcal.io.ms.rows import RowMap
from daskcal.io.ms.tables import open_table
from daskcal.io.outputs.staging import RECORD, commit
from daskcal.io.outputs.swap import Staged, Swap, kept_name
from daskcal.runtime.chunks import slices_of
from daskcal.runtime.graphs import as_tasks
from daskcal.runtime.location import Location
from daskcal.runtime.resources import current_budget
from daskcal.runtime.resuming.journal import Journal, Write
from daskcal.runtime.resuming.sinks import BlockWrite, sink_of
from daskcal.runtime.types import Array

FLAG_BACKUP = "FLAG_BACKUP"
FLAG_VERSION = "FLAG_VERSION_"  # and the name of the version
# Writing fewer rows times channels takes less time than a process does to start.
_MANY_CELLS = 20e6
_ROOM_FOR_A_PROCESS = 1e9

NewColumn = Sequence[tuple[RowMap, da.Array]]  # the rows and the values of each partition


def _is_worth_a_process(rows: RowMap, channels: int) -> bool:
    """The process is not in the memory model, so the budget's slack must have room for it."""
    is_large = math.prod(rows.shape) * channels >= _MANY_CELLS
    return is_large and current_budget().threads > 1 and current_budget().room >= _ROOM_FOR_A_PROCESS


def _block_writes(path: Path, column: str, rows: RowMap, total: int, holders: Holders | None) -> BlockWrite:
    """For a column with `total` channels."""
    write = write_rows_elsewhere if _is_worth_a_process(rows, total) else write_rows

    def block_write(times: slice, channels: slice) -> tuple[Any, Callable[[Array], None]]:
        own = rows.at(times)
        places = holders.split(own) if holders else {path: own}
        key = column, own.first, times, channels
        return key, partial(write, column=column, places=places, channels=channels, total=total)

    return block_write


def column_writes(
    path: Path, column: str, rows: RowMap, values: da.Array, holders: Holders | None = None
) -> list[Write]:
    """What puts `values`, over (time, baseline, frequency, correlation), into an existing column."""
    values = values.rechunk({1: -1, 3: -1})
    blocks = as_tasks(values)
    block_write = _block_writes(path, column, rows, values.shape[2], holders)
    return [
        Write(*block_write(times, channels), blocks[i, 0, j, 0])
        for i, times in enumerate(slices_of(values.chunks[0]))
        for j, channels in enumerate(slices_of(values.chunks[2]))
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


def _blank(name: str, dtype: Any) -> tuple[list[str], Any]:
    """For rows that get no new value: the columns to take one from, in order, and the value of last resort."""
    sources = spellings(name)
    if name == FLAG_BACKUP or name.startswith(FLAG_VERSION):
        sources.append("FLAG")
    if name.endswith(weight_name("")):
        sources += ["WEIGHT_SPECTRUM", "WEIGHT"]
    return sources, np.array(np.nan if np.dtype(dtype).kind == "c" else 0).astype(dtype)


class _Staging:
    """New columns of the table at `path`, under names that no reader takes for a result."""

    def __init__(self, path: Path, columns: Mapping[str, NewColumn], journal: Journal) -> None:
        self._path = path
        self._columns = dict(columns)
        self._journal = journal
        self._holders = Holders(path)
        self._root = Location(str(path))
        layouts = [rows for rows, _ in next(iter(columns.values()))]
        self._outside = self._holders.rows_outside(layouts)
        self._cell = max(values.shape[2:] for column in columns.values() for _, values in column)
        self._present = {name for holder in self._holders.paths for name in column_names(holder)}
        self._removed = [other for name in columns for other in spellings(name)[1:]]
        self._neutral: dict[str, Any] = {}
        for name, column in columns.items():
            if column[0][1].dtype.kind == "c":
                self._check_units(name)
                self._retire_companions(name)
        self._removed = [name for name in self._removed if name in self._present]

    def _check_units(self, name: str) -> None:
        """New values are in Jy, and a column has one unit for all its rows."""
        for holder in (holder for holder, rows in self._outside.items() if len(rows)):
            with open_table(holder) as table:
                keywords = table.getcolkeywords(name) if name in table.colnames() else {}
            unit = str(np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", "Jy")))[0])
            if unit.endswith("Jy") and unit != "Jy":
                raise OutputError(f"{name} of {holder} is in {unit}, so some rows cannot be in Jy; choose another name")

    def _is_fixed(self, name: str) -> bool:
        for holder in self._holders.paths:
            with open_table(holder) as table:
                if is_fixed(table, name):
                    return True
        return False

    def _retire_companions(self, owner: str) -> None:
        """Flags and weights of the old values go. Where other rows still need them, ours get those of the data."""
        for name, dtype in zip(companions(owner), (bool, np.float32), strict=True):
            if name in self._columns or not self._present & set(spellings(name)):
                continue
            self._removed += spellings(name)[1:]
            if any(len(rows) for rows in self._outside.values()) or self._is_fixed(name):
                self._neutral[name] = dtype
            else:
                self._removed.append(name)

    def _dtypes(self) -> dict[str, Any]:
        return {name: column[0][1].dtype for name, column in self._columns.items()} | self._neutral

    def _create(self, names: Sequence[str], made: bool = True) -> None:
        dtypes = self._dtypes()
        layouts = {}
        for name in names if made else ():
            keywords = {RUN_KEYWORD: json.dumps(self._journal.run)}
            layouts[name + INCOMPLETE_SUFFIX] = (np.dtype(dtypes[name]).name, list(map(int, self._cell)), keywords)
        staged = [name + INCOMPLETE_SUFFIX for name in names]
        creation = ColumnCreation(self._root / RECORD, self._root, staged, columns=layouts)
        if len(self._holders.paths) > 1:
            commit([creation])
        else:
            creation.apply()

    def tasks(self) -> list[Delayed]:
        tasks = []
        for name, column in self._columns.items():
            staged = name + INCOMPLETE_SUFFIX
            present = self._journal.resumed and all(
                stored_run(holder, staged) == self._journal.run for holder in self._holders.paths
            )
            marks = self._journal.marks(self._path / staged, None, present, partial(self._create, [name]))
            for rows, values in column:
                if sink := sink_of(values):
                    sink.open(marks, _block_writes(self._path, staged, rows, values.shape[2], self._holders))
                else:
                    tasks += marks.tasks(column_writes(self._path, staged, rows, values, self._holders))
        return tasks

    def complete(self) -> Swap:
        """Fill the rows that the tasks did not reach, so that they keep their values."""
        if self._neutral:
            self._create(list(self._neutral))
        for holder, outside in self._outside.items():
            if not (len(outside) or self._neutral):
                continue
            with open_table(holder, write=True) as table:
                inside = np.setdiff1d(np.arange(table.nrows()), outside)
                for name, dtype in self._dtypes().items():
                    sources, blank = _blank(name, dtype)
                    fill_rows(table, name + INCOMPLETE_SUFFIX, outside, sources, blank)
                    if name in self._neutral:
                        fill_rows(table, name + INCOMPLETE_SUFFIX, inside, sources[len(spellings(name)) :], blank)
        moves: list[Any] = [(name + INCOMPLETE_SUFFIX, name, kept_name(name)) for name in self._dtypes()]
        moves += [(None, name, kept_name(name)) for name in self._removed if not self._is_fixed(name)]
        return ColumnSwap(self._root / RECORD, self._root, moves, cell=list(map(int, self._cell)))

    def discard(self) -> None:
        self._create(list(self._dtypes()), made=False)


@contextmanager
def staged_columns(path: Path, columns: Mapping[str, NewColumn], journal: Journal) -> Iterator[Staged]:
    """Yields the tasks that fill new columns, and the swap that gives them their names. Commit it inside the block."""
    columns = {column_name(name): column for name, column in columns.items()}
    if journal.resumed and stored_run(path, next(iter(columns))) == journal.run:
        yield Staged([], list)
        return
    staging = _Staging(path, columns, journal)
    try:
        yield Staged(staging.tasks(), lambda: [staging.complete()])
    except BaseException as error:
        if not (journal.keeps(error) or journal.resumed):
            with suppress(DaskcalError, OSError):
                staging.discard()
        raise
