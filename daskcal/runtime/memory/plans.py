"""What a job will take, as `plan()` and `--dry-run` give it."""

from typing import Any

from dask.delayed import Delayed

from daskcal.runtime.graphs import count_tasks
from daskcal.runtime.memory.budget import Budget


def plan_of(
    graph: Delayed,
    budget: Budget,
    *,
    chunks: int,
    chunk_bytes: float,
    written: float,
    held: float = 0,
    rounds: bool = False,
    large_tasks: int | None = None,
    graph_share: float = 1.0,
) -> dict[str, Any]:
    """The figures of a job. Like the budget, the peak is a sum over the workers.

    Parameters
    ----------
    graph : Delayed
        The job's tasks, or those of its first round.
    budget : Budget
        What the job was planned on.
    chunks : int
        Into how many parts the data are cut.
    chunk_bytes : float
        What the largest task needs at its peak: inputs, temporaries and result.
    written : float
        Bytes of output.
    held : float
        Bytes that stay in memory while tasks run, beyond those that `budget` is already holding.
    rounds : bool
        Whether more graphs follow the first.
    large_tasks : int, optional
        How many tasks need `chunk_bytes`, if not one for each chunk.
    graph_share : float
        The share of the job that `graph` holds, if it is the first of several windows.
    """
    return {
        "threads": budget.threads,
        "budget_bytes": int(budget.memory),
        "chunks": chunks,
        "chunk_bytes": int(chunk_bytes),
        "tasks": round(count_tasks(graph) / graph_share),
        "rounds": rounds,
        "peak_bytes": int(budget.workers * budget.holding(held).peak(chunk_bytes, large_tasks or chunks)),
        "written_bytes": int(written),
    }
