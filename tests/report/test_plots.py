import numpy as np
import pytest

import daskcal
from daskcal.cli.app import run
from tests.support.observations import SOLVE, changed, node, setting, small, small_ms
from tests.support.pictures import has_ink
from tests.support.truth import C


@pytest.fixture(scope="module")
def tree():
    return changed(small(flagged=0.2).visibilities, FLAG=setting(np.s_[2, :, 1], True))


def drawn(figure, panel=0):
    mesh = figure.axes[panel].collections[0]
    corners = mesh.get_coordinates()
    return mesh.get_array().filled(np.nan), corners[0, :, 0], corners[:, 0, 1]


@pytest.mark.parametrize("memory", [None, "20kB"])
def test_samples_are_counted_where_they_lie(tree, memory):
    part = node(tree)
    lengths = np.hypot(*part["UVW"].values[..., :2].T).T[..., None] * part["frequency"].values / C / 1e3
    good = ~part["FLAG"].values[..., 3]
    with daskcal.resources(memory=memory):
        counts, x, y = drawn(daskcal.plot(tree, show="phase", against="length"), panel=3)
    expected = np.histogram2d(np.angle(part["VISIBILITY"].values[..., 3][good], deg=True), lengths[good], (y, x))[0]
    assert expected.sum() == good.sum()
    np.testing.assert_array_equal(np.nan_to_num(counts), expected)


def test_a_waterfall_is_the_mean_of_the_unflagged_baselines(tree):
    part = node(tree).to_dataset().sel(polarization="YY")
    expected = abs(part["VISIBILITY"]).where(~part["FLAG"]).mean("baseline_id")
    np.testing.assert_allclose(drawn(tree.daskcal.plot(kind="waterfall", correlations="YY"))[0], expected, rtol=1e-5)
    assert np.isnan(expected[2, 1])


def test_the_coverage_has_each_sample_and_its_mirror_image(tree):
    counts, _, _ = drawn(daskcal.plot(tree, kind="uv"))
    assert np.nansum(counts) == 2 * np.count_nonzero(~node(tree)["FLAG"].values)
    np.testing.assert_array_equal(counts, counts[::-1, ::-1])


def test_gains_have_a_panel_for_each_antenna(tree):
    gains = daskcal.calibrate(tree, **SOLVE).compute()
    figure = gains.daskcal.plot(show="phase", antennas="a002,a004")
    assert [axes.texts[0].get_text() for axes in figure.axes] == ["a002", "a004"]
    expected = np.angle(gains["GAIN"][:, 0, 4, 0, 1, 1], deg=True)
    np.testing.assert_allclose(figure.axes[1].lines[1].get_ydata(), expected, atol=1e-4)


def test_an_image_shows_its_beam(tree):
    options = {"size": 32, "cell": "2arcsec", "iterations": 1, "restoring_beam": "12arcsec,6arcsec,30deg"}
    (beam,) = daskcal.image(tree, **options).compute().daskcal.plot().axes[0].patches
    assert (beam.height, beam.width, beam.angle) == pytest.approx((6, 3, 30))


def test_the_command_draws_each_kind_of_input_and_names_mistakes(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    daskcal.calibrate(small_ms(tmp_path), **SOLVE).write("cal")
    daskcal.image("small.ms", method="dirty", size=32).write("img")
    for source in ("small.ms --time-average 2 --against frequency", "cal --show phase", "img --data PSF"):
        assert run(f"plot {source} -o plot.png --overwrite".split()) == 0
        assert has_ink(tmp_path / "plot.png")
    mistakes = {
        "small.ms -o plot.png": "--overwrite",
        "small.ms -o plot.txt": ".png",
        "cal -o new.png --kind uv": "does not apply to a plot of gains",
        "cal -o new.png --direction west": "no direction 'west'",
        "small.ms -o new.png --uv-range 1e9:": "no usable visibilities",
    }
    for line, complaint in mistakes.items():
        assert run(["plot", *line.split()]) == 2
        assert complaint in capsys.readouterr().err
