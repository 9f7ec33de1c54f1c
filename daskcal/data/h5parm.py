"""Gains as H5parm, the format of DP3 and LoSoTo."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data.gains import GAIN_DIMS
from daskcal.data.location import Location
from daskcal.data.schema import MJD_OF_UNIX_EPOCH
from daskcal.errors import InputError, OptionError
from daskcal.runtime.chunks import split
from daskcal.runtime.extras import require
from daskcal.runtime.types import Array
from daskcal.runtime.units import TEC_PHASE

_AXES = ("time", "freq", "ant", "dir", "pol")
_PHASES = {
    "phase": lambda hertz: 1,
    "scalarphase": lambda hertz: 1,
    "clock": lambda hertz: 2 * np.pi * hertz,
    "tec": lambda hertz: TEC_PHASE / hertz,
}
_AMPLITUDES = ("amplitude", "scalaramplitude")


def _encoded(names: Any) -> Array:
    encoded = np.char.encode(np.array(list(names), str), "utf-8")
    return encoded.astype(f"S{encoded.itemsize + 1}")  # DP3 takes the last byte for the end mark


def write_h5parm(gains: xr.Dataset, path: Path) -> None:
    """As sol000/amplitude000 and phase000: with two polarisations if the gains are diagonal, and else with four."""
    h5py, gains = require("h5py", "H5parm"), gains.transpose(*GAIN_DIMS, ...)
    full = bool((gains["GAIN"].where(gains["receptor_row"] != gains["receptor_col"], 0) != 0).any())
    slots, receptors = [0, 1, 2, 3] if full else [0, 3], gains["receptor_row"].to_numpy().tolist()
    antennas, directions = (
        _encoded(gains["antenna_name"].values),
        _encoded(f"[{name}]" for name in gains["direction"].values),
    )
    pols = _encoded(receptors[slot // 2] + receptors[slot % 2] for slot in slots)
    axes = gains["time"].to_numpy() + MJD_OF_UNIX_EPOCH, gains["frequency"].to_numpy(), antennas, directions, pols
    with h5py.File(path, "w") as file:
        solset = file.create_group("sol000")
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        for table, names, column, size, coordinates in (
            ("antenna", antennas, "position", 3, ("antenna_x", "antenna_y", "antenna_z")),
            ("source", directions, "dir", 2, ("direction_ra", "direction_dec")),
        ):
            rows = np.zeros(
                len(names), [("name", f"S{max(128 if size == 2 else 16, names.itemsize)}"), (column, "f4", size)]
            )
            rows["name"] = names
            if coordinates[0] in gains.coords:
                rows[column] = np.nan_to_num([gains[name] for name in coordinates]).T
            solset.create_dataset(table, data=rows)
        shape = tuple(map(len, axes))
        for kind in ("amplitude", "phase"):
            soltab = solset.create_group(f"{kind}000")
            soltab.attrs["TITLE"] = np.bytes_(kind)
            for name, values in zip(_AXES, axes, strict=True):
                soltab.create_dataset(name, data=values)
            for name, dtype in (("val", "f8"), ("weight", "f4")):
                soltab.create_dataset(name, shape, dtype).attrs["AXES"] = np.bytes_(",".join(_AXES))
        for times in split(slice(0, shape[0]), 4e6 / np.prod(shape[1:])):
            part = gains[["GAIN", "FLAG"]].isel(time=times).compute()
            values, flags = (part[name].to_numpy().reshape(-1, *shape[1:4], 4)[..., slots] for name in ("GAIN", "FLAG"))
            values = values.astype(complex)
            for kind, stored in (("amplitude", np.abs(values)), ("phase", np.angle(values))):
                solset[f"{kind}000/val"][times] = np.where(flags, np.nan, stored)
                solset[f"{kind}000/weight"][times] = ~flags


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _soltab(group: Any) -> xr.DataArray:
    """With NaN where it is flagged, and without an axis of time, frequency or polarisation that has one value."""
    dims = _text(group["val"].attrs["AXES"]).split(",")
    if not {"ant"} <= set(dims) <= set(_AXES):
        raise InputError(f"{group.name} has axes {', '.join(dims)}; daskcal needs ant, and knows {', '.join(_AXES)}")
    coords = {dim: group[dim][()] if dim in _AXES[:2] else [_text(name) for name in group[dim][()]] for dim in dims}
    table = xr.DataArray(np.where(group["weight"][()] > 0, group["val"][()], np.nan), coords, dims)
    return table.squeeze([dim for dim in ("time", "freq", "pol") if table.sizes.get(dim) == 1], drop=True)


def _read_soltabs(
    location: Location, chosen: str | None
) -> tuple[list[tuple[str, xr.DataArray]], dict[str, Any], dict[str, float]]:
    h5py = require("h5py", "H5parm")
    filesystem, path = location.filesystem()
    with filesystem.open(path) as stream, h5py.File(stream) as file:
        groups = {
            f"{a}/{b}": group
            for a, solset in file.items()
            for b, group in solset.items()
            if isinstance(group, h5py.Group)
        }
        items = [item.strip() for item in chosen.replace("+", ",").split(",")] if chosen else []
        names = [name for name in groups if not items or {name, *name.split("/")} & set(items)]
        kinds = [_text(groups[name].attrs["TITLE"]) for name in names]
        if (
            not names
            or len({name.split("/")[0] for name in names}) > 1
            or len(set(kinds)) < len(kinds)
            or set(kinds) - {*_PHASES, *_AMPLITUDES}
        ):
            raise OptionError(
                f"{location} has {', '.join(groups) or 'no solutions'}; choose with --term at most one table each of "
                "amplitude, phase, clock and tec, as in sol000/phase000+sol000/amplitude000"
            )
        solset, first = groups[names[0]].parent, groups[names[0]]
        positions = {_text(row["name"]): row["dir"] for row in solset["source"][()]} if "source" in solset else {}
        single = {axis: float(first[axis][0]) for axis in _AXES[:2] if axis in first}
        return [(kind, _soltab(groups[name])) for kind, name in zip(kinds, names, strict=True)], positions, single


def _edges(name: str, centres: Array) -> dict[str, Any]:
    """Half-way to each neighbour. A lone solution holds everywhere."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd") if len(centres) > 1 else np.r_[-np.inf, centres, np.inf]
    middles = (padded[1:] + padded[:-1]) / 2
    return {name: centres, f"{name}_start": (name, middles[:-1]), f"{name}_end": (name, middles[1:])}


