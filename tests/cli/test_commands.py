import inspect
import json
import socket
import subprocess
import sys

import numpy as np
import pytest
from matplotlib.image import imread

import daskcal
from daskcal.cli.app import app, run
from tests.support.observations import column, small_ms


def command(line, *arguments):
    return run([*line.split(), *map(str, arguments)])


def test_from_data_to_image(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert (
        command(
            "simulate small.ms --antenna-count 7 --times 6 --channels 4 --time-interval 3 --noise 0.01 --truth true"
        )
        == 0
    )
    assert command("predict small.ms --model true/sky.skymodel --name SKY") == 0
    np.testing.assert_allclose(column("small.ms", "SKY"), column("small.ms", "MODEL_DATA"), atol=1e-5)
    assert command("info small.ms --json") == 0
    assert json.loads(capsys.readouterr().out)["partitions"][0]["baselines"] == 21
    assert command("info small.ms") == 0
    assert "7 antennas" in capsys.readouterr().out
    assert command("convert small.ms small.zarr") == 0
    assert command("calibrate small.zarr -o gains --time-interval 3 --threads 1 --memory 1GB") == 0
    assert "freq-interval window" in capsys.readouterr().err
    assert "freq-interval window" in (tmp_path / "gains" / "daskcal.log").read_text()
    assert command("apply small.ms gains --corrected FIXED") == 0
    np.testing.assert_allclose(column("small.ms", "FIXED"), column("small.ms", "MODEL_DATA"), atol=0.1)
    assert command("image small.ms -o image --data FIXED --method dirty") == 0
    assert json.loads((tmp_path / "image" / "summary.json").read_text())["samples"]["usable"] == 2016


def test_a_command_on_a_cluster(tmp_path, scheduler):
    path = small_ms(tmp_path)
    assert (
        command("calibrate --time-interval 3 --residual LEFT --scheduler", scheduler, "-o", tmp_path / "out", path) == 0
    )
    assert np.abs(column(path, "LEFT")).max() < 0.05


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info absent.ms", "does not exist"),
        ("info small.ms small.ms", "given twice"),
        ("convert small.ms copy.txt", "format"),
        ("convert small.ms small.ms --overwrite", "also the input"),
        ("calibrate small.ms -o out --model SKY", "SKY"),
        ("calibrate small.ms -o out --jones half", "scalar, diag, full"),
        ("calibrate small.ms -o out --memory lots", "4GB"),
        ("calibrate small.ms -o out --threads 0", "threads is 0"),
        ("calibrate small.ms -o out --reference-antenna b", "a000, a001"),
        ("calibrate small.ms -o small.ms/table.dat", "is a file"),
        ("calibrate small.ms -o out --residual A --corrected A", "two outputs"),
        ("apply small.ms out", "--corrected"),
        ("apply small.ms out --corrected A", "does not exist"),
        ("image small.ms -o out --mask absent.fits", "does not exist"),
    ],
)
def test_a_mistake_gets_status_2_and_one_line(tmp_path, monkeypatch, capsys, line, cause):
    monkeypatch.chdir(tmp_path)
    small_ms(tmp_path)
    capsys.readouterr()
    assert command(line) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert message.startswith("error: ") and cause in message


def test_an_absent_scheduler_is_named(tmp_path, capsys):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{unused.getsockname()[1]}"
        assert command("convert a.ms b.zarr --scheduler", address) == 2
    assert f"no Dask scheduler answers at {address}" in capsys.readouterr().err


def test_help_loads_no_numerical_library():
    script = "import sys; from daskcal.cli.app import run; run(['image', '--help']); assert 'numpy' not in sys.modules"
    assert (
        "--weighting"
        in subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout
    )


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("calibrate", "calibrate"),
        ("apply", "apply_gains"),
        ("image", "image"),
        ("predict", "predict"),
        ("simulate", "simulate"),
    ],
)
def test_commands_have_the_options_and_defaults_of_the_api(name, function):
    (callback,) = (entry.callback for entry in app.registered_commands if entry.callback.__name__ == name)
    offered = inspect.signature(callback).parameters
    for key, parameter in inspect.signature(getattr(daskcal, function)).parameters.items():
        if parameter.kind == parameter.KEYWORD_ONLY:
            assert offered[key].default == parameter.default, key


def test_demo(tmp_path):
    subprocess.run([sys.executable, "-m", "daskcal", "demo"], cwd=tmp_path, check=True, capture_output=True)
    folder = tmp_path / "daskcal-demo"
    summary = json.loads((folder / "reduced" / "images" / "target1" / "summary.json").read_text())
    assert summary["converged"]
    assert summary["residual_rms"]["I"] < 1.5 * summary["thermal_noise"]
    assert "flags by cause" in (folder / "report.html").read_text()
    assert imread(folder / "before-after.png").std() > 0.1
    assert command("demo", folder) == 2
