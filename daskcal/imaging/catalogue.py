"""Source lists."""

import csv
from pathlib import Path

import numpy as np
import xarray as xr

from daskcal.data.images import field_of
from daskcal.data.schema import Field
from daskcal.imaging.minor_cycle import robust_rms
from daskcal.runtime.types import Array
from daskcal.sky.coordinates import sky_position

_PEAK_SIGMAS, _ISLAND_SIGMAS = 5.0, 3.0


def source_table(l: Array, m: Array, flux: Array, flux_error: Array, field: Field, **more: Array) -> xr.Dataset:
    """Brightest first, along the dimension `source`."""
    ra, dec = np.degrees(sky_position(l, m, field))
    columns = {"l": l, "m": m, "ra_deg": ra, "dec_deg": dec, "flux": flux, "flux_error": flux_error, **more}
    order = np.argsort(-np.asarray(flux), kind="stable")
    return xr.Dataset(
        {f"source_{name}": ("source", np.asarray(values, float)[order]) for name, values in columns.items()}
    )


def write_sources(sources: xr.Dataset, path: Path) -> None:
    names = [str(name) for name in sources.data_vars if str(name).startswith("source_")]
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(name.removeprefix("source_") for name in names)
        writer.writerows(zip(*(sources[name].to_numpy().tolist() for name in names), strict=True))


def islands(images: xr.Dataset) -> xr.Dataset:
    """The islands of the restored image above 3 sigma that peak above 5, for the first Stokes parameter.

    A source has the flux and the centroid of the model within its island, and the residual under its components.
    """
    from scipy import ndimage

    planes = images.isel(polarization=0)
    shares = planes["SUM_WEIGHT"] / planes["SUM_WEIGHT"].sum()
    model, residual, restored = (
        (planes[name] * shares).sum("frequency").to_numpy() for name in ("MODEL", "RESIDUAL", "RESTORED")
    )
    noise = robust_rms(residual)
    labels, count = ndimage.label(restored > _ISLAND_SIGMAS * noise)
    peaks = np.zeros(count + 1)
    np.maximum.at(peaks, labels[labels > 0], restored[labels > 0])
    y, x = np.nonzero((model != 0) & (labels > 0))
    island, flux, size = labels[y, x], model[y, x], np.abs(model[y, x])

    def total(values: Array) -> Array:
        return np.bincount(island, values, count + 1)

    found = (peaks > _PEAK_SIGMAS * noise) & (total(flux) > 0)
    l, m, left = (
        total(size * v)[found] / total(size)[found]
        for v in (images["l"].to_numpy()[x], images["m"].to_numpy()[y], residual[y, x])
    )
    return source_table(l, m, total(flux)[found] + left, np.full(len(l), noise), field_of(images))
