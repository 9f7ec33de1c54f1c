"""The minor cycle of one tile, as Clark has it: clean the brightest candidates, convolve, and choose them anew."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daskcal.imaging.deconvolve.clean.facets import CoupledFacets, TileFacets
from daskcal.imaging.deconvolve.clean.peaks import Candidates, subtract_peaks
from daskcal.imaging.deconvolve.clean.responses import Responses
from daskcal.imaging.deconvolve.clean.scales import drawn, image_of, lattice_step, smoothed, spectrum_of
from daskcal.imaging.deconvolve.clean.thresholds import Thresholds, per_pixel
from daskcal.imaging.deconvolve.clean.tiles import Tile
from daskcal.runtime.compiled import plain
from daskcal.runtime.types import Array

_MOST_CANDIDATES = 20000
_MOST_PASSES = 40
# One pass lowers the peak to between these shares of itself; by twice the sidelobes that its stamps leave out.
_PASS_DEPTHS = (0.1, 0.5)
# A scale may lie where at least this share of it falls on allowed pixels. The rest is cut off.
_LEAST_INSIDE = 0.95
# A pass is worth its convolution if a peak has used up this share of its slack, and stands this far above the level.
_WORTHWHILE_URGENCY = 0.4
WORTHWHILE_SCORE = 1.04
# The highest score rises this far above its lowest only if the PSF, which is cut short, misleads.
_DIVERGING = 1.5


class Survey(NamedTuple):
    """The places in the mask, and those at which the smoothed residual passes its threshold."""

    ys: Array
    xs: Array
    kinds: Array  # the index of the scale
    scores: Array  # the root of the chi-squared that a component would remove, or zero below the threshold
    urgency: Array  # the excess over the threshold, as a share of the slack
    above: Array
    below: Array
    masked: Array

    def at(self, chosen: Array) -> "Survey":
        return Survey(*(column[chosen] for column in self))


@dataclass(frozen=True)
class Settings:
    scales: tuple[float, ...]
    projection: Array  # [channel, channel]: onto the spectra that a component may have
    gain: float
    gain_in_mask: float
    thresholds: Thresholds
    facets: CoupledFacets | None = None


class TileCleaner:
    """Holds a tile's residual over (channel, y, x), its automatic mask with a bit for each scale, and the model.

    `allowed` says where flux may go: over the same axes, or with one plane for all channels.
    """

    def __init__(
        self, residual: Array, mask: Array, allowed: Array, responses: Responses, settings: Settings, tile: Tile
    ) -> None:
        self.residual = residual.astype(np.float32)
        self.mask = mask.copy()
        self.model = np.zeros_like(self.residual)
        self._allowed = allowed
        self._responses = responses
        self._settings = settings
        shares_inside = self._at_every_scale(np.asarray(allowed.any(axis=0), np.float32))
        self._room = [share > _LEAST_INSIDE for share in shares_inside]
        self._facets = settings.facets.within(tile) if settings.facets else TileFacets.single(tile.shape)
        if settings.facets and settings.facets.keep_clear:
            self._keep_clear(self._facets.distances_to_edges())

    def _keep_clear(self, distances: Array) -> None:
        """Allow a component only where `distances` is at least its full width."""
        for kind, scale in enumerate(self._settings.scales):
            step = lattice_step(scale)
            self._room[kind] &= distances[::step, ::step] >= scale

    def _at_every_scale(self, image: Array) -> list[Array]:
        scales = self._settings.scales
        spectrum = spectrum_of(image, self._responses.shape) if any(scales) else image
        images = []
        for scale in scales:
            step = lattice_step(scale)
            height, width = image[::step, ::step].shape
            images.append(smoothed(spectrum, scale, step)[:height, :width] if scale else image)
        return images

    def mean_residual(self) -> Array:
        return np.tensordot(self._responses.shares, self.residual, 1)

    def _within_wider(self, kind: int) -> Array:
        """On a scale's lattice: where a wider scale is masked. Ripples there are the structure of a source."""
        scales = self._settings.scales
        step = lattice_step(scales[kind])
        within: Array = np.zeros(self.mask[::step, ::step].shape, bool)
        for wider in range(kind + 1, len(scales)):
            coarse = lattice_step(scales[wider])
            masked = self.mask[::coarse, ::coarse] & (1 << wider) > 0
            if masked.any():
                nearest = (np.arange(max(within.shape)) * step + coarse // 2) // coarse
                rows = np.minimum(nearest[: within.shape[0]], masked.shape[0] - 1)
                columns = np.minimum(nearest[: within.shape[1]], masked.shape[1] - 1)
                within |= masked[rows][:, columns]
        return within

    def _survey_of(self, kind: int, image: Array) -> Survey:
        thresholds = self._settings.thresholds
        norm = self._responses.norms[kind]
        step = lattice_step(self._settings.scales[kind])
        above, below = (per_pixel(boxes, image.shape) for boxes in thresholds.to_join(kind, image))
        within = self._within_wider(kind)
        above[within] = below[within] = max(thresholds.detect * thresholds.noise[kind], thresholds.least(kind))
        masked = self.mask[::step, ::step] & (1 << kind) > 0
        above[masked] = below[masked] = thresholds.within_mask(kind)
        at = np.nonzero((masked | (image > above) | (image < -below)) & self._room[kind] & (norm > 0))
        heights = np.abs(image[at])
        passed = np.where(image[at] > 0, above[at], below[at])
        passing = heights > passed
        with np.errstate(divide="ignore", invalid="ignore"):
            urgency = np.where(passing, (heights - passed) / thresholds.slack(kind, passed, masked[at]), 0)
        scores = heights * norm * passing
        kinds = np.full(len(heights), kind)
        return Survey(at[0] * step, at[1] * step, kinds, scores, urgency, above[at], -below[at], masked[at])

    def survey(self) -> Survey:
        """Of all scales."""
        surveys = [self._survey_of(*pair) for pair in enumerate(self._at_every_scale(self.mean_residual()))]
        return Survey(*map(np.concatenate, zip(*surveys, strict=True)))

    def _values(self, found: Survey) -> Array:
        """Each channel's smoothed residual at the candidates."""
        ys, xs, kinds = found[:3]
        values = self.residual[:, ys, xs].T.copy()
        scales = self._settings.scales
        wide = [kind for kind in np.unique(kinds) if scales[kind]]
        for channel, plane in enumerate(self.residual if wide else ()):
            spectrum = spectrum_of(plane, self._responses.shape)
            for kind in wide:
                step = lattice_step(scales[kind])
                own = kinds == kind
                values[own, channel] = smoothed(spectrum, scales[kind], step)[ys[own] // step, xs[own] // step]
        return values

    def _convolved(self, plane: Array, transfer: Array) -> Array:
        return image_of(spectrum_of(plane, self._responses.shape) * transfer)[: plane.shape[0], : plane.shape[1]]

    def _subtract(self, model: Array) -> None:
        self.model += model
        labels = self._facets.labels
        coupling = self._facets.coupling
        channels = list(zip(model, self.residual, self._responses.transfers, strict=True))
        if len(coupling) == 1:
            for plane, residual, transfer in channels:
                residual -= self._convolved(plane, transfer)
            return
        for facet in np.unique(labels[model.any(axis=0)]):
            inside = labels == facet
            seen = coupling[facet][labels]
            for plane, residual, transfer in channels:
                residual -= seen * self._convolved(plane * inside, transfer)

    def _candidates(self, survey: Survey, level: float) -> tuple[Survey, float]:
        """The brightest, in order of their rows; and the level down to which they are complete."""
        depth = float(np.clip(2 * self._responses.beyond_stamp, *_PASS_DEPTHS))
        level = max(level, depth * float(survey.scores.max()))
        # A place in the mask may rise above the level as its neighbours are cleaned, so it comes along if it can.
        chosen = np.flatnonzero((survey.scores > level) | survey.masked)
        if len(chosen) > _MOST_CANDIDATES:
            chosen = np.sort(chosen[np.argpartition(survey.scores[chosen], -_MOST_CANDIDATES)[-_MOST_CANDIDATES:]])
            lowest = min(float(survey.scores[chosen].min()), float(survey.scores.max()) / WORTHWHILE_SCORE)
            level = max(level, lowest)
        return survey.at(chosen[np.argsort(survey.ys[chosen], kind="stable")]), level

    def _pass(self, found: Survey, level: float, core: Array, most: int) -> int:
        """Clean some candidates, and subtract what they took from the whole tile. Returns the count in the core."""
        responses = self._responses
        values = self._values(found)
        gains = np.where(found.masked, self._settings.gain_in_mask, self._settings.gain).astype(np.float32)
        counted = core[found.ys, found.xs]
        facets = self._facets.labels[found.ys, found.xs], self._facets.coupling
        candidates = Candidates(*found[:3], values, found.above, found.below, gains, counted, *facets)
        inverse_peaks = np.divide(1, responses.peaks, out=np.zeros_like(responses.peaks), where=responses.peaks > 0)
        steps = plain(self._settings.projection * inverse_peaks[:, None, :], np.float32)
        fluxes, count = subtract_peaks(
            candidates, responses.stamps, responses.pairs, responses.shares, responses.norms, steps, level, most
        )
        used = np.flatnonzero(fluxes.any(axis=1))
        taken = found.at(used)
        model = drawn(self.residual.shape, self._settings.scales, taken.kinds, taken.ys, taken.xs, fluxes[used])
        self._subtract(model * self._allowed)
        if self._settings.thresholds.deep is not None:
            new = taken.at(~taken.masked)
            grow_mask(self.mask, self._settings.scales, new.kinds, new.ys, new.xs)
        return count

    def clean(self, level: float, core: Array, most: int) -> int:
        """Lower every score in the `core` to `level`, with at most `most` components there. Returns their number."""
        count = 0
        lowest = np.inf
        for _ in range(_MOST_PASSES):
            if count >= most:
                break
            survey = self.survey()
            worthwhile = (survey.scores > WORTHWHILE_SCORE * level) & (survey.urgency > _WORTHWHILE_URGENCY)
            if not (worthwhile & core[survey.ys, survey.xs]).any():
                break
            highest = float(survey.scores[survey.masked].max(initial=0))
            if highest > _DIVERGING * lowest:
                break
            lowest = min(lowest, max(float(survey.scores.max()), self._settings.thresholds.detect_level))
            count += self._pass(*self._candidates(survey, level), core, most - count)
        return count


def grow_mask(mask: Array, scales: Sequence[float], kinds: Array, ys: Array, xs: Array) -> None:
    """Add components and their neighbours, with which a source between pixels can be fitted."""
    steps = np.array([lattice_step(scale) for scale in scales])[kinds]
    for down, across in np.ndindex(3, 3):
        y = ys + (down - 1) * steps
        x = xs + (across - 1) * steps
        inside = (y >= 0) & (y < mask.shape[0]) & (x >= 0) & (x < mask.shape[1])
        np.bitwise_or.at(mask, (y[inside], x[inside]), (1 << kinds[inside]).astype(np.uint8))
