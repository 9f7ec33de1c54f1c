"""`polcal`: leakage, cross-hand delay and phase, and swapped feeds, as one table of gains."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.calibration import results
from daskcal.calibration.calibrators import angles, leakage
from daskcal.calibration.calibrators.angles import Known
from daskcal.calibration.calibrators.gathering import Gathering, WindowParts, default_interval
from daskcal.calibration.calibrators.job import CalibratorJob, Measured, field_names
from daskcal.calibration.calibrators.leakage import Leakage
from daskcal.calibration.calibrators.windows import SolvedWindow
from daskcal.calibration.solvers.gauge import COMMON_PHASE
from daskcal.data import intervals
from daskcal.data.gains import GAIN_DIMS, INTERVAL_DIMS, MATRIX_BYTES
from daskcal.data.partition import Partition, antennas_present, partitions
from daskcal.data.selection import Selection, select_partitions
from daskcal.errors import InputError, NoDataError, OptionError
from daskcal.io import opening
from daskcal.options.calibrators import PolcalOptions
from daskcal.options.signatures import takes
from daskcal.rime.calibrators import CalibratorDirection, calibrator_at, calibrators_meant
from daskcal.rime.directions import PointDirection
from daskcal.rime.jones.feeds import Parallactic
from daskcal.runtime.graphs import gathered
from daskcal.runtime.memory.plans import plan_of
from daskcal.runtime.notices import builds_job
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array
from daskcal.sky.calibrators import GHZ, STANDARDS, Calibrator, Polarisation, Spectrum
from daskcal.sky.frames import J2000, seen_in

log = logging.getLogger("daskcal")

_MOST_INTERVALS = 128


def _one_jansky(part: Partition) -> Calibrator:
    centre, _ = seen_in(part.field, J2000)
    return Calibrator(part.field.name, centre.ra, centre.dec, [Spectrum([0.0], GHZ, 0.0, 1e15)], "taken as 1 Jy")


def _check_feeds(parts: Sequence[Partition]) -> None:
    for part in parts:
        if len(part.slots) < 4:
            raise InputError(f"polcal needs four correlations, and {part.name} has {', '.join(part.correlations)}")
    if len({part.circular for part in parts}) > 1:
        raise OptionError("the input mixes linear and circular feeds; calibrate each kind apart with --window")
    Parallactic().check(parts)


class Polcal(CalibratorJob):
    def __init__(self, visibilities: opening.Visibilities, options: PolcalOptions) -> None:
        super().__init__(visibilities, options)
        self._budget = current_budget()
        corrected = partitions(self._tree)
        selectors = Selection(Selection.of(options).given | {"field": field_names(self._parts)}).selectors(corrected)
        parts = list(selectors)
        _check_feeds(parts)
        known = calibrators_meant(options.model)
        if known is None:
            raise OptionError(f"the model is {options.model}; give standard, or the folder of a bootstrap")
        # A standard whose model does not reach these channels still serves, as a source of unknown polarisation.
        known = [own for own in known if own not in STANDARDS or all(own.covers(part.frequencies) for part in parts)]
        self._calibrators = {part.field.name: calibrator_at(part.field, known) or _one_jansky(part) for part in parts}
        for part in parts:
            self._calibrators[part.field.name].check_band(part.frequencies)
        declared = select_partitions(corrected, options.unpolarised, None) if options.unpolarised is not None else []
        self._unpolarised = field_names(declared)
        self._circular = parts[0].circular
        self._antennas = antennas_present(parts)
        self.options["freq_interval"] = options.freq_interval or default_interval(parts, _MOST_INTERVALS)
        if str(self.options["freq_interval"]).lower() == "inf":
            raise OptionError("leakage and cross-hand phase differ between windows; give --freq-interval window")
        axis = intervals.frequency_axis(parts, self.options["freq_interval"])
        by_field = {part.field: self._calibrators[part.field.name] for part in parts}
        model = CalibratorDirection("calibrators", by_field).without_polarisation()
        self._gathering = Gathering(selectors, self._data, model, self._antennas, axis, self._budget)
        self._corrected_parts = parts

    def __repr__(self) -> str:
        return f"<daskcal polcal on {', '.join(self._calibrators)}>"

    def _published(self, name: str, window: WindowParts) -> Array | None:
        """(Q, U) over I by interval, if the field's polarisation is known in some of the window."""
        polarisation = self._calibrators[name].polarisation
        if name in self._unpolarised or polarisation is None or not polarisation.covers(window.centres).any():
            return None
        linear = polarisation.at(window.centres)
        return np.stack([linear.real, linear.imag], axis=-1)

    def _expected(self, name: str, window: WindowParts) -> float:
        if self._published(name, window) is not None:
            return leakage.FREE
        is_unpolarised = name in self._unpolarised or self._calibrators[name].unpolarised
        return leakage.UNPOLARISED if is_unpolarised else leakage.UNKNOWN

    def graph(self) -> Delayed:
        solves = [
            self._gathering.leakage(window, [self._expected(name, window) for name in window.fields])
            for window in self._gathering.windows
        ]
        return gathered(solves)

    def plan(self) -> dict[str, Any]:
        gathering = self._gathering
        channels = sum(len(window.channels) for window in gathering.windows)
        written = MATRIX_BYTES * channels * len(self._antennas)
        return plan_of(
            self.graph(), self._budget, chunks=len(gathering.pieces), chunk_bytes=gathering.task_bytes, written=written
        )

    def _known(self, window: WindowParts, found: Leakage) -> Known:
        sources = [self._published(name, window) for name in window.fields]
        return [(own, source) for own, source in zip(found.evidence, sources, strict=True) if source is not None]

    def _self_made(self, window: WindowParts, found: Leakage) -> Known:
        """Linear feeds that turn see a source's Q and U in the parallel hands, so any polarised one can serve."""
        known = []
        for name, evidence in zip(window.fields, found.evidence, strict=True):
            if not self._circular and self._expected(name, window) == leakage.UNKNOWN:
                source = angles.seen_in_parallel_hands(evidence, len(self._antennas))
                known += [] if source is None else [(evidence, np.tile(source, (len(window.centres), 1)))]
        return known

    def _measure(self, solved: list[Leakage]) -> Measured:
        if not any(np.isfinite(found.offset_error).any() for found in solved):
            raise NoDataError(f"{', '.join(self._calibrators)} have no usable cross hands; check flags and --gains")
        windows = list(zip(self._gathering.windows, solved, strict=True))
        swapped = angles.are_swapped([self._known(*pair) for pair in windows], self._circular)
        if swapped:
            log.info("the two receptors of every antenna are swapped; the gains put them back")
        solutions = [
            SolvedWindow.of(*pair, self._known(*pair), self._self_made(*pair), circular=self._circular, swapped=swapped)
            for pair in windows
        ]
        for solution in solutions:
            log.info("%s", solution)
        measured = self._polarisations(solutions)
        summary = {
            "swapped": swapped,
            "cross_hand_phase_known": all(solution.phase for solution in solutions),
            "windows": [solution.figures() for solution in solutions],
            "polarisation": {name: vars(own) for name, own in measured.items()},
        }
        warnings = [doubt for solution in solutions for doubt in solution.doubts()]
        calibrators = [replace(own, polarisation=measured.get(name)) for name, own in self._own_calibrators().items()]
        table = self._table(np.concatenate([solution.matrices() for solution in solutions]))
        return Measured(summary, warnings, calibrators, table)

    def _own_calibrators(self) -> dict[str, Calibrator]:
        return {name: own for name, own in self._calibrators.items() if own not in STANDARDS}

    def _polarisations(self, solutions: Sequence[SolvedWindow]) -> dict[str, Polarisation]:
        """Of the fields that are not standard. Each is constant over a window, as the gains that will use it are."""
        rows: dict[str, list[tuple[float, float, float]]] = {}
        for solution in solutions:
            edges = solution.window.channels.min(), solution.window.channels.max()
            for name in solution.window.fields:
                if name in self._own_calibrators() and name not in self._unpolarised:
                    linear = solution.polarisation_of(name)
                    rows.setdefault(name, []).extend((edge, abs(linear), np.angle(linear, True) / 2) for edge in edges)
        return {name: Polarisation(*np.transpose(sorted(own)).tolist()) for name, own in rows.items()}

    def _table(self, matrices: Array) -> xr.Dataset:
        """One solution for all times and fields, at each channel."""
        parts = self._corrected_parts
        first_field = [part for part in parts if part.field == parts[0].field]
        time = intervals.time_axis(first_field, "inf")
        channels = intervals.frequency_axis(parts, 1)
        flagged = np.asarray(~np.isfinite(matrices).all(axis=(-2, -1), keepdims=True))
        gains = np.where(flagged, np.eye(2), matrices).astype(np.complex64)[None, :, :, None]
        variables = {
            "GAIN": (GAIN_DIMS, gains),
            "FLAG": (GAIN_DIMS, np.broadcast_to(flagged[None, :, :, None], gains.shape).copy()),
            "FREEDOM": ((*INTERVAL_DIMS, "direction"), np.full((1, len(channels), 1), COMMON_PHASE, np.int8)),
        }
        coordinates = results.gain_coordinates(time, channels, self._antennas, [PointDirection("all")], parts[0])
        return results.in_ascending_order(xr.Dataset(variables, coordinates))


plan_polcal = builds_job(Polcal)


@takes(PolcalOptions)
def polcal(visibilities: opening.Visibilities, options: PolcalOptions) -> CalibratorJob:
    """Plan to solve for leakage and for the cross-hand delay and phase, on all calibrators together.

    Only metadata are read. The result goes between the other gains and `parallactic`. docs/calibrators.md explains it.

    Parameters
    ----------
    visibilities : DataTree, Dataset, path or list of paths
        A tree from `open`, or anything that `open` reads.

    Returns
    -------
    job
        `.compute()` gives the summary and its "gains". `.write(folder)` makes the folder both gains and a `model`.

    Examples
    --------
    >>> raw = daskcal.simulate(raw=True, antenna_count=6, times=4, scans=2, channels=4, integration="4s")
    >>> parallel = daskcal.calibrate(raw.visibilities, model="point", freq_interval=1, correlations="XX,YY")
    >>> found = daskcal.polcal(raw.visibilities, gains=parallel.compute()).compute()
    >>> found["gains"]["GAIN"].shape
    (1, 4, 6, 1, 2, 2)
    """
    return plan_polcal(visibilities, options)
