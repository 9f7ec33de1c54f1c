import numpy as np
import pytest
import xarray as xr

import daskcal
from daskcal.data.partition import partitions
from daskcal.simulation.gain_errors import TecScreen
from daskcal.sky.coordinates import direction_cosines
from tests.support.observations import node, small
from tests.support.truth import corrupt, phases


def test_visibilities_follow_the_measurement_equation():
    simulation = small(jones="full", noise=0, time_interval="inf")
    part, sky = node(simulation.visibilities).compute(), simulation.sky
    l, m, _ = direction_cosines(sky["ra"], sky["dec"], partitions(simulation.visibilities)[0].field)
    frequencies = part["frequency"].to_numpy()
    flux = sky["stokes"].to_numpy()[:, 0] * (frequencies[:, None] / 1e9) ** sky["spectral_terms"].to_numpy()[:, 0]
    model = (phases(part["UVW"].to_numpy(), frequencies, l, m) * flux).sum(axis=-1)[None, ..., None, None] * np.eye(2)
    expected = corrupt(simulation.gains["GAIN"].to_numpy()[0, 0], model, *np.triu_indices(7, 1))
    np.testing.assert_allclose(part["VISIBILITY"], expected.reshape(6, 21, 4, 4), atol=2e-5)


def test_uvw_agree_with_astropy():
    from astropy.coordinates import ITRS, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    (part,) = partitions(small(integration="1h", dec=-60).visibilities)
    with iers.conf.set_temp("auto_download", False):
        frame = ITRS(obstime=Time(part.times, format="unix"))
        towards, north = (
            SkyCoord(part.field.ra, part.field.dec + turn, unit="rad").transform_to(frame).cartesian.xyz.value.T
            for turn in (0, np.pi / 2)
        )
    first, second = part.baselines(part.antennas.names)
    expected = (part.antennas.positions[second] - part.antennas.positions[first]) @ np.stack(
        [np.cross(north, towards), north, towards], axis=-1
    )
    np.testing.assert_allclose(part.node["UVW"], expected, atol=2.0)  # aberration and nutation are left out


def test_noise_matches_the_weights_and_flags_their_share():
    part = node(small(gains="none", noise=0.5, times=60, flagged=0.25).visibilities)
    assert float((part["WEIGHT"] * abs(part["VISIBILITY"] - part["MODEL_DATA"]) ** 2).mean()) == pytest.approx(
        1, abs=0.03
    )
    assert float(part["FLAG"].mean()) == pytest.approx(0.25, abs=0.02)


def test_the_seed_alone_decides_the_data():
    expected = small(channels=70, flagged=0.1).visibilities.compute()
    with daskcal.resources(memory="100kB"):
        xr.testing.assert_allclose(small(channels=70, flagged=0.1).visibilities.compute(), expected, atol=1e-5)
    assert not small(channels=70, seed=1).visibilities.equals(expected)


@pytest.mark.parametrize(
    "options", [{"times": 0}, {"dec": "95deg"}, {"jones": "big"}, {"antenna_count": 4000, "times": 10**6}]
)
def test_bad_options(options):
    with pytest.raises(daskcal.OptionError):
        daskcal.simulate(**options)


def test_polynomial_gains_have_their_order():
    gains = small(gains="polynomial", polynomial_terms=4, channels=9, jones="full").gains["GAIN"].to_numpy()
    assert np.abs(np.diff(gains, 4, axis=1)).max() < 1e-12 < 1e-3 < np.abs(np.diff(gains, 3, axis=1)).max()


def test_the_tec_screen_is_kolmogorov():
    rng, lags = np.random.default_rng(0), np.array([300.0, 3000.0])
    places, bearing = rng.uniform(-3e6, 3e6, (4000, 2)), rng.uniform(0, 2 * np.pi, 4000)
    screen = TecScreen(0, 0.07, *[None] * 5)
    structure = [
        np.mean((screen.tec(places + lag * np.c_[np.sin(bearing), np.cos(bearing)]) - screen.tec(places)) ** 2)
        for lag in lags
    ]
    assert np.log10(structure[1] / structure[0]) == pytest.approx(5 / 3, abs=0.12)
    assert screen.tec(places).std() == pytest.approx(0.07, rel=0.05)


def test_tec_phases_fall_with_frequency_and_differ_between_sources():
    gains = small(gains="tec", tec=0.005, frequency="100MHz", field_of_view="5deg").gains
    delay = np.angle(gains["GAIN"][..., 0, 0]) * gains["frequency"].to_numpy()[:, None, None]
    np.testing.assert_allclose(delay, delay[:, :1].repeat(4, axis=1))
    assert gains.sizes["direction"] == 3 and np.ptp(delay, axis=-1).min() > 0


@pytest.mark.parametrize(
    ("name", "count", "latitude"),
    [
        ("lofar_nl.itrf.txt", 57, 52.9),
        ("meerkat.itrf.txt", 64, -30.7),
        ("vlaa.itrf.txt", 27, 34.1),
        ("LOW_SKA-TEL-SKO-0000422_Rev4.txt", 512, -26.8),
    ],
)
def test_shared_layouts(shared, name, count, latitude):
    described = daskcal.info(daskcal.simulate(array=shared / "data" / "layouts" / name, times=1).visibilities)
    assert len(described["antennas"]) == count
    assert described["partitions"][0]["dec_deg"] == pytest.approx(latitude, abs=0.1)


@pytest.mark.parametrize(
    "text",
    [
        "Site\nname;lon;lat\nA;0,001;0\nB;0;0\n",
        "\ufeff6378137.0 111.32 0 12 A\r\n6378137.0 0.0 0.0 12 B",
        "A,6378137.0,111.32,0\nB,6378137,0,0",
    ],
)
def test_layout_forms(tmp_path, text):
    (tmp_path / "layout.txt").write_text(text)
    (part,) = partitions(daskcal.simulate(array=tmp_path / "layout.txt").visibilities)
    assert part.antennas.names == ["A", "B"]
    np.testing.assert_allclose(part.antennas.positions, [[6378137, 111.32, 0], [6378137, 0, 0]], atol=0.01)


def test_a_layout_in_local_coordinates_is_refused(tmp_path):
    (tmp_path / "layout.txt").write_text("# east north up\n10.5 20.0 0.0\n30.0 5.0 0.0\n")
    with pytest.raises(daskcal.InputError, match="line 2: this is no place on Earth"):
        daskcal.simulate(array=tmp_path / "layout.txt")


def test_a_spreadsheet_error_in_a_layout_is_no_comment(tmp_path):
    (tmp_path / "layout.csv").write_text("#N/A,450178.5,5097830.5\n" + "3783579.5,450178.5,5097830.5\n" * 2)
    with pytest.raises(daskcal.InputError, match="line 1: a spreadsheet's error"):
        daskcal.simulate(array=tmp_path / "layout.csv")
