"""Consensus as Dask graphs: in each iteration, band tasks in parallel and then one fusion task.

Stretches of time go in waves. A wave's sums stay on the workers while it runs rounds of a few iterations.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from dask.delayed import Delayed

from daskcal.calibration import tasks
from daskcal.calibration.consensus import lanes
from daskcal.calibration.consensus.admm import State
from daskcal.calibration.consensus.observer import OBSERVER
from daskcal.calibration.consensus.outcome import Outcome, conclude, consensus_variables, last_gains, tile_solution
from daskcal.calibration.consensus.settings import ConsensusSettings
from daskcal.calibration.footprint import Footprint
from daskcal.calibration.graph import Problem, Solved, TileTasks, gather_pieces, with_solution
from daskcal.data.tiles import Tile
from daskcal.rime.jones.polynomials import evaluate
from daskcal.runtime.chunks import length
from daskcal.runtime.graphs import compute, gathered, persist, task
from daskcal.runtime.memory.budget import Budget
from daskcal.runtime.places import Places
from daskcal.runtime.progress import Report, progress
from daskcal.runtime.resuming.checkpoints import Checkpoints
from daskcal.runtime.resuming.journal import Journal
from daskcal.runtime.types import Array

log = logging.getLogger("daskcal")

_ROUND_ITERATIONS = 6
# With so many time intervals for each thread, a stretch needs only one lane, and its rounds exchange nothing.
_TIMES_PER_THREAD = 4
# The fusion centre's arrays and their temporaries, per 2 x 2 gain.
_STATE_BYTES = 64 * 22


@dataclass(frozen=True)
class Lane:
    readers: list[lanes.TileReader]
    held: Delayed
    reads: list[lanes.Reads] | None  # None once it is known that all sums are held


@dataclass(frozen=True)
class Stretch:
    lanes: list[Lane]
    state: Delayed


def _groups(state: State, *, name: str) -> dict[str, dict[str, Array]]:
    return {name: vars(state)}


def _state(arrays: dict[str, Array]) -> State:
    return State(**arrays)


def _finished(state: State) -> bool:
    return bool(state.converged.all())


def _finish_with_polynomial(
    inputs: dict[str, Any], outcome: Outcome, *, bands: Array, width: int, settings: ConsensusSettings, **piece: Any
) -> dict[Any, Any]:
    """As `tasks.finish_piece`, with gains for each channel. `bands` holds each channel's place in its tile."""
    frequencies = piece["layout"].sampling.frequencies
    gains, flags = evaluate(outcome.polynomial, outcome.terms, settings.basis, frequencies, settings.span)
    result = tasks.finish_with_gains(inputs, *(v.reshape(-1, *v.shape[2:]) for v in (gains, flags)), **piece)
    fit = np.eye(width)[bands].T @ result["tally"].fit.reshape(len(gains), len(bands), -1)
    return result | {"tally": replace(result["tally"], fit=fit.reshape(-1, fit.shape[2]))}


