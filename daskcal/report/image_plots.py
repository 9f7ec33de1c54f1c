"""Plots of images."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from daskcal.data.images import band_beam
from daskcal.errors import InputError
from daskcal.imaging.products.findings import mean_plane
from daskcal.imaging.products.quality import chosen_pixels
from daskcal.imaging.statistics import robust_rms
from daskcal.io.fits import fits_header
from daskcal.options.units import choice, format_angle
from daskcal.report.figures import Plot, panels
from daskcal.runtime.types import Array


def _stretch(plane: Array, noise: float) -> AsinhNorm:
    """Linear in the noise, and logarithmic above."""
    high = float(np.abs(plane).max()) or 1.0
    width = max(5 * noise, 1e-4 * high)
    return AsinhNorm(linear_width=width, vmin=max(min(float(plane.min()), 0), -width), vmax=high)


def compare_images(results: Mapping[str, xr.Dataset]) -> Figure:
    """Images side by side, each on its own scale, and titled with its label and its dynamic range."""
    figure, (row,) = panels(1, len(results), width=5.2, height=5.2)
    for axes, (label, images) in zip(row, results.items(), strict=True):
        plane = mean_plane(images, _main(images))
        noise = robust_rms(plane)
        l, m = (np.degrees(images[axis].to_numpy()) * 60 for axis in "lm")
        axes.imshow(
            plane, origin="lower", extent=(l[0], l[-1], m[0], m[-1]), norm=_stretch(plane, noise), cmap="inferno"
        )
        axes.set(xlabel="offset to the east (arcmin)", ylabel="offset to the north (arcmin)")
        axes.set_title(f"{label}: peak over rms {plane.max() / noise:.0f}")
    return figure


def _main(images: xr.Dataset) -> str:
    return "RESTORED" if "RESTORED" in images else "DIRTY"


def _draw_beam(axes: Any, images: xr.Dataset) -> None:
    """In the lower left corner. North is up and east is left, so position angles run anticlockwise."""
    major, minor, angle = band_beam(images)
    if not np.isfinite([major, minor, angle]).all():
        return
    cell = images.attrs["cell"]
    place = 0.02 * images.sizes["l"] + major / cell / 2
    style = {"facecolor": "white", "edgecolor": "black", "linewidth": 0.4}
    axes.add_patch(Ellipse((place, place), minor / cell, major / cell, angle=np.degrees(angle), **style))
    text = f"beam {format_angle(major)} \N{MULTIPLICATION SIGN} {format_angle(minor)}"
    axes.text(2 * place, place, text, color="white", fontsize=7, va="center")


def image(images: xr.Dataset, name: str | None) -> Plot:
    from astropy.wcs import WCS

    name = choice(name or _main(images), [str(key) for key in images if images[key].ndim == 4], "the image")
    plane = mean_plane(images, name)
    with warnings.catch_warnings(action="ignore"):
        figure, ((axes,),) = panels(
            width=6.4, height=5.2, subplot_kw={"projection": WCS(fits_header(images, name)).celestial}
        )
    norm = _stretch(plane, 0 if name == "MODEL" else robust_rms(plane))
    shown = axes.imshow(plane, origin="lower", norm=norm, cmap="inferno")
    if images[name].attrs.get("units") == "Jy/beam" and "BEAM" in images:
        _draw_beam(axes, images)
    ticks = [0, *(float(f"{value:.1g}") for value in norm.inverse(np.linspace(norm(0.0), 1, 6))[1:-1])]
    figure.colorbar(shown, label=images[name].attrs.get("units", ""), format="%.3g", ticks=ticks)
    for coordinate, label in zip(axes.coords, ("right ascension", "declination"), strict=True):
        coordinate.set_axislabel(label if images.attrs["field"]["frame"] in ("fk5", "icrs", "fk4") else "")
        coordinate.set_ticks(number=3)
        coordinate.set_ticklabel(size=8, exclude_overlapping=True)
    axes.set_title(f"{name.replace('_', ' ').capitalize()}: {images.attrs['field']['name']}", parse_math=False)
    return figure


def spectra(images: xr.Dataset, pixels: Any) -> Plot:
    from scipy import ndimage

    plane = mean_plane(images, _main(images))
    peaks = np.argwhere(plane == ndimage.maximum_filter(plane, 9))
    brightest = peaks[np.argsort(-plane[tuple(peaks.T)])[:5], ::-1]
    figure, ((axes,),) = panels()
    for x, y in chosen_pixels(pixels, plane.shape) or brightest:
        values = images[_main(images)][:, 0, y, x].where(images["SUM_WEIGHT"][:, 0] > 0)
        axes.plot(images["frequency"] / 1e6, values, ".-", label=f"pixel {x}:{y}")
    axes.set(title="Spectra", xlabel="frequency (MHz)", ylabel="Jy/beam")
    axes.legend(fontsize=8)
    return figure


def residuals(images: xr.Dataset) -> Plot:
    plane = mean_plane(images, "RESIDUAL" if "RESIDUAL" in images else "DIRTY")
    figure, ((axes,),) = panels()
    axes.hist(plane[plane != 0], 100, log=bool(plane.any()))
    axes.set(title=f"Residual image: robust rms {robust_rms(plane):.3g}", xlabel="Jy/beam", ylabel="pixels")
    return figure


def convergence(images: xr.Dataset) -> Plot:
    if "HISTORY_RESIDUAL" not in images:
        raise InputError("only HyperSARA and its relatives keep a history of their iterations")
    figure, (row,) = panels(1, 2)
    for axes, name, title in zip(
        row, ("RESIDUAL", "CHANGE"), ("Residual over epsilon", "Change of the model"), strict=True
    ):
        axes.semilogy(images["iteration"], images[f"HISTORY_{name}"])
        axes.set(title=title, xlabel="iteration")
    return figure
