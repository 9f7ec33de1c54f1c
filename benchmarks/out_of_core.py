"""Calibrating and imaging a store of 2 GB, and one ten times as large, on two workers of 1 GB each.

It needs 40 GB of room in the temporary folder.
"""

import os
import resource
import sys
import tempfile
from pathlib import Path

from distributed import Client
from measure import DASKCAL, print_header, print_row, timed

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.clusters import cluster

SIMULATION = "--antenna-count 64 --channels 64 --channel-width 1MHz --integration 10s --sources 3 --gain-phase 20deg"
STEPS = {
    "calibrate": "--time-interval 10 --freq-interval 16 --corrected FIXED",
    "image": "--data FIXED --size 512 --major-gain 0.9 --threshold 0.05",
}


def peak_bytes() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def measure(folder: Path, times: int) -> None:
    store = folder / "in.zarr"
    timed([*DASKCAL, "simulate", store, "--times", times, "--field-of-view", "3arcmin", *SIMULATION.split()])
    size = sum(path.stat().st_size for path in store.rglob("*"))
    with cluster(folder, 2, "1GB", nanny=True) as address, Client(address) as client:
        workers = client.run(os.getpid)
        for step, options in STEPS.items():
            where = ["-o", folder / step, "--scheduler", address]
            run = timed([*DASKCAL, step, store, *where, *options.split()])
            killed = len(workers.items() - client.run(os.getpid).items())
            peaks = max(client.run(peak_bytes).values()), run.peak_bytes, client.run_on_scheduler(peak_bytes)
            print_row(size / 1e9, step, run.seconds, *(round(peak / 1e6) for peak in peaks), killed)


if __name__ == "__main__":
    print_header("Store GB", "Step", "Seconds", "Worker MB", "Client MB", "Scheduler MB", "Workers killed")
    for count in map(int, sys.argv[1:] or (200, 2000)):
        with tempfile.TemporaryDirectory() as name:
            measure(Path(name), count)
