"""Plots of visibilities."""

from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize

from daskcal.data.partition import Partition
from daskcal.report.densities import Picture, Samples
from daskcal.report.figures import DAY, Plot, axis_values, label_axis, label_of, panels
from daskcal.runtime.types import Array

_MOST_FIELD_NAMES = 4
_TIME_TICKS = 6
# Of a waterfall's cells, so that a few bright ones do not hide the rest.
_COLOUR_PERCENTILES = (0.5, 99.5)


def _title(parts: Sequence[Partition], data: str) -> str:
    fields = list(dict.fromkeys(part.field.name for part in parts))
    return f"{data} of {', '.join(fields) if len(fields) <= _MOST_FIELD_NAMES else f'{len(fields)} fields'}"


def _by_correlation(
    picture: Picture, names: Sequence[str], axes_names: tuple[str, str], **style: Any
) -> tuple[Plot, Any]:
    columns = min(len(names), 2)
    figure, grid = panels(-(-len(names) // columns), columns, height=3.0, sharex=True, sharey=True)
    edges = list(map(axis_values, axes_names, (picture.x_edges, picture.y_edges)))
    for axes in grid.flat[len(names) :]:
        axes.set_axis_off()
    for axes, name, values in zip(grid.flat, names, picture.values, strict=False):
        mesh = axes.pcolormesh(*edges, values, rasterized=True, **style)
        axes.set(title=name, yscale="log" if picture.logarithmic else "linear")
        axes.use_sticky_edges = axes_names[0] != "time"
        axes.margins(0.02)
        label_axis(axes.xaxis, axes_names[0])
        label_axis(axes.yaxis, axes_names[1])
        axes.label_outer()
    return figure, mesh


def _counts(picture: Picture) -> dict[str, Any]:
    return {"cmap": "viridis", "norm": LogNorm(1, max(10, np.nanmax(picture.values)))}


def samples(parts: Sequence[Partition], data: str, show: str, against: str) -> Plot:
    source = Samples(parts)
    picture = source.density(against, show)
    figure, mesh = _by_correlation(picture, source.correlations, (against, show), **_counts(picture))
    figure.colorbar(mesh, ax=figure.axes, label="samples", shrink=0.8)
    figure.suptitle(_title(parts, data), parse_math=False)
    return figure


def _label_rows(axes: Any, starts: Array) -> None:
    """Rows follow each other without the pauses between scans, so each tick has its own time."""
    rows = np.unique(np.linspace(0, len(starts) - 1, _TIME_TICKS).astype(int))
    form = "%H:%M:%S" if np.ptp(starts) < DAY else "%Y-%m-%d %H:%M"
    axes.set_yticks(rows, [datetime.fromtimestamp(start, UTC).strftime(form) for start in starts[rows].tolist()])


def waterfall(parts: Sequence[Partition], data: str, show: str) -> Plot:
    source = Samples(parts)
    picture = source.waterfall(show)
    style = {"cmap": "twilight_shifted", "norm": Normalize(-180, 180)}
    if show != "phase":
        style = {"cmap": "viridis", "norm": Normalize(*np.nanpercentile(picture.values, _COLOUR_PERCENTILES))}
    rows = picture._replace(y_edges=np.arange(len(picture.y_edges)))
    figure, mesh = _by_correlation(rows, source.correlations, ("frequency", "row"), **style)
    for axes in figure.axes:
        _label_rows(axes, picture.y_edges[:-1])
    figure.colorbar(mesh, ax=figure.axes, label=label_of(show), shrink=0.8)
    figure.suptitle(f"{_title(parts, data)}: the mean of all baselines; white has no data", parse_math=False)
    return figure


def coverage(parts: Sequence[Partition], data: str) -> Plot:
    picture = Samples(parts).coverage()
    figure, ((axes,),) = panels(width=6.4, height=5.4)
    edges = axis_values("u", picture.x_edges)
    mesh = axes.pcolormesh(edges, edges, picture.values[0], rasterized=True, **_counts(picture))
    axes.set(xlabel=label_of("u"), ylabel=label_of("v"), aspect="equal")
    axes.set_title(_title(parts, data), parse_math=False)
    figure.colorbar(mesh, label="samples")
    return figure
