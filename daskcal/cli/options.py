"""Options that several commands share, and the step from parsed options to a call of the API."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import daskcal

Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT...", help="Measurement Sets or zarr stores (paths or URLs).")
]
Output = Annotated[str, typer.Option("--output", "-o", metavar="DIR", help="Folder for the results.")]
Data = Annotated[str, typer.Option(metavar="NAME", help="Column or variable that holds the visibilities.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing outputs.", rich_help_panel="Running")]
Resume = Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run.", rich_help_panel="Running")]
Threads = Annotated[int | None, typer.Option(help="Local threads. Default: one per core.", rich_help_panel="Running")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.", rich_help_panel="Running")
]
Memory = Annotated[
    str | None,
    typer.Option(
        metavar="SIZE", help="Memory budget, such as 4GB. Default: half of what there is.", rich_help_panel="Running"
    ),
]
Field = Annotated[
    str | None, typer.Option(metavar="LIST", help="Fields, by name or number.", rich_help_panel="Selection")
]
Window = Annotated[
    str | None, typer.Option(metavar="LIST", help="Spectral windows, by name or number.", rich_help_panel="Selection")
]
Antennas = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Antenna names or patterns; !NAME leaves one out.", rich_help_panel="Selection"),
]
UvRange = Annotated[
    str | None,
    typer.Option(
        metavar="LOW:HIGH", help="Baseline lengths, such as 100:5000m or 1klambda:", rich_help_panel="Selection"
    ),
]

Directions = Annotated[
    str | None,
    typer.Option(
        metavar="N|FILE", help="Divide the sky anew: into N clusters, by DS9 regions, or by a SAGECal cluster file."
    ),
]
Smearing = Annotated[str, typer.Option(metavar="none|time|frequency|both", help="Predict the loss from averaging.")]

_RESOURCES = ("threads", "scheduler", "memory")
_COMMAND_ONLY = ("inputs", "output", "overwrite", "resume", "truth", *_RESOURCES)


@contextmanager
def running(given: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Enter the resources that a command's arguments name, and yield the arguments that are the API's."""
    with daskcal.resources(**{name: given.get(name) for name in _RESOURCES}):
        yield {name: value for name, value in given.items() if name not in _COMMAND_ONLY}