class ConsensusPlan:
    """How the stretches and bands of a consensus solve share the threads and the memory, and its graphs."""

    def __init__(self, problem: Problem, settings: ConsensusSettings, agents: int | None, budget: Budget) -> None:
        self.settings = settings
        self._agents = agents
        self._budget = budget
        footprint = Footprint(problem, budget)
        bands = len(problem.frequency)
        solver = problem.settings
        # Both are of one time interval, over all bands.
        sums = bands * max(own.stack if own.direct else own.moments for own in footprint.sizes)
        state = bands * solver.directions * (solver.antennas * _STATE_BYTES + 12 * settings.iterations)
        needed = state + footprint.least_task
        budget.require(needed, f"consensus over {bands} bands", "a longer --freq-interval")
        spare = max(0, budget.largest_task - needed)

        at_once = 1 if settings.warm_start else len(problem.time)
        least_lanes = 1 if at_once >= _TIMES_PER_THREAD * budget.threads else 2
        wanted = max(least_lanes, math.ceil(budget.threads / at_once), math.ceil(sums / budget.task_limit))
        self._lanes = min(wanted, budget.threads, bands, agents or bands)
        # With two stretches to a thread, one's fusion overlaps the other's band tasks.
        busy = min(2 * budget.threads, agents or 2**31) // self._lanes
        # Sums that are not kept are read again at every visit, so no more times run at once than can be kept.
        keepable = budget.workers * min(spare, budget.room) / 2
        affordable = max(1, int(keepable / (sums + state)))
        self._wave = max(1, min(at_once, busy, affordable))
        times = max(1, min(affordable // self._wave, math.ceil(at_once / self._wave), int(budget.task_limit / state)))
        running = self._wave * times
        kept = min(running * sums, keepable)
        self._allowance = keepable / (self._wave * self._lanes)
        most = times, 1 if agents else math.ceil(bands / self._lanes)
        self.tiling = footprint.independent(held=kept + running * state, most=most)
        self.problem = self.tiling.problem
        self.tiles = self.tiling.tiles

    def _lane_tiles(self, row: Sequence[Tile]) -> list[list[Tile]]:
        """An agent's bands stay in one lane, so that every lane has work in every iteration."""
        owner = {int(band): agent for agent, queue in enumerate(self.settings.queues) for band in queue}
        shares: list[list[Tile]] = [[] for _ in range(self._lanes)]
        for number, tile in enumerate(tile for tile in row if tile.pieces):
            shares[(owner[tile.frequencies.start] if self._agents else number) % self._lanes].append(tile)
        return [share for share in shares if share]

    def _begin(
        self, row: Sequence[Tile], warm: Delayed | None, places: Places | None = None, first_place: int = 0
    ) -> tuple[Stretch, list[Delayed]]:
        """The first iteration, and for each lane whether it holds all its sums. The lanes take `places` in turn."""
        problem = self.problem
        times = length(row[0].times)
        first_solve = problem.allotment.limited(lanes.first_solve, gathering=True)
        made = []
        surveys = []
        complete = []
        common = {"solver": problem.settings, "settings": self.settings}
        for place, share in enumerate(self._lane_tiles(row), first_place):
            reads: list[lanes.Reads] = [[problem.reads(piece) for piece in tile.pieces] for tile in share]
            readers = [
                lanes.TileReader(
                    [problem.layout(piece, tile) for piece in tile.pieces],
                    times,
                    np.arange(tile.frequencies.start, tile.frequencies.stop),
                    tile.fits,
                    problem.directions,
                    problem.allotment.sums_allowance,
                )
                for tile in share
            ]
            with places.at(place) if places else nullcontext():
                first = task(first_solve, reads, warm, readers=readers, allowance=self._allowance, **common)
            made.append(Lane(readers, first["held"], reads))
            surveys.append(first["surveys"])
            complete.append(first["all_held"])
        return Stretch(made, task(lanes.first_fusion, *surveys, times=times, **common)), complete

    def _iterate(self, stretch: Stretch, iterations: range) -> Delayed:
        state = stretch.state
        settings = self.settings
        rereading_solve = self.problem.allotment.limited(lanes.band_solve, gathering=True)
        if len(stretch.lanes) == 1:
            (lane,) = stretch.lanes
            alone = self.problem.allotment.limited(lanes.whole_round, gathering=True)
            own = {"readers": lane.readers, "solver": self.problem.settings, "settings": settings}
            return task(alone, state, lane.held, dict(enumerate(lane.reads or ())), iterations=iterations, **own)
        for iteration in iterations:
            found = []
            for lane in stretch.lanes:
                readers, bands = lanes.at_work(lane.readers, settings.active(iteration))
                if readers:
                    orders = task(lanes.give_orders, state, active=bands)
                    reads = {k: lane.reads[k] for k in readers} if lane.reads else {}
                    common = {"readers": readers, "solver": self.problem.settings, "settings": settings}
                    band_solve = rereading_solve if reads else lanes.band_solve
                    found.append(task(band_solve, orders, lane.held, reads, **common))
            state = task(lanes.fusion, state, *found, iteration=iteration, settings=settings)
        return state

    def _warm(self, number: int, outcomes: Sequence[Delayed]) -> Delayed | None:
        fields = [self.problem.time.owner[self.tiles[k][0].times.start] for k in (number - 1, number)]
        follows = self.settings.warm_start and number > 0 and fields[0] == fields[1]
        return task(last_gains, outcomes[number - 1]) if follows else None

    def _conclude(self, state: Delayed) -> Delayed:
        return task(conclude, state, solver=self.problem.settings, settings=self.settings)

    def _round(self, done: int) -> range:
        count = 1 if OBSERVER.get() else _ROUND_ITERATIONS * self.settings.turns
        return range(done + 1, min(done + count, self.settings.iterations) + 1)

    def _show(self, number: int, stretch: Stretch, iteration: int) -> None:
        if observer := OBSERVER.get():
            observer(self.tiles[number][0].times, iteration, compute(self._conclude(stretch.state))[0])

    def first_round(self) -> Delayed:
        return gathered([self._iterate(self._begin(row, None)[0], self._round(1)) for row in self.tiles[: self._wave]])

    def unrolled(self) -> Solved:
        """One lazy graph of every iteration. Those after convergence do nothing, so it gives what `run` gives."""
        outcomes: list[Delayed] = []
        for number, row in enumerate(self.tiles):
            stretch, _ = self._begin(row, self._warm(number, outcomes))
            outcomes.append(self._conclude(self._iterate(stretch, range(2, self.settings.iterations + 1))))
        return self._solved(outcomes)

    def _started(self, numbers: Sequence[int], outcomes: Sequence[Delayed]) -> list[Stretch]:
        places = Places(len(numbers) * self._lanes)
        begun = [
            self._begin(self.tiles[number], self._warm(number, outcomes), places, k * self._lanes)
            for k, number in enumerate(numbers)
        ]
        parts = [[s.state, *(lane.held for lane in s.lanes), task(all, complete)] for s, complete in begun]
        kept = iter(persist(*(part for own in parts for part in own)))
        stretches = []
        for stretch, _ in begun:
            state = next(kept)
            held = [replace(lane, held=next(kept)) for lane in stretch.lanes]
            if compute(next(kept))[0]:
                held = [replace(lane, reads=None) for lane in held]
            stretches.append(Stretch(held, state))
        return stretches

    def _run_wave(
        self, numbers: range, outcomes: Sequence[Delayed], checkpoints: Checkpoints, report: Report
    ) -> list[Delayed]:
        wave = self._started(numbers, outcomes)
        key = [self._key(number) for number in numbers]
        going = list(range(len(wave)))
        done = 1
        if checkpoints.scalars and checkpoints.scalars["wave"] == key:
            going = checkpoints.scalars["going"]
            done = checkpoints.scalars["done"]
            wave = [replace(s, state=checkpoints.restore([f"state{k}"], _state)) for k, s in enumerate(wave)]
            log.info("going on from iteration %d", done)
        for k in going:
            self._show(numbers[k], wave[k], done)
        while going and done < self.settings.iterations:
            states = persist(*(self._iterate(wave[k], self._round(done)) for k in going))
            done = self._round(done)[-1]
            for k, state in zip(going, states, strict=True):
                wave[k] = replace(wave[k], state=state)
                self._show(numbers[k], wave[k], done)
            finished = compute(*(task(_finished, state) for state in states))
            going = [k for k, end in zip(going, finished, strict=True) if not end]
            report(numbers[0] / len(self.tiles), f"iteration {done}")
            if going and checkpoints.due():
                parts = [(stretch.state, partial(_groups, name=f"state{k}")) for k, stretch in enumerate(wave)]
                checkpoints.save(parts, {"wave": key, "going": going, "done": done})
        return persist(*(self._conclude(stretch.state) for stretch in wave))

    def _key(self, number: int) -> str:
        return f"outcome of {self.tiles[number][0].times}"

    def run(self, journal: Journal) -> Solved:
        """Run the rounds. What is left to do lazily is the pass for residuals and outputs."""
        outcomes: list[Delayed] = []
        checkpoints = Checkpoints(journal)
        with progress("consensus") as report:
            for start in range(0, len(self.tiles), self._wave):
                numbers = range(start, min(start + self._wave, len(self.tiles)))
                keys = [self._key(number) for number in numbers]
                if not all(map(journal.holds, keys)):
                    made = self._run_wave(numbers, outcomes, checkpoints, report)
                    compute(*(t for key, part in zip(keys, made, strict=True) for t in journal.record(key, vars, part)))
                outcomes += [journal.recall(key, Outcome) for key in keys] if journal.location else made
        return self._solved(outcomes)

    def _tile_tasks(self, tile: Tile, outcome: Delayed, after: Delayed | None) -> TileTasks:
        problem = self.problem
        outcome = outcome if after is None else task(_after, outcome, after)
        solution = task(tile_solution, outcome, bands=tile.frequencies)
        if not self.settings.polynomial:
            return with_solution(problem, tile, solution)
        results = [
            problem.task(
                _finish_with_polynomial,
                problem.reads(piece),
                outcome,
                bands=problem.frequency.index[piece.part][piece.channels] - tile.frequencies.start,
                width=tile.shape[1],
                settings=self.settings,
                layout=problem.layout(piece, tile, by_channel=True),
                directions=problem.directions,
                outputs=problem.outputs,
            )
            for piece in tile.pieces
        ]
        return gather_pieces(problem, tile, solution, results)

    def _solved(self, outcomes: Sequence[Delayed]) -> Solved:
        made: list[tuple[Tile, TileTasks]] = []
        # Where threads outnumber the agents, a tile waits for the one that many places before it.
        limit = self._agents if self._agents and self._agents < self._budget.threads else None
        for row, outcome in zip(self.tiles, outcomes, strict=True):
            for tile in row:
                after = made[-limit][1].tally if limit and len(made) >= limit else None
                made.append((tile, self._tile_tasks(tile, outcome, after)))
        width = len(self.tiles[0])
        sizes = [length(row[0].times) for row in self.tiles]
        variables = consensus_variables(list(zip(sizes, outcomes, strict=True)), self.problem.settings, self.settings)
        return Solved([made[start : start + width] for start in range(0, len(made), width)], variables)


def _after(value: Any, awaited: Any) -> Any:
    return value
