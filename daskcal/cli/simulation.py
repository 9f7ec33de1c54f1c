"""`daskcal demo` and `daskcal simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import daskcal
from daskcal.cli import options as shared

_ARRAY, _SKY, _ERRORS = "Array and observation", "Sky", "Errors"


def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]", help="Folder for the data and the results.")] = Path(
        "daskcal-demo"
    ),
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Simulate an observation, calibrate it, image it before and after, and write the report."""
    with shared.running(dict(locals())):
        from daskcal.demo import run_demo

        print(f"Look at {run_demo(folder, overwrite)}")


def simulate(
    output: Annotated[str, Argument(metavar="OUTPUT", help="Its extension gives the format: .ms or .zarr.")],
    truth: Annotated[str | None, Option(metavar="DIR", help="Folder for the true gains and sky.")] = None,
    directions: shared.Directions = None,
    smearing: shared.Smearing = "none",
    array: Annotated[str, Option(help="spiral, y, disc, or a layout file.", rich_help_panel=_ARRAY)] = "spiral",
    antenna_count: Annotated[
        int | None, Option(help="Default: all of a file; 32, 27 or 48 built in.", rich_help_panel=_ARRAY)
    ] = None,
    radius: Annotated[
        str | None, Option(help="Of a built-in array. Default: 4km, 18km or 40m.", rich_help_panel=_ARRAY)
    ] = None,
    ra: Annotated[str, Option(help="Of the phase centre.", rich_help_panel=_ARRAY)] = "60deg",
    dec: Annotated[str | None, Option(help="Default: the latitude.", rich_help_panel=_ARRAY)] = None,
    times: Annotated[int, Option(help="Integrations, centred on transit.", rich_help_panel=_ARRAY)] = 60,
    integration: Annotated[str, Option(help="Time between them.", rich_help_panel=_ARRAY)] = "60s",
    channels: Annotated[int, Option(help="Number of channels.", rich_help_panel=_ARRAY)] = 8,
    frequency: Annotated[str, Option(help="Of the first channel.", rich_help_panel=_ARRAY)] = "1GHz",
    channel_width: Annotated[str, Option(help="Also their spacing.", rich_help_panel=_ARRAY)] = "10MHz",
    feeds: Annotated[str, Option(help="linear or circular.", rich_help_panel=_ARRAY)] = "linear",
    autocorrelations: Annotated[bool, Option(help="Include them.", rich_help_panel=_ARRAY)] = False,
    sky: Annotated[str | None, Option(help="A source list. Default: random points.", rich_help_panel=_SKY)] = None,
    sources: Annotated[int, Option(help="Number of random points.", rich_help_panel=_SKY)] = 10,
    field_of_view: Annotated[str, Option(help="Diameter that they fill.", rich_help_panel=_SKY)] = "0.5deg",
    model_data: Annotated[
        bool, Option(help="Also write the uncorrupted sky as MODEL_DATA.", rich_help_panel=_SKY)
    ] = True,
    gains: Annotated[
        str, Option(help="none, random, polynomial (in frequency) or tec.", rich_help_panel=_ERRORS)
    ] = "random",
    jones: Annotated[str, Option(help="full, diag or scalar.", rich_help_panel=_ERRORS)] = "diag",
    time_interval: Annotated[
        str | None, Option(help="Over which gains hold. Default: 10, or 1 for tec.", rich_help_panel=_ERRORS)
    ] = None,
    freq_interval: Annotated[
        str | None, Option(help="Default: window for random gains, else 1.", rich_help_panel=_ERRORS)
    ] = None,
    gain_amplitude: Annotated[float, Option(help="Rms of the log amplitude.", rich_help_panel=_ERRORS)] = 0.1,
    gain_phase: Annotated[str, Option(help="Rms of the phase.", rich_help_panel=_ERRORS)] = "30deg",
    leakage: Annotated[float, Option(help="Rms of the off-diagonal of full gains.", rich_help_panel=_ERRORS)] = 0.05,
    polynomial_terms: Annotated[int, Option(help="Of polynomial gains.", rich_help_panel=_ERRORS)] = 3,
    tec: Annotated[float, Option(help="Rms of the TEC screen, in TECU.", rich_help_panel=_ERRORS)] = 0.1,
    noise: Annotated[float, Option(help="Rms of the complex noise, in Jy.", rich_help_panel=_ERRORS)] = 0.1,
    flagged: Annotated[float, Option(help="Share of samples flagged.", rich_help_panel=_ERRORS)] = 0.0,
    seed: Annotated[int, Option(help="The same seed gives the same data.", rich_help_panel=_ERRORS)] = 0,
    threads: shared.Threads = None,
    scheduler: shared.Scheduler = None,
    memory: shared.Memory = None,
    overwrite: shared.Overwrite = False,
) -> None:
    """Simulate an observation with gain errors and noise."""
    with shared.running(dict(locals())) as options:
        daskcal.simulate(**options).write(output, truth=truth, overwrite=overwrite)
