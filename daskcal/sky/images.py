"""Model images as directions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed, delayed

from daskcal.data.images import IMAGE_DIMS, field_of
from daskcal.data.location import Location
from daskcal.data.partition import Partition
from daskcal.data.schema import Field
from daskcal.errors import InputError, OptionError
from daskcal.runtime.types import Array
from daskcal.runtime.units import SPEED_OF_LIGHT
from daskcal.sky.coordinates import centroid, direction_cosines, sky_position
from daskcal.sky.dft import model_terms
from daskcal.sky.directions import Direction, Sampling, require_equatorial
from daskcal.sky.fits_images import exact_frequencies, full_wcs, read_fits
from daskcal.sky.gridding import SMALLEST_SIDE, PixelGrid, degrid
from daskcal.sky.opening import direction_labels
from daskcal.sky.stokes import STOKES, brightness_basis

_ACCURACY = 2e-5


@dataclass(frozen=True)
class ModelImage:
    cube: Array  # Jy/pixel over (frequency, Stokes parameter, m, l)
    frequencies: Array
    stokes: list[int]  # places in IQUV
    grid: PixelGrid
    centre: Field  # of the projection

    def cropped(self, keep: Array) -> "ModelImage":
        """Only the pixels `keep`, on the smallest grid that the gridder takes."""
        y, x = np.nonzero(keep)
        height, width = (max(SMALLEST_SIDE, (int(np.ptp(axis)) + 2) // 2 * 2) for axis in (y, x))
        cube = np.zeros((*self.cube.shape[:2], height, width), np.float32)
        cube[..., y - y.min(), x - x.min()] = self.cube[..., y, x]
        cell = self.grid.cell
        middle = self.grid.l[x.min()] - width // 2 * cell, self.grid.m[y.min()] + height // 2 * cell
        return replace(self, cube=cube, grid=PixelGrid(width, height, cell, middle))


def image_from_dataset(images: xr.Dataset) -> ModelImage:
    cube = np.nan_to_num(images["MODEL"].transpose(*IMAGE_DIMS).to_numpy())
    height, width = cube.shape[2:]
    grid = PixelGrid(
        width, height, images.attrs["cell"], (float(images["l"][width // 2]), float(images["m"][height // 2]))
    )
    stokes = [STOKES.index(parameter) for parameter in images["polarization"].to_numpy()]
    return ModelImage(cube, images["frequency"].to_numpy(), stokes, grid, field_of(images))


def image_from_fits(location: Location) -> ModelImage:
    header, data = read_fits(location)
    wcs = full_wcs(header, location).wcs
    if "beam" in str(header.get("BUNIT", "")).lower():
        raise InputError(f"{location} is in {header['BUNIT']}; a model must be in Jy/pixel, such as model.fits")
    scale = np.radians(wcs.get_pc()[:2, :2] * wcs.get_cdelt()[:2, None])
    cell = abs(scale[1, 1])
    if list(wcs.ctype)[:2] != ["RA---SIN", "DEC--SIN"] or not np.allclose(
        np.abs(scale), cell * np.eye(2), atol=1e-6 * cell, rtol=0
    ):
        raise InputError(f"{location} needs axes RA---SIN and DEC--SIN with square, unrotated pixels")

    axes: dict[str, Array] = {}
    for axis in range(2, data.ndim):
        pixels = np.arange(data.shape[-1 - axis]) + 1 - wcs.crpix[axis]
        axes[wcs.ctype[axis][:4] or str(axis)] = (
            wcs.crval[axis] + pixels * wcs.get_cdelt()[axis] * wcs.get_pc()[axis, axis]
        )
    frequencies, stokes = axes.get("FREQ", np.zeros(1)), np.rint(axes.get("STOK", np.ones(1))).astype(int) - 1
    if data.size != len(frequencies) * len(stokes) * data.shape[-1] * data.shape[-2] or not set(stokes) <= {0, 1, 2, 3}:
        raise InputError(f"besides the sky, {location} may have a FREQ axis and a STOKES axis of I, Q, U and V only")
    cube = np.nan_to_num(data, posinf=0, neginf=0)
    if "FREQ" in axes and "STOK" in axes and list(axes).index("FREQ") < list(axes).index("STOK"):
        cube = cube.reshape(len(stokes), len(frequencies), *data.shape[-2:]).swapaxes(0, 1)
    cube = cube.reshape(len(frequencies), len(stokes), *data.shape[-2:])

    x_step, y_step = -int(np.sign(scale[0, 0])), int(np.sign(scale[1, 1]))
    l, m = ((np.arange(cube.shape[-1 - k]) + 1 - wcs.crpix[k]) * scale[k, k] for k in range(2))
    middle = float(l[::x_step][len(l) // 2]), float(m[::y_step][len(m) // 2])
    return ModelImage(
        cube[..., ::y_step, ::x_step],
        exact_frequencies(location, frequencies),
        stokes.tolist(),
        PixelGrid(len(l), len(m), cell, middle),
        Field("", *np.radians(wcs.crval[:2])),
    )


class ImageDirection(Direction):
    """Each channel comes from the plane nearest in frequency. The image may have another centre than the data."""

    def __init__(self, name: str, image: ModelImage, position: tuple[float, float]) -> None:
        super().__init__(name, *position)
        self._image = delayed(image, traverse=False)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_image"}  # it travels once, as a task

    def reads(self, part: Partition, times: slice, channels: slice) -> Delayed:
        require_equatorial(part)
        return self._image

    def visibilities(self, stored: ModelImage, uvw: Array, sampling: Sampling) -> Array:
        centre = stored.centre
        # The image's own u, v and w axes, in those of the data.
        ra, dec = centre.ra + np.array([np.pi / 2, 0, 0]), np.array([0, centre.dec + np.pi / 2, centre.dec])
        rows = uvw.reshape(-1, 3)
        turned = rows @ np.array(direction_cosines(ra, dec, sampling.field))
        present = np.zeros(4, bool)
        present[stored.stokes] = stored.cube.any(axis=(0, 2, 3))
        basis = brightness_basis(sampling.circular)[:, model_terms(present, sampling.circular)].astype(np.complex64)
        out = np.zeros((len(rows), len(sampling.frequencies), basis.shape[1]), np.complex64)
        nearest = np.abs(sampling.frequencies[:, None] - stored.frequencies).argmin(axis=1)
        for plane in np.unique(nearest):
            chosen = np.flatnonzero(nearest == plane)
            for image, parameter in zip(stored.cube[plane], stored.stokes, strict=True):
                if image.any():
                    values = degrid(image, turned, sampling.frequencies[chosen], stored.grid, _ACCURACY)
                    out[:, chosen] += values[..., None] * basis[parameter]
        shift = np.nan_to_num(turned[:, 2] - rows[:, 2]) / SPEED_OF_LIGHT
        if np.abs(shift).max() * sampling.frequencies.max() > 1e-7:
            out *= np.exp(2j * np.pi * shift[:, None] * sampling.frequencies)[..., None]
        return out.reshape(*uvw.shape[:2], *out.shape[1:])


def image_directions(name: str, image: ModelImage, directions: Any) -> Iterator[ImageDirection]:
    flux = np.abs(image.cube).sum(axis=(0, 1)) * image.grid.above_horizon()
    y, x = np.nonzero(flux)
    if len(y) == 0:
        raise InputError(f"the model {name} is zero everywhere")
    ra, dec = sky_position(image.grid.l[x], image.grid.m[y], image.centre)
    labels = np.full(len(y), "") if directions is None else direction_labels(directions, ra, dec, flux[y, x])
    if labels is None:
        raise OptionError("the directions of a model image must be a number or a DS9 region file")
    for label in sorted(set(labels.tolist()), key=lambda text: (len(text), text)):
        inside, keep = labels == label, np.zeros(flux.shape, bool)
        keep[y[inside], x[inside]] = True
        yield ImageDirection(label or name, image.cropped(keep), centroid(ra[inside], dec[inside], flux[keep]))
