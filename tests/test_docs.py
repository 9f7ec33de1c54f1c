import re
import shlex

import pytest

from daskcal.cli.app import run
from tests.support.clusters import ROOT

PAGES = [ROOT / "docs" / "getting-started.md", *sorted({ROOT / "README.md", *(ROOT / "docs").glob("*.md")})]


def test_every_command_and_program_of_the_manual_runs(tmp_path, monkeypatch):
    """In one folder, after those of the first page. The tutorials have their own tests."""
    monkeypatch.chdir(tmp_path)
    commands = 0
    for page in dict.fromkeys(page for page in PAGES if not page.stem.startswith("tutorial")):
        for language, block in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.S):
            if language == "python":
                exec(block, {})
            elif language == "yaml":
                (tmp_path / "recipe.yaml").write_text(block)
            for line in re.findall(r"^daskcal (.*)", block.replace("\\\n", ""), re.M) if language == "sh" else ():
                again = ["--overwrite"] * (line.split()[0] in ("calibrate", "image"))
                assert run([*shlex.split(line), *again]) == 0, f"{page.name}: {line}"
                commands += 1
    assert commands > 20


@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.stem)
def test_links_and_flags_exist(page):
    text, flags = page.read_text(), set(re.findall(r"--[\w-]+", (ROOT / "tests" / "api.txt").read_text()))
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    assert set(re.findall(r"`(--(?!tls)[\w-]+)", text)) <= flags
