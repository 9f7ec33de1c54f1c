"""The strength of the priors, their weights (Eq. 15 and 16), and the tasks that work across channels.

Only the ratio of the two priors changes the minimiser. Their common scale sets the balance of the primal and dual
steps. The paper's suits a peak of 1 and oscillates under reweighting; here it follows from the noise and the peak.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from daskcal.imaging.deconvolve.hypersara import proximal, wavelets
from daskcal.imaging.deconvolve.hypersara.iteration import Scheme, Strip, crossing
from daskcal.runtime.types import Array

# The l2,1 threshold is this times sqrt(channels) noise^(2/3) peak^(1/3). Three times as much leaves the residual of
# W28 up to 7% above its bound after 250 iterations.
_BALANCE = 0.07
# The first gammas, over the peak and over the largest singular value. They halve at each reweighting, as the authors'
# do. A first gamma of 0.1 reaches the same score 25 to 50 iterations later, and one of 0.01 is no better.
_FIRST_GAMMA = 0.03
_FIRST_NUCLEAR_GAMMA = 0.3
_GAMMA_FACTOR = 0.5
# The reweighted nuclear norm is not convex. It is stable while the weights' slope, 1 / gamma, is well below the step.
_STABILITY = 5.0


def chi_level(degrees: int) -> float:
    """The mean plus the standard deviation of a chi variable."""
    mean = math.sqrt(2) * math.exp(math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2))
    return mean + math.sqrt(degrees - mean**2)


@dataclass(frozen=True)
class Levels:
    """In the solver's units, by channel. Both are zero for an empty channel."""

    noise: Array
    peak: Array
    pixels: int
    heat: float = 1.0  # multiplies the thresholds

    @property
    def channels(self) -> int:
        return int(np.count_nonzero(self.noise))

    @property
    def rms(self) -> float:
        return float(np.linalg.norm(self.noise)) / math.sqrt(self.channels)

    @property
    def row_noise(self) -> float:
        """In a row of coefficients; the dictionary divides by 3."""
        return self.rms * chi_level(self.channels) / 3

    @property
    def spectral_noise(self) -> float:
        """In a singular value."""
        return self.rms * math.sqrt(max(self.pixels, self.channels))

    @property
    def single_thresholds(self) -> Array:
        return np.asarray(self.heat * _BALANCE * np.cbrt(self.noise**2 * np.maximum(self.peak, self.noise)))

    @property
    def joint_threshold(self) -> float:
        level = math.cbrt(self.rms**2 * max(self.peak.max(), self.rms))
        return self.heat * _BALANCE * math.sqrt(self.channels) * level


def _grams(strips: Sequence[Mapping[str, Array]]) -> list[Array]:
    return [strip["gram"] for strip in strips]


def _row_weights(squares: Any, gamma: float) -> Array:
    return np.asarray(gamma / (gamma + np.sqrt(squares)))


def model_crossing(block: Mapping[Any, Any], *, scheme: Scheme, strips: int) -> dict[Any, Any]:
    """What the steps across channels need of a block's models."""
    models = [channel.model for channel in block["channels"]]
    dictionary = wavelets.dictionary(scheme.shape, models[0].dtype)
    return crossing(models, (wavelets.coefficients(dictionary, model) for model in models), strips)


def joint_weights(sums: Mapping[str, Array], *, levels: Levels, count: int) -> Array:
    """Of a strip, after `count` earlier reweightings."""
    gamma = max(_FIRST_GAMMA * float(levels.peak.max()) * _GAMMA_FACTOR**count, levels.row_noise)
    return _row_weights(sums["squares"], gamma)


def single_weights(
    block: Mapping[Any, Any], *, scheme: Scheme, noise: Array, peak: Array, count: int
) -> dict[Any, Any]:
    """The block, with each channel's coefficients weighted on their own, as in SARA."""
    channels = list(block["channels"])
    dictionary = wavelets.dictionary(scheme.shape, channels[0].model.dtype)
    for k in np.flatnonzero(noise):
        gamma = float(max(_FIRST_GAMMA * peak[k] * _GAMMA_FACTOR**count, noise[k] * chi_level(1) / 3))
        weights = _row_weights(wavelets.coefficients(dictionary, channels[k].model) ** 2, gamma)
        channels[k] = replace(channels[k], weights=weights)
    return {"channels": channels}


def nuclear_weights(*strips: Mapping[str, Array], levels: Levels, count: int, threshold: float, step: float) -> Array:
    """One for each singular value, in ascending order."""
    values = proximal.singular_values(_grams(strips))[0]
    first = _FIRST_NUCLEAR_GAMMA * values[-1]
    gamma = max(first * _GAMMA_FACTOR**count, levels.spectral_noise, _STABILITY * threshold / step)
    return np.asarray(gamma / (gamma + values))


def row_norm(sums: Mapping[str, Array]) -> float:
    """A strip's part of the l2,1 norm."""
    return float(np.sqrt(sums["squares"]).sum(dtype=float))


def paper_mu(strips: Sequence[Mapping[str, Array]], row_norms: Sequence[float]) -> float:
    """The nuclear norm over the l2,1 norm (Section 2.3)."""
    rows = sum(row_norms)
    return float(proximal.singular_values(_grams(strips))[0].sum()) / rows if rows else 1.0


def strip_sums(*blocks: Mapping[Any, Strip], strip: int, low_rank: bool) -> dict[str, Any]:
    """One strip over all channels: its "squares"; and for the nuclear norm its "images", by block, and their "gram"."""
    parts = [block["strip", strip] for block in blocks]
    rows = [part.rows for part in parts if part.rows.size] or [parts[0].rows]
    sums: dict[str, Any] = {"squares": sum(rows[1:], rows[0])}
    if low_rank:
        sums["images"] = [part.images for part in parts]
        sums["gram"] = proximal.gram(sums["images"])
    return sums


def mixing_matrix(weights: Array | None, *strips: Mapping[str, Array], threshold: float) -> Array:
    grams = _grams(strips)
    if weights is None:
        weights = np.ones(len(grams[0]))
    return proximal.spectral_clip(grams, threshold * weights)


def project_strip(
    sums: Mapping[str, Any], weights: Array | None, matrix: Array | None, *, threshold: float, groups: Sequence[slice]
) -> dict[int, Strip]:
    """The projections of both priors' dual variables in one strip, by each block's first channel.

    The factors bring each row of coefficients, over all channels, within its weight times `threshold`.
    """
    squares = sums["squares"]
    factors = np.empty_like(squares)
    if squares.size:
        proximal.shrink_factors(squares, np.ones_like(squares) if weights is None else weights, threshold, factors)
    if matrix is None:
        return {group.start: Strip(factors[:0], factors) for group in groups}
    cube = np.concatenate(sums["images"])
    mixed = matrix.astype(cube.dtype) @ cube
    return {group.start: Strip(mixed[group], factors) for group in groups}
