"""The subtables of a new Measurement Set."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from daskcal.data import schema
from daskcal.data.ms import codes
from daskcal.data.ms.tables import open_table
from daskcal.data.partition import Partition
from daskcal.errors import OutputError


@dataclass(frozen=True)
class Indices:
    """The numbers by which the main table refers to the subtables."""

    antennas: list[str]
    field: dict[Partition, int]
    description: dict[Partition, int]
    scan: dict[str, int]


def _number(parts: Sequence[Partition], keys: Iterable[Hashable]) -> tuple[dict[Partition, int], list[Partition]]:
    """A row for each distinct key, and one partition that stands for each row."""
    rows: dict[Hashable, tuple[int, Partition]] = {}
    numbers = {part: rows.setdefault(key, (len(rows), part))[0] for part, key in zip(parts, keys, strict=True)}
    return numbers, [part for _, part in rows.values()]


def _fill(path: Path, rows: Iterable[dict[str, Any]]) -> None:
    with open_table(path, write=True) as table:
        for number, row in enumerate(rows):
            table.addrows(1)
            for column, value in row.items():
                table.putcell(column, number, value)


def _write_antennas(path: Path, parts: Sequence[Partition], middle: float) -> None:
    found: dict[str, tuple[schema.Antennas, int]] = {}
    for part in parts:
        for index, name in enumerate(part.antennas.names):
            found.setdefault(name, (part.antennas, index))
    _fill(
        path / "ANTENNA",
        (
            {
                "NAME": name.removesuffix(f"#{index}"),  # as it was before reading made it unique
                "STATION": table.stations[index],
                "TYPE": "GROUND-BASED",
                "MOUNT": table.mounts[index],
                "POSITION": table.positions[index],
                "OFFSET": np.zeros(3),
                "DISH_DIAMETER": float(table.diameters[index]),
            }
            for name, (table, index) in found.items()
        ),
    )
    _fill(
        path / "FEED",
        (
            {
                "ANTENNA_ID": number,
                "SPECTRAL_WINDOW_ID": -1,
                "BEAM_ID": -1,
                "TIME": middle,
                "INTERVAL": 1e30,
                "NUM_RECEPTORS": 2,
                "POLARIZATION_TYPE": list(schema.feeds_of(parts[0].correlations)),
                "RECEPTOR_ANGLE": np.resize(table.receptor_angles[index], 2),
                "POL_RESPONSE": np.eye(2, dtype=complex),
                "BEAM_OFFSET": np.zeros((2, 2)),
                "POSITION": np.zeros(3),
            }
            for number, (table, index) in enumerate(found.values())
        ),
    )


def _write_fields(path: Path, parts: Sequence[Partition]) -> None:
    _, examples = _number(parts, (part.field for part in parts))
    frames = sorted({part.field.frame for part in parts})
    if len(frames) > 1 and frames != ["fk5", "icrs"]:  # those two differ by milliarcseconds
        raise OutputError(f"the fields are in different frames ({', '.join(frames)}); convert them one at a time")
    directions = ("PHASE_DIR", "DELAY_DIR", "REFERENCE_DIR")
    _fill(
        path / "FIELD",
        (
            {"NAME": part.field.name, "SOURCE_ID": -1, "TIME": part.times[0] + schema.MJD_OF_UNIX_EPOCH}
            | dict.fromkeys(directions, np.array([[part.field.ra, part.field.dec]]))
            for part in examples
        ),
    )
    label = {frame: label for label, frame in codes.DIRECTION_FRAMES.items()}.get(frames[0], frames[0].upper())
    with open_table(path / "FIELD", write=True) as table:
        for column in directions:
            table.putcolkeyword(column, "MEASINFO", {"type": "direction", "Ref": label})


def _window_row(window: schema.Window) -> dict[str, Any]:
    frames = {frame: code for code, frame in codes.FREQUENCY_FRAMES.items()}
    return {
        "NAME": window.name,
        "NUM_CHAN": len(window.frequencies),
        "CHAN_FREQ": window.frequencies,
        "CHAN_WIDTH": window.widths,
        "EFFECTIVE_BW": np.abs(window.widths),
        "RESOLUTION": np.abs(window.widths),
        "REF_FREQUENCY": window.frequencies[0],
        "TOTAL_BANDWIDTH": np.abs(window.widths).sum(),
        "MEAS_FREQ_REF": frames.get(window.frame, codes.UNKNOWN_FREQUENCY_CODE),
        "NET_SIDEBAND": 1 if window.frequencies[-1] >= window.frequencies[0] else -1,
    }


def _polarization_row(correlations: Sequence[str]) -> dict[str, Any]:
    types = {name: code for code, name in codes.CORRELATIONS.items()}
    return {
        "NUM_CORR": len(correlations),
        "CORR_TYPE": np.array([types[name] for name in correlations], np.int32),
        "CORR_PRODUCT": np.array([divmod(schema.CORRELATION_SLOTS.get(name, 0), 2) for name in correlations], np.int32),
    }


def _window_key(part: Partition) -> Hashable:
    return part.window.name, part.frequencies.tobytes()


def _write_descriptions(path: Path, parts: Sequence[Partition]) -> None:
    window, windows = _number(parts, map(_window_key, parts))
    setup, setups = _number(parts, (tuple(part.correlations) for part in parts))
    _, examples = _number(parts, ((window[part], setup[part]) for part in parts))
    _fill(path / "SPECTRAL_WINDOW", (_window_row(part.window) for part in windows))
    _fill(path / "POLARIZATION", (_polarization_row(part.correlations) for part in setups))
    _fill(
        path / "DATA_DESCRIPTION",
        ({"SPECTRAL_WINDOW_ID": window[part], "POLARIZATION_ID": setup[part]} for part in examples),
    )


def write_subtables(path: Path, parts: Sequence[Partition]) -> None:
    start = min(part.times[0] - part.integration / 2 for part in parts) + schema.MJD_OF_UNIX_EPOCH
    end = max(part.times[-1] + part.integration / 2 for part in parts) + schema.MJD_OF_UNIX_EPOCH
    _fill(path / "OBSERVATION", [{"TELESCOPE_NAME": parts[0].antennas.telescope, "TIME_RANGE": np.array([start, end])}])
    _fill(path / "STATE", [{"OBS_MODE": "UNSPECIFIED#UNSPECIFIED", "SIG": True}])
    _fill(path / "PROCESSOR", [{"TYPE": "CORRELATOR"}])
    _write_antennas(path, parts, (start + end) / 2)
    _write_fields(path, parts)
    _write_descriptions(path, parts)


def indices_of(parts: Sequence[Partition]) -> Indices:
    scans = list(dict.fromkeys(scan for part in parts for scan in part.scans.tolist()))
    numeric = all(scan.lstrip("-").isdigit() for scan in scans)
    return Indices(
        list(dict.fromkeys(name for part in parts for name in part.antennas.names)),
        _number(parts, (part.field for part in parts))[0],
        _number(parts, ((_window_key(part), *part.correlations) for part in parts))[0],
        {scan: int(scan) if numeric else number for number, scan in enumerate(scans, 1)},
    )
