"""Stores of any size that hold only metadata."""

import warnings

import dask.array as da
import numpy as np
import xarray as xr

import daskcal


def write_outline(store, antennas, times, channels):
    """Eight-second dumps of one field, with a model, and no chunk written."""
    tree = daskcal.simulate(antenna_count=antennas, times=2, channels=2, integration="8s", sources=1).visibilities
    ((name, node),) = tree.children.items()
    small = node.to_dataset()
    large = small.drop_vars(list(small.data_vars)).isel(time=np.zeros(times, int), frequency=np.zeros(channels, int))
    for dim, step in (("time", 8.0), ("frequency", 856e6 / channels)):
        large[dim] = (dim, small[dim].values[0] + step * np.arange(large.sizes[dim]), small[dim].attrs)
    large["channel_width"] = large["channel_width"].copy(data=np.full(channels, 856e6 / channels))
    for key, variable in small.data_vars.items():
        shape = [large.sizes[dim] for dim in variable.dims]
        chunks = [1, *shape[1:]]
        large[key] = (variable.dims, da.empty(shape, dtype=variable.dtype, chunks=chunks), variable.attrs)
    children = {f"{name}/{key}": child.to_dataset(inherit=False) for key, child in node.children.items()}
    with warnings.catch_warnings(action="ignore"):  # of strings, which zarr 3 has yet to specify
        xr.DataTree.from_dict({name: large, **children}).to_zarr(store, compute=False, consolidated=False)
