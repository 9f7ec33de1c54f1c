"""A tiny run of each long workflow, as a command, and the comparison of all that two runs wrote."""

import json

import numpy as np
import xarray as xr
import zarr
from astropy.io import fits

import daskcal
from daskcal.data.partition import partitions
from daskcal.sky.coordinates import sky_position
from tests.support.observations import small

_CELL = np.radians(4 / 3600)
_ARRAY = {"antenna_count": 16, "times": 16, "integration": "20min", "radius": "3km", "jones": "scalar"}
_ERRORS = {"gain_phase": "15deg", "gain_amplitude": 0.05, "time_interval": 4}
_RAW = {"antenna_count": 7, "channels": 8, "times": 6, "integration": "4s", "scans": 2, "radius": "1km"}
_GRID = "--size 96 --cell 4arcsec"
WORKFLOWS = {
    "reduce": "reduce {0}/raw.zarr --size 64 --cell 10arcsec",
    "facets": f"image {{0}}/field.zarr --gains {{0}}/truth --channels 2 {_GRID}",
    "selfcal": f"selfcal {{0}}/field.zarr --directions 3 --rounds 4 --jones scalar --time-interval 4 {_GRID}",
    "large-hypersara": f"image {{0}}/calibrated.zarr --method hypersara --form large --channels 2 {_GRID}",
}


def write_inputs(folder):
    """A raw observation; and three sources between pixels, seen through gains of their own, and without."""
    raw = daskcal.simulate(raw=True, **_RAW, sources=3, field_of_view="0.1deg", noise=0.02, gain_phase="10deg")
    raw.write(folder / "raw.zarr")
    field = partitions(small(**_ARRAY).visibilities)[0].field
    ra, dec = sky_position(_CELL * np.array([25.3, -26.4, 4.2]), _CELL * np.array([20.2, 21.6, -30.3]), field)
    columns = {"ra": ra, "dec": dec, "stokes": [2, 1, 0.4], "patch": ["a", "b", "c"]}
    sky = xr.Dataset({name: ("source", values) for name, values in columns.items()})
    small(**_ARRAY, **_ERRORS, sky=sky, noise=0.1).write(folder / "field.zarr", truth=folder / "truth")
    small(**_ARRAY, gains="none", sky=sky, noise=0.1).write(folder / "calibrated.zarr")


def command_of(name, inputs, output):
    return [*(word.format(inputs) for word in WORKFLOWS[name].split()), "-o", str(output)]


def contents(folder):
    """The values of each zarr array and FITS image, by path. Other files are there by their names alone."""
    found = {}
    for path in sorted(folder.rglob("*")):
        name = str(path.relative_to(folder))
        if path.name == "zarr.json" and json.loads(path.read_text())["node_type"] == "array":
            found[name.removesuffix("/zarr.json")] = np.asarray(zarr.open_array(path.parent, mode="r")[...])
        elif path.suffix == ".fits":
            found[name] = fits.getdata(path, memmap=False)
        elif path.is_file() and ".zarr/" not in name:
            found[name] = np.zeros(0)
    return found


def _difference(found, expected):
    if found is None or expected is None or found.shape != expected.shape:
        return np.inf
    if expected.dtype.kind not in "fc":
        return 0.0 if np.array_equal(found, expected) else np.inf
    finite = np.isfinite(expected)
    if not np.array_equal(finite, np.isfinite(found)):
        return np.inf
    error = np.abs(found[finite] - expected[finite]).max(initial=0)
    return error and float(error / np.abs(expected[finite]).max())


def differences(found, expected):
    """Between two `contents`: for each item that differs, its largest error over its largest value."""
    errors = {name: _difference(found.get(name), expected.get(name)) for name in found | expected}
    return {name: error for name, error in errors.items() if error}
