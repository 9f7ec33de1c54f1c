import numpy as np
import pytest
import xarray as xr

import daskcal
from daskcal.data.partition import partitions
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
        xr.testing.assert_equal(small(channels=70, flagged=0.1).visibilities.compute(), expected)
    assert not small(channels=70, seed=1).visibilities.equals(expected)


@pytest.mark.parametrize(
    "options", [{"times": 0}, {"dec": "95deg"}, {"jones": "big"}, {"antenna_count": 4000, "times": 10**6}]
)
def test_bad_options(options):
    with pytest.raises(daskcal.OptionError):
        daskcal.simulate(**options)
