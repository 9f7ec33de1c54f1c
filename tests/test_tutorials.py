"""Each tutorial runs as it is printed, in an empty folder, and ends with what its text promises."""

import csv
import json
import os
import re
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import daskcal
from tests.support.clusters import ROOT
from tests.support.pictures import has_ink


def blocks(name, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / f"tutorial-{name}.md").read_text(), re.S)


def in_shell(name, folder, **variables):
    """Returns what it printed."""
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    with (folder / "printed").open("w") as log:
        shell = subprocess.Popen(
            ["bash", "-ec", "".join(blocks(name, "sh"))],
            cwd=folder,
            env=os.environ | {"PATH": path} | variables,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            status = shell.wait(timeout=600)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)  # a failure would leave its cluster running
    printed = (folder / "printed").read_text()
    assert status == 0, printed
    assert all(map(has_ink, folder.glob("*.png")))
    return printed


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def over_noise(folder):
    return summary(folder)["residual_rms"]["I"] / summary(folder)["thermal_noise"]


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_dishes(tmp_path):
    in_shell("dishes", tmp_path)
    image = summary(tmp_path / "out" / "images" / "target1")
    assert image["residual_rms"] < 1.2 * image["thermal_noise"]
    assert "times what the data allow" in (tmp_path / "out" / "report.html").read_text()
    assert over_noise(tmp_path / "deep") < 1.3
    assert (tmp_path / "deep" / "restored.fits").exists()
    assert len(rows(tmp_path / "deep" / "sources.csv")) == pytest.approx(8, abs=1)


def test_wide_field(tmp_path):
    in_shell("wide-field", tmp_path)
    assert summary(tmp_path / "plain")["warnings"]
    assert over_noise(tmp_path / "plain") > 5
    assert over_noise(tmp_path / "faceted") < 1.3
    assert (tmp_path / "faceted" / "facets.reg").exists()


def test_notebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for cell in blocks("notebook", "python"):
        exec(cell, names)
    assert names["gains"].sizes["time"] == names["early"].sizes["time"] == 19
    result = names["after"].attrs["summary"]
    assert result["residual_rms"]["I"] < 1.3 * result["thermal_noise"]
    assert daskcal.info("mine.ms")["partitions"][0]["channels"] == 3


def test_archive(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    in_shell("archive", tmp_path, PORT=str(port))
    assert [row["status"] for row in rows(tmp_path / "reprocessed" / "results.csv")] == ["up to date"] * 2
    assert all(over_noise(tmp_path / "reprocessed" / night / "image") < 1.3 for night in ("night1", "night2"))
