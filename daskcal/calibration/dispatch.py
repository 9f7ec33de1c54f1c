"""One gain term as a graph, by whichever solver its options ask for."""

from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from daskcal.calibration.consensus.graph import ConsensusPlan
from daskcal.calibration.consensus.settings import consensus_settings
from daskcal.calibration.footprint import Footprint, Tiling, intervals_under_kernel
from daskcal.calibration.graph import Problem, Solved, tile_moments, tile_tasks, with_solution
from daskcal.calibration.joint.graph import span_tasks, span_tiling
from daskcal.calibration.solvers.smoothing import REACH
from daskcal.calibration.solvers.smoothing_graph import smoothed_solutions
from daskcal.calibration.streaming import Stream
from daskcal.calibration.summary import totals
from daskcal.calibration.terms import slopes
from daskcal.data import intervals
from daskcal.data.gain_types import Slope, gain_type_named
from daskcal.data.gains import GAIN_DIMS
from daskcal.errors import DaskcalWarning
from daskcal.options.calibration import CalibrateOptions
from daskcal.runtime.graphs import as_array
from daskcal.runtime.memory.budget import Budget
from daskcal.runtime.resuming.journal import Journal


class TermSolver:
    """Plans the solve within `budget`, or refuses it. `task_bytes` and `held_bytes` are what it then needs."""

    def __init__(self, problem: Problem, options: CalibrateOptions, budget: Budget) -> None:
        self.options = options
        self.names: list[str] = []  # these three are a chain's
        self.tables: dict[str, Any] = {}
        self.warnings: list[DaskcalWarning] = []
        gain_type = gain_type_named(options.gain_type)
        self._slope = gain_type if isinstance(gain_type, Slope) else None
        self._consensus = None
        if options.consensus is None:
            tiling = self._tiling(problem, budget)
        else:
            settings = consensus_settings(options, problem.time, problem.frequency)
            self.options = replace(options, admm_iterations=settings.iterations)
            self._consensus = ConsensusPlan(problem, settings, options.agents, budget)
            tiling = self._consensus.tiling
        self.problem = tiling.problem
        self.tiles = tiling.tiles
        self.task_bytes = tiling.task_bytes
        self.held_bytes = tiling.held_bytes
        self._budget = budget

    def _tiling(self, problem: Problem, budget: Budget) -> Tiling:
        footprint = Footprint(problem, budget)
        if self._slope:
            channels = len(problem.frequency)
            what = f"{self._slope.name} over {channels} channels"
            return footprint.sharing_moments(2 * channels, what, "average in frequency first", copies=1)
        if problem.widths.any():
            held = intervals_under_kernel(problem, REACH)
            return footprint.sharing_moments(held, "smoothing", "use longer intervals")
        return span_tiling(footprint, budget) if problem.own_intervals else footprint.independent()

    @property
    def has_rounds(self) -> bool:
        return self._consensus is not None

    def _slopes(self, slope: Slope) -> Solved:
        """Each channel has its own interval, and one task fits the slopes to a whole row of tiles."""
        problem = self.problem
        band_axis = intervals.frequency_axis(problem.parts, self.options.freq_interval)
        bands = np.zeros(len(problem.frequency), int)
        for part in problem.parts:
            bands[problem.frequency.index[part]] = band_axis.index[part]
        common = {"x": slope.phase_per_unit(problem.frequency.centre), "bands": bands, "settings": problem.settings}
        grid = []
        found = []
        for row in self.tiles:
            times = row[0].shape[0]
            edges = np.array([0, *(tile.frequencies.stop for tile in row)])
            moments = [tile_moments(problem, tile) if tile.pieces else None for tile in row]
            solved = problem.task(slopes.solve_row, moments, edges=edges, times=times, **common)
            grid.append([(tile, with_solution(problem, tile, solved[number])) for number, tile in enumerate(row)])
            shape = times, len(bands), len(problem.antennas), len(problem.directions), 2
            found.append(as_array(solved["slopes"], shape, float))
        return Solved(grid, {slope.variable: (GAIN_DIMS[:-1], da.concatenate(found), {"units": slope.units})})

    def _smoothed(self) -> Solved:
        grid = []
        for tiles, solutions in zip(self.tiles, smoothed_solutions(self.problem, self.tiles), strict=True):
            pairs = zip(tiles, solutions, strict=True)
            grid.append([(tile, with_solution(self.problem, tile, solution)) for tile, solution in pairs])
        return Solved(grid)

    def lazy(self) -> Solved:
        if self._consensus:
            return self._consensus.unrolled()
        if self._slope:
            return self._slopes(self._slope)
        if self.problem.widths.any():
            return self._smoothed()
        tasks_of = span_tasks if self.problem.own_intervals else tile_tasks
        return Solved([[(tile, tasks_of(self.problem, tile)) for tile in row] for row in self.tiles])

    def stream(self) -> Stream | None:
        """If every tile is solved by itself."""
        is_coupled = self._consensus or self._slope or self.problem.widths.any() or self.problem.own_intervals
        return None if is_coupled else Stream(self.problem, self.tiles, self._budget)

    def graph(self) -> Any:
        if stream := self.stream():
            return stream.first_graph()
        return self._consensus.first_round() if self._consensus else totals(self.lazy().grid)

    def run(self, journal: Journal) -> Solved:
        """Run any rounds. The rest is lazy."""
        return self._consensus.run(journal) if self._consensus else self.lazy()
