"""Settings for a process that daskcal has to itself. The library never makes them in a user's program."""

import contextlib
import ctypes
import gc
import importlib
import logging
import os
import sys
import warnings
from collections.abc import Iterator

from daskcal.errors import DaskcalWarning

# Parameters of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_MAX = -4
_M_ARENA_MAX = -8
_THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


def tune_process() -> None:
    """Call before NumPy loads."""
    for name in _THREAD_COUNTS:
        os.environ.setdefault(name, "1")  # Dask's threads are the parallelism
    gc.set_threshold(200_000, 20, 20)  # collections during the imports would take a third of the start-up
    # glibc returns each large array to the system when it is freed. Faulting its pages in again for the next chunk
    # takes several times longer than reading the chunk, so keep them in one heap.
    with contextlib.suppress(OSError, AttributeError):
        mallopt = ctypes.CDLL("libc.so.6").mallopt
        for parameter, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, 2**31 - 1), (_M_ARENA_MAX, 1)):
            mallopt(parameter, value)


def _import_without(module: str, *optional: str) -> None:
    """Import `module` as if the `optional` ones were not installed. They can still be imported afterwards."""
    hidden = [name for name in optional if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        with contextlib.suppress(ImportError):  # whatever needs it then imports it in the usual way
            importlib.import_module(module)
    finally:
        for name in hidden:
            del sys.modules[name]


def load_numba() -> None:
    """numba loads much of SciPy and cffi only to see if they are there. No kernel convolves, or calls C."""
    _import_without("numba.np.arraymath", "scipy.linalg", "cffi")
    _import_without("numba.core.typing.cffi_utils", "cffi")


@contextlib.contextmanager
def _without_borrowed_docstrings() -> Iterator[None]:
    """Dask's arrays copy and edit 300 of NumPy's docstrings as they load, which a command never shows."""
    from dask import utils

    usual = utils.derived_from
    utils.derived_from = lambda *arguments, **keywords: lambda function: function
    try:
        yield
    finally:
        utils.derived_from = usual


def load_arrays(local: bool) -> None:
    """Dask's arrays and xarray, without what they load only because it is installed."""
    if "dask.array" in sys.modules:
        return
    if local:  # a cluster has its dashboard, and may send strings that are held by Arrow
        _import_without("dask", "jinja2")
        _import_without("pandas", "pyarrow", "numexpr", "bottleneck")
    # If SciPy's BLAS is to have threads, it must be loaded before a graph runs, which then limits them.
    if all(os.environ.get(name) == "1" for name in _THREAD_COUNTS):
        with _without_borrowed_docstrings():
            _import_without("dask.array", "scipy.sparse", "scipy.fftpack")


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """Around the imports of a job, which are most of a short run. It does nothing if Dask's arrays are loaded."""
    if "dask.array" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
        if "numba" in sys.modules:
            load_numba()
    finally:
        gc.freeze()  # modules live to the end, so no collection need visit them
        gc.enable()


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)  # looked up now: a progress bar replaces it


def print_log() -> None:
    warnings.simplefilter("ignore", DaskcalWarning)  # the log has each of them
    logger = logging.getLogger("daskcal")
    logger.setLevel(logging.INFO)
    if not any(isinstance(handler, _Printer) for handler in logger.handlers):
        logger.addHandler(_Printer())
