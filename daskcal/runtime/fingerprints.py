"""A digest of all that can be compiled into a kernel.

numba's cache watches only the kernel's own file. Helpers and constants from other files would go stale unseen.
"""

import contextlib
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from numba.extending import is_jitted

from daskcal._version import __version__

# Plain functions that kernels can call. numba keeps no public list of them.
HELPERS: set[Callable[..., Any]] = set()
# numba caches no function that uses a global array of more bytes.
_LARGEST_FROZEN = 10**6


def _constants(value: Any) -> Iterator[bytes]:
    """The parts of a global that numba would freeze into the code."""
    if isinstance(value, tuple):
        for item in value:
            yield from _constants(item)
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject and value.nbytes <= _LARGEST_FROZEN:
        yield f"{value.dtype} {value.shape}".encode() + value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield repr(value).encode()


def _home(value: Any) -> str:
    """The module whose code `value` can bring into a kernel, or an empty string."""
    if isinstance(value, ModuleType):
        return value.__name__
    if isinstance(value, type):
        compilable = issubclass(value, tuple)
    elif isinstance(value, FunctionType):
        compilable = value in HELPERS
    else:
        compilable = is_jitted(value) or type(value).__module__.startswith("numba.")  # as an intrinsic's is
    return (value.__module__ or "") if compilable else ""


@cache
def _of_file(path: str) -> bytes:
    with contextlib.suppress(OSError):  # without its source, the version stands for it
        return hashlib.sha256(Path(path).read_bytes()).digest()
    return b""


def _parts(names: Mapping[str, Any], packages: set[str], seen: set[str]) -> Iterator[bytes]:
    """Of the module with these global `names`, and of the modules that it draws on."""
    yield _of_file(names.get("__file__") or "")
    for name, value in list(names.items()):
        if name.startswith("__"):
            continue
        yield from _constants(value)
        home = _home(value)
        if home.partition(".")[0] in packages and home in sys.modules and home not in seen:
            seen.add(home)
            yield from _parts(vars(sys.modules[home]), packages, seen)


def fingerprint(function: Callable[..., Any], settings: str) -> str:
    """It changes with the release, with `settings`, and with the helpers and constants that its file imports."""
    module = function.__module__ or "__main__"
    parts = _parts(function.__globals__, {"daskcal", module.partition(".")[0]}, {module})
    return hashlib.sha256(b"\0".join([__version__.encode(), settings.encode(), *parts])).hexdigest()[:16]
