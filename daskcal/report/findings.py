"""What looks wrong in a result, in plain words, beyond what its run warned of."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from daskcal.imaging.minor_cycle import robust_rms
from daskcal.report.gain_plots import diagonal, thinned
from daskcal.report.image_plots import mean_plane

_ODD_AMPLITUDE, _ODD_MISFIT, _ODD_PEAK = 3.0, 10.0, 10.0


def about_samples(summary: Mapping[str, Any]) -> Iterator[str]:
    counts = summary.get("samples", {})
    if counts and counts["flagged"] + counts["bad_weight"] > counts["total"] / 2:
        yield "More than half of the samples are flagged or have no weight."
    if counts.get("data_not_finite"):
        yield f"{counts['data_not_finite']} unflagged samples are NaN or infinite, and were left out."


def about_gains(table: xr.Dataset) -> Iterator[str]:
    table = thinned(table)
    amplitudes, names = np.abs(diagonal(table)), table["antenna_name"].to_numpy()
    with warnings.catch_warnings(action="ignore"):  # antennas without any solution
        typical = np.nanmedian(amplitudes, axis=(0, 1, 3, 4))
        odd = np.abs(np.log(typical / np.nanmedian(typical))) > np.log(_ODD_AMPLITUDE)
    if odd.any():
        yield f"The amplitudes of {', '.join(names[odd])} differ from the others' by more than a factor of 3."
    if (lost := np.isnan(amplitudes).mean(axis=(0, 1, 3, 4)) > 0.5).any():
        yield f"More than half of the gains of {', '.join(names[lost])} are flagged."
    misfit = table["CHI_SQUARED"].compute() if "CHI_SQUARED" in table else xr.DataArray([0.0])
    if count := int((misfit > _ODD_MISFIT * misfit.median()).sum()):
        yield f"{count} intervals fit over 10 times worse than is typical. For interference, try --robust."


def about_images(images: xr.Dataset) -> Iterator[str]:
    if "RESIDUAL" not in images:
        return
    plane = mean_plane(images, "RESIDUAL")
    if (noise := robust_rms(plane)) and (peak := np.abs(plane).max() / noise) > _ODD_PEAK:
        yield f"The residual image has a peak of {peak:.0f} times its rms: emission or gain errors remain."
