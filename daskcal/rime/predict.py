"""`predict`: model visibilities as a lazy variable."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from daskcal.data.partition import Partition, antennas_present, partitions
from daskcal.data.pieces import assemble_outputs, pieces_of
from daskcal.data.selection import Selection
from daskcal.data.sources import load
from daskcal.errors import OptionError
from daskcal.io import opening
from daskcal.io.outputs.saving import check_variable_names, with_variables
from daskcal.options.signatures import takes
from daskcal.options.visibilities import PredictOptions
from daskcal.rime.directions import Sampling
from daskcal.rime.facets.chains import WORKING_MATRIX_BYTES, KnownGains, without_flagged
from daskcal.rime.facets.models import by_facet
from daskcal.rime.jones.matching import Towards
from daskcal.rime.models import apparent_directions
from daskcal.rime.operator import MeasurementOperator
from daskcal.runtime.graphs import task
from daskcal.runtime.types import Array

_SAMPLE_BYTES = 32
# With gains: the sum, the next sum, unused weights, and one facet's model.
_THROUGH_GAINS_BYTES = 128


def _predict(uvw: Any, reads: dict[str, Any], *, operator: MeasurementOperator, sampling: Sampling) -> Array:
    if "terms" in reads:
        reads = reads | {"terms": [without_flagged(reads["terms"], reads["where"])]}
    return operator.visibilities(reads, load(uvw), sampling, at_once=1)


def _through_gains(options: PredictOptions, parts: Sequence[Partition]) -> tuple[MeasurementOperator, float]:
    """The operator, and the bytes that it needs for a sample."""
    if options.gains is None:
        raise OptionError(f"{'--polynomial' if options.polynomial else '--facets'} needs --gains")
    gains = KnownGains.of(options.gains, parts, options.polynomial)
    models, numbers = by_facet(options, parts, gains.directions)
    directions, _ = apparent_directions(replace(options, model=models), parts)
    antennas = antennas_present(parts)
    operator = MeasurementOperator(directions, gains.terms, antennas, Towards.of(directions, numbers))
    matrices = len(gains.directions) * len(antennas) / min(part.shape[1] for part in parts)
    return operator, _THROUGH_GAINS_BYTES + WORKING_MATRIX_BYTES * matrices


def with_prediction(visibilities: opening.Visibilities, options: PredictOptions) -> xr.DataTree:
    tree = opening.open(visibilities)
    check_variable_names([options.name], tree)
    parts = Selection.of(options).excerpts(partitions(tree))
    if options.gains is None and options.facets is None and not options.polynomial:
        operator = MeasurementOperator(apparent_directions(options, parts)[0])
        sample_bytes: float = _SAMPLE_BYTES
    else:
        operator, sample_bytes = _through_gains(options, parts)
    results = []
    for piece in pieces_of(parts, sample_bytes):
        chunk = piece.part, piece.times, piece.channels
        uvw = piece.part.read("UVW", piece.times, piece.channels)
        made = task(_predict, uvw, operator.reads(*chunk), operator=operator, sampling=Sampling.of(*chunk))
        results.append((piece, {options.name: made}))
    return with_variables(tree, assemble_outputs(results, {options.name: np.complex64}))


@takes(PredictOptions)
def predict(visibilities: opening.Visibilities, options: PredictOptions) -> xr.DataTree:
    """The visibilities that a sky model gives on the input's baselines.

    Parameters
    ----------
    visibilities : DataTree, Dataset, path or list of paths
        A tree from `open`, one of its partitions, or anything that `open` reads.

    Returns
    -------
    DataTree
        The input's tree with the new lazy variable; `save` adds it to the files.

    Examples
    --------
    >>> simulation = daskcal.simulate(antenna_count=6, times=4, channels=2, sources=2)
    >>> (partition,) = daskcal.predict(simulation.visibilities, model="point", name="POINT").children.values()
    >>> partition["POINT"][0, 0, 0].values.real.tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    return with_prediction(visibilities, options)
