"""`daskcal image` and `daskcal selfcal`."""

from daskcal.cli.execution import Given, Inputs, Output, execute
from daskcal.cli.flags import Running, with_flags


@with_flags()
def image(inputs: Inputs, output: Output, *, given: Given, running: Running) -> None:
    """Make images, and write them to DIR as image.zarr and FITS files."""
    execute("image", inputs, output, given, running)


@with_flags()
def selfcal(inputs: Inputs, output: Output, *, given: Given, running: Running) -> None:
    """Image, solve against the image and repeat; write the best round to DIR."""
    execute("selfcal", inputs, output, given, running)
