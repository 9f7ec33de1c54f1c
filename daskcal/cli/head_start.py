"""Work for the second core and for the disk, while the first core imports."""

import contextlib
import os
import sys
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

from daskcal.cli.process import load_numba

_SOLVING = ("calibrate", "bootstrap", "polcal", "selfcal", "reduce")
_BYTES_PER_FILE = 32 * 2**20
_MOST_BYTES = 256 * 2**20
_BYTES_PER_HINT = 2**20  # Linux cuts a longer one short


def _can_fork() -> bool:
    fresh = "dask" not in sys.modules and threading.active_count() == 1
    return sys.platform == "linux" and fresh and len(os.sched_getaffinity(0)) > 1


@contextlib.contextmanager
def solver_compiled_aside(command: str) -> Iterator[bool]:
    """If the command's solver is not in the cache, a child compiles it. Yields whether that is so."""
    if command not in _SOLVING or not _can_fork():
        yield False
        return
    load_numba()
    from daskcal.calibration.solvers import rehearsal
    from daskcal.runtime.ahead import compiling_ahead

    if rehearsal.solver_is_cached():
        yield False
        return
    with compiling_ahead(rehearsal.rehearse_calibration):
        yield True


def _hint(inputs: Sequence[str]) -> None:
    # Only the columns' files: closing `table.lock` would drop the lock that casacore holds for this process.
    files = (file for name in inputs for file in sorted(Path(name).glob("table.f*")))
    left = _MOST_BYTES
    with contextlib.suppress(OSError, ValueError):  # opening the input will say what is wrong
        for file in filter(Path.is_file, files):
            size = min(file.stat().st_size, _BYTES_PER_FILE, left)
            with file.open("rb") as stream:
                for start in range(0, size, _BYTES_PER_HINT):
                    os.posix_fadvise(stream.fileno(), start, _BYTES_PER_HINT, os.POSIX_FADV_WILLNEED)
            left -= size
            if not left:
                return


def read_ahead(inputs: Sequence[str]) -> None:
    """Have the system fetch the first rows of the Measurement Sets among the inputs, in the background."""
    if hasattr(os, "posix_fadvise"):
        threading.Thread(target=_hint, args=(inputs,), name="read-ahead", daemon=True).start()
