"""Each example runs as a user would run it, and its printed figures are checked."""

import json
import subprocess
import sys
from pathlib import Path

from tests.conftest import ONE_THREAD

EXAMPLES = Path(__file__).parents[1] / "examples"


def run_example(name, folder):
    command = [sys.executable, EXAMPLES / name, folder, "--small"]
    done = subprocess.run(command, capture_output=True, text=True, env=ONE_THREAD)
    assert done.returncode == 0, done.stderr
    assert list(folder.glob("*.png"))
    return json.loads(done.stdout.splitlines()[-1])


def test_smirnov_and_tasse(shared, tmp_path):
    results = run_example("smirnov_tasse_2015.py", tmp_path)
    assert results["largest gain error"] < 1e-5
    assert results["fall in rms"] >= 4


def test_yatawatta(tmp_path):
    errors = run_example("yatawatta_2018.py", tmp_path)
    assert len(list(tmp_path.glob("figure-?.png"))) == 5
    assert errors["C = 8"][-1] < errors["combs of 8"][-1] < errors["combs of 8"][0]
    assert errors["C = 24"][-1] < 0.6 * errors["C = 24"][0]


def test_atca_gains_at_channels_left_out(shared, tmp_path):
    results = run_example("atca_polynomial.py", tmp_path)["32 MHz"]
    assert results["polynomial"] < min(1e-3, results["nearest solved channel"])


def test_abdulaziz(shared, tmp_path):
    scores = run_example("abdulaziz_2019.py", tmp_path)
    assert len(list(tmp_path.glob("figure-[35].png"))) == 2
    assert scores["hypersara"][0] > 1 + max(scores[method][0] for method in ("sara", "lrjas", "jas", "lr"))


def test_sardarabadi(tmp_path):
    results = run_example("sardarabadi_2016.py", tmp_path)
    assert len(list(tmp_path.glob("figure-?.png"))) == 4
    assert results["extended"]["cpwls"][0] > results["extended"]["clean"][0] + 4.6
    assert results["all sky"]["found"] == 20 < results["all sky"]["CLEAN pixels"]
