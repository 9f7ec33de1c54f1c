"""A small job for each algorithm, whose input lies in a file."""

import numpy as np

import daskcal
from tests.support.cubes import GRID, blobs, observed
from tests.support.observations import small
from tests.support.stations import station

PAPERS = ("calibration", "consensus", "hypersara", "active-set")


def job_of(name, folder, **changes):
    """Writes the input unless it is there."""
    store = folder / f"{name}.zarr"
    if not store.exists():
        daskcal.convert(_INPUTS[name](), store)
    if name == "calibration":
        return daskcal.calibrate(store, **{"jones": "full", "time_interval": 3} | changes)
    if name == "consensus":
        options = {"consensus": 3, "freq_interval": 1, "admm_iterations": 20, "admm_tolerance": 0, "time_interval": 3}
        return daskcal.calibrate(store, **options | changes)
    options = {"hypersara": GRID | {"iterations": 100}, "clean": GRID, "active-set": {"all_sky": True, "detections": 1}}
    return daskcal.image(store, method=name, **options[name] | changes)


_INPUTS = {
    "calibration": lambda: small(times=240, channels=32, jones="full").visibilities,
    "consensus": lambda: small(channels=8, gains="polynomial", gain_phase="10deg").visibilities,
    "hypersara": lambda: observed(blobs()),
    "clean": lambda: observed(blobs()),
    "active-set": lambda: station()[0],
}


def answer(result):
    """The gains or the model, of a Dataset or of a folder."""
    if not hasattr(result, "data_vars"):
        result = daskcal.open_gains(result) if (result / "gains.zarr").exists() else daskcal.open_image(result)
    return result["GAIN" if "GAIN" in result else "MODEL"].to_numpy()


def assert_same(found, expected, tolerance=1e-5):
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * np.abs(expected).max())
