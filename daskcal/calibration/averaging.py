"""`average`: visibilities over longer times and wider channels, as a lazy tree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.calibration import intervals
from daskcal.calibration.tiles import Tile, plan_tiles
from daskcal.data import opening, schema
from daskcal.data.partition import Partition, partitions
from daskcal.data.sources import load
from daskcal.data.usable import load_samples
from daskcal.runtime.graphs import as_array, mosaic, task, tree_reduce
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array

_SAMPLE_BYTES = 64


def _binned(values: Array, index: Array, count: int, axis: int) -> Array:
    starts = np.flatnonzero(np.r_[True, np.diff(index) != 0])
    out = np.zeros((*values.shape[:axis], count, *values.shape[axis + 1 :]), np.result_type(values, float))
    out[(slice(None),) * axis + (index[starts],)] = np.add.reduceat(values, starts, axis, out.dtype)
    return out


def _sums(inputs: dict[str, Any], *, frequencies: Array, rows: Array, columns: Array, shape: Sequence[int]) -> Array:
    """Of weight times value, and of weight."""
    samples = load_samples(inputs, frequencies)
    terms = np.where(samples.weight > 0, samples.data, 0) * samples.weight.astype(float), samples.weight
    return np.array([_binned(_binned(term, rows, shape[0], 0), columns, shape[1], 2) for term in terms])


def _mean(sums: Array) -> Array:
    return np.asarray(sums[0] / np.where(sums[1] != 0, sums[1], 1), np.complex64)


def _weight(sums: Array) -> Array:
    return sums[1].real.astype(np.float32)


def _mean_uvw(uvw: Any, *, rows: Array) -> Array:
    values = load(uvw)
    present = np.asarray(np.isfinite(values).all(axis=-1, keepdims=True))
    with np.errstate(invalid="ignore"):
        return np.asarray(
            _binned(np.where(present, values, 0), rows, rows[-1] + 1, 0) / _binned(present, rows, rows[-1] + 1, 0)
        )


def _averaged(part: Partition, name: str, time_interval: Any, freq_interval: Any) -> dict[str, xr.Dataset]:
    time, band = intervals.time_axis([part], time_interval), intervals.frequency_axis([part], freq_interval)
    tiles, (rows, columns) = (
        plan_tiles([part], time, band, _SAMPLE_BYTES, current_budget()),
        (time.index[part], band.index[part]),
    )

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
    for variable in sorted(part.visibility_variables, key=lambda variable: variable != "VISIBILITY"):
        grid = [[sums(variable, tile) for tile in row] for row in tiles]
        variables[variable] = lazy(_mean, grid, np.complex64)
        own = part.find(schema.weight_name(variable))
        for weight, flag in [("WEIGHT", "FLAG")] * ("WEIGHT" not in variables) + [
            (own, schema.flag_name(variable))
        ] * bool(own):
            variables[str(weight)] = lazy(_weight, grid, np.float32)
            variables[flag] = variables[str(weight)] == 0
    spans = [slice(*np.searchsorted(rows, [row[0].times.start, row[0].times.stop]).tolist()) for row in tiles]
    means = [task(_mean_uvw, part.read("UVW", span, slice(None)), rows=rows[span] - rows[span.start]) for span in spans]
    variables["UVW"] = da.concatenate(
        [as_array(mean, (row[0].shape[0], part.shape[1], 3), float) for mean, row in zip(means, tiles, strict=True)]
    )
    first, second = part.baselines(part.antennas.names)
    return schema.partition_nodes(
        name,
        variables,
        times=time.centre,
        integration=part.integration * float(np.median(np.bincount(rows))),
        scans=part.scans[np.searchsorted(rows, np.arange(len(time)))],
        antenna1=first,
        antenna2=second,
        correlations=part.correlations,
        antennas=part.antennas,
        field=part.field,
        window=replace(part.window, frequencies=band.centre, widths=np.bincount(columns, part.window.widths)),
        attrs={str(key): value for key, value in part.node.attrs.items() if str(key).endswith("_id")},
    )


def average(
    visibilities: opening.Visibilities, *, time_interval: int | str = 1, freq_interval: int | str = 1
) -> xr.DataTree:
    """Weighted means of every visibility variable, with summed weights. Intervals are given as for `calibrate`.

    An interval never crosses a field or a spectral window, and crosses a scan only for "inf".
    """
    parts, nodes = partitions(opening.open(visibilities)), dict[str, xr.Dataset]()
    for part in parts:
        name = part.name.replace("/", "_") + (f"_{part.span.start}" if part.span.start else "")
        nodes |= _averaged(part, name, time_interval, freq_interval)
    return xr.DataTree.from_dict(nodes)
