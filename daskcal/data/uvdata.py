"""UVFITS and UVH5, through pyuvdata. Opening reads the header; the first read of data loads the whole file."""

import threading
import warnings
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data.ms.subtables import unique_names
from daskcal.data.schema import Antennas, Field, Window, partition_nodes
from daskcal.data.sources import Read, Source, default_chunks, lazy_array
from daskcal.errors import InputError
from daskcal.runtime.extras import require
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array

FILE_TYPES = {".uvfits": "uvfits", ".uvf": "uvfits", ".uvh5": "uvh5"}
_POLARIZATIONS = {1: "I", 2: "Q", 3: "U", 4: "V"} | {
    -k: name for k, name in enumerate(("RR", "LL", "RL", "LR", "XX", "YY", "XY", "YX"), 1)
}
_ARRAYS = {
    "VISIBILITY": ("data_array", np.complex64, np.nan),
    "WEIGHT": ("nsample_array", np.float32, 0),
    "FLAG": ("flag_array", bool, True),
}
_UNIX_EPOCH_JD, _SAMPLE_BYTES = 2440587.5, 50
_reading = threading.Lock()


@lru_cache(maxsize=2)
def _read(path: Path, modified: int, with_data: bool) -> Any:
    """Data that are not phased to a fixed direction are phased to the zenith of their first time."""
    from astropy.utils import data, iers

    with (
        warnings.catch_warnings(action="ignore"),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        data.conf.set_temp("allow_internet", False),
    ):
        reader = require("pyuvdata", "UVFITS and UVH5").UVData
        try:
            uv = reader.from_file(
                str(path), file_type=FILE_TYPES[path.suffix.lower()], read_data=with_data, run_check=False
            )
            if any(centre["cat_type"] != "sidereal" for centre in uv.phase_center_catalog.values()):
                uv.phase_to_time(float(uv.time_array.min()))
        except Exception as error:  # pyuvdata has no errors of its own
            raise InputError(f"cannot read {path}: {error}") from error
    return uv


def _values(path: Path, name: str, rows: Array, channels: Array) -> Array:
    attribute, dtype, missing = _ARRAYS[name]
    with _reading:
        stored = getattr(_read(path, path.stat().st_mtime_ns, True), attribute)
    values = stored[rows[..., None], channels].astype(dtype)
    values[rows < 0] = missing
    return np.asarray(values)


class _Variable(Source):
    def __init__(self, path: Path, name: str, rows: Array, channels: Array, correlations: int) -> None:
        super().__init__((*rows.shape, len(channels), correlations), _ARRAYS[name][1])
        self._path, self._name, self._rows, self._channels = path, name, rows, channels

    def region(self, times: slice, channels: slice) -> Read:
        return partial(_values, self._path, self._name, self._rows[times], self._channels[channels])


def _antennas(telescope: Any) -> Antennas:
    count, centre = (
        len(telescope.antenna_numbers),
        np.array([axis.to_value("m") for axis in telescope.location.geocentric]),
    )
    names = unique_names([str(name) for name in telescope.antenna_names])
    diameters = np.zeros(count) if telescope.antenna_diameters is None else telescope.antenna_diameters
    angles = np.zeros((count, 2)) if telescope.feed_angle is None else np.broadcast_to(telescope.feed_angle, (count, 2))
    mounts = [str(mount).upper() for mount in ([""] * count if telescope.mount_type is None else telescope.mount_type)]
    return Antennas(names, telescope.antenna_positions + centre, diameters, mounts, names, angles, str(telescope.name))


def read_uvdata(path: Path, prefix: str) -> dict[str, xr.Dataset]:
    with _reading:
        uv = _read(path, path.stat().st_mtime_ns, False)
    current_budget().require(uv.Nblts * uv.Nfreqs * uv.Npols * _SAMPLE_BYTES, f"reading {path.name}", "split the file")
    antennas, numbers, nodes = (
        _antennas(uv.telescope),
        np.asarray(uv.telescope.antenna_numbers),
        dict[str, xr.Dataset](),
    )
    order = np.argsort(numbers)
    pairs = np.stack(
        [order[np.searchsorted(numbers[order], side)] for side in (uv.ant_1_array, uv.ant_2_array)], axis=-1
    )
    correlations = [_POLARIZATIONS.get(int(code), str(code)) for code in uv.polarization_array]
    for field in np.unique(uv.phase_center_id_array).tolist():
        centre, own = uv.phase_center_catalog[field], np.flatnonzero(uv.phase_center_id_array == field)
        (days, at_time), (baselines, at_pair) = (
            np.unique(v[own], axis=0, return_inverse=True) for v in (uv.time_array, pairs)
        )
        rows = np.full((len(days), len(baselines)), -1)
        rows[at_time.ravel(), at_pair.ravel()] = own
        if np.count_nonzero(rows >= 0) < len(own):
            raise InputError(f"{path} repeats a time and baseline; convert it to a Measurement Set with pyuvdata")
        for window in np.unique(uv.flex_spw_id_array).tolist():
            channels = np.flatnonzero(uv.flex_spw_id_array == window)
            sources = {name: _Variable(path, name, rows, channels, uv.Npols) for name in _ARRAYS}
            variables: dict[str, Any] = {
                name: lazy_array(s, name, default_chunks(s.shape)) for name, s in sources.items()
            }
            nodes |= partition_nodes(
                f"{prefix}_{len(nodes) // 3:03}",
                variables | {"UVW": np.where(rows[..., None] < 0, np.nan, uv.uvw_array[rows])},
                times=(days - _UNIX_EPOCH_JD) * 86400,
                integration=float(np.median(uv.integration_time[own])),
                scans=np.ones(len(days), int)
                if uv.scan_number_array is None
                else uv.scan_number_array[rows.max(axis=1)],
                antenna1=baselines[:, 0],
                antenna2=baselines[:, 1],
                correlations=correlations,
                antennas=antennas,
                field=Field(
                    str(centre["cat_name"]), float(centre["cat_lon"]), float(centre["cat_lat"]), centre["cat_frame"]
                ),
                window=Window(f"spw{window}", uv.freq_array[channels], uv.channel_width[channels]),
            )
    return nodes
