"""What keeps a large job small for the scheduler, and a worker's traffic the same however many there are."""

import pickle
from collections import Counter

import dask.array as da
import numpy as np
import pytest
from distributed import Client, SchedulerPlugin

import daskcal
from daskcal.calibration import streaming
from daskcal.imaging.deconvolve.hypersara import method
from daskcal.imaging.problem import ImagingProblem
from daskcal.options.imaging import ImageOptions
from daskcal.report.graphs import task_kinds
from daskcal.rime import gridding
from daskcal.runtime import windows
from daskcal.runtime.graphs import task
from tests.support.algorithms import answer, assert_same
from tests.support.cubes import GRID, blobs, observed
from tests.support.observations import changed, node, setting, small
from tests.support.outlines import write_outline
from tests.support.traffic import counting_cluster

OUTPUTS = {"time_interval": 3, "freq_interval": 2, "residual": "LEFT", "corrected": "FIXED"}


@pytest.mark.parametrize("memory", ["30kB", "400kB"], ids=["in pieces", "whole tiles"])
@pytest.mark.parametrize("ending", ["ms", "zarr"])
def test_windows_write_what_one_graph_gives(tmp_path, monkeypatch, ending, memory):
    small(times=24, flagged=0.1).write(path := tmp_path / f"in.{ending}")
    job = daskcal.calibrate(path, **OUTPUTS)
    expected = node(job.visibilities.compute())
    gains = job.compute()
    monkeypatch.setattr(windows, "_LEAST_TASKS", 1)
    monkeypatch.setattr(windows, "_TASKS_PER_THREAD", 1)
    built = []
    window = streaming.Stream.window
    monkeypatch.setattr(streaming.Stream, "window", lambda *given: built.append(given[1]) or window(*given))
    with daskcal.resources(threads=2, memory=memory):
        summary = daskcal.calibrate(path, **OUTPUTS).write(tmp_path / "out")
    assert len(built) > 1
    assert summary["samples"] == gains.summary["samples"]
    assert_same(answer(tmp_path / "out"), answer(gains))
    for name in ("LEFT", "FIXED", "FIXED_FLAG", "FIXED_WEIGHT"):
        np.testing.assert_allclose(node(daskcal.open(path))[name], expected[name], rtol=1e-4, atol=1e-5)


def test_the_scheduler_holds_at_most_two_windows():
    class Most(SchedulerPlugin):
        name = "most"
        tasks = 0

        def update_graph(self, scheduler, **_):
            self.tasks = max(self.tasks, len(scheduler.tasks))

    with counting_cluster(2):
        client = Client.current()
        client.register_plugin(Most())
        parts = ([task(int, 10 * number + k) for k in range(10)] for number in range(12))
        assert windows.sum_in_windows(parts, 12, "adding") == sum(range(120))
        assert client.cluster.scheduler.plugins["most"].tasks <= 30  # those just gathered may not be released yet


def test_tasks_grow_with_the_job_and_only_a_window_is_built(tmp_path, no_compute):
    plans = []
    for times in (400, 1600):
        write_outline(store := tmp_path / f"{times}.zarr", antennas=64, times=times, channels=4096)
        with no_compute(), daskcal.resources(threads=16, memory="64GB"):
            job = daskcal.calibrate(store, **OUTPUTS | {"freq_interval": 16})
            plans.append(job.plan())
        assert len(job.graph().__dask_graph__()) < 300
        assert plans[-1]["tasks"] < 1.2 * plans[-1]["chunks"]
    assert plans[1]["chunks"] < 1.5 * plans[0]["chunks"]


def counting_reads(tree, reads):
    def counted(block, name):
        reads[name] += block.size
        return block

    tree = tree.compute()
    for name in ("VISIBILITY", "MODEL_DATA"):
        values = da.from_array(node(tree)[name].data)
        node(tree)[name] = node(tree)[name].copy(data=values.map_blocks(counted, name, meta=values._meta))
    return tree


