"""The part of an image that a Shapes or Labels layer picks out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from napari.layers import Labels, Layer, Shapes

from napari_coherence.core.grid import Box
from napari_coherence.layers.placement import Placement, conversions


def levels_of(layer: Layer) -> list[Any]:
    """A layer's arrays, finest first."""
    return list(layer.data) if layer.multiscale else [layer.data]


def box_around(
    shapes: Shapes, placement: Placement, shape: Sequence[int], space: Sequence[int]
) -> Box:
    """The voxels within the box around all `shapes`, and all of any axis that these are flat on."""
    if not len(shapes.data):
        raise ValueError(f"the layer {shapes.name!r} is empty: draw a rectangle in it")
    drawn = Placement.of(shapes)
    corners = drawn.to_world(np.concatenate(shapes.data))
    corners *= conversions(drawn.units, placement.units)
    shared = min(shapes.ndim, len(shape))
    world = np.tile(placement.origin, (len(corners), 1))
    world[:, -shared:] = corners[:, -shared:]
    voxels = placement.to_voxels(world)
    box = [slice(0, length) for length in shape]
    flat = np.ptp(world, axis=0) <= 1e-4 * np.abs(placement.linear).max(axis=1)
    for axis in space:
        if not flat[axis]:
            start = max(int(np.ceil(voxels[:, axis].min() - 1e-3)), 0)
            stop = min(int(np.floor(voxels[:, axis].max() + 1e-3)) + 1, shape[axis])
            if start >= stop:
                raise ValueError(f"the shapes in {shapes.name!r} cover none of the image")
            box[axis] = slice(start, stop)
    return tuple(box)


def labels_array(labels: Any, name: str, shapes: Sequence[tuple[int, ...]]) -> Any:
    """The array of a Labels layer, or its level, that has one of `shapes`; or that array itself."""
    if isinstance(labels, Labels):
        arrays = levels_of(labels)
    elif isinstance(labels, Layer):
        raise TypeError(f"{name} must be a Labels layer or an array, not {type(labels).__name__}")
    else:
        arrays = [labels if hasattr(labels, "dtype") else np.asarray(labels)]
    for shape in shapes:
        for array in arrays:
            if tuple(array.shape) == shape:
                return array
    raise ValueError(f"{name} must have the image's shape {shapes[-1]}, not {arrays[0].shape}")
