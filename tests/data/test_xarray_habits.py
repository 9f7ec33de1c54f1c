"""Visibilities as a user of xarray, NumPy and astropy hands them over."""

import datetime
import pickle

import astropy.units as u
import dask.array as da
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time

import daskcal
from daskcal.data.partition import partitions
from daskcal.options.calibration import CalibrateOptions
from daskcal.options.imaging import ImageOptions
from tests.support.algorithms import answer, assert_same
from tests.support.observations import SOLVE, changed, node, setting, small, small_ms

DIRTY = {"method": "dirty", "size": 32, "cell": "20arcsec"}


@pytest.fixture(scope="module", params=["file", "memory"])
def tree(request, tmp_path_factory):
    if request.param == "memory":
        return small().visibilities.compute()
    return daskcal.open(small_ms(tmp_path_factory.mktemp("habits")))


def solved(visibilities, **options):
    return answer(daskcal.calibrate(visibilities, **SOLVE | options).compute())


def dirty(visibilities, **options):
    return daskcal.image(visibilities, **DIRTY | options).compute()["DIRTY"].to_numpy()


@pytest.mark.parametrize(
    ("operation", "selection"),
    [
        (lambda ds: ds.transpose("polarization", "frequency", ...), {}),
        (lambda ds: ds.chunk(time=2, frequency=3, baseline_id=5), {}),
        (lambda ds: pickle.loads(pickle.dumps(ds.copy(deep=True))), {}),
        (lambda ds: ds.isel(frequency=slice(1, 3)), {"channel_range": "1:2"}),
        (lambda ds: ds.isel(frequency=2), {"channel_range": "2"}),
        (lambda ds: ds.sel(polarization=["XX", "YY"]), {"correlations": "XX,YY"}),
        (lambda ds: ds.sel(polarization="YY"), {"correlations": "YY"}),
        (lambda ds: ds.where(ds["frequency"] > 1.015e9, drop=True), {"channel_range": "2:"}),
    ],
)
def test_a_dataset_after_xarray_equals_our_own_selection(tree, operation, selection):
    dataset = operation(node(tree).to_dataset())
    assert_same(solved(dataset), solved(tree, **selection))
    assert_same(dirty(dataset), dirty(tree, **selection))


def test_where_flags_what_it_masks(tree, tmp_path):
    dataset = node(tree).to_dataset()
    amplitude = abs(dataset["VISIBILITY"]).max("polarization").compute()
    keep = amplitude < amplitude.quantile(0.9).item()
    flagged = changed(tree, FLAG=setting(~keep.to_numpy(), True))
    assert_same(dirty(dataset.where(keep)), dirty(flagged))
    daskcal.convert(dataset.where(keep), tmp_path / "masked.ms")
    assert_same(solved(tmp_path / "masked.ms"), solved(flagged))


def test_one_time_and_dates(tree):
    dated = node(tree.daskcal.with_dates()).to_dataset()
    start, end = dated["time"].values[[0, 2]]
    expected = solved(node(tree).to_dataset().isel(time=slice(3)))
    assert_same(solved(dated.sel(time=slice(start, end))), expected)
    margin = np.timedelta64(1, "s")
    moments = [(moment + offset).astype("datetime64[us]") for moment, offset in ((start, -margin), (end, margin))]
    for ends in (tuple(moments), slice(None, moments[1].item()), Time(moments).tai):
        assert_same(solved(tree, time_range=ends), expected)
    assert solved(dated.isel(time=1)).shape[0] == 1


def test_a_dataset_without_antennas_is_named(tree):
    with pytest.raises(daskcal.InputError, match="does not tell its antennas"):
        daskcal.open(node(tree).to_dataset().drop_encoding())


def test_quantities_become_the_text_of_a_command_line():
    options = CalibrateOptions(
        time_interval={"default": datetime.timedelta(minutes=2), "dir1": np.timedelta64(20, "s")},
        freq_interval=0.07 * u.GHz,
        uv_range=(0.1 * u.km, None),
        freq_range=[1, 1.2] * u.GHz,
        terms=[{"name": "G", "time": 1 * u.min}],
    )
    assert options.time_interval == {"default": "120s", "dir1": "20s"}
    assert (options.freq_interval, options.uv_range, options.freq_range) == ("70MHz", "100m:", "1000MHz:1200MHz")
    assert options.terms == [{"name": "G", "time": "60s"}]
    image = ImageOptions(cell=500 * u.mas, threshold=2 * u.mJy, size=64 * u.pix, taper=[1, 0.5, 0] * u.arcmin)
    assert (image.cell, image.threshold, image.size) == ("0.5arcsec", 0.002, 64)
    assert image.taper == ["60arcsec", "30arcsec", "0arcsec"]
    with pytest.raises(daskcal.OptionError, match="give it in Jy/beam"):
        ImageOptions(threshold=2 * u.s)


@pytest.mark.parametrize("frame", ["fk5", "icrs", "galactic"])
def test_a_position_may_be_in_any_frame(tree, frame):
    field = partitions(tree)[0].field
    centre = SkyCoord(field.ra + 3e-4, field.dec, unit="rad", frame="fk5")
    expected = dirty(tree, phase_centre=(centre.ra.deg, centre.dec.deg))
    assert_same(dirty(tree, phase_centre=centre.transform_to(frame), cell=20 * u.arcsec), expected, 0.02)


def arrays_of(tree):
    part = partitions(tree)[0]
    return {
        "times": Time(part.times, format="unix"),
        "frequencies": part.frequencies / 1e6 * u.MHz,
        "antenna1": part.baseline_names[0],
        "antenna2": part.baselines(list(part.antennas.names))[1],
        "antenna_names": part.antennas.names,
        "antenna_positions": EarthLocation.from_geocentric(*part.antennas.positions.T, unit="m"),
        "phase_centre": SkyCoord(part.field.ra, part.field.dec, unit="rad", frame="fk5"),
        "model": part.node["MODEL_DATA"],
    }


def test_arrays_give_the_same_gains_and_image(tree, tmp_path):
    values = node(tree)["VISIBILITY"].to_numpy()
    built = daskcal.from_arrays(da.from_array(values, (2, -1, -1, -1)), **arrays_of(tree))
    np.testing.assert_allclose(node(built)["UVW"], node(tree)["UVW"], atol=1e-3)
    assert_same(dirty(built), dirty(tree), 1e-3)
    daskcal.convert(built, tmp_path / "built.ms")
    assert_same(solved(tmp_path / "built.ms"), solved(tree))
    masked = daskcal.from_arrays(np.ma.masked_greater(values.real, 1), **arrays_of(tree))
    np.testing.assert_array_equal(node(masked)["FLAG"], values.real > 1)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"frequencies": [1e9]}, "have 4 along frequency"),
        ({"frequencies": np.ones(4) * u.m}, "cannot be turned into Hz"),
        ({"times": -np.arange(6.0)}, "times must rise"),
        ({"antenna1": np.full(21, 9)}, "antenna1 has 9"),
        ({"antenna2": np.zeros(21, int)}, "given twice"),
        ({"weight": np.ones(3)}, "weight has the shape"),
        ({"correlations": ["XX"]}, "4 correlations"),
        ({"antenna_positions": np.eye(7, 3)}, "give uvw"),
    ],
)
def test_arrays_that_do_not_fit_are_named(change, complaint):
    tree = small().visibilities
    with pytest.raises(daskcal.DaskcalError, match=complaint):
        daskcal.from_arrays(node(tree)["VISIBILITY"], **arrays_of(tree) | change)
