"""Real Dask clusters on loopback: plain, or with each worker in a network namespace of its own."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
# With its profiler and its gauges for the dashboard, a cluster that does nothing takes a tenth of a core.
WITHOUT_GAUGES = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__DISK": "False",
}
ROOT = Path(__file__).parents[2]
_DASK = [sys.executable, "-m", "dask"]
_PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def free_ports(count):
    with ExitStack() as stack:
        return [stack.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


@contextmanager
def processes(folder, commands, environment=ONE_THREAD):
    environment = environment | WITHOUT_GAUGES
    with (folder / "processes.log").open("a") as log:
        started = [
            subprocess.Popen(list(map(str, command)), stdout=log, stderr=log, env=environment, cwd=folder)
            for command in commands
        ]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.wait()


def wait_for(port):
    deadline = time.monotonic() + 120
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        assert time.monotonic() < deadline, f"nothing listens on port {port}"
        time.sleep(0.1)


def worker_command(address, folder, memory="2GB", nanny=False):
    options = [
        "--nthreads",
        1,
        "--nanny" if nanny else "--no-nanny",
        "--memory-limit",
        memory,
        "--local-directory",
        folder,
    ]
    return [*_DASK, "worker", address, *_PRIVATE, *options]


def _wait_for_workers(port, count):
    from distributed import Client

    wait_for(port)
    with Client(f"tcp://127.0.0.1:{port}") as client:
        client.wait_for_workers(count, timeout=120)


@contextmanager
def cluster(folder, workers=2, memory="2GB", nanny=False):
    """Yields the scheduler's address. A nanny ends its worker when that passes the limit on memory."""
    (port,) = free_ports(1)
    address = f"tcp://127.0.0.1:{port}"
    scheduler = [*_DASK, "scheduler", *_PRIVATE, "--port", port]
    with processes(folder, [scheduler, *[worker_command(address, folder, memory, nanny)] * workers]):
        if workers:
            _wait_for_workers(port, workers)
        else:
            wait_for(port)
        yield address


@contextmanager
def tls_cluster(folder, certificates):
    """Yields the address of a scheduler that speaks only TLS. Its two workers may not have joined yet."""

    def flags(role):
        files = {"ca-file": "ca.pem", "cert": f"{role}.pem", "key": f"{role}.key"}
        return [f"--tls-{flag}={certificates / name}" for flag, name in files.items()]

    (port,) = free_ports(1)
    address = f"tls://127.0.0.1:{port}"
    scheduler = [*_DASK, "scheduler", *_PRIVATE, "--port", port, *flags("scheduler")]
    worker = [*worker_command(address, folder), *flags("worker")]
    with processes(folder, [scheduler, worker, worker]):
        wait_for(port)
        yield address


@contextmanager
def separated_cluster(folder):
    """Yields the address, and live counts of the bytes between the scheduler (0) and two workers."""
    ports = free_ports(3)
    address, traffic = f"tcp://127.0.0.1:{ports[0]}", np.memmap(folder / "traffic", np.int64, "w+", shape=(3, 3))
    relay = [sys.executable, Path(__file__).with_name("relay.py"), ",".join(map(str, ports))]
    commands = [[*relay, 0, *_DASK, "scheduler", *_PRIVATE, "--port", ports[0]]]
    for own in (1, 2):
        commands.append(["unshare", "-rn", *relay, own, *worker_command(address, folder), "--worker-port", ports[own]])
    with processes(folder, commands):
        _wait_for_workers(ports[0], 2)
        yield address, traffic
