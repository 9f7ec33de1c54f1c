"""Deciding which gains the data can fix, and where to start from."""

from dataclasses import dataclass

import numpy as np

from daskcal.calibration.constraints import FULL, SCALAR
from daskcal.calibration.moments import Moments
from daskcal.calibration.stack import Stack
from daskcal.runtime.types import Array
from daskcal.sky.coherency import BASES

# A gain this far below its interval's typical amplitude belongs to a dead receiver.
_DEAD_AMPLITUDE = 1e-6
# Per direction, the samples that an antenna needs if it hangs on a single baseline.
_LONE_BASELINE_SAMPLES = 4


@dataclass(frozen=True)
class Coverage:
    """What the data of a batch of intervals hold, without regard to gains."""

    count: Array  # usable samples over (interval, antenna, 4, antenna)
    power: Array  # sum w |D|^2, likewise
    model: Array  # sum w conj(vec M) vec M^T on the parallel hands' weights: (interval, antenna, direction, 4, 4)

    @staticmethod
    def of(sums: Moments | Stack) -> "Coverage":
        basis = BASES[sums.terms]
        return Coverage(sums.count, sums.power, basis.T @ sums.model_sums() @ basis)

    @property
    def model_power(self) -> Array:
        """Over (interval, antenna, direction)."""
        return np.einsum("...aa", self.model).real

    @property
    def brightest_first(self) -> Array:
        """The directions of each interval."""
        return np.argsort(-self.model_power.sum(axis=1), axis=1, kind="stable")


def solvable(coverage: Coverage, jones: int, min_baselines: int, excluded: Array) -> Array:
    """Over (interval, antenna, receptor): do the data fix its gain?

    They do for a core of antennas whose baselines form closed loops, and for any antenna tied well enough to that core.
    """
    with np.errstate(invalid="ignore"):
        power = coverage.power[:, :, ::3]
        samples = np.where((power > 0) & (power < np.inf), coverage.count[:, :, ::3], 0)
    if jones == SCALAR:
        samples = np.repeat(samples.sum(axis=2, keepdims=True), 2, axis=2)
    alive = np.repeat((coverage.model_power.sum(axis=-1) > 0)[..., None], 2, axis=-1) & ~excluded[:, None]
    unknowns = coverage.model.shape[2]

    def linked(to: Array, baselines: int, least_samples: int) -> Array:
        links = samples * to.transpose(0, 2, 1)[:, None]
        enough = (np.count_nonzero(links, axis=-1) >= baselines) & (links.sum(axis=-1) >= least_samples)
        return np.asarray(alive & (enough.all(axis=-1, keepdims=True) if jones == FULL else enough))

    core = alive
    while not np.array_equal(survivors := core & linked(core, max(min_baselines, 2), unknowns), core):
        core = survivors
    return core | linked(core, min_baselines, _LONE_BASELINE_SAMPLES * unknowns)


def starting_gains(coverage: Coverage, alive: Array) -> Array:
    """A multiple of the identity that matches the model's power to the data's, so that results scale with the data.

    A receptor that is not solved for gets zero, which takes its baselines out of the others' equations.
    """
    counted = alive.any(axis=-1)
    data = np.einsum("ipcq,ip,iq->i", np.nan_to_num(coverage.power[:, :, ::3], posinf=0), counted, counted)
    model = np.einsum("ipd,ip->i", coverage.model_power, counted)
    scale = np.divide(data, model, out=np.ones_like(data), where=model > 0) ** 0.25
    start = scale[:, None, None, None, None] * alive[:, :, None, :, None] * np.eye(2, dtype=complex)
    return np.repeat(start, coverage.model.shape[2], axis=2)


def gain_flags(gains: Array, coverage: Coverage, alive: Array, jones: int) -> Array:
    """Over (interval, antenna, direction, receptor): unsolved, without a model, not finite, or singular."""
    flags = ~alive[:, :, None, :] | ~(coverage.model_power > 0)[..., None] | ~np.isfinite(gains).all(axis=-1)
    gains = np.where(flags[..., None], 0, gains)
    amplitude = np.linalg.norm(gains, axis=-1)
    count = np.maximum(np.count_nonzero(amplitude, axis=(1, 3), keepdims=True), 1)
    typical = np.exp(np.log(np.where(amplitude > 0, amplitude, 1)).sum(axis=(1, 3), keepdims=True) / count)
    flags |= amplitude <= _DEAD_AMPLITUDE * typical
    if jones == FULL:
        determinant = gains[..., 0, 0] * gains[..., 1, 1] - gains[..., 0, 1] * gains[..., 1, 0]
        flags |= (flags.any(axis=-1) | (np.abs(determinant) <= _DEAD_AMPLITUDE * amplitude.prod(axis=-1)))[..., None]
    return np.asarray(flags)
