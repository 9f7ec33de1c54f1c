"""The SLURM recipe of docs/clusters.md on a real SLURM of one node, compared with local threads.

It needs root, dask-jobqueue, cryptography, and Debian's slurm-wlm and iproute2. The daemons run in namespaces of their
own, whose only interface is loopback, with a key and settings in a temporary folder. They end with this script.
"""

import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Client
from measure import print_header, print_row

import daskcal

sys.path.append(str(Path(__file__).parents[1]))
from tests.support.workflows import contents, differences

PROGRAMS = ("unshare", "ip", "mungekey", "munged", "slurmctld", "slurmd", "sbatch", "sinfo", "squeue")
NAMESPACES = ["unshare", "--net", "--uts", "--ipc", "--pid", "--mount-proc", "--fork", "--kill-child"]
# The shell stays as process 1, to reap SLURM's orphans. SLURM resolves no name while 127.0.0.1 is the only address.
SET_UP = 'ip link set lo up && ip address add 127.0.0.2/8 dev lo && "$@"; exit $?'
WORKERS = 2
WAIT_SECONDS = 120
TOLERANCE = 1e-4

SETTINGS = """\
ClusterName=daskcal
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=localhost NodeAddr=127.0.0.1 CPUs={cpus} RealMemory=8000
PartitionName=all Nodes=localhost Default=YES State=UP
"""
RECIPE = """\
input: obs.zarr
output: on-slurm
steps:
  - convert: {output: data.zarr}
  - calibrate: {time-interval: 4, corrected: CORRECTED_DATA}
  - image: {data: CORRECTED_DATA, size: 128, channels: 2}
"""


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def wait_for_output(expected: str, *command: str) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while (found := output_of(*command)) != expected:
        if time.monotonic() > deadline:
            raise TimeoutError(f"{command[0]} says {found!r}, not {expected!r}")
        time.sleep(0.5)


def start_slurm(folder: Path) -> None:
    socket.sethostname("localhost")
    (folder / "slurm.conf").write_text(SETTINGS.format(folder=folder, cpus=WORKERS))
    os.environ["SLURM_CONF"] = str(folder / "slurm.conf")
    subprocess.run(["mungekey", "--create", f"--keyfile={folder}/munge.key"], check=True)
    files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "log-file": "log", "seed-file": "seed"}
    folder.chmod(0o711)  # munged wants a socket that all can reach
    subprocess.run(["munged", *(f"--{flag}={folder}/munge.{ending}" for flag, ending in files.items())], check=True)
    for daemon in ("slurmctld", "slurmd"):
        subprocess.run([daemon, "-L", f"{folder}/{daemon}.log"], check=True)
    wait_for_output("idle", "sinfo", "--noheader", "--format=%T")


def run_on_slurm() -> dict[str, int]:
    """The tasks that the worker at each address ran."""
    cluster = SLURMCluster(
        cores=1,
        processes=1,
        memory="2GB",
        walltime="00:10:00",
        interface="lo",
        security=True,
        shared_temp_directory=".",
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    )
    cluster.scale(jobs=WORKERS)
    with cluster, Client(cluster) as client:
        client.wait_for_workers(WORKERS, timeout=WAIT_SECONDS)
        daskcal.run("recipe.yaml", resume=True)
        jobs = client.run(os.getenv, "SLURM_JOB_ID")
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    wait_for_output("", "squeue", "--noheader")
    print_header("Worker", "SLURM job", "Tasks")
    for address, count in tasks.items():
        print_row(address, jobs[address], count)
    return tasks


def compare(folder: Path) -> None:
    start_slurm(folder)
    print(output_of("sinfo", "--version"))
    simulation = daskcal.simulate(antenna_count=16, times=32, channels=8, sources=5, time_interval=4, noise=0.1)
    simulation.write("obs.zarr")
    Path("recipe.yaml").write_text(RECIPE)
    daskcal.run("recipe.yaml", output="on-threads")
    tasks = run_on_slurm()
    expected = contents(folder / "on-threads")
    errors = differences(contents(folder / "on-slurm"), expected)
    print(f"{len(errors)} of {len(expected)} arrays and files differ from those of local threads")
    for name, error in errors.items():
        print(f"{name}: by {error:.1e} of its peak")
    if not all(count and address.startswith("tls://") for address, count in tasks.items()):
        sys.exit("a worker had no TLS, or no tasks")
    if max(errors.values(), default=0) > TOLERANCE:
        sys.exit("the results differ")


def main() -> None:
    missing = [name for name in PROGRAMS if not shutil.which(name)]
    if missing or os.geteuid():
        sys.exit(f"run this as root, with {', '.join(missing or PROGRAMS)} installed")
    if os.getppid() == 1 and [name for _, name in socket.if_nameindex()] == ["lo"] and sys.argv[1:] == ["--inside"]:
        compare(Path.cwd())
        return
    if sys.argv[1:]:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as folder:
        inside = [sys.executable, Path(__file__).resolve(), "--inside"]
        status = subprocess.run([*NAMESPACES, "sh", "-c", SET_UP, "sh", *inside], cwd=folder).returncode
        for log in sorted(Path(folder).glob("slurm*")) if status else ():
            print(f"--- {log.name}\n{log.read_text()[-2000:]}", file=sys.stderr)
    sys.exit(status)


if __name__ == "__main__":
    main()
