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

_ANGLES = ("deg", "degree", "degrees", "rad", "radian", "radians")


def text(value: Any) -> str:
    """An attribute's text, which may be bytes, or an array of characters as in Imaris."""
    parts = np.ravel(value if value is not None else "").tolist()
    content = b"".join(p if isinstance(p, bytes) else str(p).encode() for p in parts)
    try:
        return content.decode().strip()
    except UnicodeDecodeError:
        return content.decode("latin-1").strip()


def calibrated(data: da.Array, array: h5py.Dataset, group: h5py.Group, field: str) -> da.Array:
    """netCDF and NeXus each have their own way, and NeXus adds its offset first."""

    def nexus(name: str, default: float) -> float:
        nodes = group.get(f"{field}_{name}"), group.get(name) if "signal" in group.attrs else None
        found = (node[()] for node in nodes if isinstance(node, h5py.Dataset) and node.size == 1)
        return float(np.ravel(next(found, default))[0])

    slope, intercept = (
        float(np.ravel(array.attrs.get(name, default))[0])
        for name, default in (("scale_factor", 1), ("add_offset", 0))
    )
    factor = nexus("scaling_factor", 1)
    return rescaled(data, slope * factor, (intercept + nexus("offset", 0)) * factor)


def described_axes(array: h5py.Dataset, group: h5py.Group, field: str) -> dict[str, Any]:
    """Arguments of `assemble`, from NeXus, dimension scales, or ilastik's and Fiji's tags."""
    scales = _scales(array, group, field)
    names = [scale.name.rpartition("/")[2] if scale else "" for scale in scales]
    names = [dim.label or name for dim, name in zip(array.dims, names, strict=True)]
    with suppress(KeyError, TypeError, ValueError):
        names = [axis["key"] for axis in json.loads(text(array.attrs.get("axistags")))["axes"]]
    words = {"time": "t", "channel": "c"} | {a: a for a in AXES}
    letters = [words.get(name.lower(), "?") for name in names]
    named = [text(scale.attrs.get("units")) if scale else "" for scale in scales]
    if len(letters) != array.ndim or any(letters.count(a) > 1 for a in AXES):
        letters = ["?"] * array.ndim
    notes = [
        f"An axis in {unit} is taken as another: these may be projections. {GIVE_AXES}"
        for unit in set(named) & set(_ANGLES)
    ]
    free = iter([a for a in AXES if a not in letters][-letters.count("?") :])
    spacing, origin, unit = {}, {}, {}
    for letter, n, scale, name in zip(letters, array.shape, scales, named, strict=True):
        a = next(free) if letter == "?" else letter
        if scale is None or len(scale) < 2 or name in _ANGLES:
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
    return {"axes": "".join(letters), "notes": notes} | fields


def _scales(array: h5py.Dataset, group: h5py.Group, field: str) -> list[Any]:
    """For each axis, the data set of its positions, or None."""
    is_signal = text(group.attrs.get("signal")) == field
    listed = group.attrs.get("axes") if is_signal else None
    listed = array.attrs.get("axes", "") if listed is None else listed
    names = [name for entry in np.ravel(listed) for name in re.split("[:,]", text(entry))]
    if len(names) == array.ndim:
        scales = [group.get(name.strip() or ".") for name in names]
    else:
        scales = [dim[0] if len(dim) else None for dim in array.dims]
    return [
        scale
        if isinstance(scale, h5py.Dataset)
        and scale.dtype.kind in "iuf"
        and scale.shape in ((n,), (n + 1,))
        else None
        for scale, n in zip(scales, array.shape, strict=True)
    ]
