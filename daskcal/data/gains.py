"""The schema of gains. It is the same for every solver and Jones type."""

from typing import Any, TypeAlias

import xarray as xr

from daskcal.data.location import Location
from daskcal.data.stores.read import read_result
from daskcal.errors import InputError
from daskcal.runtime.types import PathLike

GAINS_STORE, TERMS_GROUP = "gains.zarr", "terms"
INTERVAL_DIMS = ("time", "frequency")
GAIN_DIMS = (*INTERVAL_DIMS, "antenna_name", "direction", "receptor_row", "receptor_col")
POLYNOMIAL_DIMS = ("time", "term", *GAIN_DIMS[2:])
_EDGES = ("time_start", "time_end", "frequency_start", "frequency_end")

Gains: TypeAlias = xr.Dataset | PathLike


def open_gains(source: Any, *, term: str | None = None, frequencies: Any = None) -> xr.Dataset:
    """Open gains: lazily from a `gains.zarr` store or the folder that holds it, or from an H5parm.

    `term` picks one term of a chain, or tables of an H5parm. Its clocks and TEC are evaluated at `frequencies`, in Hz.
    """
    if isinstance(source, xr.Dataset | xr.DataTree):
        gains = source if isinstance(source, xr.Dataset) else source.to_dataset()
    elif (location := Location.of(source)).suffix in (".h5", ".h5parm"):
        from daskcal.data.h5parm import read_h5parm

        gains = read_h5parm(location, term, frequencies)
    else:
        store = location / GAINS_STORE if (location / GAINS_STORE).exists() else location
        gains = read_result(store, "gains", f"{TERMS_GROUP}/{term}" if term else "")
    if absent := [name for name in ("GAIN", "FLAG", *_EDGES) if name not in gains.variables]:
        raise InputError(f"the gains lack {', '.join(absent)}")
    if set(gains["GAIN"].dims) != set(GAIN_DIMS):
        raise InputError(f"GAIN has dimensions {gains['GAIN'].dims}; it needs {GAIN_DIMS}, so select with lists")
    return gains
