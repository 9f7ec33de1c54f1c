"""Opening gains, from a store, an H5parm or a CASA table."""

from collections.abc import Collection
from typing import Any

import xarray as xr

from daskcal.data.gains import GAIN_DIMS, GAINS_STORE, PARALLACTIC, SLOPE_PHASES, TERMS_GROUP
from daskcal.errors import InputError, OptionError
from daskcal.io.casa.dataset import as_gains
from daskcal.io.casa.request import NEAREST, Request, request_in
from daskcal.io.casa.table import open_casa_table
from daskcal.io.kinds import kind_of
from daskcal.io.outputs.staging import settle
from daskcal.io.zarr.read import read_result
from daskcal.options.values import numbers_in
from daskcal.runtime.location import Location
from daskcal.runtime.types import Array

_EDGES = ("time_start", "time_end", "frequency_start", "frequency_end")


def _h5parm_at(source: Any) -> Location | None:
    if isinstance(source, xr.Dataset | xr.DataTree):
        return None
    location = Location.of(source)
    settle(location)
    kind = kind_of(location)
    if kind not in ("h5parm", "gains store", "results folder", "folder", "visibility store", "image store"):
        raise InputError(f"{location} is no H5parm and no store of gains, nor a CASA table; its kind is: {kind}")
    return location if kind == "h5parm" else None


def _casa_solutions(request: Request, term: str | None) -> xr.Dataset:
    if term or request.time or request.freq or request.spwmap or request.fields == (NEAREST,):
        raise OptionError(
            f"the solutions of {request.location.name} are opened as they are stored, and can only be chosen by "
            "field; the other choices are for applying them"
        )
    return as_gains(open_casa_table(request))


def open_gains(source: Any, *, term: str | None = None, frequencies: Any = None) -> xr.Dataset:
    """Open gains.

    Parameters
    ----------
    source : str, os.PathLike or xarray.Dataset
        A `gains.zarr` store or the folder that holds it, which is opened lazily; an H5parm; a CASA calibration
        table, also lazily, as in ``cal.G`` or ``cal.G:field=3C286``; or a Dataset.
    term : str, optional
        One term of a chain, or tables of an H5parm, as in ``phase000+amplitude000``.
    frequencies : array_like, optional
        Where the clocks, TEC and rotation measures of an H5parm are evaluated, in Hz.

    Returns
    -------
    xarray.Dataset
        GAIN and FLAG, with the edges of their intervals. A chain or several tables give their product.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> daskcal.convert(simulation.gains, "gains.zarr")
    >>> gains = daskcal.open_gains("gains.zarr")
    >>> gains["GAIN"].dims
    ('time', 'frequency', 'antenna_name', 'direction', 'receptor_row', 'receptor_col')
    """
    if isinstance(source, xr.Dataset | xr.DataTree):
        gains = source if isinstance(source, xr.Dataset) else source.to_dataset()
    elif request := request_in(source):
        gains = _casa_solutions(request, term)
    elif h5parm := _h5parm_at(source):
        from daskcal.io.h5parm.read import read_h5parm

        gains = read_h5parm(h5parm, term, numbers_in(frequencies, "Hz", "frequencies"))
    else:
        location = Location.of(source)
        store = location / GAINS_STORE if (location / GAINS_STORE).exists() else location
        gains = read_result(store, "gains", f"{TERMS_GROUP}/{term}" if term else "")
    absent = [name for name in ("GAIN", "FLAG", *_EDGES) if name not in gains.variables]
    if absent:
        raise InputError(f"the gains lack {', '.join(absent)}")
    if set(gains["GAIN"].dims) != set(GAIN_DIMS):
        raise InputError(f"GAIN has dimensions {gains['GAIN'].dims}; it needs {GAIN_DIMS}, so select with lists")
    return gains


def open_terms(
    source: Any, term: str | None, frequencies: Array, computed: Collection[str] = (PARALLACTIC,)
) -> list[xr.Dataset | str]:
    """The factors of some gains, outermost first, each to be interpolated apart.

    A term among `computed` has no table, and is given by its name.
    """
    h5parm = _h5parm_at(source)
    if h5parm:
        from daskcal.io.h5parm.read import read_h5parm_terms

        return list(read_h5parm_terms(h5parm, term, frequencies))
    table = open_gains(source, term=term)
    if isinstance(source, xr.Dataset | xr.DataTree):
        if term and table.attrs.get("options", {}).get("terms"):
            raise OptionError(f"gains in memory are the product of their chain; pass job.terms[{term!r}]")
        return [table]
    options = table.attrs.get("options", {})
    slope = str(options.get("gain_type")).upper()
    if options.get("robust") and not options.get("terms") and slope in SLOPE_PHASES and slope not in table:
        return [open_gains(source, term="G")]  # the first format keeps the slopes of a robust solve only there
    if "chain" not in table.attrs:
        return [table]
    return [name if name in computed else open_gains(source, term=name) for name in table.attrs["chain"]]
