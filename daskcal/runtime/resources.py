"""Where graphs run, and how much memory they may take."""

import logging
import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT

from daskcal.options.units import BYTES, format_bytes, in_range, quantity
from daskcal.options.values import plain_value
from daskcal.runtime.cluster import active_client, check_workers, connect
from daskcal.runtime.memory.budget import BASE_BYTES, Budget

__all__ = ["Budget", "active_client", "current_budget", "local_threads", "resources"]

log = logging.getLogger("daskcal")


def _machine_memory() -> float:
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            memory = min(memory, float(Path(limit).read_text()))
    return memory


def local_threads() -> int:
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def current_budget() -> Budget:
    """What `resources` set; else half of the workers' limits, or of this machine."""
    given = dask.config.get("daskcal.memory", None)
    client = active_client()
    workers = list(client.scheduler_info(n_workers=-1)["workers"].values()) if client else []
    if not workers:
        return Budget(given or _machine_memory() / 2, local_threads())
    # Any task may go to any worker, so the smallest sets the share of all.
    limit = min(worker["memory_limit"] or math.inf for worker in workers)
    usual = len(workers) * limit / 2 if math.isfinite(limit) else _machine_memory() / 2
    threads = sum(worker["nthreads"] for worker in workers)
    return Budget(given or usual, threads, len(workers), worker_limit=limit)


@contextmanager
def resources(
    *, threads: int | None = None, scheduler: str | None = None, memory: str | float | None = None
) -> Iterator[None]:
    """Plan and run the jobs of a `with` block on these resources.

    Parameters
    ----------
    threads : int, optional
        The size of the local thread pool. By default there is one thread per core.
    scheduler : str, optional
        The address of a `dask scheduler`. Without it an active `distributed.Client` is used, or else threads.
    memory : str or float, optional
        The peak resident memory, such as "4GB" or a number of bytes: of this process, or of all workers together.
        A job stays within it or is refused; arrays that your own program holds are not counted. A budget too small
        for Python and the libraries only sizes the tasks. By default it is half of what there is.

    Yields
    ------
    None
        The settings hold until the block ends.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> with daskcal.resources(threads=2, memory="1GB"):
    ...     plan = daskcal.calibrate(simulation.visibilities).plan()
    >>> plan["threads"], plan["budget_bytes"]
    (2, 1000000000)
    """
    settings: dict[str, Any] = {}
    if threads is not None:
        in_range(threads, 1, 4096, "threads")
        settings["num_workers"] = threads
    if memory is not None:
        settings["daskcal.memory"] = quantity(plain_value(memory, "memory"), BYTES | {"": 1.0}, "memory", "4GB")
    if scheduler is None and active_client() is None:
        settings["array.rechunk.method"] = "tasks"  # Dask would import `distributed` to come to the same choice
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(settings))
        if scheduler is not None:
            stack.enter_context(connect(scheduler))
            check_workers()
        if memory is not None and not current_budget().covers_base:
            log.info(
                "a memory budget of %s only sizes the tasks: each process takes about %s beside them",
                format_bytes(settings["daskcal.memory"]),
                format_bytes(BASE_BYTES),
            )
        yield
