"""`open_station`: the covariance matrices of a LOFAR station (XST files) as ordinary visibilities."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from daskcal.data.conventions.earth import celestial_to_terrestrial, local_axes, site_of
from daskcal.data.schema import Field, Observation, Window, partition_nodes
from daskcal.data.sources import Read, Source, default_chunks, lazy_array
from daskcal.errors import InputError, InputWarning, OptionError
from daskcal.io.station.layouts import read_layout
from daskcal.options.units import SECONDS, SPEED_OF_LIGHT, in_range, quantity
from daskcal.options.values import plain_value
from daskcal.runtime.location import Location
from daskcal.runtime.notices import warn
from daskcal.runtime.types import Array, PathLike

_SUBBANDS = 512
_ITEM = np.dtype("<c16")
_USUAL_RECEIVERS = (96, 192)
# The sampling clock and the frequency of subband 0, by RCU mode. Modes 1 to 4 are the low band.
_BANDS = {5: (200e6, 100e6), 6: (160e6, 160e6), 7: (200e6, 200e6)}
_LOW_BAND = (200e6, 0.0)
_DIPOLE_SIZE = 1.4


@dataclass(frozen=True)
class _Series:
    """The matrices of one subband, in order of time."""

    places: list[tuple[Path, int]]  # file, and the matrix's number in it
    times: Array
    offsets: Array  # of the antennas from their mean, in ITRF
    axes: Array  # u, v and w in J2000
    frequency: float
    samples: float
    gains: Array  # by receiver

    def at(self, times: slice) -> "_Series":
        return replace(self, places=self.places[times], times=self.times[times])

    def read(self, name: str) -> Array:
        count = len(self.offsets)
        p, q = np.triu_indices(count)
        uvw = (self.offsets[q] - self.offsets[p]) @ celestial_to_terrestrial(self.times) @ self.axes.T
        if name == "UVW":
            return np.asarray(uvw)
        size = 4 * count**2
        raw = np.array([np.fromfile(path, _ITEM, size, offset=k * size * _ITEM.itemsize) for path, k in self.places])
        with np.errstate(all="ignore"):
            matrices = raw.reshape(-1, 2 * count, 2 * count).conj() / np.outer(self.gains, self.gains.conj())
            power = np.einsum("tpp->tp", matrices).real
            weights = self.samples / (power[:, :, None] * power[:, None])
        usable = np.isfinite(matrices) & (weights > 0) & (weights < np.inf)
        values = {"VISIBILITY": matrices, "WEIGHT": weights}.get(name)
        values = ~usable if values is None else np.where(usable, values, 0)
        values = values.reshape(-1, count, 2, count, 2).swapaxes(2, 3)[:, p, q].reshape(-1, len(p), 1, 4)
        if name == "VISIBILITY":  # the station stops no fringes
            values = values * np.exp(-2j * np.pi * self.frequency / SPEED_OF_LIGHT * uvw[..., 2, None, None])
        return values.astype(_DTYPES[name])


_DTYPES = {"VISIBILITY": np.complex64, "WEIGHT": np.float32, "FLAG": bool, "UVW": np.float64}


class _Variable(Source):
    def __init__(self, series: _Series, name: str) -> None:
        count = len(series.offsets)
        cell = (3,) if name == "UVW" else (1, 4)
        super().__init__((len(series.times), count * (count + 1) // 2, *cell), _DTYPES[name])
        self._series = series
        self._name = name

    def region(self, times: slice, channels: slice) -> Read:
        return partial(self._series.at(times).read, self._name)


def _size_without_line_end(path: Path) -> int:
    """Editors and transfers in text mode add a line end, which is shorter than one value."""
    size = path.stat().st_size
    surplus = size % _ITEM.itemsize
    with path.open("rb") as file:
        file.seek(size - surplus)
        return size if file.read().strip() else size - surplus


def _matrices_in(path: Path, receivers: int) -> int:
    size = _size_without_line_end(path)
    whole = receivers**2 * _ITEM.itemsize
    fitting = [n for n in (receivers, *_USUAL_RECEIVERS) if size and size % (n**2 * _ITEM.itemsize) == 0]
    for count in fitting:
        first = np.nan_to_num(np.fromfile(path, _ITEM, count**2).reshape(count, count))
        if np.abs(first - first.conj().T).max() <= 1e-6 * np.abs(first).max():
            if count == receivers:
                return int(size // whole)
            raise InputError(f"{path} has {count} receivers and so needs {count // 2} positions, not {receivers // 2}")
    if fitting:
        raise InputError(f"{path} holds no Hermitian matrix of {receivers} receivers; is it an XST file?")
    raise InputError(f"{path} is truncated: it has {size} bytes, and a matrix of {receivers} receivers takes {whole}")


def _check_mode(declared: Sequence[int], rcu_mode: int, owner: str) -> None:
    """A file of another band would be given the wrong frequency."""
    bands = {_BANDS.get(mode, _LOW_BAND) for mode in declared}
    if bands and _BANDS.get(rcu_mode, _LOW_BAND) not in bands:
        raise OptionError(f"{owner} is of RCU mode {declared[-1]}, not {rcu_mode}; give --rcu-mode {declared[-1]}")


def _read_caltable(location: Location, receivers: int, rcu_mode: int) -> Array:
    if not location.exists():
        raise InputError(f"{location} does not exist")
    content = location.read()
    match = re.match(rb"\s*HeaderStart.*?HeaderStop\r?\n", content, re.S)
    header = match[0] if match else b""
    modes = re.search(rb"Observation\.Mode *=(.*)", header)
    _check_mode([int(mode) for mode in re.findall(rb"\d+", modes[1])] if modes else [], rcu_mode, str(location))
    body = content[len(header) :]
    needed = _SUBBANDS * receivers * _ITEM.itemsize
    if len(body) < needed or body[needed:].strip():
        raise InputError(f"{location} has {len(body)} bytes of gains; a CalTable of {receivers} receivers has {needed}")
    return np.frombuffer(body[:needed], _ITEM).reshape(_SUBBANDS, receivers)


def _start_and_subband(name: str, subband: int | None) -> tuple[float, int]:
    stamp = re.search(r"\d{8}_\d{6}", name)
    number = re.search(r"sb(\d+)", name, re.I)
    try:
        start = datetime.strptime(stamp[0] if stamp else "", "%Y%m%d_%H%M%S").replace(tzinfo=UTC).timestamp()
    except ValueError:
        raise InputError(f"the name {name} holds no time; it must contain YYYYMMDD_HHMMSS in UTC") from None
    if subband is None:
        if number is None:
            raise OptionError(f"the name {name} holds no subband, such as sb350; give --subband")
        subband = int(number[1])
    elif number is not None and int(number[1]) != subband:
        warn(InputWarning(f"the name {name} says subband {int(number[1])}; it is read as subband {subband}"))
    in_range(subband, 1, _SUBBANDS - 1, "subband")
    return start, subband


def open_station(
    files: PathLike | Sequence[PathLike],
    *,
    positions: PathLike,
    caltable: PathLike | None = None,
    subband: int | None = None,
    rcu_mode: int = 3,
    integration: str = "1s",
) -> xr.DataTree:
    """Open XST files lazily, as visibilities with autocorrelations, with a node for each subband.

    The phase centre is the zenith of the first snapshot, followed as the Earth turns.

    Parameters
    ----------
    files : str, os.PathLike or a sequence of those
        Local XST files, whose names hold their start time, as in ``20240101_120000_sb300_xst.dat``.
    positions : str or os.PathLike
        A list of each antenna's ITRF X, Y and Z. Antenna i has receivers 2i and 2i + 1.
    caltable : str or os.PathLike, optional
        A station calibration table, which is applied.
    subband : int, optional
        For files whose names do not give it.
    rcu_mode : int
        From 1 to 7. It gives the frequency of each subband.
    integration : str
        The time from one matrix of a file to the next, with its unit.

    Returns
    -------
    xarray.DataTree
        Visibilities, as `open` gives them.

    Examples
    --------
    >>> np.savetxt("positions.txt", [3826577.0, 461022.0, 5064892.0] + np.arange(48)[:, None] * [0, 2, 0])
    >>> np.eye(96, dtype="<c16").tofile("20240101_120000_sb300_xst.dat")
    >>> tree = daskcal.open_station("20240101_120000_sb300_xst.dat", positions="positions.txt")
    >>> tree["sb300"]["frequency"].item()
    58593750.0
    """
    in_range(rcu_mode, 1, 7, "RCU mode")
    step = quantity(plain_value(integration, "integration"), SECONDS, "integration", "1s")
    clock, lowest = _BANDS.get(rcu_mode, _LOW_BAND)
    layout = read_layout(Location.of(positions))
    width = clock / (2 * _SUBBANDS)
    count = len(layout.names)
    names = [f"ant{number:02}" for number in range(count)]
    antennas = replace(layout, names=names, stations=names, diameters=np.full(count, _DIPOLE_SIZE), telescope="LOFAR")
    antennas = replace(antennas, mounts=["FIXED"] * count)
    found: dict[int, dict[float, tuple[Path, int]]] = defaultdict(dict)
    for location in map(Location.of, [files] if isinstance(files, str | os.PathLike) else files):
        if not (location.local and location.local.is_file()):
            raise InputError(f"{location} does not exist, or is not a local file")
        named_modes = re.findall(r"mode[_-]?([1-7])(?!\d)", location.name, re.I)
        _check_mode([int(mode) for mode in named_modes], rcu_mode, str(location))
        start, number = _start_and_subband(location.name, subband)
        for k in range(_matrices_in(location.local, 2 * count)):
            if found[number].setdefault(start + k * step, (location.local, k)) != (location.local, k):
                raise InputError(f"{location} overlaps another file in time; check --integration")
    if not found:
        raise InputError("no input was given")
    table = np.ones((_SUBBANDS, 2 * count))
    if caltable is not None:
        table = _read_caltable(Location.of(caltable), 2 * count, rcu_mode)
    x, y, z = local_axes(*site_of(layout.positions))[2] @ celestial_to_terrestrial(np.min([*map(min, found.values())]))
    field = Field("zenith", float(np.arctan2(y, x) % (2 * np.pi)), float(np.arcsin(z)))
    offsets = layout.positions - layout.positions.mean(axis=0)
    axes = local_axes(field.ra, field.dec)
    nodes: dict[str, xr.Dataset] = {}
    for number, places in sorted(found.items()):
        times = np.array(sorted(places))
        frequency = lowest + number * width
        series = _Series([places[t] for t in times], times, offsets, axes, frequency, width * step, table[number])
        sources = {name: _Variable(series, name) for name in _DTYPES}
        chunks = default_chunks(sources["FLAG"].shape)
        first, second = np.triu_indices(count)
        nodes |= partition_nodes(
            f"sb{number:03}",
            {name: lazy_array(source, name, chunks) for name, source in sources.items()},
            times=times,
            integration=step,
            scans=np.ones(len(times), int),
            antenna1=first,
            antenna2=second,
            correlations=["XX", "XY", "YX", "YY"],
            antennas=antennas,
            field=field,
            window=Window(f"sb{number:03}", np.array([frequency]), np.array([width])),
            observation=Observation(processor="CORRELATOR", processor_kind="LOFAR station"),
            units="uncalib",
        )
    return xr.DataTree.from_dict(nodes)
