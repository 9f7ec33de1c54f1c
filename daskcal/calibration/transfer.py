"""Stored gains as terms for other data: how they are interpolated, and whether they suit the data."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration.interpolation import INTERPOLATIONS, Parallactic, Table, intervals_of
from daskcal.data.gains import open_gains
from daskcal.data.partition import Partition, antennas_present
from daskcal.data.schema import feeds_of
from daskcal.errors import InputError
from daskcal.runtime.graphs import as_task, task
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array
from daskcal.runtime.units import HERTZ, SECONDS, choice, quantity

log = logging.getLogger("daskcal")

PARALLACTIC = "parallactic"
_INTERPOLATION_COPIES = 8


def chain_of(gains: Any, parts: Sequence[Partition], term: str | None) -> list[xr.Dataset | None]:
    """Tables, outermost first, with None for the parallactic term. A stored chain gives each of its terms."""
    if isinstance(gains, list | tuple):
        return [table for item in gains for table in chain_of(item, parts, term)]
    if isinstance(gains, str) and gains == PARALLACTIC:
        return [None]
    table = open_gains(gains, term=term, frequencies=np.concatenate([part.frequencies for part in parts]))
    if isinstance(gains, xr.Dataset | xr.DataTree) or "chain" not in table.attrs:
        return [table]
    return [None if name == PARALLACTIC else open_gains(gains, term=name) for name in table.attrs["chain"]]


def check_match(parts: Sequence[Partition], gains: xr.Dataset) -> None:
    known, present = set(gains["antenna_name"].to_numpy().tolist()), antennas_present(parts)
    if not known & set(present):
        raise InputError(f"the gains are for other antennas: {', '.join(sorted(known))}, not {', '.join(present)}")
    if absent := [name for name in present if name not in known]:
        log.warning("there are no gains for %s: their baselines are flagged", ", ".join(absent))
    receptors = "".join(gains["receptor_row"].to_numpy().tolist())
    for part in parts:
        if feeds_of(part.correlations) != receptors and not gains.attrs.get("any_feeds"):
            raise InputError(f"the gains are for {receptors} feeds, and {part.name} has {', '.join(part.correlations)}")
        if gains.attrs.get("options", {}).get("jones") == "full" and len(part.slots) < 4:
            raise InputError(f"full Jones gains need four correlations, and {part.name} has {len(part.slots)}")


def interpolations(parts: Sequence[Partition], gains: xr.Dataset, interpolation: str) -> tuple[str, str]:
    """For time and for frequency. `auto` is linear along an axis that has samples outside every interval."""
    check_match(parts, gains)
    lookups = [intervals_of(part, gains) for part in parts]
    if choice(interpolation, INTERPOLATIONS, "interpolation") == "none":
        covered = sum(np.count_nonzero(rows >= 0) * np.count_nonzero(columns >= 0) for rows, columns in lookups)
        total = sum(len(rows) * len(columns) for rows, columns in lookups)
        if covered == 0:
            raise InputError("the gains cover none of the data's times and frequencies")
        if covered < total:
            log.warning(
                "%.3g%% of the data lie outside every solution interval, and are flagged", 100 - 100 * covered / total
            )
    if interpolation != "auto":
        return interpolation, interpolation
    in_time, in_frequency = ("linear" if any(pair[k].min() < 0 for pair in lookups) else "none" for k in range(2))
    if "linear" in (in_time, in_frequency):
        log.info("interpolation: %s in time, %s in frequency", in_time, in_frequency)
    if all(columns.max() < 0 for _, columns in lookups):
        log.warning("the gains cover none of the data's channels; the nearest are used")
    return in_time, in_frequency


def parse_gaps(in_time: str | None, in_frequency: str | None) -> tuple[float, float]:
    return (
        0 if in_time is None else quantity(in_time, SECONDS, "time gap", "10min"),
        0 if in_frequency is None else quantity(in_frequency, HERTZ, "frequency gap", "2MHz"),
    )


def _table(values: dict[str, Array], *, empty: xr.Dataset, dims: dict[str, Any], **options: Any) -> Table:
    return Table.of(empty.assign({name: (dims[name], value) for name, value in values.items()}), **options)


def known_term(
    gains: xr.Dataset | None,
    parts: Sequence[Partition],
    how: tuple[str, str] = ("none", "none"),
    gaps: tuple[float, float] = (0, 0),
) -> Delayed:
    """One task that holds a whole table, or the parallactic term for None."""
    if gains is None:
        return task(Parallactic, antennas=parts[0].antennas, circular=parts[0].circular)
    current_budget().require(_INTERPOLATION_COPIES * gains["GAIN"].nbytes, "a table of gains", "--interpolation none")
    variables = {name: gains[name].variable for name in ("GAIN", "FLAG", "CHI_SQUARED") if name in gains}
    values = {name: as_task(value.data) if value.chunks else value.data for name, value in variables.items()}
    dims = {name: value.dims for name, value in variables.items()}
    return task(_table, values, empty=gains.drop_vars(list(gains.data_vars)), dims=dims, how=how, gaps=gaps)
