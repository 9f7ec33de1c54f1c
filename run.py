"""Set up `.venv` in this checkout with nothing but Python, then run the demo, the tests, the linters or MkDocs.

python3 run.py demo [DIR]
python3 run.py test [PYTEST ARGUMENTS]
python3 run.py lint
python3 run.py docs
"""

import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
JOBS = {
    "demo": [["daskcal", "demo", "--overwrite"]],
    # A file stays with one process, which builds its fixtures once. tests/conftest.py puts the longest first.
    "test": [["pytest", "-n", "2", "--dist", "loadfile", "--no-loadscope-reorder"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    "docs": [["mkdocs", "build"]],
}


def call(program: str, *arguments: str, folder: Path | None = ROOT) -> None:
    if status := subprocess.call([ENVIRONMENT / "bin" / program, *arguments], cwd=folder):
        sys.exit(status)


def install(job: str) -> None:
    """Once for each job, and again when the dependencies change."""
    done, project = ENVIRONMENT / f"installed-for-{job}", (ROOT / "pyproject.toml").read_text()
    if done.exists() and done.read_text() == project:
        return
    if not (ENVIRONMENT / "bin" / "pip").exists():
        venv.create(ENVIRONMENT, with_pip=True)
    print(f"installing into {ENVIRONMENT}", flush=True)
    call("pip", "install", "--quiet", "--editable", "." if job == "demo" else f".[{job}]")
    done.write_text(project)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("daskcal needs Python 3.11 or later")
    if len(sys.argv) < 2 or sys.argv[1] not in JOBS:
        sys.exit(__doc__)
    job, *arguments = sys.argv[1:]
    install(job)
    for command in JOBS[job]:
        call(*command, *arguments, folder=None if job == "demo" else ROOT)


if __name__ == "__main__":
    main()
