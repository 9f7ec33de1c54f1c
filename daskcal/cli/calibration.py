"""`daskcal calibrate`, `bootstrap`, `polcal`, `apply`, `predict` and `reweight`."""

from typing import Annotated

from typer import Argument, Option

from daskcal.cli.execution import Given, Inputs, Output, execute
from daskcal.cli.flags import Running, with_flags


@with_flags()
def calibrate(inputs: Inputs, output: Output, *, given: Given, running: Running) -> None:
    """Solve for antenna gains, and write DIR/gains.zarr."""
    execute("calibrate", inputs, output, given, running)


@with_flags(without=["report"])
def bootstrap(inputs: Inputs, output: Output, *, given: Given, running: Running) -> None:
    """Measure the fluxes of gain calibrators against a standard one. DIR then serves as a --model."""
    execute("bootstrap", inputs, output, given, running)


@with_flags(without=["report"])
def polcal(inputs: Inputs, output: Output, *, given: Given, running: Running) -> None:
    """Solve for leakage and for the cross-hand delay and phase, and write DIR/gains.zarr."""
    execute("polcal", inputs, output, given, running)


@with_flags(without=["report"])
def apply(
    inputs: Inputs,
    gains: Annotated[
        str, Argument(metavar="GAINS", help="A gains.zarr store, the folder that holds it, an H5parm or a CASA table.")
    ],
    inner: Annotated[
        list[str] | None, Option(metavar="GAINS", help="Further gains, each nearer to the sky; or `parallactic`.")
    ] = None,
    *,
    given: Given,
    running: Running,
) -> None:
    """Add corrected or residual data to INPUT, from known gains."""
    execute("apply", inputs, None, given | {"gains": [gains, *(inner or ())]}, running)


@with_flags(without=["report"])
def predict(inputs: Inputs, *, given: Given, running: Running) -> None:
    """Add the visibilities of a sky model to INPUT."""
    execute("predict", inputs, None, given, running)


@with_flags(without=["overwrite", "resume", "report"])
def reweight(inputs: Inputs, *, given: Given, running: Running) -> None:
    """Weigh the visibilities of INPUT by their own scatter."""
    execute("reweight", inputs, None, given, running)
