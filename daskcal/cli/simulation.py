"""`daskcal demo`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from daskcal.cli import options as shared


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Folder for the data and the results.")] = Path(
        "daskcal-demo"
    ),
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Simulate an observation, calibrate it, and image it before and after."""
    with shared.running(dict(locals())):
        from daskcal.demo import run_demo

        print(f"Look at {run_demo(folder, overwrite)}")
