"""Lazy arrays that remember the file behind them.

An algorithm needs chunks that suit it, such as whole solution intervals. Rechunking would give its tasks shared
ancestors, which makes Dask read ahead and exhaust memory. So while an array is still exactly what `open` made,
the algorithm asks its source for the very region that it needs, and reads it inside its own task.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.runtime.chunks import length, split_plane
from daskcal.runtime.graphs import as_task
from daskcal.runtime.location import Location
from daskcal.runtime.resources import current_budget
from daskcal.runtime.types import Array

Read: TypeAlias = Callable[[], Array]
Deferred: TypeAlias = Read | Delayed

# Visibility, weight and flag of one sample, and room for as much again.
_BYTES_PER_SAMPLE = 26


@dataclass(frozen=True)
class Origin:
    """Where new variables of a partition go: a group of a store, or rows of a Measurement Set."""

    location: Location
    group: str = ""
    rows: Any = None


class Source(ABC):
    """An array in a file, with time first and, if it has four axes, frequency third."""

    origin: Origin | None = None

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.ndim = len(shape)

    @abstractmethod
    def region(self, times: slice, channels: slice) -> Read:
        """A small, picklable call that reads these times and channels."""

    def __getitem__(self, key: tuple[slice | int, ...]) -> Array:
        parts = [*key, *[slice(None)] * (self.ndim - len(key))]
        outer = {}
        for axis in (0, 2) if self.ndim == 4 else (0,):
            picked = np.arange(self.shape[axis])[parts[axis]]
            start = int(picked.min()) if picked.size else 0
            outer[axis] = slice(start, int(picked.max()) + 1 if picked.size else 1)
            part = parts[axis]
            if isinstance(part, slice):
                parts[axis] = slice(None, None, part.step) if picked.size else slice(0)
            else:
                parts[axis] = 0
        return self.region(outer[0], outer.get(2, slice(None)))()[tuple(parts)]


def region_key(ndim: int, times: slice, channels: slice) -> tuple[slice, ...]:
    return (times, slice(None), channels) if ndim == 4 else (times,)


class VariableSource(Source):
    """A variable that is in memory, or that an xarray backend indexes lazily."""

    def __init__(self, variable: xr.Variable) -> None:
        super().__init__(variable.shape, variable.dtype)
        self.variable = variable

    def region(self, times: slice, channels: slice) -> Read:
        return partial(xr.Variable.to_numpy, self.variable[region_key(self.ndim, times, channels)])


def _read_region(variable: xr.Variable, key: tuple[slice, ...]) -> Array:
    return variable[key].to_numpy()


class BackendSource(VariableSource):
    """A variable in a file, which is small until it is read. Its task cuts it, which spares the client the time."""

    def region(self, times: slice, channels: slice) -> Read:
        return partial(_read_region, self.variable, region_key(self.ndim, times, channels))


def _applied(function: Callable[[Array], Array], read: Read) -> Array:
    return function(read())


class MappedSource(Source):
    """A function of each value of another source."""

    def __init__(self, source: Source, function: Callable[[Array], Array], dtype: Any) -> None:
        super().__init__(source.shape, dtype)
        self.origin = source.origin
        self._source = source
        self._function = function

    def region(self, times: slice, channels: slice) -> Read:
        return partial(_applied, self._function, self._source.region(times, channels))


# A source lives as long as a graph holds it.
_sources: WeakValueDictionary[str, Source] = WeakValueDictionary()


def default_chunks(shape: tuple[int, ...]) -> tuple[int, int]:
    """Times and channels per chunk of a partition whose samples have this shape."""
    times, baselines, channels, correlations = shape
    cell = baselines * correlations * _BYTES_PER_SAMPLE
    target = current_budget().task_target(cell * times * channels)
    first = split_plane(slice(0, times), slice(0, channels), cell, target)[0]
    return length(first[0]), length(first[1])


def lazy_array(source: Source, label: str, chunks: tuple[int, int]) -> da.Array:
    name = f"read-{label}-{uuid.uuid4().hex}"
    _sources[name] = source
    shape = (chunks[0], -1, chunks[1], -1) if source.ndim == 4 else (chunks[0], *[-1] * (source.ndim - 1))
    meta = np.empty((0,) * source.ndim, source.dtype)
    return da.from_array(source, shape, name=name, meta=meta, fancy=False, inline_array=True)


def source_of(variable: xr.Variable) -> Source | None:
    """The source of a variable that nothing has sliced or changed."""
    return _sources.get(variable.data.name) if variable.chunks else None


def defer(variable: xr.Variable, times: slice, channels: slice) -> Deferred:
    """A region as an argument for a task, which calls `load` on it."""
    if not variable.chunks:
        return VariableSource(variable).region(times, channels)
    source = source_of(variable)
    if source:
        return source.region(times, channels)
    return as_task(variable.data[region_key(variable.ndim, times, channels)])


def load(region: Read | Array) -> Array:
    return region() if callable(region) else region
