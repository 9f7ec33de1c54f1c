"""Multi-scale CLEAN with automatic masks, as a deconvolver: a task for each tile of each band."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.imaging.deconvolve.clean import layout, tasks
from daskcal.imaging.deconvolve.clean.depth import first_depth, has_settled, next_depth, retreated, shared_out
from daskcal.imaging.deconvolve.clean.facets import CoupledFacets
from daskcal.imaging.deconvolve.clean.minor_cycle import WORTHWHILE_SCORE, Settings
from daskcal.imaging.deconvolve.clean.responses import Responses, response_bytes, responses_of, sidelobe_beyond
from daskcal.imaging.deconvolve.clean.settings import CleanSettings, noise_by_scale
from daskcal.imaging.deconvolve.clean.status import Finding, about_residual, progress_of, residual_figures
from daskcal.imaging.deconvolve.clean.tasks import Band
from daskcal.imaging.deconvolve.clean.tiles import PSF_REACH, halo_for, largest_shape, tiles_of
from daskcal.imaging.deconvolve.deconvolver import Assessment, Deconvolver, Memory, Psfs, Residuals
from daskcal.imaging.masks import allowed_pixels
from daskcal.imaging.pixel_lists import PixelList
from daskcal.imaging.problem import ImagingProblem
from daskcal.imaging.spectra import Polynomial
from daskcal.imaging.statistics import channel_mean
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import compute, persist, task
from daskcal.runtime.types import Array

# Per pixel of a tile: for each channel the residual twice and the model three times; and the transforms of one.
_CHANNEL_BYTES = 20
_TRANSFORM_BYTES = 70
# Per pixel of a band: the mask and the expected residual, of this cycle and the last.
_RECOLLECTION_BYTES = 6
# The gridder's errors in an image, as a share of its accuracy times the dirty peak.
_GRIDDING_ERROR = 0.1
# A start model's pixel begins in the mask if it has this share of the noise in flux.
_START_SIGMAS = 0.25
# An error below this share of the level at which peaks join the mask adds none to it, so a cycle may go all the way.
_HARMLESS_ERROR = 0.75
# A minor cycle takes up only peaks that are a little above its level.
_WITHIN_REACH = WORTHWHILE_SCORE + 0.01
# An image of facets has steps, which no sum of PSFs makes: CLEAN would pile up opposite components along an edge.
# This much more in the PSF's central pixel bounds them. It is added once a cycle has made the fit worse.
_RIDGE = 0.2
# Through facets the cycles lead to an empty residual image, which is not quite where chi-squared is least. So once
# the components keep within them, only a clear rise counts.
_RISE_IN_FACETS = 1.1


def _responses(parts: Sequence[Array], *, ridge: float, **constants: Any) -> Responses:
    psfs = np.concatenate(parts)
    psfs[:, psfs.shape[1] // 2, psfs.shape[2] // 2] *= 1 + ridge
    return responses_of(psfs, **constants)


def _describe(parts: Sequence[Array], responses: Responses, *, sums: Array, reach: int) -> tuple[Array, float]:
    """The norms of the scales, and the highest sidelobe that a tile may miss."""
    return responses.norms, sidelobe_beyond(channel_mean(np.concatenate(parts), sums), reach)


class Clean(Deconvolver):
    NAME = "CLEAN"
    OPTIONS = (
        *("iterations", "gain", "major_gain", "threshold", "auto_threshold", "auto_mask", "mask"),
        *("scales", "join_channels"),
    )

    def __init__(self, problem: ImagingProblem) -> None:
        super().__init__(problem)
        self._options = problem.options
        self._settings = settings = CleanSettings.of(problem)
        self.derived = {name: getattr(settings, name) for name in ("iterations", "auto_mask", "auto_threshold")}
        self._bands = layout.bands_of(problem)
        joined = length(self._bands[0].channels)
        height, width = problem.grid.shape
        self.psf_shape = 2 * min(height, PSF_REACH), 2 * min(width, PSF_REACH)
        self._given_mask = allowed_pixels(self._options.mask, problem)
        # The beam is not known yet, so memory is planned for the most scales that it can give.
        scales = settings.scales(beam=2)
        tile = largest_shape(tiles_of(problem.grid.shape, halo_for(scales)))
        responses = joined * response_bytes(scales, tile, self.psf_shape)
        self.task_bytes = math.prod(tile) * (joined * _CHANNEL_BYTES + _TRANSFORM_BYTES)
        self.held_bytes = len(self._bands) * height * width * _RECOLLECTION_BYTES
        self.held_bytes += len(self._bands) * joined * 4 * math.prod(self.psf_shape)
        if problem.view:
            self.held_bytes += responses * problem.budget.workers
        if self._options.join_channels:
            self.held_bytes += len(self._bands) * responses * problem.budget.workers
        else:
            self.task_bytes += responses

    def _sums(self, band: Band) -> Array:
        return self._psfs.sums[band.channels, band.stokes]

    def _new_responses(self, band: Band, ridge: float = 0.0) -> Delayed:
        constants = {"sums": self._sums(band), "scales": self._scales, "tile": largest_shape(self._tiles)}
        cut_short = max(self.problem.grid.shape) > PSF_REACH
        parts = layout.band_parts(self.problem, self._psfs.images, band)
        return task(_responses, parts, fade=cut_short, ridge=ridge, **constants)

    def _responses(self, number: int) -> Delayed:
        """Those of joined channels are held. The many of a line cube are made anew."""
        return self._held[number] if self._held else self._new_responses(self._bands[number])

    def begin(self, psfs: Psfs) -> None:
        problem = self.problem
        self._psfs = psfs
        self._scales = self._settings.scales(np.nanmedian(np.sqrt(psfs.beams[..., :2].prod(-1))) / problem.grid.cell)
        halo = halo_for(self._scales)
        self._tiles = tiles_of(problem.grid.shape, halo)
        self.allowed = layout.Allowed(None, by_channel=False)
        if self._given_mask is not None:
            self.allowed = layout.Allowed(persist(task(np.asarray, self._given_mask))[0], len(self._given_mask) > 1)
        self._held = persist(*map(self._new_responses, self._bands)) if self._options.join_channels else []
        reach = halo if len(self._tiles) > 1 else min(self.psf_shape) * 3 // 8
        described = []
        for number, band in enumerate(self._bands):
            parts = layout.band_parts(problem, psfs.images, band)
            described.append(task(_describe, parts, self._responses(number), sums=self._sums(band), reach=reach))
        self._norms, self._sidelobes = zip(*compute(*described), strict=True)

    def _tile_tasks(
        self,
        function: Callable[..., Any],
        number: int,
        residuals: Residuals,
        finding: Finding,
        responses: Delayed,
        constants: Sequence[dict[str, Any]],
    ) -> list[Any]:
        """`function` for each tile of a band, with that tile's own `constants`."""
        band = self._bands[number]
        limited = self.budget.limited(function, self.task_bytes)
        made = []
        for tile, known, own in zip(self._tiles, finding.known, constants, strict=True):
            parts = layout.band_parts(self.problem, residuals.images, band, tile.window)
            allowed = self.allowed.in_tile(band, tile)
            made.append(task(limited, parts, allowed, known, responses, tile=tile, settings=finding.settings, **own))
        return made

    def _least(self) -> float:
        """The level below which nothing is cleaned, whatever the noise."""
        return max(self._options.threshold, _GRIDDING_ERROR * self._options.accuracy * self._psfs.dirty_peak)

    def _band_settings(self, number: int, residuals: Residuals) -> Settings:
        band = self._bands[number]
        noise = noise_by_scale(residuals.power[band.channels, band.stokes], self._sums(band), self._scales)
        # A line may be seen in absorption.
        positive = self.problem.stokes[band.stokes] == "I" and self._options.join_channels
        spectrum = Polynomial.of(self.problem, self._psfs.frequencies, self._psfs.sums)
        projection = spectrum.projection(band.stokes) if spectrum else np.eye(length(band.channels))
        asked = self._options.threshold
        thresholds = self._settings.thresholds(noise, self._norms[number], self._least(), asked, positive)
        return Settings(self._scales, projection, *self._settings.gains, thresholds)

    def _recollections(self, number: int, residuals: Residuals, memory: Memory, noise: float) -> Sequence[Delayed]:
        count = len(self._tiles)
        if memory.arrays:
            return memory.arrays[number * count : (number + 1) * count]
        constants = {"width": self.problem.grid.width, "least": _START_SIGMAS * noise}
        models = list(residuals.models) if self._options.start_model is not None else []
        return [task(tasks.first_recollection, models, tile=tile, **constants) for tile in self._tiles]

    def _findings(self, residuals: Residuals, memory: Memory) -> list[Finding]:
        findings = []
        measurements = []
        count = len(self._tiles)
        for number, band in enumerate(self._bands):
            settings = self._band_settings(number, residuals)
            if view := self.problem.view:
                keep_clear = memory.scalars.get("within_facets", False)
                settings = replace(settings, facets=CoupledFacets(view.pixel_map, self._psfs.coupling, keep_clear))
            known = self._recollections(number, residuals, memory, settings.thresholds.noise[0])
            before = memory.scalars.get("noises", {}).get(str(number), [])
            settled = has_settled(before, settings.thresholds.noise[0], bool(settings.facets))
            findings.append(Finding(self.problem.stokes[band.stokes], settings, known, settled))
            responses = self._responses(number)
            measurements += self._tile_tasks(tasks.figures_of, number, residuals, findings[-1], responses, [{}] * count)
        figures = compute(*measurements)
        return [replace(finding, tiles=figures[k * count : (k + 1) * count]) for k, finding in enumerate(findings)]

    def assess(self, residuals: Residuals, memory: Memory) -> Assessment:
        findings = self._findings(residuals, memory)
        converged = all(finding.finished for finding in findings)
        components = memory.scalars.get("components", 0)
        figures = residual_figures(findings)
        thermal = self._psfs.thermal_noise
        summary = {"components": components, "scales": self._scales, "thermal_noise": thermal, **figures}
        of_band = thermal and thermal * math.sqrt(len(self._bands) / len(self.problem.stokes))
        progress, status = progress_of(findings, self._psfs.dirty_peak, of_band)
        warnings = list(about_residual(figures["residual_rms"][self.problem.stokes[0]], of_band, self._least()))
        obstacle = ""
        if not converged and components >= self._settings.iterations:
            obstacle = f"CLEAN stopped above its threshold, after {components} components"
        rise = _RISE_IN_FACETS if memory.scalars.get("within_facets") else None
        return Assessment(converged, progress, status, summary, obstacle, warnings, findings, allowed_rise=rise)

    def _level(self, number: int, finding: Finding, memory: Memory) -> float:
        """The score down to which a band is cleaned in this cycle."""
        last = memory.scalars.get("scores", {}).get(str(number))
        depth = next_depth(finding.highest.surprise / last) if last else first_depth(self._sidelobes[number])
        asked = 0 if self._options.major_gain is None else 1 - self._options.major_gain
        highest = finding.highest
        if depth * highest.score < _HARMLESS_ERROR * finding.settings.thresholds.detect_level:
            depth = 0
        depth = max(depth, asked, memory.scalars.get("least_depth", 0))
        # A peak within its slack is left alone, so its level must not shut out all those that are not.
        is_shut_out = highest.urgent_score < _WITHIN_REACH * depth * highest.score
        return depth * (highest.urgent_score if is_shut_out else highest.score)

    def _cleaning_responses(self, number: int, finding: Finding) -> Delayed:
        facets = finding.settings.facets
        if facets and facets.keep_clear:
            return self._new_responses(self._bands[number], _RIDGE)
        return self._responses(number)

    def improve(self, residuals: Residuals, memory: Memory, assessment: Assessment) -> tuple[list[Delayed], Memory]:
        findings: list[Finding] = assessment.findings
        active = {number: finding for number, finding in enumerate(findings) if not finding.finished}
        levels = {k: self._level(k, finding, memory) for k, finding in active.items()}
        work = [[tile.work * (tile.score > levels[k]) for tile in finding.tiles] for k, finding in active.items()]
        used = assessment.summary["components"]
        allowances = shared_out(self._settings.iterations - used, np.array(work))
        models = {}
        counts = []
        known = [list(finding.known) for finding in findings]
        for (number, finding), own in zip(active.items(), allowances.tolist(), strict=True):
            constants = [{"level": levels[number], "most": most, "width": self.problem.grid.width} for most in own]
            responses = self._cleaning_responses(number, finding)
            cleaned = self._tile_tasks(tasks.clean_tile, number, residuals, finding, responses, constants)
            models[number] = task(PixelList.total, [result[0] for result in cleaned])
            known[number] = layout.with_shared_masks(self._tiles, [result[1] for result in cleaned])
            counts += [result[2] for result in cleaned]
        additions = layout.additions_by_group(self.problem, self._bands, models)
        count, *kept = persist(task(sum, counts), *additions, *(part for parts in known for part in parts))
        scores = {str(number): finding.highest.score for number, finding in active.items()}
        noises = dict(memory.scalars.get("noises", {}))
        for number in (number for number in active if levels[number] == 0):
            noise = float(active[number].settings.thresholds.noise[0])
            noises[str(number)] = [*noises.get(str(number), []), noise]
        scalars = memory.scalars | {"components": used + int(compute(count)[0]), "scores": scores, "noises": noises}
        return kept[: len(additions)], Memory(kept[len(additions) :], scalars)

    def retreat(self, memory: Memory) -> Memory | None:
        """A wide component that an edge cuts in two has sharp structure, which the PSF knows nothing of."""
        if self.problem.view and not memory.scalars.get("within_facets"):
            return replace(memory, scalars=memory.scalars | {"within_facets": True})
        least = retreated(memory.scalars.get("least_depth", 0))
        return None if least is None else replace(memory, scalars=memory.scalars | {"least_depth": least})
