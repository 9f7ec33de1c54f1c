"""What the algorithms need to know of one partition, whichever reader made it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.delayed import Delayed

from daskcal.data import schema
from daskcal.data.conventions import fields, jitter, measures
from daskcal.data.conventions.antennas import antennas_in
from daskcal.data.conventions.intents import Intents, intents_in
from daskcal.data.conventions.standard import NOTICES, uvw_frame
from daskcal.data.schema import Antennas, Field, Window
from daskcal.data.sources import Deferred, Origin, Source, defer, load, source_of
from daskcal.errors import InputError, InputWarning, OptionError
from daskcal.runtime.chunks import length, runs
from daskcal.runtime.graphs import task
from daskcal.runtime.types import Array


def visibility_nodes(tree: xr.DataTree) -> list[xr.DataTree]:
    return [node for node in tree.subtree if set(schema.SAMPLE_DIMS) <= set(node.sizes) and "UVW" in node.data_vars]


class Companions(NamedTuple):
    """The variables with which visibilities are read. A sample is flagged if any of `flags` says so."""

    flags: tuple[str, ...]
    weight: str
    uvw: str


def _either(first: Any, second: Any) -> Array:
    return np.asarray(np.logical_or(load(first), load(second)))


def _strings(values: Any) -> Array:
    return np.array(values.to_numpy().tolist(), str)


def _measure(attrs: dict[Any, Any], key: str, unit: str, fallback: Array) -> float:
    """An MSv4 attribute, or the typical spacing of `fallback` where it is absent or useless."""
    stated = attrs[key] if isinstance(attrs.get(key), dict) else {}
    value = stated.get("data", np.nan)
    if np.isfinite(value) and value != 0:
        return abs(float(value)) * measures.factor(stated.get("attrs", {}), unit, key)
    return float(np.median(np.abs(np.diff(fallback)))) if len(fallback) > 1 else 1.0


@dataclass(frozen=True, eq=False)
class Partition:
    """A stretch of one node's times that looks at one field. Slices given to its methods are relative to it."""

    node: xr.DataTree
    span: slice
    data: str | None = None  # the variable whose data group says which field this is; else the base group does

    @property
    def name(self) -> str:
        return str(self.node.path).strip("/") or "the dataset"

    @property
    def notices(self) -> list[InputWarning]:
        """What reading found amiss and dealt with. A run announces these, and puts them in its summary."""
        return [InputWarning(text) for text in self.node.attrs.get(NOTICES, ())]

    @cached_property
    def _variables(self) -> dict[Any, xr.Variable]:
        return dict(self.node.variables)

    @cached_property
    def times(self) -> Array:
        """UTC, in Unix seconds."""
        axis = self.node["time"]
        times = measures.unix_times(axis.to_numpy()[self.span], axis.attrs, f"time of {self.name}")
        if np.any(np.diff(times) <= 0):
            raise InputError(f"the times of {self.name} do not increase; sort them with sortby('time')")
        return np.asarray(times, float)

    @cached_property
    def integration(self) -> float:
        return _measure(self.node["time"].attrs, "integration_time", "s", jitter.without_jitter(self.times))

    @cached_property
    def dump_times(self) -> Array:
        """`times`, made equal where a store holds one dump as several close times."""
        if schema.ARCHIVE_ATTRIBUTE in self.node.attrs:  # reading the Measurement Set did it, knowing every row
            return self.times
        return jitter.dump_times(self.times, min(self.integration, jitter.LONGEST_STATED_DUMP))

    @cached_property
    def scans(self) -> Array:
        label = next((name for name in ("scan_name", "scan_number") if name in self._variables), None)
        return _strings(self.node[label])[self.span] if label else np.full(len(self.times), "1")

    @cached_property
    def intents(self) -> list[Intents]:
        """Of each time, such as ("OBSERVE_TARGET#ON_SOURCE",); empty where the file has none."""
        return intents_in(self.node)[self.span]

    @cached_property
    def window(self) -> Window:
        axis = self.node["frequency"]
        frequencies = np.asarray(axis, float)
        widths = np.asarray(self._variables.get("channel_width", np.zeros(1)), float)
        if not np.all(np.isfinite(widths) & (widths != 0)):
            widths = np.full(len(frequencies), _measure(axis.attrs, "channel_width", "Hz", frequencies))
        name = str(axis.attrs.get("spectral_window_name", ""))
        return Window(name, frequencies, widths, measures.frequency_frame(str(axis.attrs.get("observer", "TOPO"))))

    @property
    def frequencies(self) -> Array:
        return self.window.frequencies

    @cached_property
    def correlations(self) -> list[str]:
        return list(_strings(self.node["polarization"]).tolist())

    @cached_property
    def slots(self) -> Array:
        """Each correlation's place in the flattened 2 x 2 visibility matrix."""
        slots = [schema.CORRELATION_SLOTS.get(name, -1) for name in self.correlations]
        mixed = len({schema.feeds_of([name]) for name in self.correlations}) > 1
        if mixed or -1 in slots or len(set(slots)) < len(slots) or not {0, 3} & set(slots):
            raise InputError(
                f"{self.name} has correlations {', '.join(self.correlations)}; "
                "daskcal needs linear or circular feeds with at least one parallel hand"
            )
        return np.array(slots)

    @property
    def circular(self) -> bool:
        return schema.feeds_of(self.correlations) == "RL"

    @cached_property
    def baseline_names(self) -> tuple[Array, Array]:
        return _strings(self.node["baseline_antenna1_name"]), _strings(self.node["baseline_antenna2_name"])

    def baselines(self, antennas: Sequence[str]) -> tuple[Array, Array]:
        """Each baseline's two places in `antennas`; -1 for an antenna that is not there."""
        key = tuple(antennas)
        if key not in self._baselines:
            place = {name: index for index, name in enumerate(antennas)}
            first, second = (np.array([place.get(name, -1) for name in side.tolist()]) for side in self.baseline_names)
            self._baselines[key] = first, second
        return self._baselines[key]

    @cached_property
    def _baselines(self) -> dict[tuple[str, ...], tuple[Array, Array]]:
        """Every piece asks for them, and all then share one copy."""
        return {}

    def _child(self, prefix: str) -> xr.DataTree:
        names = sorted(name for name in self.node.children if name.startswith(prefix))
        if not names:
            raise InputError(f"{self.name} has no {prefix}* child node; pass the whole tree that daskcal.open gave")
        return self.node.children[names[0]]

    def _group(self, name: str | None) -> dict[str, Any]:
        """The MSv4 data group of a variable: the base group if that names it, or if none does; else the newest."""
        groups = self.node.attrs.get("data_groups", {})
        base = groups.get("base", {})
        own = [group for group in groups.values() if name and group.get("correlated_data") == name]
        return dict(base if base in own or not own else base | own[-1])

    def _field_node(self, name: str | None) -> xr.DataTree:
        stated = str(self._group(name).get("field_and_source", "")).rpartition("/")[2]
        if stated in self.node.children:
            return self.node.children[stated]
        if stated != str(self._group(None).get("field_and_source", "")).rpartition("/")[2]:
            raise InputError(f"the data group of {name} names {stated}, which {self.name} lacks")
        return self._child("field_and_source")

    def _field_in(self, node: xr.DataTree) -> Field:
        name = str(_strings(self.node["field_name"])[self.span.start]) if "field_name" in self._variables else None
        moves = any(str(dim).startswith("time") for value in node.data_vars.variables.values() for dim in value.dims)
        fringe = fields.finest_fringe(self.antennas.positions, self.frequencies.max()) if moves else 0.0
        return fields.field_in(node, name, self.span, self.times, fringe)

    @cached_property
    def _own_field_node(self) -> xr.DataTree:
        return self._field_node(self.find(self.data) if self.data else None)

    @cached_property
    def field(self) -> Field:
        return self._field_in(self._own_field_node)

    @cached_property
    def antennas(self) -> Antennas:
        """The whole antenna table, which may list antennas that have no baseline here."""
        return antennas_in(self._child("antenna"))

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return length(self.span), self.node.sizes["baseline_id"], len(self.frequencies), len(self.correlations)

    @cached_property
    def sample_variables(self) -> list[str]:
        return [str(name) for name, value in self._variables.items() if value.dims == schema.SAMPLE_DIMS]

    @cached_property
    def origin(self) -> Origin | None:
        """The file behind the node, if some variable shows that the node still has the file's shape and order."""
        sources = (source_of(self._variables[name]) for name in self.sample_variables)
        return next((source.origin for source in sources if source and source.origin), None)

    @property
    def visibility_variables(self) -> list[str]:
        return [name for name in self.sample_variables if self._variables[name].dtype.kind == "c"]

    def find(self, name: str) -> str | None:
        """The variable that a user means by `name`, which may be its name as a Measurement Set column."""
        synonyms = schema.COLUMN_SYNONYMS | {value: key for key, value in schema.COLUMN_SYNONYMS.items()}
        return next((key for key in (name, synonyms.get(name)) if key in self.sample_variables), None)

    def visibilities(self, name: str) -> str:
        """As `find`, for a variable that must exist and hold visibilities."""
        found = self.find(name)
        if found is None or found not in self.visibility_variables:
            options = ", ".join(self.visibility_variables) or "none"
            if "FLOAT_DATA" in self.sample_variables:
                options += "; FLOAT_DATA holds single-dish powers, which daskcal does not use"
            raise OptionError(f"{self.name} has no visibilities named {name}; it has {options}")
        node = self._field_node(found) if len(self.node.attrs.get("data_groups", ())) > 1 else None
        if node is not None and node is not self._own_field_node and self._field_in(node) != self.field:
            raise InputError(
                f"{name} of {self.name} has its own phase centre, in {node.name}; it can be imaged, and for "
                "anything else its data group must be the base group"
            )
        return found

    def read(self, name: str, times: slice, channels: slice) -> Deferred:
        absolute = slice(self.span.start + times.start, self.span.start + times.stop)
        if name not in self._sources:
            self._sources[name] = source_of(self._variables[name])
        source = self._sources[name]
        return source.region(absolute, channels) if source else defer(self._variables[name], absolute, channels)

    @cached_property
    def _sources(self) -> dict[str, Source | None]:
        """Every piece asks for them, and xarray is slow to tell."""
        return {}

    def _named_after(self, name: str, naming: Callable[[str], str]) -> str | None:
        spellings = [spelling for pair in schema.COLUMN_SYNONYMS.items() if name in pair for spelling in pair]
        names = [name, *(spelling for spelling in spellings if spelling not in self._variables)]
        return next((key for key in map(naming, names) if key in self.sample_variables), None)

    def companions(self, data: str) -> Companions:
        """Those that the data group of `data` names. NAME_FLAG adds to the flags, and NAME_WEIGHT replaces WEIGHT."""
        name = self.visibilities(data)
        group = self._group(name)
        own_flag = self._named_after(name, schema.flag_name)
        roles = {role: group.get(role, role.upper()) for role in ("flag", "weight", "uvw")}
        roles["weight"] = self._named_after(name, schema.weight_name) or roles["weight"]
        if roles["flag"] == own_flag:
            roles["flag"] = self._group(None).get("flag", "FLAG")
        for role, key in roles.items():
            dims = schema.UVW_DIMS if role == "uvw" else schema.SAMPLE_DIMS
            if key not in self._variables or self._variables[key].dims[: len(dims) - 1] != dims[:-1]:
                raise InputError(f"the data group of {name} names {key}, and {self.name} has none over {dims}")
        frame = uvw_frame(self._variables[roles["uvw"]].attrs)
        if frame and self.field.frame not in (frame, fields.MOVING):
            raise InputError(
                f"{roles['uvw']} of {self.name} is in the frame {frame.upper()} and its phase centre in "
                f"{self.field.frame.upper()}; compute UVW again in the frame of the phase centre"
            )
        flags = (roles["flag"], own_flag) if own_flag else (roles["flag"],)
        return Companions(flags, roles["weight"], roles["uvw"])

    @property
    def observed(self) -> str | None:
        """The variable that holds what the correlator wrote."""
        return self.find(self._group(None).get("correlated_data", "VISIBILITY"))

    def _drop_outs(self, name: str, times: slice, channels: slice) -> Deferred | bool:
        """As `usable.load_samples` takes it. A model may truly be zero; so may a residual of data that are not."""
        observed = self.observed
        if name == observed:
            return True
        if "MODEL" in name.upper():
            return False
        return self.read(observed, times, channels) if observed else True

    def read_samples(self, data: str, times: slice, channels: slice) -> dict[str, Any]:
        """The visibilities `data` with their own flags, weights and UVW, for `usable.load_samples`."""
        name = self.visibilities(data)
        own = self.companions(name)
        names = {"data": name, "flag": own.flags[0], "weight": own.weight, "uvw": own.uvw}
        reads: dict[str, Any] = {role: self.read(variable, times, channels) for role, variable in names.items()}
        for flag in own.flags[1:]:
            both = reads["flag"], self.read(flag, times, channels)
            if any(isinstance(read, Delayed) for read in both):
                reads["flag"] = task(_either, *both)
            else:
                reads["flag"] = partial(_either, *both)
        return reads | {"drop_outs": self._drop_outs(name, times, channels)}


