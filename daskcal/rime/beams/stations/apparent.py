"""An intrinsic sky, as the stations see it."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dask.delayed import delayed

from daskcal.data.partition import Partition, antennas_present
from daskcal.rime.beams.apparent import ThroughBeam
from daskcal.rime.beams.stations.direct_sum import seen_sources
from daskcal.rime.beams.stations.term import StationBeam
from daskcal.rime.calibrators import CalibratorDirection
from daskcal.rime.dft import source_vectors
from daskcal.rime.directions import SMEARING, ComponentDirection, Direction, Sampling, SkyDirection
from daskcal.rime.images import ImageDirection, ModelImage
from daskcal.rime.jones.matching import SAME_PLACE, Where, separation
from daskcal.runtime.chunks import split
from daskcal.runtime.types import Array
from daskcal.sky.components import Components
from daskcal.sky.frames import J2000, seen_in, stokes_turning, turning
from daskcal.sky.stokes import brightness_basis

# Matrices that are evaluated at once. With their temporaries they take some 600 bytes each, whatever the chunk.
_MOST_MATRICES = 2**15
_SOURCE_BATCH = 16

# Positions and shapes, and IQUV over (source, frequency, 4), with Q and U about the north of J2000.
_Sources = tuple[Components, Array]


def _pixels(image: ModelImage, frequencies: Array, north: float) -> Iterator[_Sources]:
    """Adding `north` to a position angle takes it from the image's frame to J2000."""
    used = image.flux() > 0
    ra, dec = image.positions(used, J2000)
    values = image.cube[:, :, used]
    mixing = stokes_turning(north - image.planes.turn)[image.planes.stokes]
    mixtures = list(image.planes.mixtures(frequencies))
    for batch in split(slice(0, len(ra)), _SOURCE_BATCH):
        points = Components.of(ra[batch], dec[batch], np.ones_like(ra[batch]), name="")
        stokes = np.zeros((len(points), len(frequencies), 4))
        for channels, planes, shares in mixtures:
            stokes[:, channels] += np.einsum("fp,pks->sfk", shares, values[planes, :, batch]) @ mixing
        yield points, stokes


def _sources(sky: SkyDirection, stored: Any, sampling: Sampling) -> Iterator[_Sources]:
    frequencies = sampling.frequencies
    centre, north = seen_in(sampling.field, J2000)
    if isinstance(sky, ComponentDirection):
        components = sky.components(stored)
        for batch in split(slice(0, len(components)), _SOURCE_BATCH):
            yield components[batch], components[batch].spectra(frequencies)
    elif isinstance(sky, ImageDirection):
        yield from _pixels(stored, frequencies, north - seen_in(sampling.field, stored.centre.frame)[1])
    elif isinstance(sky, CalibratorDirection):
        calibrator = sky.by_field[sampling.field]
        is_centred = separation(np.array(calibrator.ra), np.array(calibrator.dec), centre.ra, centre.dec) <= SAME_PLACE
        place = centre if is_centred else calibrator
        yield Components.of([place.ra], [place.dec], [1.0]), calibrator.stokes(frequencies)[None]
    else:
        point = Components.of([centre.ra], [centre.dec], [1.0])
        yield point, point.spectra(frequencies)


class StationDirection(ThroughBeam):
    """Each component or pixel of `intrinsic` has the stations' matrices at its own position. The model has 4 terms."""

    def reads(self, part: Partition, times: slice, channels: slice) -> Any:
        names = antennas_present([part])
        coverage, *_ = self._beam.sliced(Where.of(part, times, channels, names)).coverages
        return {
            "model": self.intrinsic.reads(part, times, channels),
            "beamformer": self._for_tasks[coverage.beamformer],
            "names": np.array(names),
            "ends": np.array(part.baselines(names)),
        }

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        in_time, in_frequency = SMEARING[getattr(self.intrinsic, "smearing", "none")]
        widths = sampling.widths * in_frequency
        centre, north = seen_in(sampling.field, J2000)
        uvw = uvw @ turning(north)
        names = stored["names"].tolist()
        basis = brightness_basis(sampling.circular)
        out = np.zeros((*uvw.shape[:2], len(widths), 4), np.complex64)
        for sky, stokes in _sources(self.intrinsic, stored["model"], sampling):
            vectors = source_vectors(sky, centre, sampling.integration * in_time)
            brightness = (stokes @ basis).swapaxes(0, 1).reshape(len(widths), len(sky), 2, 2)
            room = _MOST_MATRICES / (len(names) * len(sky))
            for channels in split(slice(0, len(widths)), room / min(len(uvw), np.sqrt(room))):
                frequencies = sampling.frequencies[channels]
                for times in split(slice(0, len(uvw)), room / len(frequencies)):
                    samples = sampling.times[times], frequencies, sky.ra, sky.dec
                    gains = stored["beamformer"].response(names, *samples, circular=sampling.circular)
                    sampled = frequencies, widths[channels]
                    seen = seen_sources(uvw[times], stored["ends"], vectors, gains, brightness[channels], sampled)
                    out[times, :, channels] += seen
        return out


def seen_by_stations(beam: StationBeam, directions: Sequence[Direction]) -> list[Direction]:
    """Columns stay as they are."""
    beamformers = dict.fromkeys(own.beamformer for own in beam.coverages)
    for_tasks = {own: delayed(own, traverse=False) for own in beamformers}  # each travels once, as a task
    return [StationDirection(own, beam, for_tasks) if isinstance(own, SkyDirection) else own for own in directions]
