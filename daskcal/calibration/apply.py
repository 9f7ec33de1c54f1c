"""`apply_gains`: corrected and residual visibilities from gains that are known."""

import logging
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.calibration.evaluation import evaluate_gains
from daskcal.calibration.graph import piece_reads, sample_bytes
from daskcal.calibration.tasks import Layout, Outputs, load_piece, make_outputs
from daskcal.calibration.tiles import cells
from daskcal.data import opening
from daskcal.data.gains import GAIN_DIMS, Gains, open_gains
from daskcal.data.partition import Partition, antennas_present, partitions
from daskcal.data.pieces import assemble_outputs, pieces_of
from daskcal.data.saving import check_variable_names, with_variables
from daskcal.data.schema import feeds_of
from daskcal.data.selection import Names, select_partitions
from daskcal.errors import InputError, OptionError
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import as_task, task
from daskcal.runtime.types import Array
from daskcal.sky.directions import Direction, Sampling
from daskcal.sky.models import resolve_directions

log = logging.getLogger("daskcal")


def _covering(positions: Array, start: Array, end: Array, preferred: Array) -> Array:
    """The interval that holds each position, or -1. Where intervals overlap, a preferred one wins."""
    index = np.full(len(positions), -1)
    order = np.argsort(positions)
    low, high = np.searchsorted(positions[order], start), np.searchsorted(positions[order], end, side="right")
    for interval in sorted(np.flatnonzero(high > low), key=lambda k: (preferred[k], start[k] - end[k])):
        index[order[low[interval] : high[interval]]] = interval
    return index


def _intervals_of(part: Partition, gains: xr.Dataset) -> tuple[Array, Array]:
    def lookup(positions: Array, axis: str, label: str, own: str) -> Array:
        labels = gains[label].to_numpy() if label in gains.coords else np.full(gains.sizes[axis], "")
        return _covering(positions, gains[f"{axis}_start"].to_numpy(), gains[f"{axis}_end"].to_numpy(), labels == own)

    return (
        lookup(part.times, "time", "field_name", part.field.name),
        lookup(part.frequencies, "frequency", "spectral_window_name", part.window.name),
    )


def _apply_piece(
    inputs: dict[str, Any],
    gains: Array,
    flags: Array,
    *,
    layout: Layout,
    directions: Sequence[Direction],
    outputs: Outputs,
) -> dict[str, Array]:
    gains, flags = (array.reshape(-1, *array.shape[2:]) for array in (gains, flags))
    loaded = load_piece(inputs, layout, directions, bool(outputs.corrected))
    return make_outputs(loaded, gains, flags[..., 0] | flags[..., 1], outputs)[1]


def _window(index: Array) -> tuple[slice, Array]:
    """The intervals that these samples use, and `index` relative to them."""
    used = index[index >= 0]
    start, stop = (int(used.min()), int(used.max()) + 1) if len(used) else (0, 1)
    return slice(start, stop), np.where(index >= 0, index - start, -1)


def _check_match(parts: Sequence[Partition], gains: xr.Dataset, lookups: Sequence[tuple[Array, Array]]) -> None:
    known, present = set(gains["antenna_name"].to_numpy().tolist()), antennas_present(parts)
    if not known & set(present):
        raise InputError(f"the gains are for other antennas: {', '.join(sorted(known))}, not {', '.join(present)}")
    if absent := [name for name in present if name not in known]:
        log.warning("there are no gains for %s: their baselines are flagged", ", ".join(absent))
    covered = sum(np.count_nonzero(rows >= 0) * np.count_nonzero(columns >= 0) for rows, columns in lookups)
    total = sum(len(rows) * len(columns) for rows, columns in lookups)
    if covered == 0:
        raise InputError("the gains cover none of the data's times and frequencies")
    if covered < total:
        log.warning(
            "%.3g%% of the data lie outside every solution interval, and are flagged", 100 - 100 * covered / total
        )
    receptors = "".join(gains["receptor_row"].to_numpy().tolist())
    for part in parts:
        if feeds_of(part.correlations) != receptors:
            raise InputError(f"the gains are for {receptors} feeds, and {part.name} has {', '.join(part.correlations)}")
        if gains.attrs.get("options", {}).get("jones") == "full" and len(part.slots) < 4:
            raise InputError(f"full Jones gains need four correlations, and {part.name} has {len(part.slots)}")


def _in_order(models: list[Direction], names: Sequence[str]) -> list[Direction]:
    """The model's directions in the order of the gains': by name where the names agree, else as they come."""
    if len(models) != len(names):
        raise OptionError(f"the model has {len(models)} directions and the gains have {len(names)}: {', '.join(names)}")
    by_name = {direction.name: direction for direction in models}
    return [by_name[name] for name in names] if set(by_name) == set(names) else models


def apply_gains(
    visibilities: opening.Visibilities,
    gains: Gains,
    *,
    corrected: str | None = None,
    residual: str | None = None,
    model: Any = None,
    directions: Any = None,
    smearing: str = "none",
    subtract: Names = None,
    towards: str | int | None = None,
    polynomial: bool = False,
    data: str = "DATA",
    field: Names = None,
    window: Names = None,
) -> xr.DataTree:
    """The input's tree with new lazy variables; `save` adds them to its files.

    `corrected` names G_p^-1 D G_q^-H, which comes with its own flags and weights as NAME_FLAG and NAME_WEIGHT.
    `residual` names D - G_p M G_q^H, and needs the `model`. With neither, `corrected` is "CORRECTED_DATA".
    With several directions, `towards` names the one whose gains correct, and `subtract` those to take out first.
    `polynomial` takes each channel's gains from the polynomial of a consensus solve.
    """
    tree, table = opening.open(visibilities), open_gains(gains)
    parts = select_partitions(partitions(tree), field, window)
    if polynomial:
        table = evaluate_gains(table, np.concatenate([part.frequencies for part in parts]))
    names = [str(name) for name in table["direction"].to_numpy()]
    outputs = Outputs.of(
        residual, "CORRECTED_DATA" if corrected is None and residual is None else corrected, subtract, towards, names
    )
    check_variable_names(outputs.names, tree)
    models = (
        _in_order(resolve_directions(model, parts, directions, smearing), names)
        if residual or outputs.subtracted
        else []
    )
    lookups = [_intervals_of(part, table) for part in parts]
    _check_match(parts, table, lookups)
    values = [
        da.asarray(table[name].broadcast_like(table["GAIN"]).transpose(*GAIN_DIMS).data) for name in ("GAIN", "FLAG")
    ]

    indices, antennas = dict(zip(parts, lookups, strict=True)), table["antenna_name"].to_numpy().tolist()
    results = []
    for piece in pieces_of(parts, sample_bytes(len(models), outputs)):
        part = piece.part
        (stretch, rows), (band, columns) = (
            _window(indices[part][0][piece.times]),
            _window(indices[part][1][piece.channels]),
        )
        sampling = Sampling.of(part, piece.times, piece.channels)
        made = task(
            _apply_piece,
            piece_reads(piece, data, models),
            *(as_task(array[stretch, band]) for array in values),
            layout=Layout(sampling, *part.baselines(antennas), cells(rows, columns, length(band))),
            directions=models,
            outputs=outputs,
        )
        results.append((piece, {name: made[name] for name in outputs.dtypes}))
    return with_variables(tree, assemble_outputs(results, outputs.dtypes))
