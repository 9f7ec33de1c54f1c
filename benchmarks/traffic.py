"""The bytes that a worker receives in one iteration, and the largest task, with 2, 4, 8 and 16 workers.

An iteration's bytes are the difference between a long and a short run. They are counted, so cores do not matter.
"""

import argparse
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from measure import print_header, print_row

import daskcal

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.stations import station
from tests.support.traffic import counting_cluster

WORKERS = (2, 4, 8, 16)


class Job(NamedTuple):
    data: Callable[[], Any]
    plan: Callable[..., Any]
    options: dict[str, Any]
    limit: str  # the option that counts iterations
    short: int
    long: int


def simulated(**options: Any) -> Callable[[], Any]:
    return lambda: daskcal.simulate(field_of_view="4arcmin", **options).visibilities


BANDS = simulated(antenna_count=32, times=8, channels=32, gains="polynomial", gain_phase="10deg")
CUBE = simulated(antenna_count=16, times=16, integration="20min", channels=64, gains="none")
FIELD = simulated(antenna_count=32, times=128, integration="2min", channels=96, gains="none", sources=40)
TIED = {"consensus": 3, "freq_interval": 1, "time_interval": "inf", "admm_tolerance": 0}
EXACT = {"method": "hypersara", "size": 128, "cell": "2arcsec", "channels": 64}
SURVEY = {"size": 1024, "cell": "0.5arcsec", "channels": 4, "scales": "none", "major_gain": 0.5}
ONE_BY_ONE = {"method": "active-set", "all_sky": True, "detections": 1}
JOBS = {
    "calibration": Job(BANDS, daskcal.calibrate, {"time_interval": 1, "tolerance": 0}, "max_iterations", 2, 12),
    "consensus": Job(BANDS, daskcal.calibrate, TIED, "admm_iterations", 3, 33),
    "hypersara": Job(CUBE, daskcal.image, EXACT, "iterations", 2, 10),
    "clean": Job(FIELD, daskcal.image, SURVEY, "major_cycles", 1, 2),
    "active-set": Job(lambda: station(antennas=32, times=32)[0], daskcal.image, ONE_BY_ONE, "iterations", 1, 3),
}


def counted(job: Job, store: Path, workers: int) -> str:
    with counting_cluster(workers) as traffic, daskcal.resources(memory=f"{2 * workers}GB"):
        short, long = (
            traffic.received_in(job.plan(store, **job.options, **{job.limit: count})) for count in (job.short, job.long)
        )
        each = (long - short) / (job.long - job.short) / 1e6
        return f"{max(each.mean(), 0):.3g}, {max(each.max(), 0):.3g}, {traffic.largest_input / 1e6:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), help=f"default: all of {', '.join(JOBS)}")
    warnings.simplefilter("ignore", daskcal.DaskcalWarning)  # the runs are cut short
    print_header("MB: mean worker, busiest worker, largest task", *(f"{count} workers" for count in WORKERS))
    for name in parser.parse_args().jobs:
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder) / "data.zarr"
            daskcal.convert(JOBS[name].data(), store)
            print_row(name, *(counted(JOBS[name], store, workers) for workers in WORKERS))


if __name__ == "__main__":
    main()
