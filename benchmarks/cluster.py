"""Two single-thread workers against one, and the scheduler's share of the time.

Each job runs from a store to a folder, after a short run that warms its workers. Run nothing else at the same time.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from distributed import Client
from measure import print_header, print_row, yardstick

import daskcal

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.clusters import cluster
from tests.support.stations import station


class Job(NamedTuple):
    data: str
    plan: Callable[..., Any]
    options: dict[str, Any]
    brief: dict[str, Any]  # the changes that make the warming run


FULL = {"jones": "full", "time_interval": 10}
TIED = FULL | {"model": "band.skymodel", "freq_interval": 1, "consensus": 3, "admm_tolerance": 0}
FIELD = {"size": 2048, "cell": "2arcsec", "channels": 4, "weighting": "briggs"}
SMALL_FIELD = {"size": 128, "channel_range": "0:3", "major_cycles": 3}
CUBE = {"method": "hypersara", "size": 256, "cell": "0.25arcsec", "channels": 60}
JOBS = {
    "calibration": Job(
        "di", daskcal.calibrate, FULL | {"time_interval": 1, "freq_interval": 2}, {"channel_range": "0:1"}
    ),
    "consensus": Job("band", daskcal.calibrate, TIED | {"admm_iterations": 300}, {"admm_iterations": 3}),
    "clean": Job("field", daskcal.image, FIELD, SMALL_FIELD),
    "hypersara-60": Job("img", daskcal.image, CUBE | {"iterations": 75}, {"channels": 2, "channel_range": "0:1"}),
    "hypersara-field": Job("field", daskcal.image, FIELD | {"method": "hypersara", "major_cycles": 4}, SMALL_FIELD),
    "active-set": Job("station", daskcal.image, {"method": "active-set", "all_sky": True}, {"iterations": 1}),
}
MAKERS = {
    "di": ["make_ms.py", "di", "di.ms", "--size", 4],
    "band": ["make_ms.py", "band", "band.ms", "--size", 8],
    "img": ["make_ms.py", "img", "img.ms", "--channels", 60],
    "field": ["make_field.py", "field.ms"],
}


def store_of(name: str) -> Path:
    store = Path(f"{name}.zarr").resolve()
    if store.exists():
        return store
    if name == "station":
        rng = np.random.default_rng(0)
        points = np.c_[rng.uniform(-0.65, 0.65, (20, 2)), np.geomspace(300, 2, 20)]
        daskcal.convert(station(points, antennas=96, times=48)[0], store)
    else:
        yardstick(*MAKERS[name])
        daskcal.convert(f"{name}.ms", store)
    return store


def timed_on(client: Client, name: str) -> tuple[float, float]:
    """Wall seconds, and the scheduler's CPU seconds."""
    job = JOBS[name]
    store = store_of(job.data)
    job.plan(store, **job.options | job.brief).compute()
    scheduler = client.run_on_scheduler(time.process_time)
    started = time.perf_counter()
    job.plan(store, **job.options).write(Path(name).resolve(), overwrite=True)
    return time.perf_counter() - started, client.run_on_scheduler(time.process_time) - scheduler


def timed_with(workers: int, name: str) -> tuple[float, float]:
    with cluster(Path.cwd(), workers, "8GB") as address, Client(address) as client:
        return timed_on(client, name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"default: all of {', '.join(JOBS)}")
    parser.add_argument("--keep", type=Path, help="a folder in which the data stay for the next run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", daskcal.DaskcalWarning)  # some jobs are cut short
    with tempfile.TemporaryDirectory() as scratch, chdir(arguments.keep or scratch):
        for name in arguments.jobs:
            store_of(JOBS[name].data)
        print_header("Job", "One worker, s", "Two, s", "Speed-up", "Scheduler's CPU over wall time")
        for name in arguments.jobs:  # one after the other, as the machine's speed drifts
            alone, _ = timed_with(1, name)
            seconds, scheduler = timed_with(2, name)
            print_row(name, alone, seconds, alone / seconds, f"{scheduler / seconds:.1%}")


if __name__ == "__main__":
    main()