@dataclass(frozen=True)
class Piece:
    """A rectangle of one partition's times and channels."""

    part: Partition
    times: slice
    channels: slice

    @property
    def samples(self) -> int:
        return length(self.times) * length(self.channels) * self.part.shape[1] * self.part.shape[3]


def _node_partitions(node: xr.DataTree, data: str | None) -> Iterator[Partition]:
    for name in ("FLAG", "WEIGHT"):
        if name not in node.data_vars or node[name].dims != schema.SAMPLE_DIMS:
            raise InputError(f"{node.path} needs a {name} variable with dimensions {schema.SAMPLE_DIMS}")
    if all(node.sizes[dim] for dim in schema.SAMPLE_DIMS):
        names = _strings(node["field_name"]) if "field_name" in node.variables else np.zeros(node.sizes["time"])
        yield from (Partition(node, span, data) for span in runs(names))


def partitions(tree: xr.DataTree, data: str | None = None) -> list[Partition]:
    """With `data`, each has the phase centre of that variable's data group."""
    found = [partition for node in visibility_nodes(tree) for partition in _node_partitions(node, data)]
    if not found:
        raise InputError(f"the input holds no visibilities: no node has UVW and dimensions {schema.SAMPLE_DIMS}")
    return found


def antennas_present(parts: Sequence[Partition]) -> list[str]:
    """The antennas that have a baseline, in the order of the antenna tables."""
    present = {name for part in parts for side in part.baseline_names for name in np.unique(side).tolist()}
    listed = dict.fromkeys(name for part in parts for name in part.antennas.names)
    unknown = sorted(present - listed.keys())
    if unknown:
        raise InputError(f"some baselines name the antenna {unknown[0]}, which no antenna table of the input lists")
    return [name for name in listed if name in present]
