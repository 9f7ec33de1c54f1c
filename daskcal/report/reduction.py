"""The report of a reduction, or of its recipe: a verdict, the images, and then each step's evidence."""

import itertools
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

from daskcal.data.partition import partitions
from daskcal.errors import NoDataError
from daskcal.io import opening
from daskcal.io.gains import open_gains
from daskcal.io.images import open_image
from daskcal.options.units import listed
from daskcal.report import gain_plots, image_plots, reduction_plots, visibility_plots
from daskcal.report.markup import heading, picture, table, verdict
from daskcal.report.verdict import headlines
from daskcal.runtime.location import Location
from daskcal.workflows.reduction import steps
from daskcal.workflows.reduction.job import REDUCTION, step_warnings
from daskcal.workflows.running import step_summaries
from daskcal.workflows.splitting import split

Summaries = Mapping[str, Mapping[str, Any]]

_MOST_FIELDS = 6


def _of_command(summaries: Summaries, *commands: str) -> Summaries:
    return {name: summary for name, summary in summaries.items() if summary["command"] in commands}


def _with_error(figures: Mapping[str, Any], name: str, error: str, digits: str) -> str:
    return f"{figures[name]:{digits}} ± {figures[error]:.2g}" if name in figures else ""


def _images(folder: Location, summaries: Summaries) -> Iterator[str]:
    """The noise is measured in the residual image, and expected from the weights."""
    weighed = next(iter(_of_command(summaries, "reweight").values()), {}).get("fields", {})
    for name, summary in _of_command(summaries, "image", "selfcal").items():
        images = open_image((folder / name).url)
        field = images.attrs["field"]["name"]
        yield heading(field, 3)
        expected = summary.get("thermal_noise") or 0.0
        measured = summary.get("residual_rms", {}) if expected else {}
        if not isinstance(measured, dict):  # self-calibration gives that of the first Stokes parameter alone
            measured = {str(images["polarization"].values[0]): measured}
        rows = [
            (stokes, f"{1e6 * rms:.4g}", f"{1e6 * expected:.4g}", f"{rms / expected:.2f}")
            for stokes, rms in measured.items()
        ]
        if rows:
            yield table(rows, ("Stokes", "noise (µJy/beam)", "expected", "ratio"))
        natural = weighed.get(field, {}).get("image_noise")
        facts = {
            "expected with natural weights": natural and f"{1e6 * natural:.4g} µJy/beam",
            "beam": summary.get("beam"),
            "sources": summary.get("sources"),
        }
        yield table(item for item in facts.items() if item[1] is not None)
        for kind in [kind for kind in ("RESTORED", "RESIDUAL") if kind in images] or ["DIRTY"]:
            yield picture(image_plots.image(images, kind), kind)


def _fluxes(fluxes: Summaries) -> Iterator[str]:
    rows = [
        (
            name,
            f"{own['frequency_hz'] / 1e6:.6g}",
            _with_error(own, "flux_jy", "flux_error_jy", ".4g"),
            _with_error(own, "index", "index_error", ".3f"),
            f"{own['published_flux_jy']:.4g}" if "published_flux_jy" in own else "",
        )
        for name, own in fluxes.items()
    ]
    yield table(rows, ("field", "MHz", "flux (Jy)", "index", "published (Jy)"))
    yield picture(reduction_plots.spectra(dict(list(fluxes.items())[:_MOST_FIELDS])), "spectra of the calibrators")


def _calibrated(folder: Location, calibrators: list[str]) -> Iterator[str]:
    """The parallel hands, with a point for each baseline and scan."""
    tree = opening.open((folder / steps.CALIBRATED).url)
    parts = partitions(tree)
    for name in [name for name in calibrators if any(part.field.name == name for part in parts)][:_MOST_FIELDS]:
        own = [part for part in parts if part.field.name == name]
        hands = {hand for part in own for hand in itertools.compress(part.correlations, part.slots % 3 == 0)}
        averaged = split(tree, field=[name], correlations=sorted(hands), time_average="scan", freq_average="window")
        means = partitions(averaged.compute())
        for show in ("amplitude", "phase"):
            with suppress(NoDataError):
                figure = visibility_plots.samples(means, "Calibrated data", show, "length")
                yield picture(figure, f"{show} against baseline length")


def _solutions(folder: Location, summaries: Summaries) -> Iterator[str]:
    for step, term, against, title in (
        (steps.BANDPASS, "B", "frequency", "Bandpasses"),
        (steps.GAINS, "G", "time", "Gains"),
    ):
        if step in summaries and (folder / step / "gains.zarr" / "terms" / term).exists():
            gains = open_gains((folder / step).url, term=term).compute()
            yield heading(title, 3)
            if gains.sizes["antenna_name"] > gain_plots.MOST_PANELS:
                yield picture(gain_plots.gains(gains, against, 0), title)
            else:
                yield from (picture(gain_plots.curves(gains, show, against), title) for show in ("amplitude", "phase"))


def _headlines(summaries: Summaries) -> Iterator[str]:
    if steps.GAINS in summaries:
        yield f"Calibrators: {' '.join(headlines(summaries[steps.GAINS]))}"
    for summary in _of_command(summaries, "image", "selfcal").values():
        yield f"{', '.join(listed(summary['options'].get('field'))) or 'Image'}: {' '.join(headlines(summary))}"


def is_reduction(folder: Location) -> bool:
    return (folder / REDUCTION).exists() or (
        (folder / steps.CALIBRATED).exists() and (folder / steps.BANDPASS).exists()
    )


def reduction_sections(folder: Location) -> Iterator[str]:
    """An edited recipe may lack any step, so each part is there only if its step is."""
    summaries = step_summaries(folder)
    own = json.loads((folder / REDUCTION).read()) if (folder / REDUCTION).exists() else {}
    yield verdict(list(_headlines(summaries)), [*own.get("doubts", ()), *step_warnings(summaries)])
    yield table(own.get("decisions", {}).items())
    if _of_command(summaries, "image", "selfcal"):
        yield heading("Images")
        yield from _images(folder, summaries)
    if flagging := {name: found for name, found in _of_command(summaries, "flag").items() if "causes" in found}:
        yield heading("Flags")
        yield picture(reduction_plots.flags(flagging), "flags by cause, antenna and channel")
    yield heading("Solutions")
    yield from _solutions(folder, summaries)
    if steps.POLARISATION in summaries:
        windows = summaries[steps.POLARISATION]["windows"]
        names = list(dict.fromkeys(name for window in windows for name in window))
        yield heading("Polarisation") + table(([window.get(name) for name in names] for window in windows), names)
    if steps.FLUXES in summaries:
        yield heading("Fluxes")
        yield from _fluxes(summaries[steps.FLUXES]["fluxes"])
    calibrators = summaries.get(steps.GAINS, {}).get("options", {}).get("field")
    if isinstance(calibrators, list) and (folder / steps.CALIBRATED).exists():
        yield heading("Calibrated calibrators")
        yield from _calibrated(folder, calibrators)
