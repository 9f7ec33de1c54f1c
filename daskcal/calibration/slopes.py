"""Delay and TEC: gains exp(i (phase + slope x)) over the channels of a band, for x a function of frequency.

Each step takes the per-channel equations that every solver shares, and projects their solution onto that family.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from daskcal.calibration.constraints import SCALAR
from daskcal.calibration.equations import equations_of, normal_blocks
from daskcal.calibration.moments import Moments
from daskcal.calibration.screening import Coverage, solvable
from daskcal.calibration.solve import Solution
from daskcal.calibration.solvers import SolverSettings
from daskcal.runtime.chunks import runs
from daskcal.runtime.types import Array
from daskcal.runtime.units import TEC_PHASE

_SEARCHES, _PADDING, _MOST_BINS = 3, 4, 65536


def phase_per_unit(kind: str, frequencies: Array) -> Array:
    return 2 * np.pi * frequencies if kind == "delay" else TEC_PHASE / frequencies


def _search(pull: Array, x: Array) -> Array:
    """The slope of the highest fringe of `pull[channel, ...]`, by the FFT."""
    steps = np.diff(np.unique(x))
    if not len(steps):
        return np.zeros(pull.shape[1:])
    step = max(steps.min(), np.ptp(x) / _MOST_BINS)
    bins = np.rint((x - x.min()) / step).astype(int)
    slopes = 2 * np.pi * np.fft.fftfreq(_PADDING * (bins.max() + 1), step)
    found = []
    for own in pull.swapaxes(0, 1):
        gridded = np.zeros((len(slopes), *own.shape[1:]), complex)
        np.add.at(gridded, bins, own)
        found.append(slopes[np.abs(np.fft.fft(gridded, axis=0)).argmax(axis=0)])
    return np.array(found)


class _Band:
    """One time interval of one band. Parameters are over (antenna, direction, receptor)."""

    def __init__(self, parts: Sequence[Moments], x: Array, settings: SolverSettings) -> None:
        self._equations, self._ends = (
            [equations_of(part, True) for part in parts],
            np.cumsum([len(p.power) for p in parts]),
        )
        self._settings, self._x = settings, (x - x.mean())[:, None, None, None]
        seen = [Coverage.of(part) for part in parts]
        self.model_power = np.concatenate([coverage.model_power for coverage in seen])
        fields = zip(*(vars(coverage).values() for coverage in seen), strict=True)
        whole = Coverage(*(np.concatenate(field).sum(axis=0, keepdims=True) for field in fields))
        self.alive = (
            solvable(whole, settings.jones, settings.min_baselines, settings.excluded)[0][:, None]
            & (whole.model_power[0] > 0)[..., None]
        )
        self.phase, self.slope = np.zeros((2, *self.alive.shape))
        self.reference = int(settings.preference[self.alive[settings.preference].sum(axis=(1, 2)).argmax()])

    def gains(self, used: Array) -> Array:
        return np.asarray((np.exp(1j * (self.phase + self.slope * self._x)) * used)[..., None] * np.eye(2))

    def _pull(self, used: Array) -> Array:
        """Over (channel, antenna, direction, receptor): the best free gain, times its curvature."""
        gains = self.gains(used)
        blocks = [
            normal_blocks(eq, part) for eq, part in zip(self._equations, np.split(gains, self._ends[:-1]), strict=True)
        ]
        curvature = np.concatenate([np.einsum("fpikk->fpik", block[0]) for block in blocks])
        curvature, gradient = (
            np.einsum("fpidi->fpdi", v.reshape(*v.shape[:3], -1, 2))
            for v in (curvature, np.concatenate([block[1] for block in blocks]))
        )
        pull = curvature * np.einsum("fpdii->fpdi", gains) + gradient
        return np.asarray(
            np.broadcast_to(pull.sum(axis=-1, keepdims=True), pull.shape) if self._settings.jones == SCALAR else pull
        )

    def start(self) -> None:
        """From the baselines to the reference antenna, and then from those to every antenna found so far."""
        used = self.alive & (np.arange(len(self.alive)) == self.reference)[:, None, None]
        for _ in range(_SEARCHES):
            pull = self._pull(used)
            self.slope = _search(pull, self._x.ravel())
            total = (pull * np.exp(-1j * self.slope * self._x)).sum(axis=0)
            self.phase, used = np.angle(total), self.alive & (used | (total != 0))

    def step(self, share: float) -> float:
        """Newton's step for all antennas at once. Returns the rms change of phase."""
        turned = self._pull(self.alive) * np.exp(-1j * (self.phase + self.slope * self._x))
        total = turned.sum(axis=0)
        turned = turned * np.exp(-1j * np.angle(total))
        weight, reach = np.maximum(turned.real, 0), max(float(np.ptp(self._x)), np.finfo(float).tiny)
        centre = (weight * self._x).sum(axis=0) / np.maximum(weight.sum(axis=0), np.finfo(float).tiny)
        curvature = (weight * (self._x - centre) ** 2).sum(axis=0)
        slope = np.divide(
            (turned.imag * (self._x - centre)).sum(axis=0), curvature, out=0 * curvature, where=curvature > 0
        )
        slope = np.clip(slope * reach, -2, 2) / reach * self.alive
        phase = (np.angle(total) - slope * centre) * self.alive
        self.phase, self.slope = self.phase + share * phase, self.slope + share * slope
        return float(np.sqrt(np.mean((phase + slope * self._x) ** 2)))

    def solve(self) -> tuple[Solution, Array]:
        self.start()
        settings, iteration, converged = self._settings, 0, not self.alive.any()
        while iteration < settings.max_iterations and not converged:  # whole and half steps in turn, as in StefCal
            share = (0.5 if iteration % 2 else 1.0) / np.sqrt(settings.directions)
            converged, iteration = self.step(share) <= settings.tolerance, iteration + 1
        self.phase, self.slope = self.phase - self.phase[self.reference], self.slope - self.slope[self.reference]
        count, solved = len(self._x), self.alive.any()
        flags = np.repeat(~self.alive[None], count, axis=0)
        figures = (
            np.full(count, value) for value in (iteration, converged and solved, self.reference if solved else -1)
        )
        solution = Solution(
            np.where(flags[..., None], np.eye(2), self.gains(self.alive)), flags, *figures, self.model_power.sum(axis=1)
        )  # type: ignore[call-arg]
        return solution, np.where(flags, np.nan, self.slope)


