"""Consensus at the size of Yatawatta et al. (2018), for one time sample, and its growth with each dimension.

The time per ADMM iteration is the difference between two whole runs of different lengths.
"""

import tempfile
from pathlib import Path

from measure import DASKCAL, print_header, print_row, timed

# Stations, directions and bands. The first is the paper's.
SIZES = [(512, 10, 24), (256, 10, 24), (128, 10, 24), (256, 5, 24), (256, 20, 24), (256, 10, 12), (256, 10, 48)]
SHORT, LONG = 2, 12


def main() -> None:
    print_header("Stations", "Directions", "Bands", "Seconds per iteration", f"Seconds for {LONG}", "Peak MB")
    for stations, directions, bands in SIZES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            simulation = (
                f"--array disc --radius 20km --antenna-count {stations} --times 1 --channels {bands} "
                f"--frequency 115MHz --channel-width {70 / bands}MHz --sources {directions} --directions {directions} "
                "--field-of-view 7deg --gains polynomial --jones full --gain-phase 10deg --no-model-data"
            )
            timed([*DASKCAL, "simulate", folder / "v.zarr", "--truth", folder, *simulation.split()])
            options = "--jones full --freq-interval 1 --consensus 3 --admm-tolerance 0 --memory 8GB --overwrite"
            solve = [*DASKCAL, "calibrate", folder / "v.zarr", "-o", folder / "out", *options.split()]
            solve += ["--model", folder / "sky.skymodel", "--admm-iterations"]
            short, long = (timed([*solve, count]) for count in (SHORT, LONG))
            each = (long.seconds - short.seconds) / (LONG - SHORT)
            print_row(stations, directions, bands, each, long.seconds, round(long.peak_bytes / 1e6))


if __name__ == "__main__":
    main()
