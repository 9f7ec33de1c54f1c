"""Imaging through 30 facets beside WSClean, and the whole loop of self-calibration, on the yardstick's `facets`.

Run nothing else at the same time.
"""

import argparse
import json
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from measure import DASKCAL, FIELD_OPTIONS, YARDSTICK, field_score, print_header, print_row, timed, yardstick

import daskcal
from daskcal.data.images import field_of
from daskcal.sky.facets.opening import read_facets
from daskcal.sky.facets.pixel_map import FacetMap
from daskcal.sky.pixels import PixelGrid

SOLVE = "--jones scalar --time-interval 10 --freq-interval inf"
# Sources under this flux are below 4 sigma, so that no model holds them.
FAINT = 60e-6


def run(name: str, ms: Path, command: str, *options: object) -> tuple[Path, list[object]]:
    """The folder of the results, and the first cells of a row."""
    folder = ms.parent / name
    words = [word for option in options for word in (option.split() if isinstance(option, str) else [option])]
    done = timed([*DASKCAL, command, ms, "-o", folder, "--threads", 2, *words])
    return folder, [name, round(done.seconds), round(done.peak_bytes / 1e6)]


def faint_share(ms: Path, folder: Path) -> str:
    """The mean restored flux of the faintest sources over their true flux, and its standard error."""
    truth = np.load(ms.with_suffix(".npz"))
    image = fits.getdata(folder / "restored-mfs.fits").squeeze()
    faint = truth["flux"] < FAINT
    east, north = np.rint(truth["sky"][faint] / truth["cell"]).astype(int).T
    found = image[len(image) // 2 + north, len(image) // 2 - east]
    spread = 1.48 * np.median(np.abs(found - np.median(found)))
    found = found.clip(max=np.median(found) + 4 * spread)  # a few lie on a bright neighbour
    mean = truth["flux"][faint].mean()
    return f"faint flux {found.mean() / mean:.3f} +- {spread / mean / np.sqrt(len(found)):.3f}"


def described(ms: Path, folder: Path) -> str:
    rms = fits.getdata(folder / "residual-mfs.fits").std()
    cycles = json.loads((folder / "summary.json").read_text())["major_cycles"]
    score = field_score(ms, folder / "model.fits").partition(", extended")[0]
    return f"{score}, rms {1e6 * rms:.1f} uJy, {faint_share(ms, folder)}, {cycles} major cycles"


def difference(ms: Path, folder: Path) -> str:
    """Between the two dirty images, once each facet of WSClean's is scaled to ours."""
    images = daskcal.open_image(folder)
    grid = PixelGrid(images.sizes["l"], images.sizes["m"], images.attrs["cell"])
    facets = read_facets(ms.with_suffix(".reg"))
    labels = FacetMap.of(facets, grid, field_of(images)).painted(np.arange(len(facets))).ravel()
    ours = images["DIRTY"][0, 0].to_numpy().ravel().astype(float)
    theirs = fits.getdata(f"{ms.with_suffix('')}-wsclean-0000-dirty.fits").ravel().astype(float)
    scales = np.bincount(labels, ours * theirs) / np.bincount(labels, theirs**2)
    left = np.abs(scales[labels] * theirs - ours)
    spread = f"difference {left.max() / ours.max():.1%} of the peak at most"
    spread += f", and {np.median(left) / np.median(np.abs(ours)):.0%} in the median"
    return f"scales {scales.min():.3f} to {scales.max():.3f}, {spread}"


@cache
def solved(ms: Path) -> Path:
    folder, cells = run("gains", ms, "calibrate", "--model", ms.with_suffix(".skymodel"), SOLVE)
    print_row(*cells, "")
    return folder


def dirty(ms: Path) -> None:
    h5parm = Path(f"{ms.with_suffix('')}-dp3.h5")  # where the peer's script looks for it
    daskcal.convert(solved(ms), h5parm)
    through = "--gains", h5parm, "--facets", ms.with_suffix(".reg")
    as_the_peer = "--method dirty --band-weights"
    folder, cells = run("dirty", ms, "image", FIELD_OPTIONS, as_the_peer, *through)
    peer = timed([YARDSTICK / "peers.sh", "facet-dirty", ms])
    print_row(*cells, difference(ms, folder))
    print_row("WSClean's dirty", round(peer.seconds), round(peer.peak_bytes / 1e6), "")


def deconvolved(ms: Path, method: str) -> None:
    through = "--gains", solved(ms), "--facets", ms.with_suffix(".reg")
    folder, cells = run(method, ms, "image", FIELD_OPTIONS, f"--method {method}", *through)
    print_row(*cells, described(ms, folder))


def selfcal(ms: Path) -> None:
    folder, cells = run("selfcal", ms, "selfcal", FIELD_OPTIONS, SOLVE, "--directions 30")
    print_row(*cells, described(ms, folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=["dirty", "clean", "selfcal"], help="also hypersara")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a new folder in which to leave the data and the images")
    arguments = parser.parse_args()
    print_header("Job", "Seconds", "Peak MB", "Result")
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(exist_ok=True)
        ms = folder / "facets.ms"
        yardstick("make_field.py", ms, "--facets", 30, "--seed", arguments.seed)
        for job in arguments.jobs:
            if job in ("dirty", "selfcal"):
                (dirty if job == "dirty" else selfcal)(ms)
            else:
                deconvolved(ms, job)


if __name__ == "__main__":
    main()
