import shlex

import pytest
from typer.main import get_command

from daskcal.cli.app import app, run
from daskcal.cli.guides import GUIDES
from tests.support.observations import small_ms

COMMANDS = get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_the_examples_parse_and_the_help_is_short(name, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    command = COMMANDS[name]
    flags = {flag for parameter in command.params for flag in parameter.opts if flag.startswith("--")}
    assert {f"--{flag}" for flag in GUIDES[name].usual.split()} <= flags
    for arguments in GUIDES[name].examples.values():
        command.make_context(name, shlex.split(arguments))
    assert run([name, "--help"]) == 0
    text = capsys.readouterr().out
    assert len(text.splitlines()) <= 50
    assert "<" not in text
    if "--help-all" in flags:
        assert run([name, "--help-all"]) == 0
        assert flags - {"--help-all"} <= {word.rstrip(",") for word in capsys.readouterr().out.split()}


def test_a_run_prints_the_options_that_were_given_or_derived(tmp_path, capsys):
    assert run(["calibrate", str(small_ms(tmp_path)), "-o", str(tmp_path / "out"), "--tolerance", "1e-5"]) == 0
    (line,) = (line for line in capsys.readouterr().err.splitlines() if line.startswith("options:"))
    assert "tolerance 1e-05" in line
    assert "reference-antenna a00" in line
    assert "solver" not in line
