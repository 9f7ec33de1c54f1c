"""`daskcal info`, `plot`, `convert`, `split` and `repair`."""

import json
from typing import Annotated

from typer import Argument, Option

import daskcal
from daskcal.cli.execution import Given, Inputs, execute, resources
from daskcal.cli.flags import Running, with_flags
from daskcal.cli.listing import listing


@with_flags(without=["overwrite", "resume", "dry_run", "graph", "report"])
def info(
    inputs: Inputs,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    *,
    given: Given,
    running: Running,
) -> None:
    """List the scans, fields, windows and antennas, and with --flags how much of each is flagged."""
    from daskcal.io.zarr.provenance import jsonable

    with resources(running):
        found = daskcal.info(inputs, **given)
    print(json.dumps(jsonable(found), indent=2) if as_json else listing(found))


@with_flags(without=["resume", "dry_run", "graph", "report"])
def plot(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="Visibilities, gains, or the folder of an image.")],
    output: Annotated[str, Option("--output", "-o", metavar="FILE", help="A .png, .svg or .pdf.")],
    *,
    given: Given,
    running: Running,
) -> None:
    """Draw visibilities of any size, gains, or an image."""
    from daskcal.report.figures import picture_file, save_picture

    target = picture_file(output, "--output")
    if target.exists() and not running.overwrite:
        raise daskcal.OutputError(f"{target} exists; pass --overwrite to replace it")
    with resources(running):
        save_picture(daskcal.plot(inputs, **given), target, dpi=110)
    print(f"Look at {target}")


@with_flags(without=["report"])
def convert(
    inputs: Inputs,
    output: Annotated[
        str,
        Argument(metavar="OUTPUT", help="Its extension gives the format: .ms, .zarr, .h5, .skymodel, .csv or .fits."),
    ],
    *,
    given: Given,
    running: Running,
) -> None:
    """Write visibilities, gains, a sky or a model image in another format."""
    execute("convert", inputs, output, given, running)


@with_flags(without=["report"])
def split(
    inputs: Inputs,
    output: Annotated[str, Argument(metavar="OUTPUT", help="Its extension gives the format: .ms or .zarr.")],
    *,
    given: Given,
    running: Running,
) -> None:
    """Write a selection of the visibilities, averaged on request."""
    execute("split", inputs, output, given, running)


def repair(path: Annotated[str, Argument(metavar="INPUT", help="A Measurement Set.")]) -> None:
    """Mend a Measurement Set in place: a lost row count, or what a killed write left."""
    from daskcal.io.ms import repair as repairing

    changes = repairing.repair(path)
    print("\n".join(changes) or f"{path} needs no repair")
