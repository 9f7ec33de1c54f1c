"""Compiling in a second process. numba holds one lock while it compiles, so threads cannot share that work."""

import contextlib
import os
import signal
from collections.abc import Callable, Iterator

# For each child at work, a pipe that ends when the child does.
_pipes: list[int] = []


def _work_and_end(work: Callable[[], object]) -> None:
    """Silently: the parent compiles whatever is then missing, and so meets any error itself."""
    try:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for stream in range(3):
            os.dup2(nowhere, stream)
        work()
    finally:
        os._exit(0)


@contextlib.contextmanager
def compiling_ahead(work: Callable[[], object]) -> Iterator[None]:
    """Meanwhile a child does `work`, which leaves its kernels in the cache. Enter this before any thread starts."""
    reading, writing = os.pipe()
    child = None
    with contextlib.suppress(OSError):  # no process to spare
        child = os.fork()
    if child == 0:
        _work_and_end(work)
    os.close(writing)
    _pipes.append(reading)
    try:
        yield
    finally:
        _pipes.remove(reading)
        if child:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):  # reaped, if SIGCHLD is ignored
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
        os.close(reading)


def wait_for_compiler() -> None:
    """Call before using kernels that a child may be compiling."""
    for pipe in list(_pipes):
        os.read(pipe, 1)
