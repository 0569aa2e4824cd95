"""What a layer's file says of it: which axis is which, and the voxel size."""

import warnings
from collections.abc import Iterable
from itertools import combinations

import numpy as np
from napari.layers import Image, Layer

from .. import io
from .files import READER, upright_order
from .placement import Placement


def calibrate(
    layer: Image, sides: dict[int, float], unit: str | None, others: Iterable[Layer]
) -> None:
    """Give a layer a voxel size, and move the `others` so that they stay on it."""
    before, shape = Placement.of(layer), layer.level_shapes[0]
    after = before.calibrated(sides, unit)
    with warnings.catch_warnings(action="ignore"):  # of layers that lie apart in between
        for other in others:
            own = Placement.of(other)
            is_alike = np.array_equal(getattr(other, "level_shapes", [0])[0], shape)
            if is_alike and (own.is_like(before) or own.is_bare):
                after.apply(other)
            elif other is not layer and other.ndim <= layer.ndim:
                own.following(before, after).apply(other)
        after.apply(layer)


def has_lost_calibration(layer: Image, volume: io.Volume, letters: str) -> bool:
    """Whether a layer has no voxel size, though its file gives every side."""
    is_known = volume.calibrated and (volume.unit or set(volume.spacing) != {1})
    bare = np.all(np.abs(layer.scale) == 1) and np.all(layer.affine.scale == 1)
    with_unit = layer.units[-1].is_compatible_with("meter")
    return bool(is_known and bare and not with_unit and layer.ndim == len(letters))


def file_of(layer: Image) -> tuple[io.Volume, str] | None:
    """The layer's file and its letter for each of the layer's axes, if it is read and fits."""
    if not layer.source.path:
        return None
    try:
        volume = io.read(layer.source.path, warn=False)
    except (ValueError, OSError):
        return None
    shape, names = layer.level_shapes[0].tolist(), volume.spatial_axes
    if layer.source.reader_plugin == READER:
        ours = "".join(names[axis] for axis in upright_order(volume))
        ours = f"t{ours}" if "t" in volume.axes else ours
        return (volume, ours) if shape == [volume.sizes[name] for name in ours] else None

    # Other readers keep the file's own order of axes, which may have channels between z and y.
    wanted = [volume.sizes[name] for name in names]
    for space in reversed(list(combinations(range(layer.ndim), len(names)))):
        if [shape[axis] for axis in space] == wanted:
            letters = ["t"] * layer.ndim
            for axis, name in zip(space, names, strict=True):
                letters[axis] = name
            others = [axis for axis in range(layer.ndim) if axis not in space]
            if others and not layer.rgb and shape[others[-1]] == volume.sizes.get("c"):
                letters[others[-1]] = "c"
            return volume, "".join(letters)
    return None
