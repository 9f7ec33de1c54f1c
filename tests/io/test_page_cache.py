import os
import threading

import numpy as np

import daskcal
from daskcal.io import page_cache
from daskcal.io.zarr import write
from tests.support.observations import SOLVE


def test_a_growing_file_is_advised_twice_in_bounded_steps(tmp_path, monkeypatch):
    advised, done = [], threading.Event()

    def advise(descriptor, offset, size, advice):
        advised.append((offset, size))
        if len(advised) == 5:
            done.set()

    monkeypatch.setattr(os, "posix_fadvise", advise)
    monkeypatch.setattr(page_cache, "_LAG_BYTES", 10)
    monkeypatch.setattr(page_cache, "_STEP_BYTES", 6)
    behind = page_cache.WriteBehind()
    behind.has_grown(tmp_path / "absent")
    for size in (8, 13):
        (tmp_path / "column").write_bytes(bytes(size))
        behind.has_grown(tmp_path / "column")
    assert done.wait(30)
    assert advised == [(0, 6), (6, 2), (8, 5), (0, 6), (6, 2)]


def test_a_released_output_of_many_chunks_replaces_the_old_one(tmp_path, monkeypatch):
    store = tmp_path / "obs.zarr"
    daskcal.simulate(antenna_count=6, times=24, channels=2, sources=2).write(store)
    results = []
    for large in (np.inf, 0):
        monkeypatch.setattr(write, "LARGE_BYTES", large)
        with daskcal.resources(memory="40kB"):
            job = daskcal.calibrate(store, **SOLVE | {"time_interval": 1}, residual="LEFT")
            job.write(tmp_path / "gains", overwrite=True)
        (node,) = daskcal.open(store).children.values()
        results.append(node["LEFT"].to_numpy())
    np.testing.assert_array_equal(*results)
    assert len(list(store.glob("*/LEFT/c/*"))) > 8
    assert [path.name for path in store.glob("*/*LEFT*")] == ["LEFT"]
