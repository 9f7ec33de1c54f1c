"""`apply_gains`: corrected and residual visibilities from gains that are known."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from daskcal.calibration import transfer
from daskcal.calibration.evaluation import evaluate_gains
from daskcal.calibration.graph import piece_reads, sample_bytes
from daskcal.calibration.interpolation import Known, Where, intervals_of
from daskcal.calibration.known import by_sample
from daskcal.calibration.tasks import Layout, Outputs, load_piece, make_outputs
from daskcal.calibration.tiles import cells
from daskcal.data import opening
from daskcal.data.gains import GAIN_DIMS, Gains
from daskcal.data.partition import Piece, antennas_present, partitions
from daskcal.data.pieces import assemble_outputs, pieces_of
from daskcal.data.saving import check_variable_names, with_variables
from daskcal.data.selection import Names, select_partitions
from daskcal.errors import OptionError
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import as_task, task
from daskcal.runtime.types import Array
from daskcal.sky.directions import Direction, Sampling
from daskcal.sky.models import resolve_directions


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
    return make_outputs(loaded, gains, np.asarray(flags.any(axis=-1)), outputs)[1]


def _apply_chain(
    inputs: dict[str, Any], chain: Sequence[Known], *, where: Where, layout: Layout, **piece: Any
) -> dict[str, Array]:
    own, gains, flags = by_sample(chain, where)
    return _apply_piece(inputs, gains[None], flags[None, ..., None], layout=replace(layout, cells=own), **piece)


def _window(index: Array) -> tuple[slice, Array]:
    """The intervals that these samples use, and `index` relative to them."""
    used = index[index >= 0]
    start, stop = (int(used.min()), int(used.max()) + 1) if len(used) else (0, 1)
    return slice(start, stop), np.where(index >= 0, index - start, -1)


def _in_order(models: list[Direction], names: Sequence[str]) -> list[Direction]:
    """The model's directions in the order of the gains': by name where the names agree, else as they come."""
    if len(models) != len(names):
        raise OptionError(f"the model has {len(models)} directions and the gains have {len(names)}: {', '.join(names)}")
    by_name = {direction.name: direction for direction in models}
    return [by_name[name] for name in names] if set(by_name) == set(names) else models


def _direction_names(tables: Sequence[xr.Dataset | None]) -> list[str]:
    names = [table["direction"].to_numpy().astype(str).tolist() for table in tables if table is not None] or [["all"]]
    if len({len(own) for own in names} - {1}) > 1:
        raise OptionError("the gains have different numbers of directions")
    return list(max(names, key=len))


def _by_interval(pieces: Sequence[Piece], table: xr.Dataset, data: str, common: dict[str, Any]) -> Iterator[Any]:
    """Without interpolation, a task needs only the gains of its own intervals."""
    values = [
        da.asarray(table[name].broadcast_like(table["GAIN"]).transpose(*GAIN_DIMS).data) for name in ("GAIN", "FLAG")
    ]
    indices, antennas = (
        {part: intervals_of(part, table) for part in {p.part for p in pieces}},
        table["antenna_name"].to_numpy().tolist(),
    )
    for piece in pieces:
        part = piece.part
        (stretch, rows), (band, columns) = (
            _window(indices[part][0][piece.times]),
            _window(indices[part][1][piece.channels]),
        )
        layout = Layout(
            Sampling.of(part, piece.times, piece.channels),
            *part.baselines(antennas),
            cells(rows, columns, length(band)),
        )
        reads = piece_reads(piece, data, common["directions"])
        yield task(_apply_piece, reads, *(as_task(array[stretch, band]) for array in values), layout=layout, **common)


def apply_gains(
    visibilities: opening.Visibilities,
    gains: Gains | Sequence[Gains],
    *,
    corrected: str | None = None,
    residual: str | None = None,
    model: Any = None,
    directions: Any = None,
    smearing: str = "none",
    subtract: Names = None,
    towards: str | int | None = None,
    polynomial: bool = False,
    term: str | None = None,
    interpolation: str = "auto",
    time_gap: str | None = None,
    freq_gap: str | None = None,
    data: str = "DATA",
    field: Names = None,
    window: Names = None,
) -> xr.DataTree:
    """The input's tree with new lazy variables; `save` adds them to its files.

    `corrected` names G_p^-1 D G_q^-H, which comes with its own flags and weights as NAME_FLAG and NAME_WEIGHT.
    `residual` names D - G_p M G_q^H, and needs the `model`. With neither, `corrected` is "CORRECTED_DATA".
    With several directions, `towards` names the one whose gains correct, and `subtract` those to take out first.
    `polynomial` takes each channel's gains from the polynomial of a consensus solve.
    `gains` may be a list, outermost first, in which "parallactic" is that term. docs/chains.md describes the transfer
    to other times, channels and fields.
    """
    tree, gaps = opening.open(visibilities), transfer.parse_gaps(time_gap, freq_gap)
    parts = select_partitions(partitions(tree), field, window)
    tables = transfer.chain_of(gains, parts, term)
    if polynomial:
        frequencies = np.concatenate([part.frequencies for part in parts])
        tables = [table if table is None else evaluate_gains(table, frequencies) for table in tables]
    names = _direction_names(tables)
    outputs = Outputs.of(
        residual, "CORRECTED_DATA" if corrected is None and residual is None else corrected, subtract, towards, names
    )
    check_variable_names(outputs.names, tree)
    models = (
        _in_order(resolve_directions(model, parts, directions, smearing), names)
        if residual or outputs.subtracted
        else []
    )
    hows = [
        ("none", "none") if table is None else transfer.interpolations(parts, table, interpolation) for table in tables
    ]
    pieces, common = pieces_of(parts, sample_bytes(len(models), outputs)), {"directions": models, "outputs": outputs}
    if hows == [("none", "none")] and tables[0] is not None and not any(gaps):
        made = list(_by_interval(pieces, tables[0], data, common))
    else:
        chain, antennas = (
            [transfer.known_term(table, parts, how, gaps) for table, how in zip(tables, hows, strict=True)],
            antennas_present(parts),
        )
        made = [
            task(
                _apply_chain,
                piece_reads(p, data, models),
                chain,
                where=Where.of(p.part, p.times, p.channels, antennas),
                layout=Layout(Sampling.of(p.part, p.times, p.channels), *p.part.baselines(antennas), np.zeros(0)),
                **common,
            )
            for p in pieces
        ]
    results = [
        (piece, {name: result[name] for name in outputs.dtypes}) for piece, result in zip(pieces, made, strict=True)
    ]
    return with_variables(tree, assemble_outputs(results, outputs.dtypes))
