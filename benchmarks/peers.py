"""daskcal and its peers on the yardstick: whole processes, in turn, with their scores and peak memory.

Run the yardstick's `peers.sh install` first, and nothing else at the same time.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from measure import DASKCAL, YARDSTICK, print_header, print_row, score, timed, yardstick

PEERS = YARDSTICK / "peers.sh"


@dataclass(frozen=True)
class Contender:
    """The first of a workload is the peer against which the others are compared."""

    name: str
    command: list[Any]
    score: Callable[[], str] = lambda: ""
    environment: Callable[[], dict[str, str]] = field(default=dict)


def fit_error(ms: Path, column: str) -> Callable[[], str]:
    return lambda: "fit error {fit_error:.4f} (limit {limit:.4f})".format(**score("residual", ms, column))


def ours(command: str, source: Path, options: str) -> list[Any]:
    return [*DASKCAL, command, source, "-o", source.parent / "out", "--threads", 2, "--overwrite", *options.split()]


def cold_cache(folder: Path) -> Callable[[], dict[str, str]]:
    return lambda: {"NUMBA_CACHE_DIR": tempfile.mkdtemp(dir=folder)}


def di(folder: Path, seed: int, size: int) -> Iterator[Contender]:
    ms, store = folder / "di.ms", folder / "di.zarr"
    yardstick("make_ms.py", "di", ms, "--seed", seed, "--size", size)
    timed([*DASKCAL, "convert", ms, store])
    options = "--model MODEL_DATA --jones full --time-interval 10 --freq-interval 16 --residual OUT"
    yield Contender("DP3", [PEERS, "di", ms], fit_error(ms, "PEER"))
    yield Contender("daskcal", ours("calibrate", ms, options), fit_error(ms, "OUT"))
    yield Contender("daskcal, from zarr", ours("calibrate", store, options))
    yield Contender("I/O floor", [sys.executable, Path(__file__).with_name("io_floor.py"), ms])
    if size == 1:
        yield Contender("daskcal, first run", ours("calibrate", ms, options), environment=cold_cache(folder))


def dirty(folder: Path, seed: int, size: int) -> Iterator[Contender]:
    ms = folder / "di.ms"
    yardstick("make_ms.py", "di", ms, "--seed", seed, "--size", size)
    options = "-j 2 -size 2048 2048 -scale 2asec -weight natural -use-wgridder -make-psf -data-column MODEL_DATA"
    yield Contender(
        "WSClean",
        ["wsclean", "-name", folder / "peer", *options.split(), ms],
        environment=lambda: {"OPENBLAS_NUM_THREADS": "1"},
    )
    yield Contender("daskcal", ours("image", ms, "--method dirty --size 2048 --cell 2arcsec --data MODEL_DATA"))


WORKLOADS = {"di": (di, 1), "di-4": (di, 4), "dirty": (dirty, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"default: all of {', '.join(WORKLOADS)}")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    print_header("Workload", "Program", "Median s", "Range s", "Times faster than the peer", "Peak MB", "Score")
    for name in arguments.workloads or WORKLOADS:
        make, size = WORKLOADS[name]
        with tempfile.TemporaryDirectory() as folder:
            contenders = list(make(Path(folder), arguments.seed, size))
            timed(contenders[1].command)  # compiles the kernels, which has a row of its own
            runs: dict[str, list[Any]] = {contender.name: [] for contender in contenders}
            scores = {}
            for repeat in range(arguments.repeats):
                for contender in contenders:
                    runs[contender.name].append(timed(contender.command, contender.environment()))
                    if repeat == 0:
                        scores[contender.name] = contender.score()
            seconds = {program: [run.seconds for run in results] for program, results in runs.items()}
            peer = statistics.median(seconds[contenders[0].name])
            for program, times in seconds.items():
                median, peak = statistics.median(times), max(run.peak_bytes for run in runs[program])
                spread = f"{min(times):.3g} to {max(times):.3g}"
                print_row(name, program, median, spread, peer / median, round(peak / 1e6), scores[program])


if __name__ == "__main__":
    main()
