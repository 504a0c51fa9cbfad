"""A tree of datasets as a netCDF-4 file, in memory.

xarray's own writer takes ten times as long, which for one plate is as long as the sampling.
"""

from io import BytesIO

import h5py
import numpy as np
import xarray as xr

# The name by which netCDF knows a dimension that has no labels.
_UNLABELLED = "This is a netCDF dimension but not a netCDF variable.{:10}"


def to_netcdf(tree: xr.DataTree) -> memoryview:
    """Return the content of a file with the tree's attributes, and a group for each child."""
    content = BytesIO()
    with h5py.File(content, "w", track_order=True) as file:
        file.attrs.update(tree.attrs)
        for name, child in tree.children.items():
            _write(file.create_group(name, track_order=True), child.to_dataset())
    return content.getbuffer()


def _write(group: h5py.Group, dataset: xr.Dataset) -> None:
    group.attrs.update(dataset.attrs)
    scales = {}
    for dim, size in dataset.sizes.items():
        if dim in dataset.coords:
            scales[dim] = _variable(group, str(dim), dataset.variables[dim])
        else:
            scales[dim] = group.create_dataset(dim, (size,), ">f4", track_order=True)
        scales[dim].make_scale(dim if dim in dataset.coords else _UNLABELLED.format(size))
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        stored = _variable(group, str(name), variable)
        for axis, dim in zip(stored.dims, variable.dims, strict=True):
            axis.attach_scale(scales[dim])


def _variable(group: h5py.Group, name: str, variable: xr.Variable) -> h5py.Dataset:
    values, attrs = variable.values, dict(variable.attrs)
    if values.dtype.kind in "UTO":
        values = values.astype(str).astype(h5py.string_dtype())
    elif values.dtype.kind == "b":
        values, attrs["dtype"] = values.astype(np.int8), "bool"
    elif values.dtype.kind == "M":
        values = values.astype("datetime64[ns]").astype(np.int64)
        attrs["units"] = "nanoseconds since 1970-01-01"
    stored = group.create_dataset(name, data=values, track_order=True)
    stored.attrs.update(attrs)
    return stored
