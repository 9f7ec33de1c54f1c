"""`average`: visibilities over longer times and wider channels, as a lazy tree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.data import intervals, schema
from daskcal.data.conventions.fields import rest_frequencies_in
from daskcal.data.conventions.intents import set_intents
from daskcal.data.conventions.pointing import POINTING
from daskcal.data.partition import NOTICES, Partition, partitions
from daskcal.data.sources import load
from daskcal.data.tiles import Tile, plan_tiles
from daskcal.data.usable import load_samples
from daskcal.errors import InputError
from daskcal.io import opening
from daskcal.io.ms.creating.archives import is_archive_group, other_columns
from daskcal.options.values import plain_value
from daskcal.runtime.compiled import kernel, plain
from daskcal.runtime.graphs import as_array, mosaic, task, tree_reduce
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array

_SAMPLE_BYTES = 64
_DURATIONS = ("INTEGRATION_TIME", "EFFECTIVE_INTEGRATION_TIME")


def _starts(rows: Array) -> Array:
    """The first time of each interval. `rows` is each time's interval."""
    return np.flatnonzero(np.r_[True, np.diff(rows) != 0])


def _binned(values: Array, rows: Array) -> Array:
    return np.asarray(np.add.reduceat(values, _starts(rows), 0, float))


@kernel
def _accumulate(data: Array, weight: Array, rows: Array, columns: Array, sums: Array) -> None:
    times, baselines, channels, correlations = data.shape
    for time in range(times):
        for baseline in range(baselines):
            values = sums[0, rows[time], baseline]
            weights = sums[1, rows[time], baseline]
            for channel in range(channels):
                column = columns[channel]
                for product in range(correlations):
                    w = np.float64(weight[time, baseline, channel, product])
                    if w > 0:
                        value = data[time, baseline, channel, product]
                        values[column, product] += complex(w * value.real, w * value.imag)
                        weights[column, product] += w


def _sums(inputs: dict[str, Any], *, frequencies: Array, rows: Array, columns: Array, shape: Sequence[int]) -> Array:
    """Of weight times value, and of weight."""
    samples = load_samples(inputs, frequencies)
    _, baselines, _, correlations = samples.data.shape
    sums = np.zeros((2, shape[0], baselines, shape[1], correlations), complex)
    _accumulate(samples.data, samples.weight, plain(rows, np.int64), plain(columns, np.int64), sums)
    return sums


def _mean(sums: Array) -> Array:
    weights = sums[1].real
    return np.asarray(sums[0] * (1 / np.where(weights != 0, weights, 1)), np.complex64)


def _weight(sums: Array) -> Array:
    return sums[1].real.astype(np.float32)


def _mean_uvw(uvw: Any, *, rows: Array) -> Array:
    values = load(uvw)
    present = np.asarray(np.isfinite(values).all(axis=-1, keepdims=True))
    with np.errstate(invalid="ignore"):
        return np.asarray(_binned(np.where(present, values, 0), rows) / _binned(present, rows))


def _combined(values: Any, uvw: Any, *, rows: Array, how: str) -> Array:
    """Over the rows that exist in each interval: their "sum", their "mean", or the "first"."""
    values = load(values)
    present = np.asarray(~np.isnan(load(uvw)).all(axis=-1))
    if how == "first":
        places = np.where(present, np.arange(len(rows))[:, None], len(rows) - 1)
        return np.take_along_axis(values, np.minimum.reduceat(places, _starts(rows)), axis=0)
    total = _binned(np.where(present, values, 0), rows)
    count = _binned(present, rows)
    if how == "mean":
        total = total / np.maximum(count, 1)
    return np.where(count > 0, total, np.nan)


def _row_variables(part: Partition, rows: Array, spans: Sequence[slice]) -> dict[str, da.Array]:
    """Durations add up, and numbers such as STATE_ID are those of an interval's first row."""
    ways = {"TIME_CENTROID": "mean"} | dict.fromkeys(_DURATIONS, "sum")
    ways |= {name: "first" for name, value in other_columns(part).items() if value.dtype.kind in "iub"}
    variables = {}
    for name, how in ways.items():
        if name not in part.node.data_vars or part.node[name].dims != schema.ROW_DIMS:
            continue
        blocks = []
        for span in spans:
            own = rows[span] - rows[span.start]
            reads = [part.read(key, span, slice(None)) for key in (name, "UVW")]
            dtype = part.node[name].dtype if how == "first" else float
            blocks.append(as_array(task(_combined, *reads, rows=own, how=how), (own[-1] + 1, part.shape[1]), dtype))
        variables[name] = da.concatenate(blocks)
    return variables


def _describe(averaged: xr.Dataset, part: Partition) -> None:
    """Give it the partition's attributes, and name what averaging leaves out."""
    inherited = ("observation_info", "processor_info", schema.ARCHIVE_ATTRIBUTE, NOTICES)
    averaged.attrs |= {key: value for key, value in part.node.attrs.items() if key in inherited}
    for name in ("scan_name", *part.visibility_variables):
        if name in part.node.variables:
            averaged[name].attrs |= part.node[name].attrs
    derived = {"SIGMA", "TIME_OFFSET"}
    for own in map(part.companions, part.visibility_variables):
        derived |= {*own.flags, own.weight}
    left = [str(name) for name in dict.fromkeys([*part.node.data_vars, *other_columns(part)]) if name not in averaged]
    lost = [name for name in left if name not in derived]
    lost += [name for name in part.node.children if not name.startswith(("antenna", "field_and_source", "msv2_"))]
    if lost:
        notice = f"averaging leaves out {', '.join(lost)}"
        averaged.attrs[NOTICES] = [*averaged.attrs.get(NOTICES, ()), notice]
    if reference := averaged.attrs.get(schema.ARCHIVE_ATTRIBUTE):
        columns = [name for name in reference["columns"] if name not in left]
        found = {"location": part.origin.location.url} if part.origin else {}
        averaged.attrs[schema.ARCHIVE_ATTRIBUTE] = reference | found | {"columns": columns}


