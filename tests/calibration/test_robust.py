import numpy as np
import pytest

import daskcal
from daskcal.cli.app import run
from tests.support.observations import SOLVE, changed, node, small

NOISE = 0.05


def hit(tree, sigmas=100):
    rng = np.random.default_rng(3)
    struck = rng.random(node(tree)["FLAG"].shape) < 0.02
    added = np.complex64(struck * sigmas * NOISE * np.exp(2j * np.pi * rng.random(struck.shape)))
    return changed(tree, VISIBILITY=lambda data: data + added), struck


@pytest.mark.parametrize("jones", ["diag", "full"])
def test_a_robust_fit_is_nearly_that_of_clean_data(jones):
    shape = {"antenna_count": 16, "times": 12, "channels": 8, "jones": jones}
    clean, exact = (small(**shape, noise=noise).visibilities for noise in (NOISE, 0))

    def fit_error(tree, **options):
        gains = daskcal.calibrate(tree, **SOLVE, jones=jones, **options).compute()
        return float(np.sqrt((abs(node(daskcal.apply_gains(exact, gains, residual="LEFT"))["LEFT"]) ** 2).mean()))

    best, robust = fit_error(clean), fit_error(hit(clean)[0], robust=True)
    print(f"robust over clean fit error: {robust / best:.3f}")
    assert robust < 1.3 * best
    assert fit_error(hit(clean)[0]) > 5 * best


@pytest.mark.parametrize("ending", ["ms", "zarr"])
def test_outliers_are_flagged_when_asked_and_flags_come_back(tmp_path, ending):
    tree, struck = hit(small(antenna_count=16, noise=NOISE, flagged=0.05).visibilities)
    daskcal.convert(tree, path := tmp_path / f"in.{ending}")
    first = node(tree)["FLAG"].to_numpy() != 0
    daskcal.calibrate(path, **SOLVE, robust=True, residual="LEFT").write(tmp_path / "out")
    np.testing.assert_array_equal(node(daskcal.open(path))["FLAG"], first)
    expected = first | (struck & ~first).any(axis=-1, keepdims=True)
    np.testing.assert_array_equal(node(daskcal.flag_outliers(path, data="LEFT"))["FLAG"], expected)
    for _ in range(2):
        assert run(["flag", str(path), "--data", "LEFT"]) == 0
        np.testing.assert_array_equal(node(daskcal.open(path))["FLAG"], expected)
    assert run(["flag", str(path), "--restore"]) == 0
    np.testing.assert_array_equal(node(daskcal.open(path))["FLAG"], first)


@pytest.mark.parametrize("options", [[], ["--robust"]])
def test_the_ata_file_is_not_called_a_success(shared, tmp_path, capsys, options):
    path = shared / "data" / "uv" / "ata-outliers.uvh5"
    status = run(["calibrate", str(path), "-o", str(tmp_path), "--model", "point", *options])
    complaints = capsys.readouterr().err
    assert "error:" in complaints if status else "the model is wrong" in complaints
