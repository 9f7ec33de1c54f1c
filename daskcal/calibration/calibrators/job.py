"""What `bootstrap` and `polcal` share: one pass over the calibrators' corrected data, and a small result."""

import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration.apply import with_gains_applied
from daskcal.data.gains import GAINS_STORE, PARALLACTIC
from daskcal.data.partition import Partition, partitions
from daskcal.data.selection import Selection
from daskcal.errors import DaskcalWarning, OptionError
from daskcal.io import opening
from daskcal.io.gains import open_terms
from daskcal.io.outputs.folder import OutputFolder
from daskcal.io.outputs.signatures import run_signature
from daskcal.io.zarr.provenance import stamp
from daskcal.io.zarr.write import new_store
from daskcal.options.base import without_defaults
from daskcal.options.calibration import ApplyOptions
from daskcal.options.calibrators import CalibratorOptions
from daskcal.rime.calibrators import CALIBRATORS_FILE, calibrators_json
from daskcal.rime.jones.named import NAMED_TERMS
from daskcal.rime.jones.suitability import frequencies_of
from daskcal.rime.models import described
from daskcal.runtime.graphs import compute
from daskcal.runtime.notebooks.collection import dask_collection
from daskcal.runtime.notebooks.display import card_html
from daskcal.runtime.notices import announce, with_build_warnings
from daskcal.runtime.resuming.journal import describe_run
from daskcal.runtime.types import PathLike
from daskcal.sky.calibrators import Calibrator

_CORRECTED = "CORRECTED_CALIBRATORS"


@dataclass(frozen=True)
class Measured:
    """What a job found."""

    summary: dict[str, Any]
    warnings: list[DaskcalWarning]
    calibrators: list[Calibrator]  # the models that it made or improved
    gains: xr.Dataset | None = None


def _is_target(part: Partition) -> bool:
    intents = {intent for own in part.intents for intent in own}
    return any("TARGET" in intent for intent in intents) and not any("CALIBRATE" in intent for intent in intents)


def _calibrator_parts(tree: xr.DataTree, options: CalibratorOptions) -> list[Partition]:
    """The selected ones. Unless fields are named, those that the intents call targets are left out."""
    parts = Selection.of(options).partitions(partitions(tree))
    if options.field is None:
        parts = [part for part in parts if not _is_target(part)]
    if not parts:
        raise OptionError("the intents call every field a target; name the calibrators with --field")
    return parts


def field_names(parts: Sequence[Partition]) -> list[str]:
    return list(dict.fromkeys(part.field.name for part in parts))


def _before_the_feeds_turn(gains: Any, parts: Sequence[Partition]) -> list[Any]:
    """The known gains without the parallactic term, so that the corrected data stay in the frame of the feeds."""
    kept = []
    for item in gains if isinstance(gains, list | tuple) else [gains]:
        named = isinstance(item, str) and item in NAMED_TERMS
        factors = [item] if named else open_terms(item, None, frequencies_of(parts), NAMED_TERMS)
        others = [factor for factor in factors if not (isinstance(factor, str) and factor == PARALLACTIC)]
        kept += others if all(isinstance(factor, xr.Dataset) for factor in others) else [item]
    return kept


@dask_collection
class CalibratorJob(ABC):
    """A measurement on calibrators that is planned but not yet run. `bootstrap` and `polcal` make it.

    Attributes
    ----------
    options : dict
        Every option, the derived ones too.
    """

    _build_warnings: Sequence[str] = ()

    def __init__(self, visibilities: opening.Visibilities, options: CalibratorOptions) -> None:
        self._tree = opening.open(visibilities)
        self._parts = _calibrator_parts(self._tree, options)
        self._kind = type(options)
        self._data = options.data
        fields = field_names(self._parts)
        self.options = {name: described(value) for name, value in options.as_dict().items()} | {"field": fields}
        gains = _before_the_feeds_turn(options.gains, self._parts) if options.gains is not None else []
        if gains:
            applying = ApplyOptions(gains, corrected=_CORRECTED, data=options.data, field=fields, window=options.window)
            self._tree = with_gains_applied(self._tree, applying)
            self._data = _CORRECTED

    def __repr__(self) -> str:
        return f"<daskcal.{type(self).__name__} on {', '.join(self.options['field'])}>"

    def _repr_html_(self) -> str:
        return card_html(repr(self), without_defaults(self.options, self._kind), self.options)

    @abstractmethod
    def graph(self) -> Delayed:
        """The graph of the pass over the data. Nothing runs."""

    @abstractmethod
    def plan(self) -> dict[str, Any]:
        """The chunks, tasks, peak memory and bytes written that a run is expected to have."""

    @abstractmethod
    def _measure(self, gathered: Any) -> Measured:
        """From the result of `graph`."""

    def _run(self) -> tuple[Measured, dict[str, Any]]:
        (gathered,) = compute(self.graph(), label="measuring the calibrators")
        measured = self._measure(gathered)
        return measured, with_build_warnings(self, measured.summary | {"warnings": announce(measured.warnings)})

    def compute(self) -> dict[str, Any]:
        """Measure, and return the summary. That of `polcal` has the Dataset "gains" too. Nothing is written."""
        measured, summary = self._run()
        return summary if measured.gains is None else summary | {"gains": measured.gains}

    def write(self, output: PathLike, *, overwrite: bool = False, resume: bool = False) -> dict[str, Any]:
        """Measure, write the result to the folder `output`, and return the summary. The folder serves as a model."""
        started = time.perf_counter()
        folder = OutputFolder(output, [CALIBRATORS_FILE, GAINS_STORE], overwrite, self._kind)
        run = describe_run(self.options, run_signature(self._parts, self.options))
        if summary := folder.finished(run, resume):
            return summary
        with folder.running(run, resume):
            measured, summary = self._run()
            provenance = stamp("calibrators", self.options, opening.identities(self._parts))
            folder.place(CALIBRATORS_FILE).write(calibrators_json(measured.calibrators))
            if measured.gains is not None:
                gains = measured.gains.assign_attrs(provenance, daskcal_kind="gains")
                with new_store(folder.place(GAINS_STORE), {"": gains}, overwrite=True) as writes:
                    compute(*writes)
            return folder.finish(provenance | summary | {"seconds": time.perf_counter() - started})
