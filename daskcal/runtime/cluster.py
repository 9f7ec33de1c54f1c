"""Checks that a cluster can run a job, and its failures as one error."""

import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from importlib.metadata import version

import dask

from daskcal.errors import ClusterError
from daskcal.runtime.resources import active_client

_USUAL_WAIT_SECONDS = 30


def check_workers(paths: Iterable[str] = ()) -> None:
    """Every worker must have this process's versions, and see `paths`. The probes need no daskcal on the worker."""
    if (client := active_client()) is None:
        return
    wait = dask.config.get("daskcal.worker-wait-seconds", _USUAL_WAIT_SECONDS)
    try:
        client.wait_for_workers(1, timeout=wait)
    except TimeoutError:
        raise ClusterError(f"no worker has joined the scheduler in {wait} s; start one with `dask worker`") from None
    for package in ("daskcal", "dask"):
        for worker, found in client.run(version, package, on_error="return").items():
            if found != version(package):
                theirs = found if isinstance(found, str) else "missing"
                raise ClusterError(
                    f"{package} is {theirs} on worker {worker} and {version(package)} here; install the same"
                )
    for path in paths:
        if blind := [
            worker for worker, seen in client.run(os.path.exists, path, on_error="ignore").items() if not seen
        ]:
            raise ClusterError(
                f"worker {blind[0]} cannot see {path}; use a shared file system, mounted at the same path"
            )


@contextmanager
def cluster_failures() -> Iterator[None]:
    try:
        yield
    except (Exception, CancelledError) as error:
        if "distributed" not in sys.modules:
            raise
        from distributed import KilledWorker
        from distributed.client import FutureCancelledError
        from distributed.comm import CommClosedError

        if isinstance(error, KilledWorker):
            raise ClusterError(
                f"workers keep dying in task {error.task}; give a smaller --memory, and --resume"
            ) from error
        if isinstance(error, CommClosedError | FutureCancelledError | CancelledError):
            raise ClusterError("the scheduler was lost; start it again, and pass --resume") from error
        raise
