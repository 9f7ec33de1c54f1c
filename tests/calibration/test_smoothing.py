import numpy as np
import pytest
import xarray as xr

import daskcal
from tests.support.observations import changed, node, setting, small

DRIFTING = {
    "antenna_count": 8,
    "times": 24,
    "channels": 6,
    "gains": "tec",
    "frequency": "150MHz",
    "channel_width": "2MHz",
    "tec": 0.05,
}


def test_a_smoothed_solution_is_the_kernel_weighted_solve_of_eq_41():
    tree = small(**DRIFTING, noise=0.3, directions=1).visibilities
    smooth = daskcal.calibrate(tree, smooth_time="4min", smooth_freq="5MHz").compute()
    assert smooth["GAIN"].shape[:2] == (24, 6)
    for t, f in [(0, 0), (11, 4)]:
        distance = np.abs(np.arange(24) - t)[:, None, None, None] / 4, np.abs(np.arange(6) - f)[:, None] / 2.5
        kernel = np.prod(np.broadcast_arrays(*(0.5 ** (4 * x**2) * (x <= 1.5) for x in distance)), axis=0)
        weighted = daskcal.calibrate(changed(tree, WEIGHT=lambda w, k=kernel: w * k), time_interval="inf").compute()
        np.testing.assert_allclose(smooth["GAIN"][t, f], weighted["GAIN"][0, 0], atol=1e-5)


@pytest.mark.parametrize("widths", ["3min", "6min,dir1=2min,a007=3min"])
def test_there_are_no_seams_at_chunk_edges(widths):
    simulation = small(**DRIFTING | {"times": 10, "channels": 4}, noise=0.1, directions=2, field_of_view="3deg")
    tree, options = (
        simulation.visibilities.compute(),
        {"model": simulation.sky, "smooth_time": widths, "smooth_freq": "3MHz", "tolerance": 1e-9},
    )
    options["max_iterations"] = 40
    with daskcal.resources(memory="600kB", threads=1):
        job = daskcal.calibrate(tree, **options)
    assert job.gains["GAIN"].data.npartitions > 3
    xr.testing.assert_allclose(job.compute()["GAIN"], daskcal.calibrate(tree, **options).compute()["GAIN"], atol=1e-5)


def fit_error(simulation, noisy, **options):
    left = node(
        daskcal.calibrate(noisy, model=simulation.sky, jones="scalar", residual="LEFT", **options).visibilities
    )["LEFT"]
    return float(abs(node(noisy)["VISIBILITY"] - left - node(simulation.visibilities)["VISIBILITY"]).std())


def test_smoothing_lowers_the_error_and_bridges_a_gap():
    slow = DRIFTING | {"tec": 0.005, "directions": 1}
    clean, noisy = small(**slow, noise=0), small(**slow, noise=0.5).visibilities
    assert fit_error(clean, noisy, smooth_time="5min", smooth_freq="8MHz") < 0.4 * fit_error(
        clean, noisy, time_interval=1, freq_interval=1
    )
    assert (
        not daskcal.calibrate(changed(noisy, FLAG=setting(np.s_[9:11], True)), smooth_time="3min")
        .compute()["FLAG"]
        .any()
    )


def test_a_kernel_per_direction_suits_a_fast_and_a_slow_direction():
    shape = {"antenna_count": 10, "times": 40, "sources": 2, "directions": 2, "field_of_view": "3deg", "gains": "none"}
    simulation = small(**shape, noise=0)
    tree, sky = simulation.visibilities.compute(), simulation.sky
    fast = node(daskcal.predict(tree, model=sky.isel(source=sky["patch"] == "dir1")))["MODEL_DATA"].to_numpy()
    phase = 0.7 * np.sin(np.arange(40)[:, None] / 3 + np.arange(10)) * np.arange(10) / 10
    p, q = np.triu_indices(10, 1)
    change = fast * (np.exp(1j * (phase[:, p] - phase[:, q])) - 1)[..., None, None]
    simulation.visibilities = changed(tree, VISIBILITY=lambda v: v + change)
    noisy = changed(small(**shape, noise=0.3).visibilities, VISIBILITY=lambda v: v + change)
    narrow, wide, both = (
        fit_error(simulation, noisy, smooth_time=w, reference_antenna="a000")
        for w in ("2min", "30min", "30min,dir1=2min")
    )
    assert both < 0.9 * min(narrow, wide)