def solve_row(
    moments: Sequence[Moments | None], *, edges: Array, times: int, x: Array, bands: Array, settings: SolverSettings
) -> dict[Any, Any]:
    """From the per-channel moments of a row of tiles that start at `edges`: their solutions, and all "slopes"."""
    whole = Solution.empty(times * len(x), settings)
    whole = replace(
        whole, **{name: value.reshape(times, len(x), *value.shape[1:]) for name, value in vars(whole).items()}
    )
    slopes = np.full(whole.flags.shape, np.nan)
    for time in range(times):
        for band in runs(bands):
            parts, channels = [], list[int]()
            for tile, start, stop in zip(moments, edges, edges[1:], strict=False):
                if tile is not None and (low := max(start, band.start)) < (high := min(stop, band.stop)):
                    offset = time * (stop - start) - start
                    parts.append(tile.select(slice(low + offset, high + offset)))
                    channels += range(low, high)
            if parts:
                solution, slopes[time, channels] = _Band(parts, x[channels], settings).solve()
                for name, value in vars(solution).items():
                    getattr(whole, name)[time, channels] = value
    tiles = (Solution(*(v[:, a:b].reshape(-1, *v.shape[2:]) for v in vars(whole).values())) for a, b in pairwise(edges))
    return {**dict(enumerate(tiles)), "slopes": slopes}