def read_h5parm(location: Location, chosen: str | None, frequencies: Any) -> xr.Dataset:
    """The product of the chosen tables, in memory. Clocks and TEC are evaluated at `frequencies`."""
    try:
        tables, positions, single = _read_soltabs(location, chosen)
    except (OSError, KeyError, AttributeError) as error:
        raise InputError(f"{location} is missing, or is no H5parm: {error}") from None
    hertz: Any = None
    if {"clock", "tec"} & {kind for kind, _ in tables}:
        if frequencies is None:
            raise OptionError(f"{location} has clocks or TEC, which need frequencies; apply it to data")
        hertz = xr.DataArray(np.unique(frequencies), {"freq": np.unique(frequencies)})
    total: Any = 1 + 0j
    for kind, table in tables:
        table = table.sortby([axis for axis in _AXES[:2] if axis in table.dims] or "ant")
        if hertz is not None and "freq" in table.dims:
            table = table.reindex(freq=hertz["freq"], method="nearest")
        try:
            with xr.set_options(arithmetic_join="exact"):
                total = total * (table if kind in _AMPLITUDES else np.exp(1j * table * _PHASES[kind](hertz)))
        except ValueError:
            raise OptionError(
                f"the tables of {location} have different axes; choose one at a time with --term"
            ) from None
    lone = {
        "time": [single.get("time", MJD_OF_UNIX_EPOCH)],
        "freq": [single.get("freq", 1.0)],
        "dir": ["pointing"],
        "pol": ["XX", "YY"],
    }
    total = total.expand_dims({axis: values for axis, values in lone.items() if axis not in total.dims}).transpose(
        *_AXES
    )
    pols, values = total["pol"].to_numpy().tolist(), np.zeros((*total.shape[:4], 2, 2), complex)
    for k, pol in enumerate(pols):
        values[..., int(pol[0] in "YL"), int(pol[-1] in "YL")] = total[..., k]
    flags = np.repeat(~np.isfinite(values).all(axis=-1, keepdims=True), 2, axis=-1)
    names, receptors = total["dir"].to_numpy().tolist(), list("RL" if pols[0][0] in "RL" else "XY")
    ra, dec = np.array([positions.get(name, (np.nan, np.nan)) for name in names], float).T
    coords = {
        **_edges("time", total["time"].to_numpy() - MJD_OF_UNIX_EPOCH),
        **_edges("frequency", total["freq"].to_numpy()),
        "antenna_name": total["ant"].to_numpy(),
        "direction": [name.strip("[]") for name in names],
        "direction_ra": ("direction", ra),
        "direction_dec": ("direction", dec),
        "receptor_row": receptors,
        "receptor_col": receptors,
    }
    variables = {"GAIN": (GAIN_DIMS, np.where(flags, np.eye(2), values)), "FLAG": (GAIN_DIMS, flags)}
    return xr.Dataset(
        variables, coords, {"any_feeds": True, "options": {"jones": "full" if len(pols) == 4 else "diag"}}
    )
