"""A new Measurement Set from MSv4 partitions."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from casacore.tables import default_ms, makedminfo, maketabdesc
from dask.delayed import Delayed

from daskcal.data import schema
from daskcal.data.partition import Partition, partitions
from daskcal.data.sources import defer, load
from daskcal.errors import InputWarning, OutputError
from daskcal.io.ms import codes
from daskcal.io.ms.adding.write import RUN_KEYWORD, column_writes, sample_column, stored_run
from daskcal.io.ms.creating.archives import MAIN, Archives, other_columns
from daskcal.io.ms.creating.describe import Description
from daskcal.io.ms.creating.generated import frame_label
from daskcal.io.ms.creating.numbering import looked_up
from daskcal.io.ms.creating.restore import plain_column, storable, write_subtables
from daskcal.io.ms.reading.extras import NUMBER_TYPES
from daskcal.io.ms.rows import RowAccess, RowMap
from daskcal.io.ms.tables import casacore_lock, is_table, open_table
from daskcal.io.outputs.staging import replace, settle
from daskcal.runtime.chunks import slices_of
from daskcal.runtime.graphs import as_task, compute, task
from daskcal.runtime.location import Location
from daskcal.runtime.notices import announce
from daskcal.runtime.resuming.journal import Journal, Write, writing
from daskcal.runtime.types import Array

_COLUMN_OF = {"WEIGHT": "WEIGHT_SPECTRUM"} | {
    named(variable): named(column)
    for column, variable in schema.COLUMN_SYNONYMS.items()
    for named in (str, schema.flag_name, schema.weight_name)
}
_TIME_OFFSET = "TIME_OFFSET"


def _lazy(part: Partition, name: str) -> da.Array:
    variable = part.node[name].variable
    values = da.asarray(variable.data)[part.span]
    return values != 0 if name == "FLAG" and values.dtype != bool else values


def _sample_columns(part: Partition) -> dict[str, da.Array]:
    """The values of each column over samples. What a data group names becomes COLUMN_FLAG and COLUMN_WEIGHT."""
    columns = {_COLUMN_OF.get(name, name): _lazy(part, name) for name in part.sample_variables}
    for name in part.visibility_variables:
        own = part.companions(name)
        if own.uvw != "UVW":
            raise OutputError(
                f"{name} of {part.name} has its own {own.uvw}; a Measurement Set has one UVW, so use zarr"
            )
        column = _COLUMN_OF.get(name, name)
        flags = [_lazy(part, key) != 0 for key in own.flags if key != "FLAG"]
        if flags:
            columns["FLAG" if name == "VISIBILITY" else schema.flag_name(column)] = reduce(da.logical_or, flags)
        if own.weight != "WEIGHT":
            weights = "WEIGHT_SPECTRUM" if name == "VISIBILITY" else schema.weight_name(column)
            columns[weights] = _lazy(part, own.weight)
    return columns


def _present(uvw: Any) -> Array:
    return np.asarray(~np.isnan(load(uvw)).all(axis=-1))


def _time_chunks(part: Partition) -> list[slice]:
    return slices_of(_lazy(part, "FLAG").chunks[0])


def _row_maps(parts: Sequence[Partition]) -> list[RowMap]:
    """Rows in order of time, then partition, then baseline. A cell without UVW stands for a missing row."""
    reads = [[task(_present, part.read("UVW", times, slice(None))) for times in _time_chunks(part)] for part in parts]
    results = iter(compute(*(read for group in reads for read in group)))
    masks = [np.concatenate([next(results) for _ in group]) for group in reads]
    counts = np.concatenate([mask.sum(axis=1) for mask in masks])
    order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")
    starts = np.empty_like(counts)
    starts[order] = np.cumsum(counts[order]) - counts[order]
    per_part = np.split(starts, np.cumsum([len(mask) for mask in masks])[:-1])
    return [
        RowMap(np.where(mask, start[:, None] + np.cumsum(mask, axis=1) - 1, -1), mask.shape[1])
        for mask, start in zip(masks, per_part, strict=True)
    ]


def _write_row_columns(
    values: Any, *, path: Path, rows: RowMap, known: dict[str, Any], renumbered: Mapping[str, Any]
) -> None:
    """`known` holds values that broadcast to (time, baseline). The weight is the mean over channels."""
    lazy, weight, flagged = values
    columns = {name: np.broadcast_to(value, rows.shape) for name, value in known.items()}
    columns |= {name: looked_up(load(region), renumbered.get(name)) for name, region in lazy.items()}
    if _TIME_OFFSET in columns:
        columns["TIME"] = columns["TIME"] + np.nan_to_num(columns.pop(_TIME_OFFSET))
    if "TIME_CENTROID" in lazy:
        columns["TIME_CENTROID"] = columns["TIME_CENTROID"] + schema.MJD_OF_UNIX_EPOCH
    with np.errstate(all="ignore"):
        columns.setdefault("SIGMA", np.where(weight > 0, weight**-0.5, 0))
    columns |= {"WEIGHT": weight, "FLAG_ROW": flagged}
    with open_table(path, write=True) as table, RowAccess.of(table, rows) as access:
        for name, column in columns.items():
            access.put(name, storable(np.ascontiguousarray(column)))


def _row_variables(part: Partition, archives: Archives) -> dict[str, str]:
    """The column of each variable that is written row by row. Numbers of rows mean nothing without their subtables."""
    own = {"UVW": "UVW", _TIME_OFFSET: _TIME_OFFSET} | codes.ROW_COLUMNS
    others = {name: name for name in other_columns(part)} if archives.identity(part) else {}
    return {name: column for name, column in own.items() if name in part.node} | others


def _left_behind(parts: Sequence[Partition], archives: Archives) -> list[InputWarning]:
    names: list[str] = []
    for part in parts:
        written = {*part.sample_variables, *_row_variables(part, archives)}
        names += [str(name) for name in part.node.data_vars if name not in written]
        names += [name for name in part.node.children if not name.startswith(("antenna", "field_and_source", "msv2_"))]
    text = f"not carried, as a Measurement Set has no place for them in this form: {', '.join(dict.fromkeys(names))}"
    return [InputWarning(text)] if names else []


def _row_writes(path: Path, part: Partition, rows: RowMap, description: Description) -> Iterator[Write]:
    first, second = part.baselines(description.antennas)
    samples = _sample_columns(part)
    weight = samples["WEIGHT_SPECTRUM"].mean(axis=2)
    flagged = samples["FLAG"].all(axis=(2, 3))
    stored = _row_variables(part, description.archives)
    variables = dict(part.node.variables) | other_columns(part)
    identity = description.archives.identity(part) or ""
    renumbered = {column: description.numbering.mapping(identity, column) for column in stored.values()}
    for times in _time_chunks(part):
        mjd = part.times[times, None] + schema.MJD_OF_UNIX_EPOCH
        known = {
            "TIME": mjd,
            "TIME_CENTROID": mjd,
            "INTERVAL": part.integration,
            "EXPOSURE": part.integration,
            "ANTENNA1": first,
            "ANTENNA2": second,
            "SCAN_NUMBER": np.array([[description.scans[scan]] for scan in part.scans[times]]),
            **description.numbers[part],
        }
        if part in description.states:
            known["STATE_ID"] = description.states[part][times, None]
        in_node = slice(part.span.start + times.start, part.span.start + times.stop)
        lazy = {column: defer(variables[name], in_node, slice(None)) for name, column in stored.items()}
        per_row = [as_task(values[times]) for values in (weight, flagged)]
        write = partial(_write_row_columns, path=path, rows=rows.at(times), known=known, renumbered=renumbered)
        yield Write((rows.at(times).first, times), write, task(tuple, [lazy, *per_row]))


def _other_descriptions(parts: Sequence[Partition], archives: Archives) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for part in parts:
        identity = archives.identity(part)
        if identity:
            described = archives.found[identity][MAIN].about["columns"]
            columns |= {name: plain_column(described[name], any_shape=True) for name in other_columns(part)}
    return columns


def _create_table(path: Path, parts: Sequence[Partition], archives: Archives, row_count: int) -> None:
    widest = max(parts, key=lambda part: part.shape[2]).shape[2:]
    dtypes = {name: values.dtype for part in parts for name, values in _sample_columns(part).items()}
    columns = [sample_column(name, dtype, widest) for name, dtype in dtypes.items()]
    value_types = {np.dtype(dtype): name for name, dtype in NUMBER_TYPES.items()}
    for (column, _), dtype in zip(columns, dtypes.values(), strict=True):
        column["desc"]["valueType"] = value_types.get(dtype, "double")
    description = maketabdesc([column for column, _ in columns])
    managers = makedminfo(description, {manager["NAME"]: manager["SPEC"] for _, manager in columns})
    with casacore_lock, default_ms(str(path), description, managers) as table:
        for name, other in _other_descriptions(parts, archives).items():
            if name not in table.colnames():
                table.addcols({name: other})
        table.addrows(row_count)
        scale = str(parts[0].node["time"].attrs.get("scale", "utc")).upper()
        for name in ("TIME", "TIME_CENTROID"):
            table.putcolkeyword(name, "MEASINFO", {"type": "epoch", "Ref": scale})
        frame = parts[0].field.frame
        axes = frame_label(frame) if frame in ("fk4", "galactic") else "J2000"
        table.putcolkeyword("UVW", "MEASINFO", {"type": "uvw", "Ref": axes})
        for name in parts[0].visibility_variables:
            units = parts[0].node[name].attrs.get("units", schema.UNKNOWN_UNITS)
            if units != schema.UNKNOWN_UNITS:
                table.putcolkeyword(_COLUMN_OF.get(name, name), "QuantumUnits", [str(units)])


@contextmanager
def new_measurement_set(
    location: Location, tree: xr.DataTree, overwrite: bool, journal: Journal
) -> Iterator[list[Delayed]]:
    """Yields the tasks that fill a Measurement Set. It takes its name when the block ends well."""
    if location.local is None:
        raise OutputError(f"a Measurement Set must be on a file system, not at {location}; write zarr there")
    settle(location)
    if location.exists() and not is_table(location.local):
        raise OutputError(f"{location} exists and is not a Measurement Set; choose another name")
    if location.exists() and not overwrite:
        raise OutputError(f"{location} exists; pass --overwrite to replace it")
    if journal.resumed and location.exists() and stored_run(location.local) == journal.run:
        yield []
        return
    parts = partitions(tree)
    staged = location.with_ending(".incomplete")
    layouts = _row_maps(parts)
    path = Path(staged.url)
    archives = Archives.behind(parts)
    description = Description(parts, archives)
    announce([*archives.notices, *description.notices, *_left_behind(parts, archives)])

    def create() -> None:
        try:
            staged.remove()
            _create_table(path, parts, archives, 1 + max(int(rows.flat().max()) for rows in layouts))
            announce(write_subtables(path, description))
        except (OSError, RuntimeError) as error:
            raise OutputError(f"cannot write {location}: {error}") from error
        with open_table(path, write=True) as table:
            table.putkeyword(RUN_KEYWORD, json.dumps(journal.run))

    try:
        writes: list[Write] = []
        for part, rows in zip(parts, layouts, strict=True):
            writes += _row_writes(path, part, rows, description)
            for name, values in _sample_columns(part).items():
                writes += column_writes(path, name, rows, values)
        yield journal.writes(staged, None, is_table(path), create, writes)
        with writing(location):
            replace(staged, location)
    except BaseException as error:
        if not (journal.keeps(error) or journal.resumed):
            staged.remove()
        raise
