"""The solver's kernels on tiny arrays of the usual types, which compiles them. It needs neither Dask nor xarray."""

import numpy as np

from daskcal.calibration.kernels.block import Block
from daskcal.calibration.kernels.constraints import DIAGONAL
from daskcal.calibration.kernels.equations import equations_of, normal_blocks
from daskcal.calibration.kernels.moments import Moments
from daskcal.calibration.solvers.settings import SolverSettings
from daskcal.calibration.solvers.solve import Solution, minimise
from daskcal.calibration.solvers.sweeps import iterate
from daskcal.runtime.compiled import is_cached

_SETTINGS = SolverSettings(
    jones=DIAGONAL,
    directions=1,
    max_iterations=1,
    tolerance=1.0,
    min_baselines=1,
    excluded=np.zeros(2, bool),
    preference=np.arange(2),
)


def solver_is_cached() -> bool:
    return is_cached(iterate)


def _moments() -> Moments:
    return Moments.zeros(intervals=1, antennas=2, directions=1, terms=1, weight_sets=1)


def rehearse_residual() -> None:
    """The kernels that measure what a solution leaves: in the normal equations, and in the visibilities."""
    solution = Solution.empty(1, _SETTINGS)
    normal_blocks(equations_of(_moments(), diagonal=True), solution.gains)
    data = np.zeros((1, 1, 1, 4), np.complex64)
    model = np.zeros((1, 1, 1, 1, 1), np.complex64)
    cells = np.array([[0, 0, 1, 0, 1]])
    block = Block(data, np.zeros(data.shape, np.float32), model, np.arange(4), np.array([0]), np.array([1]), cells)
    block.residual(solution.gains, solution.flags)


def rehearse_calibration() -> None:
    """The solver, and then the kernels after it. Those are only loaded if another process has compiled them by then."""
    start = Solution.empty(1, _SETTINGS).gains
    minimise(_moments(), start, np.ones((1, 2, 2), bool), np.zeros((1, 1), np.intp), _SETTINGS)
    rehearse_residual()
