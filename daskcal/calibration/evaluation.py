"""`evaluate_gains`: the gains of a consensus solve at any frequency."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskcal.calibration.polynomials import evaluate
from daskcal.data.gains import GAIN_DIMS, POLYNOMIAL_DIMS, Gains, open_gains
from daskcal.errors import InputError, OptionError
from daskcal.runtime.types import Array

_CHUNK_BYTES = 32e6


def _block(polynomial: Array, terms: Array, frequencies: Array, *, which: int, basis: str, span: Any) -> Array:
    gains, flags = evaluate(polynomial, terms, basis, frequencies, span)
    return np.repeat(flags[..., None], 2, axis=-1) if which else gains.astype(np.complex64)


def evaluate_gains(gains: Gains, frequencies: ArrayLike) -> xr.Dataset:
    """Lazy gains at `frequencies`, in Hz, from the polynomial of a consensus solve.

    Each holds as far as half-way to its neighbours. Beyond the solved bands the polynomial is extrapolated.
    """
    table = open_gains(gains)
    if "POLYNOMIAL" not in table:
        raise InputError("the gains hold no polynomial; solve with --consensus, and without --combs")
    centres = np.unique(np.asarray(frequencies, float))
    if not (len(centres) and np.isfinite(centres).all() and centres[0] > 0):
        raise OptionError("frequencies must be positive numbers, in Hz")
    stored, cell = table["POLYNOMIAL"].transpose(*POLYNOMIAL_DIMS), 16 * table["POLYNOMIAL"][0, 0].size
    columns = int(np.clip(_CHUNK_BYTES / cell, 1, len(centres)))
    polynomial = da.asarray(stored.data).rechunk((max(1, int(_CHUNK_BYTES / cell / columns)), -1, -1, -1, -1, -1))
    terms = da.asarray(table["TERMS"].data).rechunk((polynomial.chunks[0],))
    arrays = polynomial, "tkpdij", terms, "t", da.from_array(centres, columns), "f"
    variables = {}
    for which, (name, dtype) in enumerate((("GAIN", np.complex64), ("FLAG", bool))):
        block = partial(_block, which=which, basis=stored.attrs["basis"], span=stored.attrs["frequency_span"])
        lazy = da.blockwise(block, "tfpdij", *arrays, concatenate=True, meta=np.empty((0,) * 6, dtype))
        variables[name] = (GAIN_DIMS, lazy)
    edges = np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
    axis = {"frequency": centres, "frequency_start": edges[:-1], "frequency_end": edges[1:]}
    kept = {name: value for name, value in table["GAIN"].coords.items() if "frequency" not in value.dims}
    return xr.Dataset(variables, kept | {k: ("frequency", v, {"units": "Hz"}) for k, v in axis.items()}, table.attrs)
