"""The bytes that the solver holds and that its tasks need, for the memory model."""

import math
from dataclasses import dataclass

from daskcal.imaging.deconvolve.hypersara import wavelets
from daskcal.imaging.deconvolve.hypersara.iteration import Scheme
from daskcal.imaging.deconvolve.hypersara.points import most_points
from daskcal.imaging.problem import ImagingProblem

# Real numbers per pixel of a channel: the model, the primal variable and the nuclear norm's dual; and its best model
# and mixed strips.
_STATE_IMAGES = 3
_OTHER_IMAGES = 2
# Per pixel of a task: the NUFFT's grids and the wavelets' scratch.
_SCRATCH_IMAGES = 16
# Per sample: its value and weight, its place on the grid, a short w series, and two copies of its dual variable.
_SAMPLE_NUMBERS = 25
# Per sample, while a channel's operator is planned in double precision.
_PLANNING_BYTES = 300
# Per sample and candidate point: its complex visibility, and three copies of a third of them.
_POINT_NUMBERS = 4


@dataclass(frozen=True)
class Footprint:
    """The sizes of a run, for real numbers of `itemsize` bytes."""

    problem: ImagingProblem
    scheme: Scheme
    itemsize: int = 4
    shards: int = 1  # of each channel; they hold a second copy of the samples

    @property
    def _image(self) -> int:
        return math.prod(wavelets.padded_shape(self.scheme.shape)) * self.itemsize

    @property
    def _coefficients(self) -> int:
        return wavelets.BASES * self._image if self.scheme.sparsity else 0

    @property
    def _channels(self) -> int:
        return len(self.problem.channels.centres)

    @property
    def _samples(self) -> int:
        return sum(math.prod(part.shape[:3]) for part in self.problem.parts)

    @property
    def channel_state(self) -> int:
        """What an iteration makes anew for each channel."""
        return _STATE_IMAGES * self._image + self._coefficients

    @property
    def scratch(self) -> int:
        """What an iteration's task needs, whatever its number of channels."""
        return _SCRATCH_IMAGES * self._image + 2 * self._coefficients

    def held(self, groups: int) -> float:
        """Two states are alive in a round: the one that it started from, and the latest."""
        channel = 2 * self.channel_state + _OTHER_IMAGES * self._image
        if self.scheme.sparsity == "single":
            channel += self._coefficients  # its own weights
        row_norms = (2 * groups + 2) * self._coefficients  # each group's in both states, the factors and the weights
        samples = min(self.shards, 2) * self._samples * _SAMPLE_NUMBERS * self.itemsize
        return self._channels * channel + row_norms + samples

    def task(self, channels: int) -> float:
        """The larger of an iteration over so many channels, and the planning of one channel's operator."""
        samples = self._samples / self._channels
        planning = samples * (_PLANNING_BYTES + most_points(samples) * _POINT_NUMBERS * self.itemsize) + self.scratch
        return max(planning, channels * self.channel_state + self.scratch)
