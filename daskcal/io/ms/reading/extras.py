"""What a Measurement Set says beside its visibilities: further columns, intents, and where its subtables are."""

import hashlib
from datetime import datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data import schema
from daskcal.data.conventions.intents import Intents, parse_intents, set_intents
from daskcal.data.sources import Read, Source, lazy_array
from daskcal.io.ms import codes
from daskcal.io.ms.reading.pointings import pointing_attributes
from daskcal.io.ms.rows import RowAccess, RowMap
from daskcal.io.ms.tables import Table, is_table, open_table
from daskcal.runtime.types import Array

NUMBER_TYPES = {
    "boolean": "bool",
    "uchar": "uint8",
    "short": "int16",
    "ushort": "uint16",
    "int": "int32",
    "uint": "uint32",
    "int64": "int64",
    "float": "float32",
    "double": "float64",
    "complex": "complex64",
    "dcomplex": "complex128",
}
# These become coordinates, or variables with other names.
INTERPRETED_COLUMNS = {
    *("TIME", "TIME_CENTROID", "INTERVAL", "EXPOSURE", "ANTENNA1", "ANTENNA2", "DATA_DESC_ID", "FIELD_ID"),
    *("SCAN_NUMBER", "UVW", "DATA", "FLAG", "FLAG_ROW", "WEIGHT", "WEIGHT_SPECTRUM"),
}
_MJD_ZERO = datetime(1858, 11, 17)
_LAST_DATE = 2e11  # MJD seconds that a calendar date can still hold


def identity_of(table: Table, path: Path) -> str:
    """Tells one set from another, and does not change when columns are added."""
    facts = (str(path.resolve()), table.nrows(), table.getcell("TIME", 0))
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def linked_tables(table: Table, path: Path) -> dict[str, Path]:
    """The tables that keywords point at, whether or not they exist."""
    links = {}
    for name in table.keywordnames():
        value = table.getkeyword(name)
        if isinstance(value, str) and value.startswith("Table: "):
            links[name] = path / name if is_table(path / name) else Path(value.removeprefix("Table: "))
    return links


def _read_cells(path: Path, column: str, rows: RowMap, blank: Array, channels: slice | None) -> Array:
    with open_table(path) as table, RowAccess.of(table, rows) as access:
        values = np.full((access.count, *blank.shape), blank)
        try:
            if access.count:
                values[:] = access.table.getcol(column, access.start, access.count)
        except RuntimeError:  # some cells were never written
            for row in np.flatnonzero(access.defined(column)):
                values[row] = access.table.getcell(column, access.start + int(row))
    grid = access.to_grid(values, blank).reshape(*rows.shape, *blank.shape)
    return grid if channels is None else grid[:, :, channels]


class _OtherColumn(Source):
    def __init__(self, path: Path, column: str, rows: RowMap, cell: tuple[int, ...], dtype: str) -> None:
        super().__init__((*rows.shape, *cell), dtype)
        self._path = path
        self._column = column
        self._rows = rows

    def region(self, times: slice, channels: slice) -> Read:
        missing = {"i": -1, "f": np.nan, "c": np.nan}.get(self.dtype.kind, 0)
        blank = np.full(self.shape[2:], missing, self.dtype)
        wanted = channels if self.ndim == 4 else None
        return partial(_read_cells, self._path, self._column, self._rows.at(times), blank, wanted)


def _cell_dims(column: str, cell: tuple[int, ...], sample: tuple[int, ...]) -> tuple[str, ...]:
    """Axes that run over channels or correlations take their names, so that a selection reaches them."""
    known = schema.SAMPLE_DIMS[2:] if cell[-2:] == sample else ("polarization",) * (column == "SIGMA")
    return (*(f"{column}_axis{axis}" for axis in range(len(cell) - len(known))), *known)


def _units(keywords: dict[str, Any]) -> str:
    stated = np.ravel(keywords.get("QuantumUnits", keywords.get("UNIT", "")))
    return str(stated[0]) if stated.size and stated[0] else schema.UNKNOWN_UNITS


