"""Partitions as xarray leaves them: transposed, cut to a single time or channel, masked, or on their own."""

from typing import Any

import numpy as np
import xarray as xr

from daskcal.data import schema
from daskcal.errors import InputError

# In the encoding of a coordinate that no selection touches, which xarray carries along and never writes.
_CARRIER = "uvw_label"
_KEY = "daskcal_partition"
_COORDINATES = {
    "time": ("field_name", "scan_name", "scan_number"),
    "baseline_id": ("baseline_antenna1_name", "baseline_antenna2_name"),
    "frequency": ("channel_width",),
    "polarization": (),
}
_BY_ROW = ("TIME_CENTROID", "EFFECTIVE_INTEGRATION_TIME", "INTEGRATION_TIME")


class _Remembered:
    """The nodes below a partition, by path, and the axes and type of each variable. Copies of a Dataset share it."""

    def __init__(self, node: xr.DataTree) -> None:
        below = (child for child in node.descendants if schema.TABLES_NODE not in child.path.split("/"))
        self.children = {child.relative_to(node): child.to_dataset(inherit=False) for child in below}
        self.layouts = {name: (own.dims, own.dtype) for name, own in node.data_vars.variables.items()}

    def __deepcopy__(self, memo: Any) -> "_Remembered":
        return self

    def __dask_tokenize__(self) -> int:
        return id(self)


def remember_children(tree: xr.DataTree) -> xr.DataTree:
    """Let the Dataset of each partition carry its antennas and field, which `to_dataset` would leave behind."""
    for node in tree.subtree:
        if _CARRIER in node.to_dataset(inherit=False).coords and node.children:
            node.variables[_CARRIER].encoding = {_KEY: _Remembered(node)}
    return tree


def _remembered(dataset: xr.Dataset) -> _Remembered | None:
    return dataset.variables[_CARRIER].encoding.get(_KEY) if _CARRIER in dataset.coords else None


def tree_of(dataset: xr.Dataset) -> xr.DataTree:
    """A partition's Dataset, with its children again."""
    if "UVW" not in dataset.data_vars:
        held = ", ".join(map(str, dataset.data_vars)) or "nothing"
        raise InputError(f"the Dataset holds {held}, and no UVW; give one partition of a tree of visibilities")
    remembered = _remembered(dataset)
    if remembered is None:
        raise InputError(
            "the Dataset does not tell its antennas and field; take it from a tree that daskcal.open gave, "
            "or give the partition as a DataTree with its children"
        )
    nodes = {f"partition/{path}": child for path, child in remembered.children.items()}
    return xr.DataTree.from_dict({"partition": dataset, **nodes})


def _dims_of(name: str, variable: xr.Variable) -> tuple[str, ...]:
    """Those that a variable should have."""
    if _CARRIER in variable.dims:
        return schema.UVW_DIMS
    if name in _BY_ROW:
        return schema.ROW_DIMS
    is_sample = variable.dtype.kind == "c" or name.startswith(("FLAG", "WEIGHT")) or name.endswith(("_FLAG", "_WEIGHT"))
    own = tuple(dim for dim in schema.SAMPLE_DIMS if dim in variable.dims)
    return schema.SAMPLE_DIMS if is_sample and name != "FLAG_ROW" else own


def _unmasked(values: Any, axis: Any) -> Any:
    """`where` spreads a row's value over the axes of its condition, with NaN where that is false."""
    return np.fmax.reduce(values, axis) if isinstance(values, np.ndarray) else np.nanmax(values, axis)


def _restored(name: str, variable: xr.Variable, lost: set[str], layout: Any) -> xr.Variable:
    """`layout` has the axes and the type that it was read with, if they are known."""
    dims, dtype = layout or (_dims_of(name, variable), variable.dtype)
    if spread := [dim for dim in variable.dims if dim in schema.SAMPLE_DIMS and dim not in dims]:
        variable = variable.reduce(_unmasked, spread, keep_attrs=True)
    if missing := [dim for dim in dims if dim in lost and dim not in variable.dims]:
        variable = variable.set_dims([*missing, *variable.dims])
    order = [dim for dim in dims if dim in variable.dims]
    if list(variable.dims[: len(order)]) != order:
        variable = variable.transpose(*order, ...)
    if variable.dtype.kind not in "fO":
        return variable
    if dtype.kind == "b" or name == "FLAG" or name.endswith("_FLAG"):
        return variable.copy(data=variable.data != 0)  # so NaN is flagged
    return variable.fillna(0).astype(dtype) if dtype.kind in "iu" else variable


def in_schema_order(dataset: xr.Dataset) -> xr.Dataset:
    """A partition with the axes and types that the schema gives it. What has them already stays untouched."""
    if "UVW" not in dataset.data_vars or not set(schema.SAMPLE_DIMS) <= {*dataset.coords, *dataset.sizes}:
        return dataset
    lost = set(schema.SAMPLE_DIMS) - set(dataset.sizes)
    old = dataset.data_vars.variables
    layouts = remembered.layouts if (remembered := _remembered(dataset)) else {}
    new = {name: _restored(str(name), variable, lost, layouts.get(name)) for name, variable in old.items()}
    if all(new[name] is old[name] for name in old):
        return dataset
    coords = dict(dataset.coords.variables)
    for dim in lost:
        coords |= {name: coords[name].set_dims([dim]) for name in (dim, *_COORDINATES[dim]) if name in coords}
    return xr.Dataset(new, coords, dataset.attrs)


def with_dates(dataset: xr.Dataset) -> xr.Dataset:
    """With a `time` of Unix seconds in UTC as dates, to the microsecond."""
    if "time" not in dataset.coords or dataset["time"].dtype.kind == "M":
        return dataset
    time = dataset["time"].variable
    dates = np.rint(1e6 * time.to_numpy()).astype("int64").astype("datetime64[us]").astype("datetime64[ns]")
    attrs = {key: value for key, value in time.attrs.items() if key not in ("units", "format")}
    return dataset.assign_coords(time=(time.dims, dates, attrs))
