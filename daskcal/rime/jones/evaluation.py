"""`evaluate_gains`: the gains of a consensus solve at any frequency."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from daskcal.data.gains import GAIN_DIMS, POLYNOMIAL_DIMS, SLOPE_PHASES, Gains
from daskcal.data.schema import Window
from daskcal.errors import InputError, OptionError, QualityWarning
from daskcal.io.gains import open_gains
from daskcal.options.common import BASES
from daskcal.options.values import numbers_in
from daskcal.rime.jones.matching import Bands
from daskcal.rime.jones.polynomials import evaluate
from daskcal.runtime.notices import warn
from daskcal.runtime.types import Array

NO_POLYNOMIAL = "the gains hold no polynomial; solve with --consensus, and without --combs"
_CHUNK_BYTES = 32e6
# The share of the solved span by which a polynomial may be extrapolated without a word.
_MARGIN = 0.25


def _block(polynomial: Array, terms: Array, frequencies: Array, *, which: int, basis: str, span: Any) -> Array:
    gains, flags = evaluate(polynomial, terms, basis, frequencies, span)
    return np.repeat(flags[..., None], 2, axis=-1) if which else gains.astype(np.complex64)


def _from_polynomial(table: xr.Dataset, centres: Array) -> dict[str, Any]:
    stored = table["POLYNOMIAL"].transpose(*POLYNOMIAL_DIMS)
    if stored.attrs["basis"] not in BASES:
        raise InputError(f"the polynomial's basis is {stored.attrs['basis']!r}, which is unknown; update daskcal")
    low = float(table["frequency_start"].min())
    high = float(table["frequency_end"].max())
    if max(low - centres[0], centres[-1] - high) > _MARGIN * (high - low):
        solved = f"{low / 1e6:.6g} to {high / 1e6:.6g} MHz"
        warn(QualityWarning(f"the polynomial was fitted from {solved}, and is extrapolated far beyond that"))
    cell = 16 * stored[0, 0].size
    columns = int(np.clip(_CHUNK_BYTES / cell, 1, len(centres)))
    polynomial = da.asarray(stored.data).rechunk((max(1, int(_CHUNK_BYTES / cell / columns)), -1, -1, -1, -1, -1))
    terms = da.asarray(table["TERMS"].data).rechunk((polynomial.chunks[0],))
    arrays = polynomial, "tkpdij", terms, "t", da.from_array(centres, columns), "f"
    variables = {}
    for which, (name, dtype) in enumerate((("GAIN", np.complex64), ("FLAG", bool))):
        block = partial(_block, which=which, basis=stored.attrs["basis"], span=stored.attrs["frequency_span"])
        lazy = da.blockwise(block, "tfpdij", *arrays, concatenate=True, meta=np.empty((0,) * 6, dtype))
        variables[name] = (GAIN_DIMS, lazy)
    return variables


def _from_slopes(table: xr.Dataset, centres: Array) -> dict[str, Any]:
    """Each frequency takes the solution that a channel there would, carried along its delay or TEC."""
    widths = np.gradient(centres) if len(centres) > 1 else np.ones(1)
    found = Bands.of(table).match(centres, Window("", centres, widths), "nearest")
    table = table.transpose(*GAIN_DIMS, ...).isel(frequency=np.where(found.share > 0, found.second, found.first))
    variables = {name: table[name].variable for name in ("GAIN", "FLAG", *SLOPE_PHASES) if name in table}
    for kind, phase_at in SLOPE_PHASES.items():
        if kind in table:
            step = xr.Variable("frequency", phase_at(centres) - phase_at(table["frequency"].to_numpy()))
            turned = variables["GAIN"] * np.exp(1j * variables[kind].fillna(0) * step)
            variables["GAIN"] = turned.astype(np.complex64)
    return variables


def evaluate_gains(gains: Gains, frequencies: ArrayLike) -> xr.Dataset:
    """Evaluate gains that are a function of frequency.

    Parameters
    ----------
    gains : xarray.Dataset, str or os.PathLike
        Of a consensus solve, whose polynomial is used, or of a solve for delay or TEC.
    frequencies : array_like
        In Hz. Beyond the solved bands the function is extrapolated.

    Returns
    -------
    xarray.Dataset
        Lazy gains at those frequencies. Each holds as far as half-way to its neighbours.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=2, channels=8, sources=1)
    >>> gains = daskcal.calibrate(simulation.visibilities, gain_type="delay").compute()
    >>> evaluated = daskcal.evaluate_gains(gains, [1.005e9, 1.025e9, 1.045e9])
    >>> (evaluated["frequency"].values / 1e6).tolist()
    [1005.0, 1025.0, 1045.0]
    """
    frequencies = numbers_in(frequencies, "Hz", "frequencies")
    table = open_gains(gains, frequencies=frequencies)
    if not any(name in table for name in ("POLYNOMIAL", *SLOPE_PHASES)):
        raise InputError(NO_POLYNOMIAL)
    centres = np.unique(np.asarray(frequencies, float))
    if not (len(centres) and np.isfinite(centres).all() and centres[0] > 0):
        raise OptionError("frequencies must be positive numbers, in Hz")
    variables = _from_polynomial(table, centres) if "POLYNOMIAL" in table else _from_slopes(table, centres)
    edges = np.r_[centres[0], (centres[1:] + centres[:-1]) / 2, centres[-1]]
    axis = {"frequency": centres, "frequency_start": edges[:-1], "frequency_end": edges[1:]}
    kept = {name: value for name, value in table["GAIN"].coords.items() if "frequency" not in value.dims}
    return xr.Dataset(variables, kept | {k: ("frequency", v, {"units": "Hz"}) for k, v in axis.items()}, table.attrs)
