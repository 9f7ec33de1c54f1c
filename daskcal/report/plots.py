"""`plot`: one figure of visibilities, gains or an image."""

import os
from typing import Any

import xarray as xr

from daskcal.data.gains import GAINS_STORE
from daskcal.data.images import IMAGE_STORE
from daskcal.data.partition import partitions
from daskcal.data.selection import Selection
from daskcal.errors import InputError, OptionError
from daskcal.io.gains import open_gains
from daskcal.io.images import open_image
from daskcal.io.kinds import kind_of
from daskcal.options.base import changed_options
from daskcal.options.plotting import PlotOptions
from daskcal.options.signatures import takes
from daskcal.report import gain_plots, image_plots, visibility_plots
from daskcal.report.figures import Plot
from daskcal.runtime.location import Location
from daskcal.workflows.splitting import split

_GAIN_OPTIONS = ("show", "against", "antennas", "term", "direction")
_KINDS = {"gains store": "gains", "h5parm": "gains", "casa calibration table": "gains", "image store": "image"}


def _content_of(source: Any, options: PlotOptions) -> str:
    """Of a folder with both an image and gains, the image; unless an option is one for gains."""
    if isinstance(source, xr.Dataset | xr.DataTree):
        names = {*source.data_vars, *getattr(source, "children", ())}
        has_gains = bool(names & {"GAIN", "gains"})
        has_image = bool(names & {"DIRTY", "image"})
    elif isinstance(source, str | os.PathLike) and (location := Location.of(source)).exists():
        kind = kind_of(location)
        if kind != "results folder":
            return _KINDS.get(kind, "visibilities")
        has_gains = (location / GAINS_STORE).exists()
        has_image = (location / IMAGE_STORE).exists()
    else:
        return "visibilities"
    if has_gains and not (has_image and changed_options(options).keys().isdisjoint(_GAIN_OPTIONS)):
        return "gains"
    return "image" if has_image else "visibilities"


def _refuse_others(options: PlotOptions, allowed: Any, what: str) -> None:
    for name in changed_options(options):
        if name not in allowed:
            raise OptionError(f"--{name.replace('_', '-')} does not apply to a plot of {what}; leave it out")


def _node(source: Any, name: str) -> Any:
    """Of what `selfcal` gives."""
    if not isinstance(source, xr.DataTree):
        return source
    return (source[name] if name in source.children else source).to_dataset()


def _of_visibilities(source: Any, options: PlotOptions) -> Plot:
    unused = {"term", "direction", *{"samples": (), "waterfall": ["against"], "uv": ["against", "show"]}[options.kind]}
    _refuse_others(options, options.as_dict().keys() - unused, f"visibilities of the kind {options.kind}")
    data = options.data or "DATA"
    averaging: dict[str, Any] = {"time_average": options.time_average, "freq_average": options.freq_average}
    parts = partitions(split(source, data=data, **averaging, **Selection.of(options).given))
    if options.kind == "waterfall":
        return visibility_plots.waterfall(parts, data, options.show)
    if options.kind == "uv":
        return visibility_plots.coverage(parts, data)
    return visibility_plots.samples(parts, data, options.show, options.against or "time")


@takes(PlotOptions)
def plot(source: Any, options: PlotOptions) -> Plot:
    """Draw visibilities, gains or an image.

    Visibilities are read chunk by chunk, once or twice, so they may have any size. Flagged samples are left out.
    Gains get a panel for each antenna, and an image its sky coordinates and its beam.

    Parameters
    ----------
    source : DataTree, Dataset, path or list of paths
        Anything that `open`, `open_gains` or `open_image` reads or gives.

    Returns
    -------
    matplotlib.figure.Figure
        A notebook shows it; `savefig` writes it.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> daskcal.plot(simulation.visibilities, against="length", correlations="XX,YY")
    <Plot size ...>
    >>> daskcal.plot(simulation.gains, show="phase")
    <Plot size ...>
    """
    if isinstance(source, list | tuple) and len(source) == 1:
        (source,) = source
    content = _content_of(source, options)
    if content == "visibilities":
        return _of_visibilities(source, options)
    if content == "image":
        _refuse_others(options, ["data"], "an image")
        images = _node(source, "image")
        return image_plots.image(images if isinstance(images, xr.Dataset) else open_image(images), options.data)
    _refuse_others(options, _GAIN_OPTIONS, "gains")
    if options.against == "length":
        raise InputError("gains belong to antennas, and have no baseline length; plot them against time or frequency")
    table = open_gains(_node(source, "gains"), term=options.term)
    return gain_plots.curves(table, options.show, options.against, options.direction, options.antennas)
