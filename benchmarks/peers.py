"""daskcal and its peers on the yardstick: whole processes, in turn, with their scores and peak memory.

Run the yardstick's `peers.sh install` first, and nothing else at the same time.
"""

import argparse
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from measure import DASKCAL, SHARED, YARDSTICK, print_header, print_row, score, timed, yardstick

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


def dd(folder: Path, seed: int, size: int, from_sky: bool = False) -> Iterator[Contender]:
    ms = folder / "dd.ms"
    yardstick("make_ms.py", "dd", ms, "--seed", seed, "--size", size)
    models = [ms.with_suffix(".skymodel")] if from_sky else [f"MODEL_DIR{number}" for number in range(5)]
    options = "--jones full --time-interval 30 --freq-interval 16 --residual OUT"
    yield Contender("DP3", [PEERS, "dd-sky" if from_sky else "dd", ms], fit_error(ms, "PEER"))
    command = [*ours("calibrate", ms, options), *(f"--model={model}" for model in models)]
    yield Contender("daskcal", command, fit_error(ms, "OUT"))


def band(folder: Path, seed: int, size: int) -> Iterator[Contender]:
    ms = folder / "band.ms"
    yardstick("make_ms.py", "band", ms, "--seed", seed, "--size", size)
    options = "--jones full --time-interval 10 --freq-interval 1 --consensus auto --residual OUT"
    command = [*ours("calibrate", ms, options), "--model", ms.with_suffix(".skymodel")]
    yield Contender("DP3", [PEERS, "band", ms], fit_error(ms, "PEER"), lambda: {"SMOOTH_HZ": "70e6"})
    yield Contender("daskcal", command, fit_error(ms, "OUT"))
    yield Contender("daskcal, 8 agents", [*command, "--agents", 8], fit_error(ms, "OUT"))


def wideband(folder: Path, seed: int, size: int, image: str | None = None) -> Iterator[Contender]:
    ms, sky = folder / "img.ms", ["--image", SHARED / "data" / "images" / image] if image else []
    yardstick("make_ms.py", "img", ms, "--seed", seed, "--size", size, *sky)

    def quality(pattern: str) -> Callable[[], str]:
        truth = ms.with_suffix(".fits")
        return lambda: "aSNR {asnr_db:.1f} dB".format(**score("cube", truth, *sorted(folder.glob(pattern))))

    options = "--method hypersara --size 256 --cell 0.25arcsec --channels 15"
    yield Contender("WSClean", [PEERS, "img", ms], quality("img-wsclean-00*-model.fits"))
    yield Contender("daskcal", ours("image", ms, options), quality("out/model.fits"))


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


WORKLOADS: dict[str, tuple[Any, int]] = {
    "di": (di, 1),
    "di-4": (di, 4),
    "dd-4": (dd, 4),
    "dd-sky-4": (partial(dd, from_sky=True), 4),
    "band": (band, 1),
    "band-4": (band, 4),
    "img": (wideband, 1),
    "w28": (partial(wideband, image="W28_256.fits"), 1),
    "dirty": (dirty, 1),
}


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
