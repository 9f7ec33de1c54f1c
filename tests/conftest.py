import os
import shutil
import subprocess
import tarfile
from pathlib import Path

import dask
import pytest
from hypothesis import settings

from daskcal.cli.process import tune_process
from tests.support.clusters import ONE_THREAD, cluster
from tests.support.yardstick import Yardstick

tune_process()  # as the command does: without it, page faults and idle BLAS threads slow the tests
settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# Each takes half a minute or more. Begun last, one would leave the other cores idle.
LONGEST_FILES = (
    "workflows/test_resume.py",
    "test_examples.py",
    "test_docs.py",
    "test_tutorials.py",
    "runtime/test_changing_workers.py",
    "workflows/test_recipes.py",
    "workflows/test_reduction.py",
    "imaging/test_hypersara.py",
    "runtime/test_clusters.py",
    "workflows/test_selfcal.py",
    "workflows/test_selfcal_directions.py",
    "io/test_failed_writes.py",
    "test_notebooks.py",
    "test_docstrings.py",
    "io/ms/test_real_sets.py",
    "workflows/test_exchange.py",
)


def pytest_collection_modifyitems(items):
    ranks = {Path(__file__).parent / name: rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path, len(ranks)))


def need(present, reason):
    if not present:
        (pytest.fail if os.environ.get("DASKCAL_NO_SKIPS") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("DASKCAL_SHARED", Path(__file__).parents[2] / "shared")).resolve()
    need((folder / "data").is_dir(), "the shared data are absent; set DASKCAL_SHARED to their folder")
    return folder


@pytest.fixture
def real_ms(shared, tmp_path):
    """Unpacks a real Measurement Set by name."""

    def unpack(name):
        with tarfile.open(shared / "data" / "ms" / f"{name}.ms.tgz") as archive:
            archive.extraction_filter = getattr(tarfile, "data_filter", None)  # since Python 3.11.4
            archive.extractall(tmp_path)
        return tmp_path / f"{name}.ms"

    return unpack


@pytest.fixture(scope="session")
def yardstick(shared):
    return Yardstick(shared / "yardstick")


@pytest.fixture(scope="session")
def dp3(yardstick):
    need(yardstick.dp3.exists(), "DP3 is absent; run the yardstick's peers.sh install")
    return lambda *options: subprocess.run(
        [yardstick.dp3, "numthreads=1", *options], check=True, capture_output=True, env=ONE_THREAD
    )


@pytest.fixture(scope="session")
def wsclean():
    need(shutil.which("wsclean"), "WSClean is absent; run the yardstick's peers.sh install")
    return lambda *options: subprocess.run(
        ["wsclean", "-j", "1", *map(str, options)], check=True, capture_output=True, env=ONE_THREAD
    )


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails."""

    def refuse(*args, **kwargs):
        raise AssertionError("a graph was computed")

    return lambda: dask.config.set(scheduler=refuse)


@pytest.fixture(scope="session")
def scheduler(tmp_path_factory):
    """The address of a real `dask scheduler` with two `dask worker` processes, all on loopback."""
    with cluster(tmp_path_factory.mktemp("cluster")) as address:
        yield address


@pytest.fixture(scope="session")
def namespaces():
    """For tests that make network or mount namespaces, which some kernels allow only to root."""
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rnm", "true"], capture_output=True).returncode:
        pytest.skip("this user cannot make namespaces")
