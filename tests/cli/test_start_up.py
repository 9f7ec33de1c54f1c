import os
import re
import subprocess
import sys

import pytest
from numba.core import event

import daskcal
from daskcal.cli import app, head_start
from tests.support.clusters import ONE_THREAD

CALIBRATE_AND_LIST = """
import gc, sys
from daskcal.cli import app

app.tune_process()
assert app.run(["calibrate", "tiny.ms", "-o", "out", "--residual", "LEFT"]) == 0
assert gc.isenabled()
unused = ("distributed", "matplotlib", "astropy", "scipy.fftpack", "scipy.linalg", "scipy.ndimage", "scipy.sparse")
unused += ("cffi", "h5py", "jinja2", "pyarrow", "daskcal.imaging", "daskcal.preprocess", "daskcal.simulation")
print(*(name for name in unused if name in sys.modules))
import scipy.fftpack, scipy.linalg, scipy.sparse
import dask.utils
assert dask.utils.derived_from.__module__ == "dask.utils"
"""


def test_a_local_calibration_loads_no_library_that_it_does_not_use(tmp_path):
    daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2).write(tmp_path / "tiny.ms")
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", CALIBRATE_AND_LIST]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert run.stdout.split() == []


def test_only_the_named_command_is_built_for_parsing():
    assert list(app._parser("calibrate").commands) == ["calibrate"]
    assert {"calibrate", "image", "compile"} <= set(app._parser("calibrat").commands)


def test_the_start_of_each_column_is_read_ahead_but_never_the_lock(tmp_path, monkeypatch):
    for name, size in (("table.f0", 10), ("table.f1_TSM0", 2**30), ("table.lock", 10)):
        with (tmp_path / name).open("wb") as file:
            file.truncate(size)
    ends = {}

    def note(descriptor, start, size, advice):
        ends[os.fstat(descriptor).st_ino] = start + size

    monkeypatch.setattr(os, "posix_fadvise", note)
    head_start._hint(["s3://bucket/absent.zarr", str(tmp_path / "table.f0"), str(tmp_path)])
    assert ends == {(tmp_path / "table.f0").stat().st_ino: 2**20, (tmp_path / "table.f1_TSM0").stat().st_ino: 2**25}


FIRST_RUN = """
import os, sys
from daskcal.cli import app

app.tune_process()
os.register_at_fork(before=lambda: print("forked-with-xarray" if "xarray" in sys.modules else "forked"))
assert app.run(["calibrate", "tiny.ms", "-o", "out", "--time-interval", "4", "--residual", "LEFT", "--overwrite"]) == 0
from daskcal.calibration.kernels.equations import _all_antennas
from daskcal.calibration.solvers.sweeps import iterate
from daskcal.rime.residual import _subtract
print(*(f"{len(k.signatures)}-{len(k.stats.cache_misses)}" for k in (iterate, _subtract)))
assert len(_all_antennas.signatures) == 1
"""


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="one core")
def test_a_first_calibration_takes_its_solver_from_a_child_and_the_second_compiles_nothing(tmp_path):
    daskcal.simulate(antenna_count=6, times=4, channels=8, sources=2).write(tmp_path / "tiny.ms")
    environment = ONE_THREAD | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    # Of each kernel: the types that it was used with, and those compiled here. Either process may reach the last first.
    for expected in ("forked 1-0 1-[01]", "1-0 1-0"):
        command = [sys.executable, "-c", FIRST_RUN]
        run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        assert run.returncode == 0, run.stderr
        assert re.fullmatch(expected, " ".join(run.stdout.split()))


def test_after_the_compile_command_usual_jobs_compile_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert app.run(["compile"]) == 0
    assert "The kernels are under" in capsys.readouterr().out
    assert not any(tmp_path.iterdir())
    jobs = (
        "simulate obs.zarr --truth truth --antenna-count 9 --times 6 --channels 12 --sources 3 --flagged 0.1",
        "calibrate obs.zarr -o a --jones full --time-interval 3 --corrected FIXED --residual LEFT",
        "calibrate obs.zarr -o b --model truth/sky.skymodel --freq-interval 1 --consensus 2 --admm-iterations 3",
        "image obs.zarr -o c --data FIXED --size 48 --cell 10arcsec --iterations 10",
        "flag obs.zarr --auto",
    )
    with event.install_recorder("numba:compiler_lock") as recorder:  # taken also to load a kernel from the cache
        assert [app.run(job.split()) for job in jobs] == [0] * len(jobs)
    assert not recorder.buffer
