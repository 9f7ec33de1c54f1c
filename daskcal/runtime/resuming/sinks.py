"""Variables that are written by the very tasks that make their values, which then need no graph of their own."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np

from daskcal.runtime.resuming.journal import Marks
from daskcal.runtime.types import Array

# For the times and channels of one block: the key of its mark, and what writes its values.
BlockWrite = Callable[[slice, slice], tuple[Any, Callable[[Array], None]]]

_sinks: WeakValueDictionary[str, "Sink"] = WeakValueDictionary()


@dataclass(frozen=True)
class Writer:
    """Writes the blocks of one piece that the journal does not hold yet. It is false if there are none."""

    blocks: Sequence[tuple[slice, slice, Callable[[Array], None]]] = ()

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def __call__(self, values: Array) -> None:
        for times, channels, write in self.blocks:
            write(values[times, :, channels])


def _blocks_within(edges: Array, part: slice) -> list[tuple[slice, slice]]:
    """Each block's place in the whole axis, and in `part`."""
    first, last = np.searchsorted(edges, [part.start, part.stop]).tolist()
    pairs = pairwise(edges[first : last + 1].tolist())
    return [(slice(low, high), slice(low - part.start, high - part.start)) for low, high in pairs]


class Sink:
    """Marks `array`, over (time, baseline, frequency, correlation), as one that has only a shape and blocks.

    Whatever stages a variable then makes no tasks for it, and calls `open` instead.
    """

    def __init__(self, array: da.Array) -> None:
        self._edges = [np.cumsum([0, *array.chunks[axis]]) for axis in (0, 2)]
        self._target: tuple[Marks, BlockWrite] | None = None
        _sinks[array.name] = self

    def open(self, marks: Marks, block_write: BlockWrite) -> None:
        self._target = marks, block_write

    def writer(self, times: slice, channels: slice) -> Writer:
        """For a region of whole blocks. A sink stays closed if an interrupted run has put its variable in place."""
        if self._target is None:
            return Writer()
        marks, block_write = self._target
        blocks = []
        for rows, own_rows in _blocks_within(self._edges[0], times):
            for columns, own_columns in _blocks_within(self._edges[1], channels):
                if write := marks.pending(*block_write(rows, columns)):
                    blocks.append((own_rows, own_columns, write))
        return Writer(blocks)


def sink_of(values: Any) -> Sink | None:
    return _sinks.get(values.name) if isinstance(values, da.Array) else None
