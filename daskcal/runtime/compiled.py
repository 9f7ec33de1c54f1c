"""The one way in which kernels are compiled."""

from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable
from numpy.typing import DTypeLike, NDArray

from daskcal.runtime.fingerprints import HELPERS, fingerprint

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. The flags that assume finite values stay off: kernels test for NaN.
_FAST_MATH = ("reassoc", "contract", "nsz", "arcp")
# Only a callback is called from C. For the others that entry would hold a second copy of the code.
_CALLBACK_OPTIONS: Any = {"fastmath": set(_FAST_MATH), "error_model": "numpy"}
_OPTIONS: Any = _CALLBACK_OPTIONS | {"no_cfunc_wrapper": True}


def _named_for_cache(function: F) -> F:
    """numba names its files after the function. So kernels from other sources lie beside these, and never stand in."""
    settings = repr(sorted((_OPTIONS | {"fastmath": _FAST_MATH}).items()))
    named = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    named.__qualname__ = f"{function.__qualname__}_{fingerprint(function, settings)}"
    return cast(F, named)


def kernel(function: F) -> F:
    """Compile with numba: cached on disk, single-threaded, and without the GIL, so that Dask's threads scale."""
    return cast(F, numba.njit(cache=True, nogil=True, **_OPTIONS)(_named_for_cache(function)))


def cache_folder(compiled: Any) -> Path:
    """Where a kernel is kept."""
    return Path(compiled.stats.cache_path)


def is_cached(compiled: Any) -> bool:
    """Whether a kernel has been compiled before, for any types."""
    return any(cache_folder(compiled).glob(f"*.{compiled.py_func.__qualname__}-*.nbc"))


def helper(function: F) -> F:
    """A function that only kernels call. It compiles faster than a kernel, and once whatever constants it is given."""
    HELPERS.add(function)
    return register_jitable(**_OPTIONS)(function)


def by_first_argument(variants: Mapping[type, Any]) -> Callable[..., Any]:
    """A helper that is one of `variants`, by the NamedTuple class of its first argument. Only that one is compiled."""

    def choose(first: Any, *others: Any) -> Any:
        return variants[type(first)](first, *others)

    overload(choose, jit_options=_OPTIONS, strict=False)(lambda first, *others: variants[first.instance_class])
    choose.__module__ = next(iter(variants.values())).__module__
    HELPERS.add(choose)
    return choose


def inlined(function: F) -> F:
    """A helper that is pasted into its caller: so that the loop around it can vectorise, or to save a level of calls.

    numba compiles a helper again as part of every function above it.
    """
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


@cache
def callback(function: Callable[..., Any], signature: str) -> Any:
    """`function` compiled by itself, to be given to a kernel as an argument.

    The kernel sees only the signature, so one cached kernel serves every such function.
    """
    try:
        return numba.cfunc(signature, cache=True, **_CALLBACK_OPTIONS)(_named_for_cache(function))
    except RuntimeError:  # typed at a prompt, it has no file to be cached beside
        return numba.cfunc(signature, **_CALLBACK_OPTIONS)(function)


def plain(array: Any, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """`array` as contiguous and writeable, copied only if needed. Any other layout would compile a kernel anew."""
    return np.require(array, dtype, ["C", "W", "A"])
