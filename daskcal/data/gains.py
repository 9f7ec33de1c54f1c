"""The schema of gains. It is the same for every solver and Jones type."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from daskcal.data.gain_types import SLOPE_PHASES as SLOPE_PHASES
from daskcal.data.schema import Antennas
from daskcal.runtime.types import PathLike

MATRIX_BYTES = 36  # four complex gains and their flags, as stored
GAINS_STORE = "gains.zarr"
TERMS_GROUP = "terms"
PARALLACTIC = "parallactic"
INTERVAL_DIMS = ("time", "frequency")
GAIN_DIMS = (*INTERVAL_DIMS, "antenna_name", "direction", "receptor_row", "receptor_col")
POLYNOMIAL_DIMS = ("time", "term", *GAIN_DIMS[2:])

Gains: TypeAlias = xr.Dataset | PathLike


def antenna_coordinate(names: Sequence[str], table: Antennas) -> xr.Variable:
    """The antennas that have gains. The attributes list the rest of the set, which other programs look up too."""
    others = [k for k, name in enumerate(table.names) if name not in names]
    attrs = {
        "other_names": [str(table.names[k]) for k in others],
        "other_positions": np.nan_to_num(table.positions[others]).ravel().tolist(),
    }
    return xr.Variable("antenna_name", list(names), attrs if others else {})


def holds_feed_rotation(gains: xr.Dataset) -> bool:
    """Whether these are the product of a chain that has the parallactic term, and so belong to their own fields."""
    terms = str(gains.attrs.get("options", {}).get("terms")).replace(" ", "")
    return bool(gains.attrs.get("feed_rotation")) or f"type={PARALLACTIC}" in terms
