"""Jobs as Dask collections.

A job runs as many graphs, and decides on each from the one before. So to Dask it is one task, which runs them all.
"""

import copy
import threading
import uuid
from collections.abc import Callable, Mapping
from functools import wraps
from operator import itemgetter
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.optimization import cull
from dask.utils import ensure_dict

Job = TypeVar("Job", bound=type)

# Each job takes all threads and the whole memory budget, so those of one `dask.compute` take turns.
_one_at_a_time = threading.RLock()


def _run_on_worker(plan: Callable[[], Any], memory: float | None) -> Any:
    """The worker plans the job again, as the client of its own cluster. A process without one uses its threads."""
    from distributed import Lock, get_worker, worker_client

    with dask.config.set({"daskcal.memory": memory}):
        try:
            get_worker()
        except ValueError:
            return plan().compute()
        with worker_client(), Lock("daskcal-job"):
            return plan().compute()


class _Elsewhere:
    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    def __call__(self) -> Any:
        return _run_on_worker(*self._arguments)


class _WholeJob:
    """The task. A job holds open files and lazy arrays, so another process gets the call that planned it instead."""

    def __init__(self, job: Any) -> None:
        self._job = job

    def __call__(self) -> Any:
        with _one_at_a_time:
            return self._job.compute()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Elsewhere, (self._job._planned_by, dask.config.get("daskcal.memory", None))


def _key(job: Any) -> str:
    return str(vars(job).setdefault("_dask_key", f"{type(job).__name__.lower()}-{uuid.uuid4().hex}"))


def _graph(job: Any) -> Mapping[Any, Any]:
    """Beside the task that counts, it shows the first round to `visualize`."""
    if "_persisted" in vars(job):
        return dict(job._persisted)
    return ensure_dict(job.graph().__dask_graph__()) | {_key(job): (_WholeJob(job),)}


def _optimise(graph: Mapping[Any, Any], keys: Any, **_: Any) -> Mapping[Any, Any]:
    return dict(cull(ensure_dict(graph), list(dask.core.flatten(keys)))[0])


def _persisted(graph: Mapping[Any, Any], job: Any, rename: Any = None) -> Any:
    done = copy.copy(job)
    done._persisted = {_key(job): graph[_key(job)]}
    return done


def persist(self: Any, **options: Any) -> Any:
    """Run, and keep the result where it was made.

    Parameters
    ----------
    **options : dict
        Those of `dask.persist`.

    Returns
    -------
    object
        The same job, whose `compute()` now gives that result without running again.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> done = daskcal.calibrate(simulation.visibilities, time_interval=2).persist()
    >>> done.compute().sizes["time"]
    2
    """
    return dask.persist(self, **options)[0]


def visualize(self: Any, filename: Any = None, **options: Any) -> Any:
    """Draw the tasks of the first round, with Graphviz. Nothing runs.

    Parameters
    ----------
    filename : str, optional
        Where to save the picture.
    **options : dict
        Those of `dask.visualize`.

    Returns
    -------
    object
        The picture, as a notebook shows it.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> picture = daskcal.calibrate(simulation.visibilities).visualize("tasks.svg")
    """
    return dask.visualize(self.graph(), filename=filename, **options)


def dask_collection(kind: Job) -> Job:
    """For the class of a job that has `graph` and `compute`, and that `builds_job` makes."""
    run = vars(kind)["compute"]

    @wraps(run)
    def compute(self: Any) -> Any:
        return dask.compute(self)[0] if "_persisted" in vars(self) else run(self)

    members = {
        "__dask_graph__": _graph,
        "__dask_keys__": lambda job: [_key(job)],
        "__dask_tokenize__": _key,
        "__dask_optimize__": staticmethod(_optimise),
        "__dask_scheduler__": staticmethod(dask.threaded.get),
        "__dask_postcompute__": lambda job: (itemgetter(0), ()),
        "__dask_postpersist__": lambda job: (_persisted, (job,)),
        "compute": compute,
        "persist": persist,
        "visualize": visualize,
    }
    for name, member in members.items():
        setattr(kind, name, member)
    return kind
