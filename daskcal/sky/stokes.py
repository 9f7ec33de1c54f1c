"""Stokes parameters and correlations. An unpolarised source has XX = YY = I."""

import numpy as np

STOKES = "IQUV"

# Rows are I, Q, U and V. Columns are the flattened 2 x 2 matrix: XX, XY, YX, YY or RR, RL, LR, LL.
_LINEAR = np.array([[1, 0, 0, 1], [1, 0, 0, -1], [0, 1, 1, 0], [0, 1j, -1j, 0]])
_CIRCULAR = np.array([[1, 0, 0, 1], [0, 1, 1, 0], [0, 1j, -1j, 0], [1, 0, 0, -1]])


def brightness_basis(circular: bool) -> np.ndarray:
    """`stokes @ basis` gives the correlations, and `correlations @ basis.conj().T / 2` the Stokes parameters."""
    return _CIRCULAR if circular else _LINEAR
