"""Running a long job a window at a time, so that neither the client nor the scheduler holds all of its graph."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

from dask.delayed import Delayed

from daskcal.runtime.cluster import active_client, cluster_failures
from daskcal.runtime.graphs import compute_here, submit
from daskcal.runtime.memory.budget import Budget
from daskcal.runtime.progress import Report, progress

if TYPE_CHECKING:
    from distributed import Client

_LEAST_TASKS = 256
_TASKS_PER_THREAD = 4

Window = Sequence[Delayed]


def window_size(budget: Budget) -> int:
    """The chunks of one window: enough to keep every thread busy while the next is built."""
    return max(_LEAST_TASKS, _TASKS_PER_THREAD * budget.threads)


def _results_here(windows: Iterable[Window], count: int, report: Report) -> Iterator[Any]:
    finished = 0

    def within(done: float, note: str) -> None:
        report((finished + done) / count, note)

    for window in windows:
        yield from compute_here(window, within)
        finished += 1


def _results_on(client: "Client", windows: Iterable[Window], count: int, report: Report) -> Iterator[Any]:
    """The next window goes out when only a window's worth is left, so at most two are on the scheduler."""
    from distributed import as_completed

    running = as_completed()
    shares: dict[Any, float] = {}
    done = 0.0

    def results_down_to(left: int) -> Iterator[Any]:
        nonlocal done
        while len(shares) > left:
            future = next(running)
            done += shares.pop(future)
            yield future.result()
            report(done, "")

    try:
        for window in windows:
            futures = submit(client, window)
            shares |= dict.fromkeys(futures, 1 / (count * len(futures)))
            running.update(futures)
            size = len(futures)
            del futures, window
            yield from results_down_to(size)
        yield from results_down_to(0)
    except Exception:
        if client.status == "running":
            client.cancel(list(shares))
        raise


def sum_in_windows(windows: Iterable[Window], count: int, label: str) -> Any:
    """The sum of the results of all tasks. Each of the `count` windows is built only when its turn is near."""
    client = active_client()
    with cluster_failures(), progress(label) as report:
        results = _results_on(client, windows, count, report) if client else _results_here(windows, count, report)
        return sum(results, next(results))
