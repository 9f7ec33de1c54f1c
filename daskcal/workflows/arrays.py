"""`from_arrays`: visibilities from plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data.conventions.measures import unix_times
from daskcal.data.schema import CORRELATION_SLOTS, Antennas, Field, Window, partition_nodes
from daskcal.errors import InputError
from daskcal.io import opening
from daskcal.options.units import HERTZ, METRES, SECONDS, quantity
from daskcal.options.values import numbers_in, plain_value
from daskcal.runtime.types import Array
from daskcal.simulation.arrays import baseline_uvw
from daskcal.sky.shifts import parse_position

_USUAL_CORRELATIONS = {1: ["XX"], 2: ["XX", "YY"], 4: ["XX", "XY", "YX", "YY"]}
_SAMPLE_AXES = "(time, baseline, frequency, correlation)"
_LEAST_EARTH_RADIUS = 6.3e6


def _array(values: Any, dtype: Any) -> Any:
    """A Dask array stays lazy."""
    values = values.data if isinstance(values, xr.DataArray) else values
    return values.astype(dtype) if hasattr(values, "dask") else np.asarray(values, dtype)


def _along(name: str, values: Any, size: int, axis: str) -> Array:
    values = np.atleast_1d(values)
    if values.shape != (size,):
        raise InputError(f"{name} has the shape {values.shape}, and the visibilities have {size} along {axis}")
    return np.asarray(values)


def _per_sample(name: str, values: Any, dtype: Any, given_shape: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    values = _array(values, dtype)
    try:
        return np.broadcast_to(values, given_shape).reshape(shape)
    except ValueError:
        raise InputError(f"{name} has the shape {values.shape}, which does not fit {given_shape}") from None


def _seconds(times: Any) -> Array:
    if hasattr(times, "utc"):
        return np.asarray(times.utc.unix)
    values = np.asarray(times)
    if values.dtype.kind in "OU":
        import pandas as pd

        values = pd.to_datetime(np.atleast_1d(values), utc=True).tz_localize(None).to_numpy()
    return unix_times(values, {}, "times")


def _spacing(given: Any, values: Array, units: dict[str, float], name: str, example: str) -> float:
    if given is not None:
        return quantity(plain_value(given, name), units | {"": 1.0}, name, example)
    if len(values) < 2:
        raise InputError(f"a single value does not tell the {name}; give it, such as {example}")
    return float(np.median(np.abs(np.diff(values))))


def _positions(given: Any) -> Array:
    if hasattr(given, "geocentric"):
        given = np.transpose(numbers_in(given.geocentric, "m", "antenna positions"))
    positions = np.asarray(numbers_in(given, "m", "antenna positions"), float)
    if positions.ndim != 2 or positions.shape[1] != 3 or not np.isfinite(positions).all():
        raise InputError(f"antenna positions have the shape {positions.shape}; give finite X, Y and Z for each antenna")
    return positions


def _antenna_numbers(name: str, given: Any, names: Sequence[str], baselines: int) -> Array:
    values = _along(name, given, baselines, "baseline")
    places = {own: number for number, own in enumerate(names)}
    numbers = values if values.dtype.kind in "iu" else np.array([places.get(str(own), -1) for own in values])
    unknown = (numbers < 0) | (numbers >= len(names))
    if unknown.any():
        raise InputError(f"{name} has {values[unknown][0]}; give names of the {len(names)} antennas, or numbers from 0")
    return numbers


def _correlation_names(given: Sequence[str] | None, count: int) -> list[str]:
    names = _USUAL_CORRELATIONS.get(count, []) if given is None else [name.upper() for name in given]
    if len(names) != count or not set(names) <= set(CORRELATION_SLOTS):
        raise InputError(f"the visibilities have {count} correlations; name each, from {', '.join(CORRELATION_SLOTS)}")
    return names


def from_arrays(
    visibility: Any,
    *,
    times: Any,
    frequencies: Any,
    antenna1: Any,
    antenna2: Any,
    antenna_positions: Any,
    phase_centre: Any,
    uvw: Any = None,
    weight: Any = 1.0,
    flag: Any = False,
    model: Any = None,
    correlations: Sequence[str] | None = None,
    antenna_names: Sequence[str] | None = None,
    dish_diameter: Any = None,
    mount: str = "ALT-AZ",
    integration: Any = None,
    channel_width: Any = None,
    field_name: str = "field",
    telescope: str = "unknown",
) -> xr.DataTree:
    """Build the visibilities of one field and spectral window from NumPy or Dask arrays.

    The signs are those of a Measurement Set; see docs/conventions.md. Plain numbers are in Jy, metres, Hz and seconds.

    Parameters
    ----------
    visibility : array_like
        Complex, over (time, baseline, frequency, correlation). The last axis may be left out.
        Masked values are flagged.
    times : array_like
        The middle of each integration, in rising order: dates in UTC, an astropy Time, or Unix seconds.
    frequencies : array_like
        The middle of each channel.
    antenna1 : array_like
        The first antenna of each baseline, by name or by number from 0.
    antenna2 : array_like
        The second.
    antenna_positions : array_like or EarthLocation
        ITRF X, Y and Z of each antenna.
    phase_centre : SkyCoord, str or pair of angles
        Such as "12h30m00s,-30d15m00s". Plain numbers are in degrees, J2000.
    uvw : array_like, optional
        Over (time, baseline, 3). By default it is computed from the positions.
    weight : array_like, default 1
        The inverse variances, broadcast to `visibility`.
    flag : array_like, default False
        True for bad samples, broadcast to `visibility`.
    model : array_like, optional
        Becomes MODEL_DATA.
    correlations : sequence of str, optional
        Such as ["RR", "LL"]. By default those of linear feeds.
    antenna_names : sequence of str, optional
        By default their numbers.
    dish_diameter : str, float or Quantity, optional
        For beams, shadows and the usual size of an image.
    mount : str, default 'ALT-AZ'
        Of all antennas.
    integration : str, float or Quantity, optional
        By default the typical spacing of `times`.
    channel_width : str, float or Quantity, optional
        By default the typical spacing of `frequencies`.
    field_name : str, default 'field'
        As selections and images call it.
    telescope : str, default 'unknown'
        `beam="auto"` goes by it.

    Returns
    -------
    xarray.DataTree
        As `open` gives it. `convert` writes it as a Measurement Set or a store.

    Examples
    --------
    >>> first, second = np.triu_indices(4, 1)
    >>> tree = daskcal.from_arrays(
    ...     np.ones((2, 6, 3), complex),
    ...     times=["2024-03-01T22:00:00", "2024-03-01T22:00:08"],
    ...     frequencies=[1.0e9, 1.1e9, 1.2e9],
    ...     antenna1=first,
    ...     antenna2=second,
    ...     antenna_positions=[5109e3, 2007e3, -3239e3] + 500 * np.eye(4, 3),
    ...     phase_centre="10h00m00s,-30d00m00s",
    ... )
    >>> daskcal.calibrate(tree, model="point").compute().sizes["antenna_name"]
    4
    """
    values = _array(numbers_in(visibility, "Jy", "visibility"), np.complex64)
    if values.ndim not in (3, 4):
        raise InputError(f"visibility has the shape {values.shape}; give it over {_SAMPLE_AXES}")
    shape = (*values.shape, 1)[:4]
    flags = _per_sample("flag", flag, bool, values.shape, shape)
    if np.ma.is_masked(visibility):
        flags = flags | np.ma.getmaskarray(visibility).reshape(shape)
    seconds = _along("times", _seconds(times), shape[0], "time")
    hertz = _along("frequencies", numbers_in(frequencies, "Hz", "frequencies"), shape[2], "frequency").astype(float)
    if not (np.diff(seconds) > 0).all() or not (hertz > 0).all():
        raise InputError("times must rise, and frequencies must be positive")
    positions = _positions(antenna_positions)
    count = len(positions)
    names = [str(name) for name in (range(count) if antenna_names is None else antenna_names)]
    if not len(names) == len(set(names)) == count:
        raise InputError(f"there are {count} antenna positions; give as many names, each its own")
    first = _antenna_numbers("antenna1", antenna1, names, shape[1])
    second = _antenna_numbers("antenna2", antenna2, names, shape[1])
    if len(set(zip(np.minimum(first, second), np.maximum(first, second), strict=True))) < shape[1]:
        raise InputError("a baseline is given twice; give the times along their own axis")
    centre = parse_position(plain_value(phase_centre, "phase centre"))
    field = Field(field_name, centre.ra, centre.dec, centre.frame)
    if uvw is None:
        if np.linalg.norm(positions, axis=1).min() < _LEAST_EARTH_RADIUS or field.frame not in ("fk5", "icrs"):
            raise InputError("UVW follow only from ITRF positions and a phase centre in J2000 or ICRS; give uvw")
        uvw = baseline_uvw(positions, first, second, seconds, field)
    rows = (*shape[:2], 3)
    variables = {
        "VISIBILITY": values.reshape(shape),
        "WEIGHT": _per_sample("weight", weight, np.float32, values.shape, shape),
        "FLAG": flags,
        "UVW": _per_sample("uvw", numbers_in(uvw, "m", "uvw"), float, rows, rows),
    }
    if model is not None:
        variables["MODEL_DATA"] = _per_sample(
            "model", numbers_in(model, "Jy", "model"), np.complex64, values.shape, shape
        )
    diameter = 0.0 if dish_diameter is None else _spacing(dish_diameter, hertz, METRES, "dish diameter", "13.5m")
    width = _spacing(channel_width, hertz, HERTZ, "channel width", "1MHz")
    nodes = partition_nodes(
        "partition",
        variables,
        times=seconds,
        integration=_spacing(integration, seconds, SECONDS, "integration", "8s"),
        scans=np.ones(shape[0], int),
        antenna1=first,
        antenna2=second,
        correlations=_correlation_names(correlations, shape[3]),
        antennas=Antennas(
            names, positions, np.full(count, diameter), [mount] * count, names, np.zeros((count, 2)), telescope
        ),
        field=field,
        window=Window("window", hertz, np.full(shape[2], width)),
        units="Jy",
    )
    return opening.open(xr.DataTree.from_dict(nodes))
