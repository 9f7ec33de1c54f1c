"""Telling the user when a table is locked. casacore itself waits in silence, and holds the GIL while it does."""

import fcntl
import logging
import os
import time
from contextlib import suppress
from pathlib import Path

from daskcal.io.ms.views import holders_of

log = logging.getLogger("daskcal")

# Our own workers take turns at a table all the time, and that is not worth a message.
_QUIET_SECONDS = 2.0
_POLL_SECONDS = 0.005
_REPEAT_SECONDS = 60.0
_told: dict[Path, float] = {}


def _is_open_here(file: Path) -> bool:
    status = file.stat()
    for descriptor in Path("/dev/fd").iterdir():
        with suppress(OSError):
            if os.path.samestat(os.fstat(int(descriptor.name)), status):
                return True
    return False


def is_in_use(table: Path) -> bool:
    """Whether this process has the table open."""
    with suppress(OSError):
        return _is_open_here(table / "table.lock")
    return False


def is_locked(table: Path, write: bool) -> bool:
    """casacore locks the first byte of `table.lock`."""
    file = table / "table.lock"
    try:
        if _is_open_here(file):  # closing the file would end every lock that this process has on it
            return False
        with file.open("r+b" if write else "rb") as stream:
            try:
                fcntl.lockf(stream, (fcntl.LOCK_EX if write else fcntl.LOCK_SH) | fcntl.LOCK_NB, 1)
            except (BlockingIOError, PermissionError):
                return True
    except OSError:  # no lock file, or a file system without locks
        pass
    return False


def announce_wait(table: Path, write: bool) -> None:
    """Return when `table` is free, or once the user knows why it is not. casacore then asks the holder to let go."""
    deadline = time.monotonic() + _QUIET_SECONDS
    for holder in holders_of(table):
        while time.monotonic() >= _told.get(holder, 0.0) and is_locked(holder, write):
            if time.monotonic() > deadline:
                log.warning("waiting for %s: another process holds its lock; close the table there", holder)
                _told[holder] = time.monotonic() + _REPEAT_SECONDS
            time.sleep(_POLL_SECONDS)
