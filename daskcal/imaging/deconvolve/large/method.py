"""The large forms as deconvolvers: CLEAN finds the emission, and then each cycle refits the whole model."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.errors import OptionError
from daskcal.imaging.deconvolve.clean import layout
from daskcal.imaging.deconvolve.clean.method import Clean
from daskcal.imaging.deconvolve.clean.status import Finding
from daskcal.imaging.deconvolve.clean.tasks import Band
from daskcal.imaging.deconvolve.clean.tiles import Tile, largest_shape, tiles_of
from daskcal.imaging.deconvolve.deconvolver import Assessment, Deconvolver, Memory, Psfs, Residuals
from daskcal.imaging.deconvolve.large import convolution, tiles
from daskcal.imaging.deconvolve.large.points import stamps_for
from daskcal.imaging.deconvolve.large.settings import Settings, whitening_of
from daskcal.imaging.pixel_lists import PixelList
from daskcal.imaging.problem import ImagingProblem
from daskcal.imaging.spectra import Polynomial
from daskcal.runtime.graphs import compute, persist, task
from daskcal.runtime.types import Array

# Per pixel of a tile: for each plane, nine bases, the priors' states and the padded transforms; and what they share.
_PLANE_BYTES = 170
_SHARED_BYTES = 330
_POINTS_PLANE_BYTES = 70
# CLEAN has done its part when no peak is left above this many times the level at which it would detect one.
_CLEANED = 2.0
_MOST_REFITS = 12
# The model has settled when a cycle changes it by this much chi-squared for each of its free values. The noise alone
# leaves each of them uncertain by 1.
_SETTLED = 0.1
# A peak of this many times the level of a detection is neither noise nor what a prior leaves.
_UNEXPLAINED = 3.0
# A place, a flux and a slope.
_VALUES_PER_POINT = 4
# The stamps' errors stay under this many sigmas of the brightest source.
_STAMP_SIGMAS = 0.5


def _stamps(parts: list[Array], *, accuracy: float) -> Array:
    psfs = np.concatenate(parts)
    side = min(psfs.shape[1:])
    return stamps_for(convolution.psf_spectra(psfs, (side, side), (side, side)), accuracy)


@dataclass(frozen=True)
class _Findings:
    clean: Assessment
    refits: bool  # whether the next cycle does, or is still CLEAN's


class LargeHyperSara(Deconvolver):
    """Its memory is CLEAN's until the first refit, and then holds the points of each tile of each band."""

    NAME = "HyperSARA"
    OPTIONS = ("form", "mask", "auto_mask")
    DIFFUSE = True

    def __init__(self, problem: ImagingProblem) -> None:
        super().__init__(problem)
        if not problem.options.join_channels:
            raise OptionError(f"{self.NAME} fits all channels together; leave out --no-join-channels, or use clean")
        self._clean = Clean(problem)
        self._bands = layout.bands_of(problem)
        self._tiles = tiles_of(problem.grid.shape, tiles.HALO)
        self.psf_shape = self._clean.psf_shape
        self.derived = {"form": "large", "auto_mask": self._clean.derived["auto_mask"]}
        planes = len(problem.channels.centres)
        pixel_bytes = planes * _PLANE_BYTES + _SHARED_BYTES if self.DIFFUSE else planes * _POINTS_PLANE_BYTES
        self.task_bytes = max(self._clean.task_bytes, math.prod(largest_shape(self._tiles)) * pixel_bytes)
        self.held_bytes = self._clean.held_bytes

    def begin(self, psfs: Psfs) -> None:
        self._clean = copy.copy(self._clean)
        self._clean.budget = self.budget
        self._clean.begin(psfs)
        self._psfs = psfs
        self._beam = float(np.nanmedian(np.sqrt(psfs.beams[..., :2].prod(-1)))) / self.problem.grid.cell
        self._polynomial = Polynomial.of(self.problem, psfs.frequencies, psfs.sums)
        accuracy = _STAMP_SIGMAS * (psfs.thermal_noise or 0) / (psfs.dirty_peak or 1)
        self._stamps = compute(*(task(_stamps, self._psf_parts(band), accuracy=accuracy) for band in self._bands))

    def _psf_parts(self, band: Band) -> list[Delayed]:
        return layout.band_parts(self.problem, self._psfs.images, band)

    def _point_sigmas(self, finding: Finding) -> float:
        return finding.settings.thresholds.detect

    def _settings(self, number: int, residuals: Residuals, finding: Finding) -> Settings:
        band = self._bands[number]
        sums = self._psfs.sums[:, band.stokes]
        whitening, ring_noise = whitening_of(residuals.power[:, band.stokes], sums)
        return Settings(
            whitening=whitening,
            spectra=self._polynomial.design(band.stokes) if self._polynomial else np.eye(len(sums))[:, sums > 0],
            thresholds=finding.settings.thresholds,
            scales=finding.settings.scales,
            mean_weights=sums / (sums.sum() or 1),
            ring_noise=ring_noise,
            beam=self._beam,
            stamps=self._stamps[number],
            point_sigmas=self._point_sigmas(finding),
            diffuse=self.DIFFUSE,
        )

    def assess(self, residuals: Residuals, memory: Memory) -> Assessment:
        refits = memory.scalars.get("refits", 0)
        clean = self._clean.assess(residuals, Memory() if refits else memory)
        if not refits:
            nearly = all(own.highest.score <= _CLEANED * own.settings.thresholds.detect_level for own in clean.findings)
            findings = _Findings(clean, nearly or clean.converged or bool(clean.obstacle) or "stuck" in memory.scalars)
            own: dict[str, Any] = {
                "findings": findings,
                "replaces": findings.refits,
                "allowed_rise": clean.allowed_rise,
            }
            return Assessment(False, clean.progress / 2, clean.status, {}, **own)
        change = memory.scalars["change"]
        settled = change <= _SETTLED
        summary = {name: value for name, value in clean.summary.items() if name not in ("components", "scales")}
        summary |= {name: memory.scalars[name] for name in ("points", "diffuse_pixels", "change")}
        summary |= {"form": "large", "refits": refits, "iterations": refits}
        obstacle = self._obstacle(clean) if settled else ""
        if not settled and refits >= _MOST_REFITS:
            obstacle = f"{self.NAME}'s model had not settled after {refits} refits: the last moved it by {change:.2g}"
        status = f"{summary['points']} points; the last refit moved the model by {change:.2g} of its noise"
        progress = 1 - 0.5 / (1 + refits)
        findings = _Findings(clean, refits=True)
        return Assessment(settled and not obstacle, progress, status, summary, obstacle, clean.warnings, findings, True)

    def _obstacle(self, clean: Assessment) -> str:
        """What is wrong with the residual of a settled model, if anything."""
        for own in clean.findings:
            level = max(self._point_sigmas(own) * own.settings.thresholds.noise[0], own.settings.thresholds.floor)
            if own.highest.score > _UNEXPLAINED * level:
                cause = "gain errors, or emission at the edge" if self.DIFFUSE else "resolved emission, or gain errors"
                return (
                    f"{self.NAME}'s model has settled, but Stokes {own.parameter} keeps a peak of "
                    f"{own.highest.score / own.settings.thresholds.noise[0]:.0f} sigma: {cause}"
                )
        return ""

    def _band_tasks(self, number: int, residuals: Residuals, memory: Memory, finding: Finding) -> list[Any]:
        band = self._bands[number]
        width = self.problem.grid.width
        settings = self._settings(number, residuals, finding)
        first = "refits" not in memory.scalars
        allowed = [self._clean.allowed.in_tile(band, tile) for tile in self._tiles]

        def model(tile: Tile) -> Delayed:
            made: Delayed = task(tiles.model_in, list(residuals.models), stokes=band.stokes, tile=tile, width=width)
            return made

        known = list(memory.arrays[number * len(self._tiles) : (number + 1) * len(self._tiles)])
        if first:
            pairs = zip(self._tiles, allowed, strict=True)
            known = persist(
                *(task(tiles.first_points, model(tile), own, tile=tile, settings=settings) for tile, own in pairs)
            )
        psfs = self._psf_parts(band)  # one copy for each worker, however many tiles it refits
        refit = self.budget.limited(tiles.refit_tile, self.task_bytes)
        made = []
        for k, tile in enumerate(self._tiles):
            near = [known[k], *(known[j] for j, other in enumerate(self._tiles) if j != k and tile.overlap(other))]
            parts = layout.band_parts(self.problem, residuals.images, band, tile.window)
            inputs = parts, model(tile), psfs, allowed[k], near
            made.append(task(refit, *inputs, tile=tile, settings=settings, first=first, width=width))
        return made

    def improve(self, residuals: Residuals, memory: Memory, assessment: Assessment) -> tuple[list[Delayed], Memory]:
        findings: _Findings = assessment.findings
        if not findings.refits:
            return self._clean.improve(residuals, memory, findings.clean)
        made = [self._band_tasks(k, residuals, memory, own) for k, own in enumerate(findings.clean.findings)]
        models = {k: task(PixelList.total, [result[0] for result in own]) for k, own in enumerate(made)}
        groups = layout.additions_by_group(self.problem, self._bands, models)
        results = [result for own in made for result in own]
        changes, *kept = persist(task(list, [result[2] for result in results]), *groups, *(own[1] for own in results))
        moved, points, pixels = np.sum(compute(changes)[0], axis=0).tolist()
        free_values = _VALUES_PER_POINT * points + pixels / self._beam**2
        scalars = {"points": int(points), "diffuse_pixels": int(pixels), "change": abs(moved) / max(free_values, 1)}
        return kept[: len(groups)], Memory(
            kept[len(groups) :], scalars | {"refits": memory.scalars.get("refits", 0) + 1}
        )

    def retreat(self, memory: Memory) -> Memory | None:
        """When CLEAN can go no further, the refits take over."""
        if "refits" in memory.scalars or "stuck" in memory.scalars:
            return None
        return self._clean.retreat(memory) or replace(memory, scalars=memory.scalars | {"stuck": True})


class LargeActiveSet(LargeHyperSara):
    """The points alone, for a sky of compact sources."""

    NAME = "The active set"
    OPTIONS = ("form", "mask", "sigmas")
    DIFFUSE = False

    def _point_sigmas(self, finding: Finding) -> float:
        return self.problem.options.sigmas
