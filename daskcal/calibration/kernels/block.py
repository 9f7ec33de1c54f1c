"""The arrays that the calibration kernels work on."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from daskcal.rime.residual import subtract
from daskcal.runtime.compiled import kernel
from daskcal.runtime.types import Array


@kernel
def _constant_in_groups(values: Array, group: int) -> bool:
    """Whether each run of `group` values, a power of two, holds one value."""
    differing = False
    for k in range(np.uint64(1), np.uint64(values.size)):
        inside = np.uint32(np.uint32(k) & np.uint32(group - 1)) != np.uint32(0)
        differing |= (values[k] != values[k - np.uint64(1)]) & inside
    return not differing


@dataclass(frozen=True)
class Block:
    """Visibilities of one partition over some times and channels, with their model."""

    data: Array  # complex64 (time, baseline, frequency, correlation)
    weight: Array  # float32, zero where a sample must not count
    model: Array  # complex64 (direction, time, baseline, frequency, term); see rime.coherency
    slots: Array  # each correlation's place in the flattened 2 x 2 matrix
    antenna1: Array
    antenna2: Array
    cells: Array  # rows of (interval, first time, end time, first channel, end channel)

    @cached_property
    def weight_sets(self) -> int:
        """1 if one set of weights serves every element that the model can reach, else 4."""
        complete = len(self.slots) == 4 or (sorted(self.slots) == [0, 3] and self.model.shape[-1] <= 2)
        return 1 if complete and _constant_in_groups(self.weight.ravel(), len(self.slots)) else 4

    def residual(self, gains: Array, flags: Array) -> tuple[Array, Array]:
        """The data less the corrupted model, and the FIT_SUMS of each interval."""
        return subtract(
            self.data, self.weight, self.model, self.slots, self.antenna1, self.antenna2, self.cells, gains, flags
        )

    def among(self, intervals: Array) -> "Block":
        """As `within`, for intervals in ascending order that need not adjoin."""
        cells = self.cells[np.isin(self.cells[:, 0], intervals)]
        cells[:, 0] = np.searchsorted(intervals, cells[:, 0])
        return replace(self, cells=cells)

    def within(self, intervals: slice) -> "Block":
        """The same arrays, with only the cells of these intervals, numbered from zero."""
        inside = (self.cells[:, 0] >= intervals.start) & (self.cells[:, 0] < intervals.stop)
        return replace(self, cells=self.cells[inside] - np.array([intervals.start, 0, 0, 0, 0]))
