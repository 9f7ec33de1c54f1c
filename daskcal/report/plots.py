"""Plots of images. They draw on figures of their own, and leave pyplot's state alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from daskcal.imaging.minor_cycle import channel_mean, robust_rms
from daskcal.runtime.types import Array


def mean_plane(images: xr.Dataset, name: str) -> Array:
    """The first Stokes parameter, averaged over channels."""
    planes = images.isel(polarization=0)
    return channel_mean(planes[name].to_numpy(), planes["SUM_WEIGHT"].to_numpy())


def _draw(axes: Any, images: xr.Dataset, plane: Array, norm: Any) -> Any:
    l, m = (np.degrees(images[axis].to_numpy()) * 60 for axis in "lm")
    axes.set(xlabel="offset to the east (arcmin)", ylabel="offset to the north (arcmin)")
    return axes.imshow(plane, origin="lower", extent=(l[0], l[-1], m[0], m[-1]), norm=norm, cmap="inferno")


def compare_images(panels: Mapping[str, xr.Dataset], name: str = "RESTORED") -> Figure:
    """Images side by side on one colour scale, each titled with its label and its rms."""
    planes = {label: mean_plane(images, name) for label, images in panels.items()}
    noise = {label: robust_rms(plane) for label, plane in planes.items()}
    low, high = min(noise.values()), max(float(plane.max()) for plane in planes.values())
    norm = AsinhNorm(linear_width=max(10 * low, 1e-4 * high), vmin=-3 * low, vmax=high)
    figure = Figure(figsize=(5.2 * len(panels) + 1, 5), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (label, plane) in zip(row, planes.items(), strict=True):
        shown = _draw(axes, panels[label], plane, norm)
        axes.set_title(f"{label}: rms {1e3 * noise[label]:.3g} mJy/beam")
    figure.colorbar(shown, ax=row, label="Jy/beam", shrink=0.9)
    return figure
