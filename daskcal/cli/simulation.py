"""`daskcal demo` and `daskcal simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import daskcal
from daskcal.cli.execution import Given, resources, started
from daskcal.cli.flags import Running, with_flags

_OF_PLANNED_JOBS = ("resume", "dry_run", "graph", "report")
_DEMO_FOLDER = Path("daskcal-demo")


@with_flags(without=_OF_PLANNED_JOBS)
def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Folder for the data and the results.")] = _DEMO_FOLDER,
    *,
    running: Running,
) -> None:
    """Simulate a raw observation, reduce it to an image, and write the report."""
    with started("reduce", [], running):
        from daskcal.demo import run_demo

        print(f"Look at {run_demo(folder, running.overwrite)}")


@with_flags(without=_OF_PLANNED_JOBS)
def simulate(
    output: Annotated[str, Argument(metavar="OUTPUT", help="Its extension gives the format: .ms or .zarr.")],
    truth: Annotated[str | None, Option(metavar="DIR", help="Folder for the true gains and sky.")] = None,
    *,
    given: Given,
    running: Running,
) -> None:
    """Simulate an observation with gain errors and noise."""
    with resources(running):
        daskcal.simulate(**given).write(output, truth=truth, overwrite=running.overwrite)
