"""The part of an image that a Shapes layer picks out."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Shapes

from .._typing import Box
from .placement import Placement, conversions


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
