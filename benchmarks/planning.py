"""Planning a MeerKAT-sized job from metadata, and how many cores one scheduler can feed with its tasks.

The costs of a task are measured on small tiles, with two workers: what it takes of the scheduler and of the client
does not depend on its samples. Run nothing else at the same time.
"""

import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

from distributed import Client
from measure import DASKCAL, print_header, print_row, timed

import daskcal

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.clusters import cluster
from tests.support.outlines import write_outline

ANTENNAS = 64
MEERKAT = {"antennas": ANTENNAS, "times": 3600, "channels": 4096}
SOLVE = {"jones": "full", "time_interval": 10, "freq_interval": 16, "corrected": "CORRECTED_DATA"}
COMMANDS = {
    "calibrate": [f"--{name.replace('_', '-')}={value}" for name, value in SOLVE.items()],
    "image": ["--size=8192", "--cell=1arcsec", "--channels=8", "--weighting=briggs"],
}
MACHINES = {"16 cores": (16, "64GB"), "2000 cores": (2000, "8TB")}


def correlations(antennas: int, times: int, channels: int) -> int:
    return antennas * (antennas - 1) // 2 * times * channels * 4


def plan_all(store: Path) -> int:
    """Returns the chunks of the calibration on the largest machine."""
    print_header("Command", "Planned for", "Seconds", "Peak MB", "Chunks", "Tasks")
    chunks = {}
    for command, options in COMMANDS.items():
        for machine, (threads, memory) in MACHINES.items():
            resources = ["--threads", threads, "--memory", memory, "--dry-run"]
            run = timed([*DASKCAL, command, store, "-o", store.with_name("out"), *options, *resources])
            chunks[command], tasks = (int(re.search(rf"{word} +(\d+)", run.output)[1]) for word in ("chunks", "tasks"))
            print_row(command, machine, run.seconds, round(run.peak_bytes / 1e6), chunks[command], tasks)
    return chunks["calibrate"]


def cpu_seconds(client: Client) -> list[float]:
    workers = sum(client.run(time.process_time).values())
    return [client.run_on_scheduler(time.process_time), time.process_time(), workers]


def costs_of(client: Client, store: Path, memory: str, **changes: object) -> tuple[int, list[float]]:
    """The chunks of a calibration; and the CPU seconds of the scheduler, the client and the workers."""
    with daskcal.resources(memory=memory):
        job = daskcal.calibrate(store, **SOLVE | changes)
        chunks = job.plan()["chunks"]
        before = cpu_seconds(client)
        job.write(store.with_name("gains"), overwrite=True)
        return chunks, [after - earlier for after, earlier in zip(cpu_seconds(client), before, strict=True)]


def main() -> None:
    warnings.simplefilter("ignore", daskcal.DaskcalWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_outline(folder / "meerkat.zarr", **MEERKAT)
        chunks = plan_all(folder / "meerkat.zarr")
        store = folder / "small.zarr"
        shape = {"times": 300, "channels": 16}
        daskcal.simulate(antenna_count=ANTENNAS, **shape, sources=2, jones="full", time_interval=10).write(store)
        with cluster(folder, 2, "8GB") as address, Client(address) as client:
            costs_of(client, store, "8GB")  # to warm the workers
            few, cheap = costs_of(client, store, "8GB")
            many, dear = costs_of(client, store, "20MB", time_interval=1, freq_interval=4)
    scheduler, client = ((dear[k] - cheap[k]) / (many - few) for k in range(2))
    work = cheap[2] / correlations(ANTENNAS, **shape) * correlations(**MEERKAT) / chunks
    print()
    print_header("ms a tile: scheduler", "Client", "Core-seconds a MeerKAT tile", "Core-hours in all", "Cores fed")
    print_row(1e3 * scheduler, 1e3 * client, work, work * chunks / 3600, round(work / max(scheduler, client)))


if __name__ == "__main__":
    main()
