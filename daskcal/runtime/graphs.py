"""Building and running graphs, with Dask's public API only."""

import operator
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial, reduce
from typing import TYPE_CHECKING, Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from dask.delayed import Delayed, delayed
from dask.highlevelgraph import HighLevelGraph
from dask.threaded import get as threaded_get
from dask.utils import ensure_dict
from numpy.typing import DTypeLike
from threadpoolctl import ThreadpoolController

from daskcal.runtime.cluster import cluster_failures
from daskcal.runtime.progress import Report, progress
from daskcal.runtime.resources import active_client, local_threads
from daskcal.runtime.types import Array

if TYPE_CHECKING:
    from distributed import Client, Future


@dataclass(frozen=True)
class _Slot:
    index: int


def _mapped(value: Any, leaf: Callable[[Any], Any]) -> Any:
    if type(value) in (list, tuple):
        return type(value)([_mapped(item, leaf) for item in value])
    return {key: _mapped(item, leaf) for key, item in value.items()} if type(value) is dict else leaf(value)


def _call(function: Callable[..., Any], inputs: tuple[Any, ...], *results: Any) -> Any:
    return function(*_mapped(inputs, lambda item: results[item.index] if isinstance(item, _Slot) else item))


def task(function: Callable[..., Any], *inputs: Any, **constants: Any) -> Any:
    """A Delayed call. `inputs` may hold other tasks, also in lists and dicts; `constants` are passed untouched."""
    needed: list[Delayed] = []

    def slot(item: Any) -> Any:
        if not isinstance(item, Delayed):
            return item
        needed.append(item)
        return _Slot(len(needed) - 1)

    # Dask would optimise the whole graph of every task that it finds inside a container.
    call = partial(_call, partial(function, **constants), _mapped(inputs, slot))
    return delayed(call, traverse=False)(*needed, dask_key_name=f"{function.__name__.strip('_')}-{uuid.uuid4().hex}")


def _add(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def tree_reduce(parts: Sequence[Delayed], combine: Callable[..., Any] = _add, fan_in: int = 2) -> Delayed:
    """Sum neighbours, then their sums, so that few partial results are alive at once."""
    parts = list(parts)
    while len(parts) > 1:
        groups = [parts[start : start + fan_in] for start in range(0, len(parts), fan_in)]
        parts = [task(combine, *group) if len(group) > 1 else group[0] for group in groups]
    return parts[0]


def _select(result: Mapping[Any, Any], *, key: Any) -> dict[Any, Any]:
    return {key: result[key]}


def share(result: Delayed, key: Any) -> Delayed:
    """A task's mapping, for a task that needs only `key`. On a cluster, only that item then moves."""
    return result if active_client() is None else task(_select, result, key=key)


def gathered(parts: Sequence[Any]) -> Delayed:
    """One task that depends on all of `parts`, to count or draw their graph."""
    return task(list, list(parts))


def as_array(part: Delayed, shape: Sequence[int], dtype: DTypeLike) -> da.Array:
    return da.from_delayed(part, tuple(int(n) for n in shape), meta=np.empty((0,) * len(shape), dtype))


def as_task(array: da.Array) -> Delayed:
    """The whole of `array` as one task's result."""
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def as_tasks(array: da.Array) -> Array:
    """A task for each block. They share one layer: with a copy of all layers in each, the cost would be quadratic."""
    layer = f"blocks-of-{array.name}"
    blocks = np.empty(array.numblocks, object)
    graph = HighLevelGraph.from_collections(layer, ensure_dict(array.__dask_graph__()), dependencies=())
    for index in np.ndindex(blocks.shape):
        blocks[index] = Delayed((array.name, *index), graph, layer=layer)
    return blocks


def mosaic(blocks: Sequence[Sequence[da.Array]], axes: tuple[int, int]) -> da.Array:
    """Join a grid of arrays: the outer sequence runs along `axes[0]`, the inner along `axes[1]`."""
    return da.concatenate([da.concatenate(list(row), axes[1]) for row in blocks], axes[0])


def count_tasks(*collections: Any) -> int:
    return len({key for collection in collections for key in collection.__dask_graph__()})


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _local_run(report: Report | None) -> Iterator[None]:
    def after_task(key: Any, result: Any, graph: Any, state: dict[str, Any], worker: Any) -> None:
        assert report is not None
        done = len(state["finished"])
        report(done / (done + sum(len(state[stage]) for stage in ("ready", "waiting", "running"))), "")

    with ExitStack() as stack:
        stack.enter_context(_thread_pools().limit(limits=1))  # BLAS threads would multiply with Dask's
        if active_client() is None and dask.config.get("scheduler", None) is None:
            # A pool of our own is joined on the way out, so no task still writes while a failed run is cleared away.
            pool = stack.enter_context(ThreadPoolExecutor(local_threads()))
            stack.enter_context(dask.config.set(pool=pool, scheduler=threaded_get))
        if report is not None:
            stack.enter_context(Callback(posttask=after_task))
        yield


def compute_here(parts: Sequence[Delayed], report: Report | None) -> tuple[Any, ...]:
    """Graph optimisation stays off: it treats each collection alone, and could run a shared read twice."""
    with _local_run(report):
        return tuple(dask.compute(*parts, optimize_graph=False))


def submit(client: "Client", parts: Sequence[Delayed]) -> list["Future"]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")  # its size is that of many small tasks
        return list(client.compute(list(parts), optimize_graph=False))


def compute(*parts: Delayed, label: str | None = None) -> tuple[Any, ...]:
    """Run tasks in one pass, with progress under `label`."""
    with ExitStack() as stack:
        stack.enter_context(cluster_failures())
        report = stack.enter_context(progress(label)) if label else None
        client = active_client()
        if client is None or report is None:
            return compute_here(parts, report)

        from distributed import as_completed

        futures = submit(client, parts)
        for done, future in enumerate(as_completed(futures), 1):
            if future.status == "error":
                client.cancel([other for other in futures if other is not future])
                future.result()
            report(done / len(futures), "")
        return tuple(client.gather(futures))


def compute_dataset(dataset: xr.Dataset, *others: Delayed, label: str | None = None) -> tuple[Any, ...]:
    """`dataset` in memory, and the results of `others`, from one pass."""
    lazy = {name: as_task(value.data) for name, value in dataset.data_vars.items() if value.chunks}
    values = compute(*lazy.values(), *others, label=label)
    loaded = {name: dataset[name].copy(data=value) for name, value in zip(lazy, values, strict=False)}
    return dataset.assign(loaded), *values[len(lazy) :]


def persist(*parts: Delayed) -> list[Any]:
    """Run one round and leave its results where they were made: on the workers, or in this process."""
    with cluster_failures(), _local_run(None):
        return list(dask.persist(*parts, optimize_graph=False))


def regrouped(keep: Callable[..., list[Delayed]], lists: Sequence[Sequence[Delayed]]) -> list[list[Delayed]]:
    """`keep`, such as `persist`, of all the tasks in one graph."""
    kept = iter(keep(*(part for parts in lists for part in parts)))
    return [[next(kept) for _ in parts] for parts in lists]
