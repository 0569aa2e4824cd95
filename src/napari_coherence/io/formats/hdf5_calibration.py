"""What the attributes of an HDF5 data set say of its values and axes."""

import json
import re
from contextlib import suppress
from typing import Any

import dask.array as da
import h5py
import numpy as np

from ...volume import units
from ...volume.model import AXES
from ..ambiguity import GIVE_AXES
from ..lazy import rescaled
from .hdf5_storage import find, lookup, text

_ANGLES = ("°", "deg", "degree", "degrees", "rad", "radian", "radians")
_ANGLE_FIELDS = ("rotation_angle", "image_key", "theta")  # of NXtomo and of Data Exchange


def calibrated(data: da.Array, array: h5py.Dataset, group: h5py.Group, field: str) -> da.Array:
    """netCDF and NeXus each have their own way, and NeXus adds its offset first."""

    def nexus(name: str, default: float) -> float:
        names = [f"{field}_{name}", name] if "signal" in group.attrs else [f"{field}_{name}"]
        nodes = (lookup(group, each) for each in names if each in group)
        found = (node[()] for node in nodes if isinstance(node, h5py.Dataset) and node.size == 1)
        return float(np.ravel(next(found, default))[0])

    slope, intercept = (
        float(np.ravel(array.attrs.get(name, default))[0])
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    factor = nexus("scaling_factor", 1)
    return rescaled(
        _decoded(data, array), slope * factor, (intercept + nexus("offset", 0)) * factor
    )


def _decoded(data: da.Array, array: h5py.Dataset) -> da.Array:
    """netCDF's marks for missing voxels become NaN, and its signed numbers may be unsigned."""
    given = (np.ravel(array.attrs.get(name, ())) for name in ("_FillValue", "missing_value"))
    marks = [mark for each in given if each.dtype.kind in "iuf" for mark in each[~np.isnan(each)]]
    values = data
    if data.dtype.kind == "i" and text(array.attrs.get("_Unsigned")).lower() == "true":
        values = data.astype(f"u{data.dtype.itemsize}")
    for mark in marks:
        is_missing = data == (data.dtype.type(mark) if data.dtype.kind == "f" else mark)
        values = da.where(is_missing, np.float32(np.nan), values)
    return values


def described_axes(array: h5py.Dataset, group: h5py.Group, field: str) -> dict[str, Any]:
    """Arguments of `assemble`, from NeXus, dimension scales, or ilastik's and Fiji's tags."""
    scales, notes = _scales(array, group, field)
    names = [scale.name.rpartition("/")[2] if scale else "" for scale in scales]
    names = [dim.label or name for dim, name in zip(array.dims, names, strict=True)]
    with suppress(KeyError, TypeError, ValueError):
        names = [axis["key"] for axis in json.loads(text(array.attrs.get("axistags")))["axes"]]
    words = {"time": "t", "channel": "c"} | {a: a for a in AXES}
    letters = [words.get(name.lower(), "?") for name in names]
    named = [text(scale.attrs.get("units")) if scale else "" for scale in scales]
    if len(letters) != array.ndim or any(letters.count(a) > 1 for a in AXES):
        letters = ["?"] * array.ndim
    is_turned = any(getattr(find(group, n), "shape", 0) == array.shape[:1] for n in _ANGLE_FIELDS)
    if any(unit.lower() in _ANGLES for unit in named) or (is_turned and array.ndim > 2):
        notes.append(
            f"An axis of angles is taken as another: these may be projections. {GIVE_AXES}"
        )
    free = iter([a for a in AXES if a not in letters][-letters.count("?") :])
    spacing, origin, unit = {}, {}, {}
    for letter, n, scale, name in zip(letters, array.shape, scales, named, strict=True):
        a = next(free) if letter == "?" else letter
        if scale is None or len(scale) < 2 or name.lower() in _ANGLES:
            continue
        places = scale[()].astype(float)
        steps, is_edges = np.diff(places), len(places) > n
        if np.ptp(steps) > 0.02 * abs(steps.mean()):
            notes.append(f"The steps along {a} are uneven; their mean is taken.")
        spacing[a], unit[a] = steps.mean(), name
        origin[a] = places[0] + steps[0] / 2 if is_edges else places[0]
    time_step = units.seconds(spacing.get("t"), unit.get("t"))
    if not spacing and "element_size_um" in array.attrs:
        spacing = dict(zip("xyz", np.ravel(array.attrs["element_size_um"])[::-1], strict=False))
        unit = dict.fromkeys("zyx", "micrometer")
    fields = {"spacing": spacing, "origin": origin, "unit": unit, "time_step": time_step}
    return {"axes": "".join(letters), "notes": notes, "time_unit": unit.get("t")} | fields


def _scales(array: h5py.Dataset, group: h5py.Group, field: str) -> tuple[list[Any], list[str]]:
    """For each axis, the data set of its positions or None; and notes."""
    is_signal = text(group.attrs.get("signal")) == field
    listed = group.attrs.get("axes") if is_signal else None
    listed = array.attrs.get("axes", "") if listed is None else listed
    names = [n.strip() for entry in np.ravel(listed) for n in re.split("[:,]", text(entry))]
    if len(names) == array.ndim:
        return _fitting(array, {axis: find(group, n or ".") for axis, n in enumerate(names)}), []
    scales = {axis: dim[0] for axis, dim in enumerate(array.dims) if len(dim)}
    for position, name in enumerate(names if len(names) < array.ndim else ()):
        indices = text(group.attrs.get(f"{name}_indices", position))
        if name and indices.isdecimal():
            scales.setdefault(int(indices), find(group, name))
    if not scales and (is_signal or "signal" in array.attrs):
        return _numbered_scales(array, group)
    return _fitting(array, scales), []


def _numbered_scales(array: h5py.Dataset, group: h5py.Group) -> tuple[list[Any], list[str]]:
    """Early NeXus gives a scale ``axis=1`` for the last axis, but many programs mean the first."""
    fields = [node for key in group if isinstance(node := find(group, key), h5py.Dataset)]
    fields.sort(key=lambda node: text(node.attrs.get("primary")) == "1")
    numbered = {int(n): node for node in fields if (n := text(node.attrs.get("axis"))).isdecimal()}
    from_last = _fitting(array, {array.ndim - n: node for n, node in numbered.items()})
    from_first = _fitting(array, {n - 1: node for n, node in numbered.items()})
    last, first = (sum(map(bool, scales)) for scales in (from_last, from_first))
    if first > last:
        return from_first, []
    if first < last or list(map(id, from_first)) == list(map(id, from_last)):
        return from_last, []
    return from_last, ["Its scales fit in either order; axis=1 is taken as the last stored axis."]


def _fitting(array: h5py.Dataset, scales: dict[int, Any]) -> list[Any]:
    """For each axis, its scale if that has a number for each voxel or for each edge."""
    return [
        scale
        if isinstance(scale := scales.get(axis), h5py.Dataset)
        and scale.dtype.kind in "iuf"
        and scale.shape in ((n,), (n + 1,))
        else None
        for axis, n in enumerate(array.shape)
    ]
