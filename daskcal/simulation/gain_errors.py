"""Simulated gains. Each value follows from the seed and its own interval, so any chunk can be made alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from daskcal.runtime.types import Array

_GAIN_STREAM = 1


def complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Of unit variance."""
    return (rng.standard_normal((*shape, 2)) / np.sqrt(2)).view(complex)[..., 0]


class GainErrors(ABC):
    @abstractmethod
    def at(self, rows: Array, columns: Array, directions: slice) -> Array:
        """Gains over (time, frequency, antenna, direction, 2, 2), for these intervals of time and frequency."""


@dataclass(frozen=True)
class RandomGains(GainErrors):
    """Independent in each interval, antenna and direction."""

    seed: int
    antennas: int
    directions: int
    jones: str
    amplitude: float
    phase: float
    leakage: float

    def draw(self, row: int, column: int) -> Array:
        rng = np.random.default_rng([self.seed, _GAIN_STREAM, row, column])
        shape = (self.antennas, self.directions, 1 if self.jones == "scalar" else 2, 1)
        diagonal = np.exp(self.amplitude * rng.standard_normal(shape) + 1j * self.phase * rng.standard_normal(shape))
        leakage = self.leakage * (self.jones == "full") * complex_normal(rng, (*shape[:2], 2, 2))
        return np.asarray(diagonal * np.where(np.eye(2, dtype=bool), 1, leakage))

    def at(self, rows: Array, columns: Array, directions: slice) -> Array:
        return np.array([[self.draw(row, column)[:, directions] for column in columns] for row in rows])
