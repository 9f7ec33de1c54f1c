"""StefCal: solve each antenna's equations in turn, with the newest gains of the others."""

import numpy as np

from daskcal.calibration.constraints import constrained_step
from daskcal.calibration.equations import Equations, antenna_equations
from daskcal.runtime.compiled import kernel
from daskcal.runtime.types import Array


@kernel
def iterate(
    equations: Equations, gains: Array, alive: Array, jones: int, most: int, tolerance: float
) -> tuple[Array, Array]:
    """Improve the split `gains` of every interval in place. Returns the iterations taken, and which converged."""
    directions, antennas = gains.shape[1] // 4, gains.shape[3]
    hessian = np.zeros((2, 2 * directions, 2 * directions), np.complex128)
    gradient, step = np.zeros((2, 2 * directions), np.complex128), np.zeros((2, 2 * directions), np.complex128)
    work = np.zeros((2 * directions + 1, 2 * directions), np.complex128)
    iterations, converged = np.zeros(len(gains), np.int64), np.zeros(len(gains), np.bool_)
    for n in range(len(gains)):
        g = gains[n]
        while iterations[n] < most and not converged[n]:
            moved = size = 0.0
            for p in range(antennas):
                if not (alive[n, p, 0] or alive[n, p, 1]):
                    continue
                antenna_equations(equations, n, g, p, 0, directions, hessian, gradient)
                constrained_step(hessian, gradient, 0, directions, jones, equations.shared, work, step)
                for i in range(2):
                    for k in range(2 * directions if alive[n, p, i] else 0):
                        row = 4 * (k // 2) + 2 * i + k % 2
                        g[row, 0, p] += step[i, k].real
                        g[row, 1, p] += step[i, k].imag
                        moved += step[i, k].real ** 2 + step[i, k].imag ** 2
                        size += g[row, 0, p] ** 2 + g[row, 1, p] ** 2
            iterations[n] += 1
            converged[n] = moved <= tolerance**2 * size
    return iterations, converged
