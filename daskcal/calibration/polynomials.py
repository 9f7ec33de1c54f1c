"""Polynomials in frequency."""

import math

import numpy as np
from numpy.typing import ArrayLike

from daskcal.runtime.types import Array

BASES = ("bernstein", "ordinary")


def basis_functions(kind: str, frequencies: ArrayLike, span: tuple[float, float], terms: int) -> Array:
    """Over (frequency, term). Bernstein's are in x = (f - low) / (high - low), and ordinary ones powers of 2 x - 1."""
    x = (np.asarray(frequencies, float)[:, None] - span[0]) / ((span[1] - span[0]) or 1)
    k = np.arange(terms)
    if kind == "ordinary":
        return np.asarray((2 * x - 1) ** k)
    return np.asarray(np.array([math.comb(terms - 1, n) for n in k]) * x**k * (1 - x) ** (terms - 1 - k))
