"""The tasks of an iteration. A lane is the share of a stretch's bands that one task visits, tile after tile."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from daskcal.calibration import tasks
from daskcal.calibration.consensus import admm, bands
from daskcal.calibration.consensus.admm import State
from daskcal.calibration.consensus.bands import Survey
from daskcal.calibration.consensus.fitting import stacked, unstacked
from daskcal.calibration.consensus.settings import ConsensusSettings
from daskcal.calibration.kernels.constraints import FULL
from daskcal.calibration.kernels.equations import Equations, equations_of
from daskcal.calibration.kernels.moments import Moments
from daskcal.calibration.kernels.stack import Stack
from daskcal.calibration.solvers.settings import SolverSettings
from daskcal.calibration.solvers.solve import sums_in_batches
from daskcal.rime.directions import Direction
from daskcal.runtime.memory.sizes import Sized, size_of
from daskcal.runtime.types import Array

Reads = Sequence[dict[str, Any]]  # of each piece of a tile


@dataclass(frozen=True)
class Batch(Sized):
    """The sums of some intervals, with the time and the band of each."""

    sums: Moments | Stack
    equations: Equations
    index: tuple[Array, Array]

    def __sizeof__(self) -> int:
        return size_of(self.sums)  # the equations are views of them


@dataclass(frozen=True)
class TileReader:
    layouts: Sequence[tasks.Layout]
    times: int
    bands: Array
    fits: bool
    directions: Sequence[Direction]
    sums_allowance: float  # see graph.Allotment

    def batches(self, reads: Reads, solver: SolverSettings) -> Iterator[Batch]:
        count = self.times * len(self.bands)
        pairs = list(zip(reads, self.layouts, strict=True))
        if self.fits:
            blocks = tasks.same_terms([tasks.load_piece(*pair, self.directions) for pair in pairs])
            found = sums_in_batches(blocks, count, solver)
        elif self.sums_allowance:
            tile: Any = {"layouts": self.layouts, "intervals": count, "directions": self.directions}
            found = iter([tasks.gather_tile(reads, settings=solver, allowance=self.sums_allowance, **tile)])
        else:
            common: Any = {"intervals": count, "directions": self.directions, "antennas": solver.antennas}
            moments = (tasks.piece_moments(inputs, layout=layout, **common) for inputs, layout in pairs)
            found = iter([reduce(operator.add, moments)])
        start = 0
        for sums in found:
            rows, columns = np.divmod(start + np.arange(len(sums.power)), len(self.bands))
            start += len(rows)
            yield Batch(sums, equations_of(sums, solver.jones != FULL), (rows, self.bands[columns]))
            del sums  # before the next are made


@dataclass(frozen=True)
class Orders(Sized):
    """What a lane gets from the fusion centre, over (time, its active bands)."""

    bands: Array
    gains: Array
    alive: Array
    stiffness: Array
    target: Array


def first_solve(
    reads: Sequence[Reads],
    warm: Array | None,
    *,
    readers: Sequence[TileReader],
    allowance: float,
    solver: SolverSettings,
    settings: ConsensusSettings,
) -> dict[str, Any]:
    """The "surveys", and as "held" each tile's batches, or None for a tile that must be read again at every visit."""
    middle = np.argsort(settings.frequencies)[len(settings.frequencies) // 2]
    surveys = []
    held = []
    for tile_reads, reader in zip(reads, readers, strict=True):
        kept: list[Batch] | None = []
        for batch in reader.batches(tile_reads, solver):
            probed = (batch.index[1] == middle) & (settings.rho_rule == "eigenvalue")
            start = None if warm is None else warm[batch.index[1]]
            surveys.append((batch.index, bands.survey(batch.sums, batch.equations, start, probed, solver, settings)))
            allowance -= size_of(batch.sums)
            # A stack is the visibilities themselves, which an agent with several bands may not keep.
            keep = allowance >= 0 and (isinstance(batch.sums, Moments) or settings.turns == 1)
            kept = [*kept, batch] if keep and kept is not None else None
            del batch
        held.append(kept)
    return {"surveys": surveys, "held": held, "all_held": None not in held}


def first_fusion(*surveys: Sequence[Any], times: int, solver: SolverSettings, settings: ConsensusSettings) -> State:
    whole = Survey.zeros((times, len(settings.frequencies)), solver.antennas, solver.directions)
    for index, survey in (item for lane in surveys for item in lane):
        whole.put(index, survey)
    return admm.begin(whole, settings)


def give_orders(state: State, *, active: Array) -> Orders | None:
    if state.converged.all():
        return None
    gains, stiffness, target = admm.orders(state, active)
    return Orders(active, unstacked(gains), state.alive[:, active], stiffness, unstacked(target))


def band_solve(
    orders: Orders | None,
    held: Sequence[list[Batch] | None],
    reads: dict[int, Reads],
    *,
    readers: dict[int, TileReader],
    solver: SolverSettings,
    settings: ConsensusSettings,
) -> tuple[Array, Array] | None:
    """Eq. 8 for the tiles in `readers`: the bands, and their stacked gains."""
    if orders is None:
        return None
    gains = orders.gains.copy()
    for number, reader in readers.items():
        for batch in held[number] or reader.batches(reads[number], solver):
            at = batch.index[0], np.searchsorted(orders.bands, batch.index[1])
            penalty = orders.stiffness[at], orders.target[at]
            gains[at] = bands.improve(
                batch.sums, batch.equations, gains[at], orders.alive[at], penalty, solver, settings
            )
            del batch
    return orders.bands, stacked(gains)


def fusion(state: State, *found: tuple[Array, Array] | None, iteration: int, settings: ConsensusSettings) -> State:
    if state.converged.all():
        return state
    gains = state.gains.copy()
    for active, values in filter(None, found):
        gains[:, active] = values
    return admm.advance(state, gains, iteration, settings)


def at_work(readers: Sequence[TileReader], active: Array) -> tuple[dict[int, TileReader], Array]:
    """Those of a lane's tiles whose bands are `active`, by their numbers; and those bands."""
    chosen = {number: reader for number, reader in enumerate(readers) if active[reader.bands[0]]}
    return chosen, np.sort([band for reader in chosen.values() for band in reader.bands])


def whole_round(
    state: State,
    held: Sequence[list[Batch] | None],
    reads: dict[int, Reads],
    *,
    iterations: range,
    readers: Sequence[TileReader],
    solver: SolverSettings,
    settings: ConsensusSettings,
) -> State:
    """The iterations of a stretch that has a single lane."""
    for iteration in iterations:
        chosen, active = at_work(readers, settings.active(iteration))
        orders = give_orders(state, active=active) if chosen else None
        found = band_solve(orders, held, reads, readers=chosen, solver=solver, settings=settings)
        state = fusion(state, found, iteration=iteration, settings=settings)
    return state
