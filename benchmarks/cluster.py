"""The four algorithms on a cluster: the gain from a second worker, the scheduler's share, and the bytes that move.

Bytes are counted by the relays between network namespaces. Those per iteration are the difference between a long
and a short run. Times come from a cluster without relays, after a run that warms its workers.
"""

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from distributed import Client
from measure import print_header, print_row, yardstick

import daskcal

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.clusters import cluster, separated_cluster

# For each algorithm: its job for a number of iterations, and a short and a long number.
Jobs = dict[str, tuple[Callable[[int], Any], int, int]]


def jobs_in(folder: Path) -> Jobs:
    for name, size in (("di", 2), ("band", 4), ("img", 1)):
        yardstick("make_ms.py", name, folder / f"{name}.ms", "--size", size)
    yardstick("make_station.py", folder / "station.ms")
    di, band, img, station = (folder / f"{name}.zarr" for name in ("di", "band", "img", "station"))
    for store in (di, band, img, station):
        daskcal.convert(store.with_suffix(".ms"), store)
    full: dict[str, Any] = {"jones": "full", "time_interval": 10}
    tied = full | {"model": folder / "band.skymodel", "freq_interval": 1, "consensus": 3, "admm_tolerance": 0}
    cube: dict[str, Any] = {"method": "hypersara", "size": 256, "cell": "0.25arcsec", "channels": 15}
    sky: dict[str, Any] = {"method": "active-set", "all_sky": True, "detections": 1}
    return {
        "calibration": (lambda n: daskcal.calibrate(di, **full, freq_interval=16, max_iterations=n), 2, 12),
        "consensus": (lambda n: daskcal.calibrate(band, **tied, admm_iterations=n), 7, 31),
        "HyperSARA": (lambda n: daskcal.image(img, **cube, iterations=n), 25, 100),
        "active set": (lambda n: daskcal.image(station, **sky, iterations=n), 2, 12),
    }


def times_on(folder: Path, jobs: Jobs, workers: int) -> dict[str, tuple[float, float]]:
    """Wall seconds, and the scheduler's CPU seconds."""
    found = {}
    with cluster(folder, workers, "4GB") as address, Client(address) as client:
        for name, (job, short, long) in jobs.items():
            job(short).compute()
            started = time.perf_counter(), client.run_on_scheduler(time.process_time)
            job(long).compute()
            found[name] = time.perf_counter() - started[0], client.run_on_scheduler(time.process_time) - started[1]
    return found


def bytes_moved(folder: Path, jobs: Jobs) -> dict[str, Any]:
    """Between the workers, and between them and the scheduler: in the short run, and per iteration."""
    found = {}
    with separated_cluster(folder) as (address, traffic), Client(address):
        for name, (job, short, long) in jobs.items():
            counts = [traffic.copy()]
            for iterations in (short, long):
                job(iterations).compute()
                counts.append(traffic.copy())
            first, second = (
                np.array([run[1:, 1:].sum(), run[0].sum() + run[:, 0].sum()]) for run in np.diff(counts, axis=0)
            )
            found[name] = second.sum() / 1e6, *((second - first) / (long - short) / 1e6)
    return found


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        jobs = jobs_in(folder := Path(name))
        one, two, moved = times_on(folder, jobs, 1), times_on(folder, jobs, 2), bytes_moved(folder, jobs)
    timing = "One worker s", "Two s", "Speed-up", "Scheduler CPU over wall time"
    print_header("Algorithm", "Iterations", *timing, "MB in all", "MB per iteration: workers", "scheduler")
    for name, (_, _, long) in jobs.items():
        seconds, scheduler = two[name]
        print_row(name, long, one[name][0], seconds, one[name][0] / seconds, scheduler / seconds, *moved[name])


if __name__ == "__main__":
    main()
