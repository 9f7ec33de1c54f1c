import shutil

import dask
import dask.array as da
import pytest
from distributed import Client

import daskcal
from daskcal.calibration.job import Calibration
from tests.conftest import need
from tests.support.algorithms import answer, assert_same
from tests.support.observations import SOLVE, editing, small_ms


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return small_ms(tmp_path_factory.mktemp("collections"), field_of_view="2arcmin")


def jobs_on(path):
    return daskcal.calibrate(path, **SOLVE), daskcal.image(path, size=32, cell="5arcsec", iterations=20)


def test_jobs_compute_beside_other_collections(path):
    *results, total = dask.compute(*jobs_on(path), da.ones(3).sum())
    assert total == 3
    for result, job in zip(results, jobs_on(path), strict=True):
        assert_same(answer(result), answer(job.compute()))
        assert "warnings" in result.summary


def test_a_persisted_job_does_not_run_again(path, monkeypatch):
    job, _ = jobs_on(path)
    expected = answer(job.compute())
    (done,) = dask.persist(job)
    monkeypatch.setattr(Calibration, "_after_rounds", None)
    assert_same(answer(done.compute()), expected)
    assert_same(answer(dask.compute(done)[0]), expected)


def test_jobs_compute_and_persist_on_a_cluster(path, scheduler):
    expected = [answer(job.compute()) for job in jobs_on(path)]
    with Client(scheduler) as client:
        gains, images = jobs_on(path)
        found = [*dask.compute(gains, images), images.persist().compute(), client.compute(gains).result()]
    for result, number in zip(found, (0, 1, 1, 0), strict=True):
        assert_same(answer(result), expected[number], 1e-4)


def test_drawing_a_job_runs_nothing(path, tmp_path, no_compute):
    need(shutil.which("dot"), "Graphviz is absent")
    job, _ = jobs_on(path)
    with no_compute():
        dask.visualize(job, filename=str(tmp_path / "tasks.svg"))
    assert "calibrate" in (tmp_path / "tasks.svg").read_text()


def test_names_stay_text_in_a_notebook(tmp_path):
    path = small_ms(tmp_path)
    with editing(path / "ANTENNA") as antennas, editing(path) as main:
        antennas.putcol("NAME", ["<script>", "<i>", *"cdefg"])
        main.putcol("FLAG_ROW", main.getcol("ANTENNA1") == 0)
    job = daskcal.calibrate(path, **SOLVE, reference_antenna="<i>")
    assert "&lt;i&gt;" in job._repr_html_()
    assert "too little data for &lt;script&gt;" in job.compute().daskcal._repr_html_()
