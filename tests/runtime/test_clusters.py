import json
import os
import shutil
import signal
import subprocess
import sys

import dask
import pytest
import yaml
from distributed import Client, WorkerPlugin

import daskcal
from daskcal.cli.app import run
from tests.conftest import need
from tests.support.algorithms import PAPERS, answer, assert_same, job_of
from tests.support.clusters import (
    ONE_THREAD,
    ROOT,
    cluster,
    free_ports,
    processes,
    separated_cluster,
    wait_for,
    worker_command,
)
from tests.support.observations import small_ms


def killer(kind, count, mark):
    class Killer(WorkerPlugin):
        """Ends the first worker to finish `count` tasks of one kind."""

        done = 0

        def transition(self, key, start, finish, **_):
            self.done += start == "executing" and str(key).startswith(kind)
            if self.done == count and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)

    return Killer()


def test_a_killed_worker_changes_no_result(tmp_path):
    moments = {"calibration": ("calibrate_tile", 2), "consensus": ("band_solve", 12), "hypersara": ("iterate", 60)}
    jobs = {}
    for name in PAPERS:
        with daskcal.resources(threads=4, memory="10MB" if name == "calibration" else None):
            jobs[name] = job_of(name, tmp_path)
    calm = {name: answer(job.compute()) for name, job in jobs.items()}
    with cluster(tmp_path, workers=1 + len(PAPERS)) as address, Client(address) as client:
        for number, (name, job) in enumerate(jobs.items()):
            client.register_plugin(killer(*moments.get(name, ("on_stack", 6)), tmp_path / name), name="killer")
            job.write(rough := tmp_path / f"rough-{name}")
            client.unregister_worker_plugin("killer")
            assert len(client.nthreads()) <= len(PAPERS) - number
            assert_same(answer(rough), calm[name])


def test_every_algorithm_runs_across_network_namespaces(tmp_path, namespaces):
    with daskcal.resources(threads=2):
        expected = {name: answer(job_of(name, tmp_path).compute()) for name in PAPERS}
    with separated_cluster(tmp_path) as (address, traffic), Client(address) as client:
        spaces = {*client.run(os.readlink, "/proc/self/ns/net").values(), os.readlink("/proc/self/ns/net")}  # noqa: PTH115
        assert len(spaces) == 3
        for name in PAPERS:
            job_of(name, tmp_path).write(tmp_path / name)
            assert_same(answer(tmp_path / name), expected[name], 1e-4)
        assert traffic[1, 2] + traffic[2, 1] > 1e5


def test_clusters_that_cannot_work_are_named(tmp_path, capsys):
    path, foreign = small_ms(tmp_path), tmp_path / "foreign" / "daskcal-0.0.1.dist-info"
    foreign.mkdir(parents=True)
    (foreign / "METADATA").write_text("Name: daskcal\nVersion: 0.0.1\n")
    with cluster(tmp_path, workers=0) as address:
        command = ["calibrate", str(path), "-o", str(tmp_path / "out"), "--scheduler", address]
        with dask.config.set({"daskcal.worker-wait-seconds": 0.2}):
            assert run(command) == 2
        assert "no worker has joined" in capsys.readouterr().err
        with processes(tmp_path, [worker_command(address, tmp_path)], ONE_THREAD | {"PYTHONPATH": str(foreign.parent)}):
            assert run(command) == 2
        assert "daskcal is 0.0.1 on worker" in capsys.readouterr().err


def test_a_path_that_workers_cannot_see_is_named(tmp_path, namespaces, capsys):
    (hidden := tmp_path / "hidden").mkdir()
    path = small_ms(hidden)
    with cluster(tmp_path, workers=0) as address:
        hiding = ["unshare", "-rm", "sh", "-c", 'mount -t tmpfs none hidden && exec "$@"', "sh"]
        with processes(tmp_path, [[*hiding, *worker_command(address, tmp_path)]]):
            assert run(["calibrate", str(path), "-o", str(tmp_path / "out"), "--scheduler", address]) == 2
    assert f"cannot see {path}" in capsys.readouterr().err


def test_the_compose_file_is_valid_and_its_commands_work(tmp_path):
    need(shutil.which("docker-compose"), "docker-compose is absent")
    checked = subprocess.run(["docker-compose", "config"], cwd=ROOT, check=True, capture_output=True, text=True)
    services = yaml.safe_load(checked.stdout)["services"]
    for port in (port for service in services.values() for port in service.get("ports", ())):
        assert "127.0.0.1" in json.dumps(port)
    assert "\nUSER daskcal" in (ROOT / "Dockerfile").read_text()
    port, dashboard = free_ports(2)

    def command(service):
        """As it is, but for the host and ports that Compose's network would provide."""
        program, verb, *options = services[service]["command"]
        options = [item.replace("scheduler:", "127.0.0.1:") if item != "scheduler" else "127.0.0.1" for item in options]
        options = [item.replace("8786", str(port)).replace("8787", str(dashboard)) for item in options]
        return [sys.executable, "-m", program, verb, *options]

    with processes(tmp_path, [command("scheduler"), command("worker")]) as (_, worker):
        wait_for(port)
        try:
            subprocess.run(command("client"), cwd=tmp_path, check=True, capture_output=True, env=ONE_THREAD)
        finally:
            worker.terminate()  # its nanny then ends the worker's own process
            worker.wait(30)
    assert (tmp_path / "demo" / "before-after.png").stat().st_size > 1e4


@pytest.mark.parametrize("name", [*PAPERS, "clean"])
def test_a_plan_reads_no_data_and_follows_the_budget(tmp_path, name, no_compute):
    job = job_of(name, tmp_path)
    with no_compute():
        plan = job.plan()
    assert min(plan[key] for key in ("chunks", "tasks", "peak_bytes", "written_bytes")) > 0
    if name == "calibration":
        with daskcal.resources(memory="2MB"):
            tight = job_of(name, tmp_path).plan()
        assert tight["chunks"] > 4 * plan["chunks"]
        assert tight["chunk_bytes"] * tight["threads"] < 2e6
