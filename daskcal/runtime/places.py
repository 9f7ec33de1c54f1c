"""Spreading state evenly over a cluster's workers, and summing it so that none receives more as workers are added."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import groupby
from typing import Any

import dask
from dask.delayed import Delayed

from daskcal.runtime.cluster import active_client
from daskcal.runtime.graphs import tree_reduce

# With more parts than this for each thread, Dask's own queue balances them better.
_MOST_PARTS_PER_THREAD = 4


class Places:
    """The workers of `count` parts, in order. They are preferences: another worker steps in for one that is lost."""

    def __init__(self, count: int) -> None:
        client = active_client()
        threads = client.nthreads() if client else {}
        self._count = count
        self._workers = sorted(threads) if count <= _MOST_PARTS_PER_THREAD * sum(threads.values()) else []

    def _worker(self, number: int) -> str:
        return str(self._workers[number * len(self._workers) // self._count])

    def at(self, number: int) -> AbstractContextManager[Any]:
        """The tasks that are made within this context run where part `number` lives."""
        if not self._workers:
            return nullcontext()
        return dask.annotate(workers=[self._worker(number)], allow_other_workers=True)

    def total(self, parts: Sequence[Delayed], first: int = 0, fan_in: int = 2) -> Delayed:
        """The sum of the parts from number `first` on. A worker adds up its own, and then the sums of two others."""
        if not self._workers:
            return tree_reduce(parts, fan_in=fan_in)
        by_worker = [list(own) for _, own in groupby(range(first, first + len(parts)), self._worker)]

        def below(node: int) -> Delayed:
            others = [below(child) for child in (2 * node + 1, 2 * node + 2) if child < len(by_worker)]
            own = [parts[number - first] for number in by_worker[node]]
            with self.at(by_worker[node][0]):
                return tree_reduce([*own, *others], fan_in=fan_in)

        return below(0)
