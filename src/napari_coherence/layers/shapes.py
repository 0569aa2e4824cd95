"""The parts of an image that a Shapes layer picks out."""

from collections.abc import Sequence

import numpy as np
from napari.layers import Layer, Shapes
from scipy.spatial import KDTree

from .._typing import Array, Box
from .placement import Placement, conversions


def box_around(
    shapes: Shapes, placement: Placement, shape: Sequence[int], space: Sequence[int]
) -> Box:
    """The voxels within the box around all `shapes`, and all of any axis that these are flat on."""
    if not len(shapes.data):
        raise ValueError(f"the layer {shapes.name!r} is empty: draw a rectangle in it")
    world = in_world(shapes, np.concatenate(shapes.data), placement)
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


def shape_labels(
    shapes: Shapes, placement: Placement, shape: Sequence[int], space: Sequence[int]
) -> list[Array]:
    """Arrays of `shape` along `space`, in which the k-th shape is k through all slices.

    Shapes that overlap are in different arrays, so that each is whole.
    """
    if not len(shapes.data):
        raise ValueError(f"the layer {shapes.name!r} is empty: draw the regions in it")
    unit = in_world(shapes, np.eye(shapes.ndim)[-1] * [[0], [1]], placement)
    voxels_a_unit = np.linalg.norm(np.diff(placement.to_voxels(unit), axis=0))
    planes: list[Array] = []
    drawn = zip(shapes.data, shapes.shape_type, shapes.edge_width, strict=True)
    for number, (corners, kind, width) in enumerate(drawn, 1):
        world = in_world(shapes, corners, placement)
        flattest = np.argsort(np.ptp(world, axis=0)[list(space)].round(9), kind="stable")[:-2]
        outline = np.delete(placement.to_voxels(world)[:, space], flattest, axis=1)
        inside = _filled(kind, outline, width * voxels_a_unit, tuple(np.delete(shape, flattest)))
        if not inside.any():
            raise ValueError(f"shape {number} of {shapes.name!r} covers none of the image")
        inside = np.expand_dims(inside, tuple(flattest))
        free = (each for each in planes if each.shape == inside.shape and not each[inside].any())
        if (plane := next(free, None)) is None:
            planes.append(plane := np.zeros(inside.shape, np.int32))
        plane[inside] = number
    return [np.broadcast_to(plane, shape) for plane in planes]


def near_line(line: Array, radius: float, shape: tuple[int, ...], sides: Array) -> Array:
    """The voxels within `radius` of a line, in a grid whose first voxel is at 0."""
    way = np.r_[0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1))]
    stations = np.linspace(0, way[-1], int(2 * way[-1] / sides.min()) + 2)
    tree = KDTree(np.stack([np.interp(stations, way, axis) for axis in line.T], axis=1))
    reach, inside = np.ceil(radius / sides).astype(int) + 1, np.zeros(shape, bool)
    for centre in np.unique(np.rint(tree.data / sides).astype(int), axis=0):
        start, stop = np.maximum([centre - reach, centre + reach + 1], 0)
        inside[tuple(map(slice, start, stop))] = True
    inside[inside] = tree.query(np.argwhere(inside) * sides)[0] <= radius
    return inside


def _filled(kind: str, outline: Array, width: float, shape: tuple[int, ...]) -> Array:
    """The pixels whose centres a shape covers."""
    from matplotlib.path import Path as Outline  # here, as most layers are read without shapes

    if kind in ("line", "path"):
        return near_line(outline, max(width / 2, 0.5), shape, np.ones(2))
    if kind == "ellipse":  # napari keeps the corners of the parallelogram around it
        turn = np.linspace(0, 2 * np.pi, 256)[:, None]
        first, second = (outline[1] - outline[0]) / 2, (outline[3] - outline[0]) / 2
        outline = outline.mean(axis=0) + np.cos(turn) * first + np.sin(turn) * second
    start = np.clip(np.floor(outline.min(axis=0)), 0, shape).astype(int)
    stop = np.clip(np.ceil(outline.max(axis=0)) + 1, 0, shape).astype(int)
    box, inside = tuple(map(slice, start, stop)), np.zeros(shape, bool)
    centres = np.argwhere(~inside[box]) + start + 1e-6
    inside[box] = Outline(outline).contains_points(centres).reshape(stop - start)
    return inside


def in_world(shapes: Layer, corners: Array, placement: Placement) -> Array:
    """Corners of shapes, or points, in the world of an image, whose last axes are theirs."""
    drawn = Placement.of(shapes)
    corners = drawn.to_world(corners) * conversions(drawn.units, placement.units)
    shared = min(shapes.ndim, len(placement.units))
    world = np.tile(placement.origin, (len(corners), 1))
    world[:, -shared:] = corners[:, -shared:]
    return world
