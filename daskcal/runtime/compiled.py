"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

F = TypeVar("F", bound=Callable[..., Any])

# Reassociation lets sums vectorise. The flags that assume finite values stay off: kernels test for NaN.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: F) -> F:
    """Compile with numba: cached on disk, single-threaded, and without the GIL, so that Dask's threads scale."""
    return cast(F, numba.njit(cache=True, nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function))


def inlined(function: F) -> F:
    """A scalar helper of kernels, pasted into its caller so that the loop around it can vectorise."""
    return cast(F, numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function))


def plain(array: Any, dtype: DTypeLike | None = None) -> NDArray[Any]:
    """`array` as contiguous and writeable, copied only if needed. Any other layout would compile a kernel anew."""
    return np.require(array, dtype, ["C", "W", "A"])