class Extras:
    """Adds to each partition of an open Measurement Set. Only small subtables are read."""

    def __init__(self, table: Table, path: Path) -> None:
        self._table = table
        self._path = path
        self._identity = identity_of(table, path)
        self._links = linked_tables(table, path)
        states = self._rows("STATE", "OBS_MODE")
        self._states = {number: parse_intents(state.get("OBS_MODE", "")) for number, state in states.items()}
        self._processors = self._rows("PROCESSOR", "TYPE", "SUB_TYPE")
        self._observations = self._rows("OBSERVATION", "OBSERVER", "PROJECT", "RELEASE_DATE")
        fields = self._links.get("FIELD")
        self._pointings = pointing_attributes(fields) if fields and is_table(fields) else {}

    def _rows(self, name: str, *columns: str) -> dict[int, dict[str, Any]]:
        if name not in self._links or not is_table(self._links[name]):
            return {}
        with open_table(self._links[name]) as table:
            present = {column: table.getcol(column) for column in columns if column in table.colnames()}
            return {row: {key: cells[row] for key, cells in present.items()} for row in range(table.nrows())}

    def _referred(self, column: str, subtable: dict[int, dict[str, Any]], rows: Array) -> list[dict[str, Any]]:
        if column not in self._table.colnames():
            return []
        with self._table.selectrows(rows) as selection:
            numbers = np.unique(selection.getcol(column)).tolist()
        return [subtable[number] for number in numbers if number in subtable]

    def _intents(self, rows: Array) -> list[Intents]:
        if "STATE_ID" not in self._table.colnames():
            return [()] * len(rows)
        with self._table.selectrows(rows) as selection:
            return [self._states.get(number, ()) for number in selection.getcol("STATE_ID").tolist()]

    def _observation(self, rows: Array) -> schema.Observation:
        observations = self._referred("OBSERVATION_ID", self._observations, rows)
        first = observations[0] if observations else {}
        processor = next(iter(self._referred("PROCESSOR_ID", self._processors, rows)), {})
        released = float(first.get("RELEASE_DATE", 0))
        date = _MJD_ZERO + timedelta(seconds=released) if 0 < released < _LAST_DATE else None
        return schema.Observation(
            observers=list(dict.fromkeys(row["OBSERVER"] for row in observations if row.get("OBSERVER"))),
            project=first.get("PROJECT", ""),
            release_date=date.isoformat(timespec="milliseconds") if date else "",
            processor=processor.get("TYPE", ""),
            processor_kind=processor.get("SUB_TYPE", ""),
        )

    def _columns(self, dataset: xr.Dataset, rows: RowMap, examples: Array) -> tuple[dict[str, xr.Variable], list[str]]:
        """The columns that `dataset` lacks, and the names of all that hold values."""
        table = self._table
        sample = dataset["FLAG"].shape[2:]
        variables = {}
        names = []
        for column in table.colnames():
            if column in INTERPRETED_COLUMNS or column.endswith(schema.INCOMPLETE_SUFFIX):
                continue
            row = next((int(row) for row in examples[[0, -1]] if table.iscelldefined(column, int(row))), None)
            if row is None:
                continue
            cell = () if table.isscalarcol(column) else np.shape(table.getcell(column, row))
            if 0 in cell:
                continue
            names.append(column)
            dtype = NUMBER_TYPES.get(table.coldatatype(column))
            of_samples = cell == sample and table.coldatatype(column) in codes.VALUE_TYPES  # read, or left on purpose
            if dtype and not of_samples and column not in dataset.variables:
                source = _OtherColumn(self._path, column, rows, cell, dtype)
                values = lazy_array(source, column, (dataset["FLAG"].data.chunksize[0], -1))
                variables[column] = xr.Variable((*schema.ROW_DIMS, *_cell_dims(column, cell, sample)), values)
        return variables, names

    def added_to(
        self, nodes: dict[str, xr.Dataset], rows: RowMap, examples: Array, description: int
    ) -> dict[str, xr.Dataset]:
        """The `nodes` of one partition, completed. `examples` has a row of each time."""
        name, dataset = next(iter(nodes.items()))
        variables, columns = self._columns(dataset, rows, examples)
        # The schema allows a partition no further axes.
        odd = {key: value for key, value in variables.items() if not set(value.dims) <= set(schema.SAMPLE_DIMS)}
        dataset = dataset.assign({key: value for key, value in variables.items() if key not in odd})
        for key, variable in dataset.data_vars.variables.items():
            column = "DATA" if key == "VISIBILITY" else key
            if variable.dtype.kind == "c" and column in self._table.colnames():
                variable.attrs["units"] = _units(self._table.getcolkeywords(column))
        schema.describe_observation(dataset, self._observation(examples))
        set_intents(dataset, self._intents(examples))
        dataset.attrs |= self._pointings.get(dataset.attrs["field_id"], {})
        field = nodes[f"{name}/{schema.FIELD_NODE}"]["FIELD_PHASE_CENTER_DIRECTION"]
        dataset.attrs[schema.ARCHIVE_ATTRIBUTE] = {
            "identity": self._identity,
            "location": str(self._path.resolve()),
            "description_id": int(description),
            "direction": field.to_numpy().ravel().tolist(),
            "columns": columns,
        }
        children = {f"{name}/{schema.COLUMNS_NODE}": xr.Dataset(odd, attrs={"type": schema.COLUMNS_TYPE})}
        return nodes | {name: dataset} | (children if odd else {})
