"""A direction is a part of the sky model that shares one gain. Each kind knows how to make its visibilities."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.data.conventions.fields import require_sky_position
from daskcal.data.partition import Partition
from daskcal.data.schema import Field
from daskcal.data.sources import Deferred, load
from daskcal.rime import coherency
from daskcal.rime.dft import Response, Smearing, component_visibilities
from daskcal.runtime.types import Array
from daskcal.sky.components import Components
from daskcal.sky.coordinates import centroid
from daskcal.sky.frames import J2000, is_celestial, seen_in, stokes_turning, turning

SMEARING = {"none": (False, False), "time": (True, False), "frequency": (False, True), "both": (True, True)}


@dataclass(frozen=True)
class Sampling:
    """What a task needs to know of its piece of a partition, besides UVW."""

    times: Array
    integration: float
    frequencies: Array
    widths: Array
    slots: Array
    circular: bool
    field: Field

    @staticmethod
    def of(part: Partition, times: slice, channels: slice) -> "Sampling":
        window = part.window
        return Sampling(
            part.times[times],
            part.integration,
            window.frequencies[channels].copy(),
            window.widths[channels].copy(),
            part.slots,
            part.circular,
            part.field,
        )


class Direction(ABC):
    """A facet of the sky: the part of a model that has one Jones matrix.

    Parameters
    ----------
    name : str
        As it appears in the gains.
    ra, dec : float
        J2000, in radians. NaN if it has no position.
    """

    def __init__(self, name: str, ra: float = np.nan, dec: float = np.nan) -> None:
        self.name = name
        self.ra = ra
        self.dec = dec

    def reads(self, part: Partition, times: slice, channels: slice) -> Deferred | None:
        """What `visibilities` must read for this piece."""
        return None

    @abstractmethod
    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        """The compact model over (time, baseline, frequency, term). `stored` is what `reads` gave."""


class StoredDirection(Direction):
    """A column or variable of the input."""

    def reads(self, part: Partition, times: slice, channels: slice) -> Deferred:
        return part.read(part.visibilities(self.name), times, channels)

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        return coherency.compact(load(stored), sampling.slots)


class SkyDirection(Direction):
    """One whose flux has positions, so that a primary beam can be applied to it."""

    @property
    def outline(self) -> Array:
        """Rows of right ascension, declination and absolute flux, for its sources or a sample of its pixels."""
        return np.empty((3, 0))

    @abstractmethod
    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling, response: Response | None = None) -> Array:
        """With `response`, which takes positions in J2000, the flux at each is multiplied by it."""


class PointDirection(SkyDirection):
    """An unpolarised source of 1 Jy at the phase centre."""

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling, response: Response | None = None) -> Array:
        model = np.ones((*uvw.shape[:2], len(sampling.frequencies), 1), np.complex64)
        if response is not None:
            centre, _ = seen_in(sampling.field, J2000)
            model *= response(np.array([centre.ra]), np.array([centre.dec]), sampling.frequencies)
        return model


def check_frame(frame: str, part: Partition) -> None:
    """Refuse a phase centre that cannot be brought to the frame of a model."""
    if part.field.frame != frame and not is_celestial(part.field.frame):
        require_sky_position(part.field)
    seen_in(part.field, frame)


class ComponentDirection(SkyDirection):
    """Points and Gaussians in J2000, predicted inside the task that needs them."""

    def __init__(self, name: str, sky: Components, smearing: str = "none") -> None:
        super().__init__(name, *centroid(sky.ra, sky.dec, np.abs(sky.stokes[:, 0])))
        self.sky = sky
        self.smearing = smearing

    @property
    def outline(self) -> Array:
        return np.array([self.sky.ra, self.sky.dec, np.abs(self.sky.stokes[:, 0])])

    def reads(self, part: Partition, times: slice, channels: slice) -> Any:
        check_frame(J2000, part)

    def components(self, stored: Any) -> Components:
        """Within a task, where `stored` is what `reads` gave."""
        return self.sky

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling, response: Response | None = None) -> Array:
        in_time, in_frequency = SMEARING[self.smearing]
        widths = sampling.widths if in_frequency else np.zeros_like(sampling.widths)
        smearing = Smearing(widths, sampling.integration if in_time else 0.0)
        field, north = seen_in(sampling.field, J2000)
        sky = self.components(stored)
        if north:  # the data's UVW, Q and U refer to the north of their own frame
            uvw = uvw @ turning(north)
            sky = replace(sky, stokes=sky.stokes @ stokes_turning(-north))
        return component_visibilities(sky, uvw, sampling.frequencies, field, sampling.circular, smearing, response)


class PatchOfLargeSky(ComponentDirection):
    """Its components go to each worker once, within `patches`, and not with every task."""

    def __init__(self, patch: ComponentDirection, patches: Delayed) -> None:
        super().__init__(patch.name, patch.sky, patch.smearing)
        self._patches = patches

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("sky", "_patches")}

    def reads(self, part: Partition, times: slice, channels: slice) -> Delayed:
        super().reads(part, times, channels)
        return self._patches

    def components(self, stored: Any) -> Components:
        sky: Components = stored[self.name]
        return sky
