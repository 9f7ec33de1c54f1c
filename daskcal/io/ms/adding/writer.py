"""Writing a large column from another process. casacore holds the GIL, which would stall every other thread.

The values pass through shared memory. The process imports little, and ends with its parent or when it is idle.
"""

import atexit
import mmap
import os
import pickle
import select
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from daskcal.errors import DaskcalError
from daskcal.io.ms.rows import RowAccess, RowMap
from daskcal.io.ms.tables import casacore_lock, open_table
from daskcal.io.ms.waiting import is_in_use
from daskcal.io.page_cache import write_behind
from daskcal.runtime.types import Array

_IDLE_SECONDS = 10


def write_rows(values: Array, *, column: str, places: Mapping[Path, RowMap], channels: slice, total: int) -> None:
    """Put `values` at the rows that each table has of them, and at `channels` of `total`."""
    for path, rows in places.items():
        with open_table(path, write=True) as table, RowAccess.of(table, rows) as access:
            access.put(column, np.ascontiguousarray(values), channels, total)


class _Shared:
    """A file in memory that both processes map."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self._mapping: Any = b""

    def array(self, shape: tuple[int, ...], dtype: Any) -> Array:
        size = int(np.prod(shape)) * np.dtype(dtype).itemsize
        if size > len(self._mapping):
            os.posix_fallocate(self.descriptor, 0, size)
            self._mapping = mmap.mmap(self.descriptor, size)
        return np.ndarray(shape, dtype, self._mapping)


def _latest_tiles(table: Path) -> Path | None:
    """The file of the column that was written last."""
    with suppress(OSError, ValueError):
        return max(table.glob("table.f*_TSM*"), key=lambda file: file.stat().st_mtime_ns)
    return None


def _serve(descriptor: int) -> None:
    shared = _Shared(descriptor)
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever casacore prints must not pass for a reply
    with suppress(EOFError, BrokenPipeError):
        while select.select([sys.stdin], [], [], _IDLE_SECONDS)[0]:
            layout, where = pickle.load(sys.stdin.buffer)
            failure = None
            try:
                write_rows(shared.array(*layout), **where)
            except DaskcalError as error:
                failure = error
            for file in filter(None, map(_latest_tiles, where["places"])):
                write_behind().has_grown(file)
            pickle.dump(failure, replies)
            replies.flush()


class _Writer:
    def __init__(self) -> None:
        self.parent = os.getpid()
        self._shared = _Shared(os.memfd_create("daskcal"))
        self._process = subprocess.Popen(
            [sys.executable, "-m", __name__, str(self._shared.descriptor)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[self._shared.descriptor],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # an interrupt then lets it finish its write
        )

    def write(self, values: Array, where: Mapping[str, Any]) -> DaskcalError | None:
        assert self._process.stdin
        assert self._process.stdout
        self._shared.array(values.shape, values.dtype)[...] = values
        pickle.dump(((values.shape, values.dtype), where), self._process.stdin)
        self._process.stdin.flush()
        failure: DaskcalError | None = pickle.load(self._process.stdout)
        return failure

    def close(self) -> None:
        with suppress(OSError):
            self._process.communicate()
        os.close(self._shared.descriptor)


_writer: _Writer | None = None


@atexit.register
def close_writer() -> None:
    global _writer
    with casacore_lock:
        if _writer and _writer.parent == os.getpid():
            _writer.close()
        _writer = None


def _written_elsewhere(values: Array, where: Mapping[str, Any]) -> bool:
    """False if the process cannot start, or has ended."""
    global _writer
    try:
        if _writer is None or _writer.parent != os.getpid():
            _writer = _Writer()
        failure = _writer.write(values, where)
    except (OSError, EOFError, pickle.UnpicklingError):
        close_writer()
        return False
    if failure:
        raise failure
    return True


def write_rows_elsewhere(values: Array, **where: Any) -> None:
    """As `write_rows`. A table that this process has open is written here: another would wait for its lock."""
    with casacore_lock:
        can_hand_over = hasattr(os, "memfd_create") and not any(map(is_in_use, where["places"]))
        if not (can_hand_over and _written_elsewhere(values, where)):
            write_rows(values, **where)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