def test_a_chain_reads_its_data_once_and_agrees_with_one_that_cannot_hold_them():
    tree = small(times=12, channels=8, flagged=0.05).visibilities
    terms = ["K:type=delay,time=inf", "G:time=3", "B:time=inf,freq=1"]
    reads = Counter()
    with daskcal.resources(threads=1):
        held = daskcal.calibrate(counting_reads(tree, reads), terms=terms).compute()
    assert reads == dict.fromkeys(("VISIBILITY", "MODEL_DATA"), node(tree)["VISIBILITY"].size)
    for memory in ("100kB", "600kB"):  # too little to hold them; and enough, in several pieces
        with daskcal.resources(threads=2, memory=memory):
            assert_same(answer(daskcal.calibrate(tree, terms=terms).compute()), answer(held), 1e-4)


def test_a_task_holds_none_of_a_large_sky():
    simulation = small(sources=1500, gains="none")
    tree = simulation.visibilities.compute()
    job = daskcal.calibrate(tree, model=simulation.sky, directions=2, time_interval=3)
    sizes = sorted(len(pickle.dumps(value)) for value in dict(job.graph().__dask_graph__()).values())
    assert sizes[-1] > 200e3 > 3 * sizes[-2]
    predicted = daskcal.predict(tree, model=simulation.sky, name="AGAIN")
    np.testing.assert_allclose(node(predicted)["AGAIN"], node(predicted)["MODEL_DATA"], atol=1e-3)


@pytest.mark.parametrize("agents", [None, 4])
def test_consensus_in_whole_rounds_equals_that_with_an_exchange_in_each_iteration(agents):
    tree = small(times=8, channels=8, gains="polynomial", gain_phase="10deg").visibilities
    options = {"consensus": 3, "freq_interval": 1, "time_interval": 1, "admm_iterations": 14, "agents": agents}
    found = {}
    for threads in (2, 4):
        with daskcal.resources(threads=threads):
            job = daskcal.calibrate(tree, **options)
            found["fusion" in task_kinds(job.graph())[0]] = answer(job.compute())
    assert_same(found[False], found[True])


@pytest.mark.parametrize("more", [{}, {"update_probability": 0.6, "bounds": "weights"}], ids=["plain", "random"])
def test_a_channel_spread_over_workers_gives_the_same_cube(monkeypatch, more):
    tree = changed(observed(blobs()[:2], times=64), FLAG=setting(np.s_[:16, :, 0], True))  # one shard is empty
    options = GRID | {"method": "hypersara", "channels": 2, "time_blocks": 4, "iterations": 50, "reweights": 1} | more
    whole = daskcal.image(tree, **options).compute()
    monkeypatch.setattr(method, "_LEAST_SHARD_SAMPLES", 1)
    with daskcal.resources(threads=8):
        job = daskcal.image(tree, **options)
        assert task_kinds(job.graph())[0]["shard_of"] == 8
        spread = job.compute()
    assert_same(answer(spread), answer(whole), 1e-4)
    np.testing.assert_allclose(spread["BLOCK_RESIDUAL"], whole["BLOCK_RESIDUAL"], rtol=1e-3)


def test_no_worker_of_hypersara_receives_more_as_workers_are_added(tmp_path):
    cube = np.concatenate([blobs((32, 32))] * 8)
    daskcal.convert(observed(cube, channel_width="10MHz", times=4), store := tmp_path / "cube.zarr")
    options = GRID | {"method": "hypersara", "channels": 32}
    busiest = []
    for workers in (2, 8):
        with counting_cluster(workers) as traffic:
            short, long = (traffic.received_in(daskcal.image(store, **options, iterations=n)) for n in (1, 13))
        busiest.append((long - short).max())
    assert 0 < busiest[1] < 1.5 * busiest[0]


def test_the_gridder_takes_the_threads_that_few_tasks_leave(monkeypatch):
    tree = small(gains="none").visibilities
    options = {"method": "dirty", "size": 512, "cell": "1arcsec"}
    with daskcal.resources(threads=1):
        alone = daskcal.image(tree, **options).compute()
    asked = set()
    with_pool = gridding._with_pool
    monkeypatch.setattr(gridding, "_with_pool", lambda threads: asked.add(threads) or with_pool(threads))
    with daskcal.resources(threads=4):
        assert ImagingProblem.of(tree, ImageOptions(**options)).gridder_for(tasks=4).threads == 1
        assert_same(daskcal.image(tree, **options).compute()["DIRTY"], alone["DIRTY"].to_numpy())
    assert asked == {2}  # the dirty image and the PSF share the four
