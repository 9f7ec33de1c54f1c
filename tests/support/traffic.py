"""Counting what the workers of a cluster receive from each other. They live in this process, so many are cheap."""

from contextlib import contextmanager

import dask
import numpy as np
from distributed import Client, WorkerPlugin


class _Counter(WorkerPlugin):
    received = 0
    largest_input = 0

    def setup(self, worker):
        self._state = worker.state

    def transition(self, key, start, finish, **_):
        if finish == "memory" and start == "flight":
            self.received += self._state.tasks[key].get_nbytes()
        if finish == "executing":
            inputs = sum(needed.get_nbytes() for needed in self._state.tasks[key].dependencies)
            self.largest_input = max(self.largest_input, inputs)


class Traffic:
    def __init__(self, client):
        client.register_plugin(_Counter(), name="counter")
        self._counters = [worker.plugins["counter"] for worker in client.cluster.workers.values()]

    def received_in(self, job):
        """The bytes that each worker receives while `job` is computed."""
        before = self._received()
        job.compute()
        return self._received() - before

    def _received(self):
        return np.array([counter.received for counter in self._counters])

    @property
    def largest_input(self):
        """The most bytes that any task has had as its inputs."""
        return max(counter.largest_input for counter in self._counters)


@contextmanager
def counting_cluster(workers):
    """Stealing is off: with more workers than cores it would answer to the clock, and not to the graph."""
    settings = {"distributed.scheduler.work-stealing": False, "distributed.worker.profile.enabled": False}
    layout = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "processes": False,
        "protocol": "tcp",
        "memory_limit": None,
    }
    with dask.config.set(settings), Client(**layout, dashboard_address="127.0.0.1:0", host="127.0.0.1") as client:
        yield Traffic(client)
