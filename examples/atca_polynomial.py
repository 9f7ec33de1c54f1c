"""Gains at channels left out of a consensus solve, on real ATCA data: from the polynomial, or from a neighbour."""

import json
import sys
import tarfile

import numpy as np
import xarray as xr
from common import arguments, public_file
from matplotlib.figure import Figure

import daskcal

STRETCH, EVERY = slice(300, 428), 4  # 2.70 to 2.82 GHz, which is clear of interference


def channels(tree: xr.DataTree, chosen: np.ndarray) -> xr.DataTree:
    return tree.isel(frequency=chosen, missing_dims="ignore")


def residual_power(tree: xr.DataTree, gains: xr.Dataset, **options: bool) -> xr.DataArray:
    """Over the data's power, by channel, on the unflagged parallel hands."""
    (part,) = daskcal.apply_gains(tree, gains, model="point", residual="LEFT", **options).children.values()
    hands = part.dataset.sel(polarization=["XX", "YY"])
    power = (abs(hands[["LEFT", "VISIBILITY"]]) ** 2).where(~hands["FLAG"]).sum(["time", "baseline_id", "polarization"])
    return (power["LEFT"] / power["VISIBILITY"]).compute()


def main() -> None:
    given = arguments(__doc__)
    with tarfile.open(public_file("ms/atca-1934.ms.tgz") or sys.exit("this example has no stand-in")) as archive:
        archive.extractall(given.folder, filter="data")
    tree, numbers = daskcal.open(given.folder / "atca-1934.ms"), np.arange(STRETCH.start, STRETCH.stop + 1)
    solved, left_out = (channels(tree, numbers[(numbers % EVERY == 0) == keep]) for keep in (True, False))

    solve = {"model": "point", "jones": "diag", "freq_interval": 1}
    consensus = daskcal.calibrate(solved, **solve, consensus="auto").compute()
    alone = daskcal.calibrate(solved, **solve).compute()
    reach = EVERY / 2 * (alone["frequency_end"] - alone["frequency_start"])
    nearest = alone.assign_coords(frequency_start=alone.frequency - reach, frequency_end=alone.frequency + reach)
    curves = {
        "polynomial": residual_power(left_out, consensus, polynomial=True),
        "nearest solved channel": residual_power(left_out, nearest),
    }

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for label, curve in curves.items():
        axes.semilogy(curve["frequency"] / 1e9, curve, ".", label=label)
    axes.set(xlabel="frequency (GHz)", ylabel="residual over data power")
    axes.legend()
    figure.savefig(given.folder / "held-out.png", dpi=110)
    print(json.dumps({"terms": int(consensus["TERMS"][0])} | {name: float(c.mean()) for name, c in curves.items()}))


if __name__ == "__main__":
    main()
