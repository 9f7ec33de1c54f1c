import os
import signal

import numpy as np
import pytest

import daskcal
from daskcal.io.ms.adding import write, writer
from daskcal.io.ms.rows import RowMap
from tests.support.observations import SOLVE, column, editing, node, small_ms


@pytest.fixture
def written_here(monkeypatch):
    """Every column counts as large. Lists the writes that stay in this process."""
    calls = []
    write_rows = writer.write_rows
    monkeypatch.setattr(write, "_is_worth_a_process", lambda *_: True)
    monkeypatch.setattr(writer, "write_rows", lambda values, **where: calls.append(write_rows(values, **where)))
    yield calls
    writer.close_writer()


def solve_and_check(path, out):
    job = daskcal.calibrate(path, **SOLVE, corrected="FIXED")
    expected = node(job.visibilities)["FIXED"].to_numpy()
    job.write(out, overwrite=True)
    np.testing.assert_array_equal(column(path, "FIXED").ravel(), expected.ravel())


def test_another_process_writes_and_this_one_steps_in_when_it_is_gone(tmp_path, written_here):
    path = small_ms(tmp_path)
    written_here.clear()
    solve_and_check(path, tmp_path / "out")
    assert not written_here
    os.kill(writer._writer._process.pid, signal.SIGKILL)
    solve_and_check(path, tmp_path / "out")
    assert len(written_here) == 1


def test_a_table_that_the_user_has_open_is_written_here(tmp_path, written_here):
    path = small_ms(tmp_path)
    written_here.clear()
    with editing(path) as table:
        table.getcol("TIME")
        solve_and_check(path, tmp_path / "out")
    assert written_here


def test_its_errors_come_back(tmp_path, written_here):
    places = {small_ms(tmp_path): RowMap(np.arange(2)[None], 2)}
    with pytest.raises(daskcal.OutputError, match="ABSENT"):
        writer.write_rows_elsewhere(
            np.ones((1, 2, 4, 4)), column="ABSENT", places=places, channels=slice(0, 4), total=4
        )
