"""Kill the long workflows at random moments, resume each, and compare all that it wrote with an undisturbed run.

Runs are forked from this process, which has loaded their kernels. A moment is a random share of the time that the
undisturbed run took. It counts only if the run had begun to write and had not finished; else another is drawn.
"""

import argparse
import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
from measure import print_header, print_row

from daskcal.cli.app import run

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.workflows import WORKFLOWS, command_of, contents, differences, write_inputs

LONGEST_SECONDS = 120


def logged(command: list[str], log: Path) -> None:
    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stdout.fileno())
        os.dup2(file.fileno(), sys.stderr.fileno())
    dask.config.set(pool=ThreadPoolExecutor(2))  # the threads of Dask's own pool do not survive a fork
    sys.exit(run(command))


def status_after(seconds: float, command: list[str], log: Path) -> int | None:
    """Run a command, and send it SIGKILL if it lasts that long. Its status is then negative."""
    child = multiprocessing.get_context("fork").Process(target=logged, args=(command, log))
    child.start()
    child.join(seconds)
    child.kill()
    child.join()
    return child.exitcode


def is_under_way(output: Path) -> bool:
    return output.exists() and not any((output / name).exists() for name in ("summary.json", "report.html"))


def trials(name: str, folder: Path, kills: int, rng: np.random.Generator) -> int:
    """Prints a row for each kill, and returns the number that failed."""
    output = folder / "out"
    log = folder / "log"
    command = [*command_of(name, folder, output), "--threads", "2"]
    if run(command):
        sys.exit(f"{name} fails without a kill")
    expected = contents(output)
    shutil.rmtree(output)
    started = time.perf_counter()
    if status_after(LONGEST_SECONDS, command, log):
        sys.exit(f"{name} fails in a forked process:\n{log.read_text()[-2000:]}")
    seconds = time.perf_counter() - started
    failures = 0
    while kills:
        shutil.rmtree(output, ignore_errors=True)
        log.unlink()
        share = rng.uniform()
        if status_after(share * seconds, command, log) == 0 or not is_under_way(output):
            continue
        kills -= 1
        checkpoint = any(output.rglob("latest.json"))
        status = status_after(LONGEST_SECONDS, [*command, "--resume"], log)
        errors = differences(contents(output), expected)
        print_row(name, f"{share:.0%}", checkpoint, status, len(expected), len(errors), max(errors.values(), default=0))
        if status or errors:
            failures += 1
            print(log.read_text()[-2000:], dict(list(errors.items())[:20]), file=sys.stderr)
    shutil.rmtree(output, ignore_errors=True)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=5, help="for each workflow")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workflows", nargs="+", choices=WORKFLOWS, default=list(WORKFLOWS))
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    with tempfile.TemporaryDirectory() as name, dask.config.set({"daskcal.checkpoint-seconds": 0}):
        write_inputs(Path(name))
        outcome = "Exit status", "Arrays and files", "That differ", "Largest error"
        print_header("Workflow", "Killed at", "Had a checkpoint", *outcome)
        failures = sum(trials(workflow, Path(name), options.kills, rng) for workflow in options.workflows)
    total = options.kills * len(options.workflows)
    print(f"{total - failures} of {total} resumed runs gave the undisturbed result, bit for bit")
    sys.exit(failures > 0)


if __name__ == "__main__":
    main()
