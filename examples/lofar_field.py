"""A field as LOFAR's high band sees it: through a drifting ionosphere, and station beams that change as it sets.

`observe` makes the data for examples of direction-dependent calibration. It needs no files and no EveryBeam.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

import daskcal
from daskcal.data.conventions.earth import geocentric, local_axes, site_of
from daskcal.data.schema import Antennas, Field, Window
from daskcal.io.station.layouts import antennas_at
from daskcal.options.units import SPEED_OF_LIGHT, TEC_PHASE
from daskcal.simulation.arrays import pointing_axes, transit_time
from daskcal.simulation.graph import Observation
from daskcal.sky.coordinates import direction_cosines, sky_position

# Options of `image` and `selfcal` that hold every source and every baseline. The sky has only points, and wide
# components would fit the gain errors on the few short baselines.
IMAGE = {"size": 512, "cell": "28arcsec", "scales": "none"}

SITE = np.radians([6.87, 52.91])
CENTRE = Field("field", np.radians(160.0), np.radians(45.0))
ARRAY_RADIUS = 2700.0  # m
TILE_SPACING = 5.15  # m
BAND = 120e6, 165e6  # Hz
REFERENCE_FREQUENCY = 140e6
DURATION = 4320.0  # s, from an hour after transit

SKY_HALF_WIDTH = np.radians(1.8)
BRIGHTEST = 24.0  # Jy, apparent
FLUX_SLOPE = -1.55  # of the flux against the source's rank
# So many of the brightest sources keep this far apart, as the calibrators of a survey's facets do.
CALIBRATORS = 12
CALIBRATOR_GAP = np.radians(0.75)

SCREEN_HEIGHT = 300e3  # m
SCREEN_WAVELENGTHS = np.geomspace(40e3, 160e3, 24)  # m
SCREEN_VELOCITY = np.array([20.0, 12.0])  # m/s, to the east and north


@dataclass(frozen=True)
class Errors:
    """The true gains, in any direction. They are scalar."""

    positions: np.ndarray  # ITRF
    times: np.ndarray
    frequencies: np.ndarray
    tec_rms: float  # TECU
    seed: int

    def _towards(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """East, north and up, over (time, direction, 3)."""
        return pointing_axes(self.times, ra, dec)[..., 2, :] @ local_axes(*site_of(self.positions)).T

    def tec(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """Over (time, station, direction), less the mean over the stations. The waves have Kolmogorov's amplitudes."""
        rng = np.random.default_rng([self.seed, 1])
        bearings, phases = rng.uniform(0, 2 * np.pi, (2, len(SCREEN_WAVELENGTHS)))
        wavevectors = 2 * np.pi / SCREEN_WAVELENGTHS * np.array([np.sin(bearings), np.cos(bearings)])
        amplitudes = SCREEN_WAVELENGTHS ** (5 / 6)
        amplitudes *= self.tec_rms * np.sqrt(2) / np.linalg.norm(amplitudes)
        stations = (self.positions - self.positions.mean(axis=0)) @ local_axes(*site_of(self.positions))[:2].T
        towards = self._towards(ra, dec)
        drift = (self.times - self.times[0])[:, None, None] * SCREEN_VELOCITY
        pierced = SCREEN_HEIGHT * towards[..., :2] / towards[..., 2:] - drift
        at_stations = amplitudes * np.exp(1j * (stations @ wavevectors + phases))
        vertical = (at_stations @ np.exp(1j * pierced @ wavevectors).swapaxes(1, 2)).real
        slant = vertical / towards[:, None, :, 2]
        return slant - slant.mean(axis=1, keepdims=True)

    def beam(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """The array factor, over (time, frequency, station, direction).

        A station is a square of 5 x 5 tiles, or of 6 x 6 in the outer third of the array, turned by its own angle.
        """
        count = len(self.positions)
        turns = np.random.default_rng([self.seed, 2]).uniform(0, np.pi / 2, count)
        tiles = np.where(np.arange(count) < 2 * count / 3, 5, 6).astype(np.float32)[:, None]
        apart = self._towards(ra, dec) - self._towards(np.array([CENTRE.ra]), np.array([CENTRE.dec]))
        per_wavelength = (TILE_SPACING * self.frequencies / SPEED_OF_LIGHT).astype(np.float32)[:, None, None]
        factor = np.float32(1)
        for turn in (turns, turns + np.pi / 2):
            along = np.stack([np.sin(turn), np.cos(turn)], axis=-1) @ apart[..., :2].swapaxes(1, 2)
            cycles = along[:, None].astype(np.float32) * per_wavelength
            factor = factor * np.sinc(tiles * cycles) / np.sinc(cycles)
        return factor

    def gains(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """Beam and ionosphere together, over (time, frequency, station, direction)."""
        phase = (TEC_PHASE * self.tec(ra, dec)[:, None] / self.frequencies[:, None, None]).astype(np.float32)
        return self.beam(ra, dec) * (np.cos(phase) + 1j * np.sin(phase))

    def mean_power(self, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
        """The beam's mean over times and baselines, over (frequency, direction)."""
        beam = self.beam(ra, dec)
        count = beam.shape[2]
        return (beam.sum(axis=2) ** 2 - (beam**2).sum(axis=2)).mean(axis=0) / (count * (count - 1))


@dataclass(frozen=True)
class LofarField:
    visibilities: xr.DataTree  # in memory: one window, whose channels are the bands
    sky: xr.Dataset  # intrinsic
    apparent_sky: xr.Dataset  # times the mean beam: what a perfect self-calibration would find
    errors: Errors
    image_noise: float  # Jy/beam, in Stokes I over the whole band with natural weights


def _stations(count: int, rng: np.random.Generator) -> Antennas:
    """A spiral that is dense in the middle."""
    k = np.arange(count)
    distances = ARRAY_RADIUS * (0.04 + 0.96 * (k / (count - 1)) ** 1.5)
    bearings = np.pi * (3 - np.sqrt(5)) * k + rng.uniform(-0.3, 0.3, count)
    offsets = distances[:, None] * np.stack([np.sin(bearings), np.cos(bearings)], axis=-1)
    positions = geocentric(*SITE) + offsets @ local_axes(*SITE)[:2]
    return antennas_at(positions, [f"ST{number:03}" for number in k], np.full(count, 5 * TILE_SPACING), "simulated")


def _places(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    places = rng.uniform(-SKY_HALF_WIDTH, SKY_HALF_WIDTH, (count, 2))
    for k in range(1, min(count, CALIBRATORS)):
        while np.linalg.norm(places[:k] - places[k], axis=1).min() < CALIBRATOR_GAP:
            places[k] = rng.uniform(-SKY_HALF_WIDTH, SKY_HALF_WIDTH, 2)
    return sky_position(*places.T, CENTRE)


def _sky(ra: np.ndarray, dec: np.ndarray, spectra: np.ndarray, frequencies: np.ndarray, terms: int) -> xr.Dataset:
    """Points whose logarithmic spectra are fitted to `spectra[frequency, source]`."""
    x = np.log10(frequencies / REFERENCE_FREQUENCY)
    fit = np.polynomial.polynomial.polyfit(x, np.log10(spectra), min(terms, len(x) - 1))
    columns = {
        "ra": ra,
        "dec": dec,
        "stokes": 10 ** fit[0],
        "reference_frequency": np.full(len(ra), REFERENCE_FREQUENCY),
    }
    sky = xr.Dataset({name: ("source", values) for name, values in columns.items()})
    return daskcal.open_sky(sky.assign(spectral_terms=(("source", "term"), fit[1:].T)))


def _visibilities(
    observation: Observation, ra: np.ndarray, dec: np.ndarray, spectra: np.ndarray, gains: np.ndarray | None
) -> np.ndarray:
    """Over (time, baseline, frequency). For points, the sum over sources is a product of two matrices."""
    l, m, n = direction_cosines(ra, dec, CENTRE)
    positions = observation.antennas.positions - observation.antennas.positions.mean(axis=0)
    paths = positions @ pointing_axes(observation.times, CENTRE.ra, CENTRE.dec).swapaxes(1, 2) @ np.array([l, m, n - 1])
    wavenumbers = 2 * np.pi * observation.window.frequencies[:, None, None] / SPEED_OF_LIGHT
    dumps = []
    for t, path in enumerate(paths):
        voltages = np.exp(-1j * wavenumbers * path) * (1 if gains is None else gains[t])
        matrices = (voltages * spectra[:, None]) @ voltages.conj().swapaxes(1, 2)
        dumps.append(matrices[:, observation.first, observation.second].T)
    return np.array(dumps)


def observe(
    seed: int = 0,
    *,
    corrupted: bool = True,
    stations: int = 36,
    bands: int = 24,
    dumps: int = 48,
    sources: int = 300,
    noise: float = 1.7,
    tec_rms: float = 0.12,
) -> LofarField:
    """Simulate the field. Each source has its own gains.

    Without `corrupted` the data hold the apparent sky and the very same noise. `noise` is the rms of a complex sample
    in Jy, and `tec_rms` that of the screen in TECU.
    """
    rng = np.random.default_rng([seed, 0])
    antennas = _stations(stations, rng)
    frequencies = np.linspace(*BAND, bands)
    integration = DURATION / dumps
    times = transit_time(antennas.positions, CENTRE.ra) + 3600 + integration * np.arange(dumps)
    first, second = np.triu_indices(stations, 1)
    observation = Observation(
        antennas=antennas,
        first=first,
        second=second,
        times=times,
        integration=integration,
        field=CENTRE,
        window=Window("hba", frequencies, np.full(bands, frequencies[1] - frequencies[0])),
        correlations=["XX", "XY", "YX", "YY"],
        noise=noise,
        flagged=0.0,
        seed=seed,
    )
    errors = Errors(antennas.positions, times, frequencies, tec_rms, seed)

    ra, dec = _places(sources, rng)
    power = errors.mean_power(ra, dec)
    flux = BRIGHTEST * (np.arange(sources) + rng.uniform(0.9, 1.1, sources)) ** FLUX_SLOPE / power.mean(axis=0)
    intrinsic = flux * (frequencies[:, None] / REFERENCE_FREQUENCY) ** rng.normal(-0.8, 0.2, sources)
    apparent = intrinsic * power
    if corrupted:
        signal = _visibilities(observation, ra, dec, intrinsic, errors.gains(ra, dec))
    else:
        signal = _visibilities(observation, ra, dec, apparent, None)

    data = rng.standard_normal((*observation.shape, 2), np.float32).view(np.complex64)[..., 0] * (noise / 2**0.5)
    data[..., ::3] += signal[..., None]
    variables = {
        "VISIBILITY": data,
        "WEIGHT": np.full(data.shape, noise**-2 if noise else 1, np.float32),
        "FLAG": np.zeros(data.shape, bool),
        "UVW": observation.uvw(slice(None)),
    }
    return LofarField(
        visibilities=xr.DataTree.from_dict(observation.nodes(variables)),
        sky=_sky(ra, dec, intrinsic, frequencies, terms=1),
        apparent_sky=_sky(ra, dec, apparent, frequencies, terms=4),
        errors=errors,
        image_noise=noise / np.sqrt(4 * signal.size),
    )
