"""The options of `plot`."""

from dataclasses import dataclass
from functools import partial
from typing import Annotated

from daskcal.options import common
from daskcal.options.base import About
from daskcal.options.selection import SelectionOptions

_gains = partial(About, panel="Gains")


@dataclass(frozen=True, kw_only=True)
class PlotOptions(SelectionOptions):
    """What to draw of visibilities, gains or an image."""

    kind: Annotated[
        str,
        About(
            "Of visibilities: every sample, the mean of all baselines by time and frequency, or the uv coverage.",
            choices=("samples", "waterfall", "uv"),
        ),
    ] = "samples"
    show: Annotated[str, About("The quantity.", choices=("amplitude", "phase", "real", "imaginary"))] = "amplitude"
    against: Annotated[
        str | None,
        About(
            "The horizontal axis. Default: time, or frequency for gains that have a single time.",
            choices=("time", "frequency", "length"),
        ),
    ] = None
    data: Annotated[str | None, About("The column, or the image. Default: DATA; RESTORED, or else DIRTY.", "NAME")] = (
        None
    )
    time_average: common.TimeAverage = None
    freq_average: common.FreqAverage = None
    term: Annotated[str | None, _gains("One term of a chain, or tables of an H5parm.", "NAME")] = None
    direction: Annotated[str | int | None, _gains("By name or number. Default: the first.", "NAME")] = None
