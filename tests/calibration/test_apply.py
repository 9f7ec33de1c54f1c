import numpy as np
import pytest
import xarray as xr

import daskcal
from tests.support.observations import SOLVE, column, node, small, small_ms


def test_true_gains_give_back_the_model():
    simulation = small(jones="full", noise=0, freq_interval=3)
    tree = daskcal.apply_gains(simulation.visibilities, simulation.gains, corrected="FIXED", residual="LEFT")
    np.testing.assert_allclose(node(tree)["FIXED"], node(tree)["MODEL_DATA"], atol=1e-5)
    np.testing.assert_allclose(node(tree)["LEFT"], 0, atol=1e-5)


def test_corrected_weights_describe_the_corrected_noise():
    simulation = small(jones="full", gain_amplitude=0.7, times=60, noise=0.3)
    part = node(daskcal.apply_gains(simulation.visibilities, simulation.gains))
    chi_squared = part["CORRECTED_DATA_WEIGHT"] * abs(part["CORRECTED_DATA"] - part["MODEL_DATA"]) ** 2
    assert float(chi_squared.mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("memory", ["1GB", "30kB"])
def test_apply_equals_the_outputs_of_calibrate(tmp_path, memory):
    path = small_ms(tmp_path, flagged=0.1)
    daskcal.calibrate(path, **SOLVE, freq_interval=3, corrected="A").write(tmp_path / "out")
    with daskcal.resources(memory=memory):
        daskcal.save(daskcal.apply_gains(path, tmp_path / "out", corrected="B"), "B")
    for suffix in ("", "_FLAG", "_WEIGHT"):
        np.testing.assert_allclose(column(path, "B" + suffix), column(path, "A" + suffix), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(column(path, "B_FLAG"), column(path, "FLAG"))


def test_antennas_are_matched_by_name_and_absent_ones_flagged(caplog):
    simulation = small(noise=0)
    part = node(daskcal.apply_gains(simulation.visibilities, simulation.gains.isel(antenna_name=[6, 5, 4, 3, 2, 1])))
    assert "no gains for a000" in caplog.text
    assert part["CORRECTED_DATA_FLAG"][:, :6].all()
    xr.testing.assert_allclose(part["CORRECTED_DATA"][:, 6:], part["MODEL_DATA"][:, 6:], atol=1e-5)


def test_gains_that_do_not_fit_the_data_are_refused():
    simulation = small()
    with pytest.raises(daskcal.InputError, match="other antennas"):
        daskcal.apply_gains(simulation.visibilities, simulation.gains.assign_coords(antenna_name=list("abcdefg")))
    with pytest.raises(daskcal.InputError, match="XY feeds"):
        daskcal.apply_gains(small(feeds="circular").visibilities, simulation.gains)
    with pytest.raises(daskcal.InputError, match="cover none"):
        daskcal.apply_gains(small(frequency="5GHz").visibilities, simulation.gains, interpolation="none")
