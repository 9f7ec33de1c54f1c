"""Plots of gains."""

import math
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data.gains import GAIN_DIMS
from daskcal.data.selection import select_antennas
from daskcal.errors import OptionError
from daskcal.options.common import Names
from daskcal.options.units import choice
from daskcal.report.densities import QUANTITIES
from daskcal.report.figures import Plot, axis_values, bars, label_axis, label_of, name_ticks, panels
from daskcal.runtime.types import Array

_MOST_POINTS = 1000
MOST_PANELS = 144
# About a single solution, in seconds and hertz.
_LONE_MARGINS = {"time": 60.0, "frequency": 1e6}


def thinned(table: xr.Dataset) -> xr.Dataset:
    """No more intervals than a plot has pixels."""
    return table.isel({dim: slice(None, None, -(-table.sizes[dim] // _MOST_POINTS)) for dim in ("time", "frequency")})


def _label_axis(axis: Any, table: xr.Dataset, dim: str) -> None:
    """Intervals lie side by side, whatever the gaps between them."""
    values = table[dim].to_numpy()
    shown = (values - values[0]) / 60 if dim == "time" else values / 1e6
    places = np.unique(np.linspace(0, len(values) - 1, 6).astype(int))
    axis.set_ticks(places, [f"{shown[k]:.5g}" for k in places])
    axis.set_label_text("minutes from the first solution" if dim == "time" else "frequency (MHz)")


def diagonal(table: xr.Dataset) -> Array:
    """Over (time, frequency, antenna, direction, receptor), with NaN where flagged."""
    return np.asarray(np.einsum("...ii->...i", table["GAIN"].where(~table["FLAG"]).transpose(*GAIN_DIMS).to_numpy()))


def gains(table: xr.Dataset, against: str, direction: int) -> Plot:
    other = "frequency" if choice(against, ("time", "frequency"), "against") == "time" else "time"
    table = thinned(table).isel(direction=[direction])
    values = diagonal(_fullest(table, other)).reshape(table.sizes[against], -1, 2)
    figure, grid = panels(2, 2, height=max(2.4, min(4.5, 0.12 * values.shape[1] + 1)), sharex=True)
    for (row, hand), axes in np.ndenumerate(grid):
        style = {"cmap": "twilight_shifted", "vmin": -180, "vmax": 180} if row else {"cmap": "viridis"}
        shown = axes.imshow(
            (np.angle(values, True) if row else np.abs(values))[..., hand].T,
            aspect="auto",
            interpolation="nearest",
            **style,
        )
        figure.colorbar(shown, label=f"{'phase (deg)' if row else 'amplitude'} of {table['receptor_row'].values[hand]}")
        name_ticks(axes.yaxis, table["antenna_name"].values)
        _label_axis(axes.xaxis, table, against)
    figure.suptitle(
        f"{table['direction'].values[0]}, in one {other} interval; flagged gains are white", parse_math=False
    )
    return figure


def _direction_number(table: xr.Dataset, direction: str | int | None) -> int:
    names = table["direction"].to_numpy().astype(str).tolist()
    if direction is None or str(direction) in names:
        return 0 if direction is None else names.index(str(direction))
    if str(direction) not in map(str, range(len(names))):
        raise OptionError(f"there is no direction {direction!r}; give a number from 0, or one of {', '.join(names)}")
    return int(direction)


def _fullest(table: xr.Dataset, dim: str) -> xr.Dataset:
    """Its interval along `dim` that has the most gains, and of those the middle one."""
    good = (~table["FLAG"]).sum([other for other in GAIN_DIMS if other != dim]).to_numpy()
    best = np.flatnonzero(good == good.max())
    return table.isel({dim: [best[len(best) // 2]]})


def curves(
    table: xr.Dataset, show: str, against: str | None, direction: str | int | None = None, antennas: Names = None
) -> Plot:
    """A panel for each antenna, with a curve for each receptor."""
    against = against or ("frequency" if table.sizes["time"] == 1 < table.sizes["frequency"] else "time")
    other = "frequency" if against == "time" else "time"
    chosen = np.flatnonzero(select_antennas(table["antenna_name"].to_numpy().tolist(), antennas))
    if len(chosen) > MOST_PANELS:
        raise OptionError(f"a plot has room for {MOST_PANELS} antennas, not {len(chosen)}; choose some with --antennas")
    several = table.sizes[other] > 1
    table = _fullest(thinned(table).isel(direction=[_direction_number(table, direction)], antenna_name=chosen), other)
    values = QUANTITIES[show](diagonal(table).reshape(table.sizes[against], -1, 2))
    places = axis_values(against, table[against].to_numpy())
    columns = min(len(chosen), max(4, math.ceil(math.sqrt(len(chosen)))))
    rows = -(-len(chosen) // columns)
    figure, grid = panels(rows, columns, width=10.8 / max(columns, 2), height=max(1.15, 3.2 / rows))
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 1)
    margin = 0.05 * (high - low) or 0.1
    # Shared axes would take several times as long to draw.
    limits = {"ylim": (low - margin, high + 4 * margin), "xlim": _with_margins(places, against)}
    style = "." if show == "phase" else ".-"
    for number, axes in enumerate(grid.flat[: len(chosen)]):
        lines = axes.plot(places, values[:, number], style, markersize=3, linewidth=0.7)
        name = str(table["antenna_name"].values[number])[:24] + " (flagged)" * bool(np.isnan(values[:, number]).all())
        axes.text(0.03, 0.95, name, transform=axes.transAxes, va="top", fontsize=8, parse_math=False)
        axes.set(**limits)
        axes.tick_params(labelsize=7)
        if number % columns:
            axes.set_yticks([])
        if number + columns < len(chosen):
            axes.set_xticks([])
        else:
            label_axis(axes.xaxis, against, most_ticks=4)
            axes.xaxis.get_offset_text().set_fontsize(7)
            axes.set_xlabel("")
    for axes in grid.flat[len(chosen) :]:
        axes.set_axis_off()
    figure.legend(lines, table["receptor_row"].values.tolist(), loc="outside upper right", ncols=2, fontsize=8)
    figure.supxlabel(label_of(against), fontsize=10)
    figure.supylabel(label_of(show), fontsize=10)
    figure.suptitle(
        f"Gains towards {table['direction'].values[0]}" + f", in one {other} interval" * several, parse_math=False
    )
    return figure


def _with_margins(places: Array, name: str) -> tuple[float, float]:
    margin = 0.04 * np.ptp(places) or float(axis_values(name, np.array(_LONE_MARGINS[name])))
    return places.min() - margin, places.max() + margin


def flags(table: xr.Dataset) -> Plot:
    share = 100 * table["FLAG"].mean([dim for dim in GAIN_DIMS if dim != "antenna_name"]).to_numpy()
    return bars(
        dict(zip(table["antenna_name"].values.tolist(), share, strict=True)), "Flagged gains by antenna", "per cent"
    )


def _maps(table: xr.Dataset, maps: dict[str, xr.DataArray]) -> Plot:
    figure, (row,) = panels(1, len(maps))
    for axes, (title, values) in zip(row, maps.items(), strict=True):
        figure.colorbar(
            axes.imshow(values.transpose("frequency", "time"), aspect="auto", origin="lower", interpolation="nearest")
        )
        axes.set_title(title)
        _label_axis(axes.xaxis, table, "time")
        _label_axis(axes.yaxis, table, "frequency")
    return figure


def convergence(table: xr.Dataset) -> Plot:
    table = thinned(table)
    if "PRIMAL_RESIDUAL" not in table:
        return _maps(table, {"Iterations; white did not converge": table["ITERATIONS"].where(table["CONVERGED"])})
    figure, (row,) = panels(1, 2)
    for axes, name in zip(row, ("PRIMAL", "DUAL"), strict=True):
        axes.plot(table[f"{name}_RESIDUAL"].where(lambda values: values > 0).T, linewidth=0.8)
        axes.set(title=f"{name.capitalize()} residual of each time interval", xlabel="ADMM iteration", yscale="log")
    return figure


def residuals(table: xr.Dataset) -> Plot:
    table = thinned(table)
    ratio = table["RESIDUAL_POWER"] / table["DATA_POWER"].where(table["DATA_POWER"] > 0)
    return _maps(table, {"Residual over data power": ratio, "Mean weighted squared residual": table["CHI_SQUARED"]})
