"""Each notebook runs, and what it prints and draws is checked."""

import base64
import io
import json

import nbformat
import numpy as np
import pytest
import yaml
from nbclient import NotebookClient

import daskcal
from tests.support.clusters import ROOT
from tests.support.observations import column
from tests.support.pictures import has_ink

SET_UP = f"""
import sys
sys.path.append({str(ROOT)!r})
from tests.support.pictures import refuse_blank_panels
refuse_blank_panels()
"""


def check_calibrate(printed, folder):
    plan, chi_squared = printed
    assert yaml.safe_load(plan)["peak_bytes"] < 1e9
    assert float(chi_squared.removeprefix("np.float64").strip("()")) == pytest.approx(1, abs=0.02)
    data, corrected, model = (column(folder / "obs.ms", name) for name in ("DATA", "CORRECTED_DATA", "MODEL_DATA"))
    assert np.linalg.norm(corrected - model) < 0.2 * np.linalg.norm(data - model)


def check_explore(printed, folder):
    tree, flagged, averaged = printed
    assert "time: 30, baseline_id: 496" in tree
    assert float(flagged) == pytest.approx(0.05, abs=0.01)
    averaged = yaml.safe_load(averaged)
    assert (averaged["times"], averaged["integration_s"], averaged["channels"]) == (6, 300, 2)


def check_image_on_a_cluster(printed, folder):
    plan, rms = map(yaml.safe_load, printed)
    assert plan["threads"] == 2
    assert plan["peak_bytes"] < plan["budget_bytes"]
    images = daskcal.open_image(folder / "image")
    thermal = json.loads((folder / "image" / "summary.json").read_text())["thermal_noise"]
    assert rms["I"] == pytest.approx(thermal, rel=0.2)
    assert images["RESTORED"].max() > 1000 * rms["I"]


# The check of each notebook's results, and its number of pictures.
EXPECTED = {
    "calibrate": (check_calibrate, 3),
    "explore": (check_explore, 2),
    "image_on_a_cluster": (check_image_on_a_cluster, 2),
}


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, tmp_path):
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SET_UP))
    done = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output["data"] for cell in done.cells for output in cell.get("outputs", ()) if "data" in output]
    outputs = [output for output in outputs if any(output.values())]  # a finished progress bar is empty
    pictures = [base64.b64decode(output["image/png"]) for output in outputs if "image/png" in output]
    check, count = EXPECTED[path.stem]
    assert len(pictures) == count
    assert all(has_ink(io.BytesIO(picture)) for picture in pictures)
    check([output["text/plain"] for output in outputs if "image/png" not in output], tmp_path)
