"""A direction is a part of the sky model that shares one gain. Each kind knows how to make its visibilities."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskcal.data.partition import Partition
from daskcal.data.schema import Field
from daskcal.data.sources import Deferred, load
from daskcal.errors import OptionError
from daskcal.runtime.types import Array
from daskcal.sky import coherency
from daskcal.sky.components import Components
from daskcal.sky.coordinates import centroid
from daskcal.sky.dft import component_visibilities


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
    def __init__(self, name: str, ra: float = np.nan, dec: float = np.nan) -> None:
        self.name, self.ra, self.dec = name, ra, dec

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


class PointDirection(Direction):
    """An unpolarised source of 1 Jy at the phase centre."""

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        return np.ones((*uvw.shape[:2], len(sampling.frequencies), 1), np.complex64)


class ComponentDirection(Direction):
    """Points and Gaussians, predicted inside the task that needs them."""

    def __init__(self, name: str, sky: Components) -> None:
        super().__init__(name, *centroid(sky.ra, sky.dec, np.abs(sky.stokes[:, 0])))
        self.sky = sky

    def visibilities(self, stored: Any, uvw: Array, sampling: Sampling) -> Array:
        return component_visibilities(self.sky, uvw, sampling.frequencies, sampling.field, sampling.circular)


def resolve_directions(model: Any, parts: Sequence[Partition]) -> list[Direction]:
    """The directions that the `model` option names. Without it, the input's MODEL_DATA."""
    if model is None:
        if not all(part.find("MODEL_DATA") for part in parts):
            raise OptionError("the input has no MODEL_DATA; give --model a column or `point`")
        model = "MODEL_DATA"
    directions: list[Direction] = []
    for item in model if isinstance(model, list | tuple) else [model]:
        if item == "point":
            directions.append(PointDirection(item))
        else:
            for part in parts:
                part.visibilities(item)
            directions.append(StoredDirection(item))
    names = [direction.name for direction in directions]
    if not names or len(set(names)) < len(names):
        raise OptionError(f"the model needs one or more directions with distinct names; it has {names}")
    return directions
