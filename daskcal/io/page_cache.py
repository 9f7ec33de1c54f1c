"""Letting a long stream of output pass through the page cache without filling it.

Otherwise it pushes out the inputs, and each write waits for fresh memory, which a virtual machine is slow to give.
"""

import os
import threading
from collections import deque
from contextlib import suppress
from functools import cache
from pathlib import Path
from queue import SimpleQueue

# Smaller outputs stay in the cache, for the step that reads them next.
LARGE_BYTES = 600e6
# Advice starts the writing of dirty pages, and frees clean ones. So it is given again after this much later output.
_LAG_BYTES = 96 << 20
# A process cannot end within one call, which may wait for a slow disk.
_STEP_BYTES = 16 << 20


def _advise(file: Path, start: int, stop: int) -> None:
    if not hasattr(os, "posix_fadvise"):
        return
    with suppress(OSError), file.open("rb", buffering=0) as stream:
        for offset in range(start, stop, _STEP_BYTES):
            os.posix_fadvise(stream.fileno(), offset, min(_STEP_BYTES, stop - offset), os.POSIX_FADV_DONTNEED)


class WriteBehind:
    """A thread that no writer waits for. It changes no content, so it may end with work undone."""

    def __init__(self) -> None:
        self._written: SimpleQueue[tuple[Path, int, int]] = SimpleQueue()
        self._sizes: dict[Path, int] = {}
        threading.Thread(target=self._follow, name="write-behind", daemon=True).start()

    def is_written(self, file: Path) -> None:
        """Release the whole of `file`."""
        with suppress(OSError):
            self._written.put((file, 0, file.stat().st_size))

    def has_grown(self, file: Path) -> None:
        """Release what was added to `file` since the last call."""
        with suppress(OSError):
            size = file.stat().st_size
            start = self._sizes.get(file, 0)
            self._sizes[file] = size
            self._written.put((file, start, size))

    def _follow(self) -> None:
        on_their_way: deque[tuple[Path, int, int]] = deque()
        while True:
            on_their_way.append(self._written.get())
            _advise(*on_their_way[-1])
            while sum(stop - start for _, start, stop in on_their_way) > _LAG_BYTES and len(on_their_way) > 1:
                _advise(*on_their_way.popleft())


@cache
def write_behind() -> WriteBehind:
    """That of this process."""
    return WriteBehind()


os.register_at_fork(after_in_child=write_behind.cache_clear)
