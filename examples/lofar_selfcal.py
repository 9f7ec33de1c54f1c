"""Self-calibration of a LOFAR-like field: with one gain, with one for each facet, and with consensus over 24 bands."""

import json
import warnings

import numpy as np
import xarray as xr
from common import arguments
from lofar_field import IMAGE, LofarField, observe
from matplotlib.figure import Figure

import daskcal
from daskcal.data.images import field_of
from daskcal.sky.coordinates import direction_cosines

SOLVE = {"jones": "scalar", "time_interval": 1, "freq_interval": 1, "channels": 4, "spectral_terms": 3}
SMALL = {"stations": 24, "bands": 6, "dumps": 16, "sources": 4}
SMALL_OPTIONS = {"size": 384, "cell": "34arcsec", "channels": 2, "spectral_terms": 2, "rounds": 4, "amplitude": False}


def at_sources(images: xr.Dataset, field: LofarField) -> np.ndarray:
    """The restored image at each true source, from the brightest on."""
    l, m, _ = direction_cosines(field.sky["ra"].values, field.sky["dec"].values, field_of(images))
    places = {"l": xr.DataArray(l), "m": xr.DataArray(m)}
    return images["RESTORED_MFS"][0].sel(places, method="nearest").values


def faint_flux(images: xr.Dataset, perfect: xr.Dataset, field: LofarField) -> float:
    """What the sources under 4 sigma, which no model holds, keep of their flux in an image without gain errors."""
    faint = field.apparent_sky["stokes"].values[:, 0] < 4 * field.image_noise
    return float(at_sources(images, field)[faint].sum() / at_sources(perfect, field)[faint].sum()) if faint.any() else 1


def draw(results: dict[str, xr.Dataset], rms: dict[str, float], noise: float) -> Figure:
    figure = Figure((4.2 * len(results), 4.6), layout="constrained")
    for axes, (name, images) in zip(figure.subplots(1, len(results)), results.items(), strict=True):
        extent = np.degrees([images["l"][0], images["l"][-1], images["m"][0], images["m"][-1]])
        plane = 1e3 * images["RESTORED_MFS"][0]
        shown = axes.imshow(plane, origin="lower", extent=extent, vmin=-5e3 * noise, vmax=25e3 * noise, cmap="magma")
        axes.set(title=f"{name}\nrms {1e3 * rms[name]:.2f} mJy/beam", xlabel="l (degrees)")
    figure.axes[0].set_ylabel("m (degrees)")
    figure.colorbar(shown, label="mJy/beam")
    return figure


def main() -> None:
    given = arguments(__doc__)
    warnings.simplefilter("ignore", daskcal.errors.QualityWarning)  # of the images that are meant to be poor
    size = SMALL if given.small else {}
    field = observe(given.seed, **size)
    options = IMAGE | SOLVE | (SMALL_OPTIONS if given.small else {})
    facets = {"directions": 3 if given.small else 12}
    loops = {
        "one direction": {},
        "facets": facets,
        "facets and consensus": facets | {"consensus": 2, "basis": "inverse"},
    }
    results = {}
    for name, own in loops.items():
        results[name] = daskcal.selfcal(field.visibilities, **options | own).compute()["image"].to_dataset()
    imaging = {name: options[name] for name in (*IMAGE, "channels", "spectral_terms")}
    perfect = daskcal.image(observe(given.seed, corrupted=False, **size).visibilities, **imaging).compute()
    results["no gain errors"] = perfect
    rms = {name: float(images["RESIDUAL_MFS"].std()) for name, images in results.items()}
    draw(results, rms, field.image_noise).savefig(given.folder / "lofar-selfcal.png", dpi=100)
    kept = {name: faint_flux(images, perfect, field) for name, images in results.items()}
    print(json.dumps({"rms": rms, "faint flux": kept}))


if __name__ == "__main__":
    main()