def node_name(part: Partition) -> str:
    """For a tree in which each partition has a node of its own."""
    return part.name.replace("/", "_") + (f"_{part.span.start}" if part.span.start else "")


def averaged_nodes(part: Partition, name: str, time: intervals.Axis, band: intervals.Axis) -> dict[str, xr.Dataset]:
    """The nodes of one averaged partition, by path."""
    tiles = plan_tiles([part], time, band, _SAMPLE_BYTES, current_budget())
    rows = time.index[part]
    columns = band.index[part]

    def sums(variable: str, tile: Tile) -> Any:
        return tree_reduce(
            [
                task(
                    _sums,
                    part.read_samples(variable, piece.times, piece.channels),
                    frequencies=part.frequencies[piece.channels],
                    rows=rows[piece.times] - tile.times.start,
                    columns=columns[piece.channels] - tile.frequencies.start,
                    shape=tile.shape,
                )
                for piece in tile.pieces
            ]
        )

    def lazy(function: Any, grid: list[list[Any]], dtype: type) -> da.Array:
        def block(tile: Tile, total: Any) -> da.Array:
            return as_array(task(function, total), (tile.shape[0], part.shape[1], tile.shape[1], part.shape[3]), dtype)

        return mosaic([list(map(block, *row)) for row in zip(tiles, grid, strict=True)], (0, 2))

    variables: dict[str, Any] = {}
    shared = None
    for variable in sorted(part.visibility_variables, key=lambda variable: variable != "VISIBILITY"):
        grid = [[sums(variable, tile) for tile in row] for row in tiles]
        variables[variable] = lazy(_mean, grid, np.complex64)
        own = part.companions(variable)
        if own.uvw != "UVW":
            raise InputError(f"{variable} of {part.name} has its own {own.uvw}; average it apart from the others")
        if "WEIGHT" not in variables:
            weight = "WEIGHT"
            flag = "FLAG"
            shared = own
        elif own != shared:
            weight = schema.weight_name(variable)
            flag = schema.flag_name(variable)
        else:
            continue
        variables[weight] = lazy(_weight, grid, np.float32)
        variables[flag] = variables[weight] == 0
    spans = [slice(*np.searchsorted(rows, [row[0].times.start, row[0].times.stop]).tolist()) for row in tiles]
    means = [task(_mean_uvw, part.read("UVW", span, slice(None)), rows=rows[span] - rows[span.start]) for span in spans]
    variables["UVW"] = da.concatenate(
        [as_array(mean, (row[0].shape[0], part.shape[1], 3), float) for mean, row in zip(means, tiles, strict=True)]
    )
    starts = _starts(rows)
    first, second = part.baselines(part.antennas.names)
    nodes = schema.partition_nodes(
        name,
        variables | _row_variables(part, rows, spans),
        times=time.centre,
        integration=part.integration * float(np.median(np.bincount(rows))),
        scans=part.scans[starts],
        antenna1=first,
        antenna2=second,
        correlations=part.correlations,
        antennas=part.antennas,
        field=part.field,
        rest_frequencies=rest_frequencies_in(part.node, part.field.name),
        time_scale=str(part.node["time"].attrs.get("scale", "utc")),
        window=replace(part.window, frequencies=band.centre, widths=np.bincount(columns, part.window.widths)),
        attrs={str(key): value for key, value in part.node.attrs.items() if str(key).endswith(("_id", POINTING))},
    )
    _describe(nodes[name], part)
    set_intents(nodes[name], [part.intents[start] for start in starts])
    return nodes


def average(
    visibilities: opening.Visibilities, *, time_interval: int | str = 1, freq_interval: int | str = 1
) -> xr.DataTree:
    """Average visibilities over time and frequency.

    Parameters
    ----------
    visibilities : xarray.DataTree, str, os.PathLike or a list of them
        The input, or what `open` takes.
    time_interval : int or str, default 1
        A number of integrations, a duration such as ``"80s"``, ``"scan"`` or ``"inf"``. An interval never crosses a
        field, and crosses a scan only for ``"inf"``.
    freq_interval : int or str, default 1
        A number of channels, a bandwidth such as ``"2MHz"``, or ``"inf"``. An interval never crosses a window.

    Returns
    -------
    xarray.DataTree
        Lazy weighted means of every visibility variable, with summed weights.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=6, sources=1, noise=0.5)
    >>> averaged = daskcal.average(simulation.visibilities, time_interval=2, freq_interval=3)
    >>> (partition,) = averaged.children.values()
    >>> partition["VISIBILITY"].shape
    (2, 15, 2, 4)
    >>> float(partition["WEIGHT"].mean())  # six samples of weight 4
    24.0
    """
    tree = opening.open(visibilities)
    time_interval = plain_value(time_interval, "time interval")
    freq_interval = plain_value(freq_interval, "freq interval")
    nodes: dict[str, xr.Dataset] = {}
    for part in partitions(tree):
        name = node_name(part)
        time = intervals.time_axis([part], time_interval)
        nodes |= averaged_nodes(part, name, time, intervals.frequency_axis([part], freq_interval))
        for node in part.node.subtree if part.span.start == 0 else ():
            if is_archive_group(node.path):
                nodes[f"{name}/{node.relative_to(part.node)}"] = node.to_dataset(inherit=False)
    return xr.DataTree.from_dict(nodes)
