"""Antennas, fields and spectral windows, read from a Measurement Set's subtables."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from daskcal.data.ms import codes
from daskcal.data.ms.tables import is_table, open_table
from daskcal.data.schema import Antennas, Field, Window
from daskcal.errors import InputError

Rows = list[dict[str, Any]]


def unique_names(names: Sequence[str]) -> list[str]:
    """Stripped names. A blank one becomes `#row`, and a repeated one `name#row`."""
    stripped = [name.strip() for name in names]
    counts = Counter(stripped)
    return [name if name and counts[name] == 1 else f"{name}#{row}" for row, name in enumerate(stripped)]


class Subtables:
    """The metadata of one Measurement Set. Optional subtables and columns may be absent."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.descriptions = self._rows("DATA_DESCRIPTION", "SPECTRAL_WINDOW_ID", "POLARIZATION_ID")
        self._polarizations = self._rows("POLARIZATION", "CORR_TYPE")
        self._windows = self._rows("SPECTRAL_WINDOW", "NAME", "CHAN_FREQ", "CHAN_WIDTH", "MEAS_FREQ_REF")
        self.antennas = self._antennas()
        self.fields = self._fields()

    def _locate(self, name: str) -> Path | None:
        if is_table(self.path / name):
            return self.path / name
        with open_table(self.path) as main:  # a selection points at its parent's subtables
            keyword = main.getkeyword(name) if name in main.keywordnames() else ""
        elsewhere = Path(str(keyword).removeprefix("Table: "))
        return elsewhere if keyword and is_table(elsewhere) else None

    def _rows(self, name: str, *columns: str, required: bool = True) -> Rows:
        path = self._locate(name)
        if path is None:
            if required:
                raise InputError(f"{self.path} has no {name} subtable; restore it from a complete copy")
            return []
        with open_table(path) as table:
            present = [column for column in columns if column in table.colnames()]
            return [
                {column: table.getcell(column, row) for column in present if table.iscelldefined(column, row)}
                for row in range(table.nrows())
            ]

    def row(self, rows: Sequence[Any], index: int, subtable: str) -> Any:
        if not 0 <= index < len(rows):
            raise InputError(f"{self.path} refers to row {index} of {subtable}, which has {len(rows)} rows")
        return rows[index]

    def _antennas(self) -> Antennas:
        rows = self._rows("ANTENNA", "NAME", "STATION", "MOUNT", "POSITION", "DISH_DIAMETER")
        angles = np.zeros((len(rows), 2))
        for feed in self._rows("FEED", "ANTENNA_ID", "RECEPTOR_ANGLE", required=False):
            if 0 <= feed["ANTENNA_ID"] < len(rows) and np.size(feed.get("RECEPTOR_ANGLE", ())):
                angles[feed["ANTENNA_ID"]] = np.resize(feed["RECEPTOR_ANGLE"], 2)
        observations = self._rows("OBSERVATION", "TELESCOPE_NAME", required=False)
        return Antennas(
            names=unique_names([row.get("NAME", "") for row in rows]),
            positions=np.array([row.get("POSITION", np.zeros(3)) for row in rows]).reshape(-1, 3),
            diameters=np.array([row.get("DISH_DIAMETER", 0.0) for row in rows]),
            mounts=[row.get("MOUNT", "") for row in rows],
            stations=[row.get("STATION", "") for row in rows],
            receptor_angles=angles,
            telescope=observations[0].get("TELESCOPE_NAME", "").strip() if observations else "",
        )

    def _fields(self) -> list[Field]:
        rows = self._rows("FIELD", "NAME", "PHASE_DIR")
        with open_table(self._locate("FIELD") or self.path) as table:
            info = table.getcolkeywords("PHASE_DIR").get("MEASINFO", {})
            frames = table.getcol(info["VarRefCol"]) if "VarRefCol" in info else [info.get("Ref", "J2000")] * len(rows)
        labels = codes.DIRECTION_CODES | dict(
            zip(info.get("TabRefCodes", ()), info.get("TabRefTypes", ()), strict=True)
        )
        fields = []
        for name, row, frame in zip(unique_names([row.get("NAME", "") for row in rows]), rows, frames, strict=True):
            ra, dec = np.ravel(row.get("PHASE_DIR", (np.nan, np.nan)))[:2]
            label = str(labels.get(frame, frame))
            fields.append(Field(name, float(ra), float(dec), codes.DIRECTION_FRAMES.get(label, label.lower())))
        return fields

    def window(self, index: int) -> Window:
        row = self.row(self._windows, index, "SPECTRAL_WINDOW")
        frequencies = np.asarray(row.get("CHAN_FREQ", ()), float)
        if frequencies.size == 0 or not np.all(np.isfinite(frequencies) & (frequencies > 0)):
            raise InputError(f"spectral window {index} of {self.path} needs positive, finite CHAN_FREQ values")
        return Window(
            row.get("NAME", "").strip() or f"spw{index}",
            frequencies,
            np.resize(np.asarray(row.get("CHAN_WIDTH", 0.0), float), frequencies.shape),
            codes.FREQUENCY_FRAMES.get(row.get("MEAS_FREQ_REF", -1), codes.UNKNOWN_FRAME),
        )

    def correlations(self, index: int) -> list[str]:
        types = self.row(self._polarizations, index, "POLARIZATION").get("CORR_TYPE", ())
        if len(types) == 0 or any(code not in codes.CORRELATIONS for code in types):
            raise InputError(f"POLARIZATION row {index} of {self.path} has unknown correlation types {list(types)}")
        return [codes.CORRELATIONS[code] for code in types]
