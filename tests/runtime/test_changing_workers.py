"""Long workflows on a cluster that loses a worker, and gains another, while they run."""

import importlib.metadata
import os
import signal
import time
from contextlib import ExitStack

import pytest
from distributed import Client, WorkerPlugin

import daskcal
from daskcal.cli.app import run
from daskcal.runtime.cluster import check_workers
from tests.support.clusters import cluster, processes, worker_command
from tests.support.workflows import command_of, contents, differences, write_inputs


def replacing(kind, count, marks):
    class Replacing(WorkerPlugin):
        """Ends the first worker to finish `count` tasks of one kind. The other then waits for the new one to join."""

        done = 0

        def setup(self, worker):
            if (marks / "killed").exists():
                (marks / "joined").touch()

        def transition(self, key, start, finish, **_):
            self.done += start == "executing" and str(key).startswith(kind)
            if self.done == count and not (marks / "killed").exists():
                (marks / "killed").touch()
                os.kill(os.getpid(), signal.SIGKILL)
            deadline = time.monotonic() + 60
            while (marks / "killed").exists() and not (marks / "joined").exists() and time.monotonic() < deadline:
                time.sleep(0.05)

    return Replacing()


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_inputs(folder)
    return folder


@pytest.fixture(scope="module")
def changing(tmp_path_factory):
    """A cluster's address, and a function that adds a worker to it as soon as a file exists."""
    folder = tmp_path_factory.mktemp("changing")
    with cluster(folder) as address, ExitStack() as added:

        def add_worker_after(mark):
            waiting = ["sh", "-c", 'until [ -e "$0" ]; do sleep 0.1; done; exec "$@"', mark]
            added.enter_context(processes(folder, [[*waiting, *worker_command(address, folder)]]))

        yield address, add_worker_after


def tasks_by_worker(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


@pytest.mark.parametrize(
    ("name", "kind", "count"),
    [("reduce", "calibrate_tile", 8), ("facets", "figures_in", 3), ("large-hypersara", "refit_tile", 1)],
)
def test_a_worker_that_is_replaced_changes_no_result(inputs, changing, tmp_path, monkeypatch, name, kind, count):
    address, add_worker_after = changing
    # The report is drawn on the client alone. Without it, and without polarisation, `reduce` costs far less.
    monkeypatch.setattr(daskcal, "write_report", str)
    hands = ["--correlations", "XX,YY"] if name == "reduce" else []
    assert run([*command_of(name, inputs, tmp_path / "calm"), *hands, "--threads", "2"]) == 0
    with Client(address) as client:
        before = tasks_by_worker(client)
        client.register_plugin(replacing(kind, count, tmp_path), name="replacing")
        add_worker_after(tmp_path / "killed")
        assert run([*command_of(name, inputs, tmp_path / "rough"), *hands]) == 0
        client.unregister_worker_plugin("replacing")
        after = tasks_by_worker(client)
    assert len(before.keys() - after.keys()) == 1
    (newcomer,) = after.keys() - before.keys()
    assert after[newcomer] > 0
    errors = differences(contents(tmp_path / "rough"), contents(tmp_path / "calm"))
    assert not {item: error for item, error in errors.items() if error > 1e-5}


def test_a_worker_that_dies_while_it_is_checked_stops_no_run(changing):
    """Each step of a recipe checks the workers. This test is last, as it leaves only one."""

    def die_when_asked_for_a_version():
        importlib.metadata.version = lambda package: os.kill(os.getpid(), signal.SIGKILL)

    with Client(changing[0]) as client:
        doomed, survivor = client.nthreads()
        client.run(die_when_asked_for_a_version, workers=[doomed])
        check_workers()
        assert list(tasks_by_worker(client)) == [survivor]
