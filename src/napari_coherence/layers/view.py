"""Keeping a layer in sight, with the viewer's sliders and camera."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from napari.layers import Layer

from .draw.canvas import camera_of, canvas_of
from .placement import Floats, Placement, conversions
from .reading import LayerVolume

_FILLED_SHARE = 0.95  # of the canvas, as in napari's own fit


@contextmanager
def keeping_in_sight(viewer: Any, layer: Layer) -> Iterator[None]:
    """Show the same slice and the same part of a layer after it has been moved or scaled."""
    dims, camera = viewer.dims, camera_of(viewer)
    displayed, zoom = list(dims.displayed), camera.zoom
    place = np.array(dims.point, float)
    place[displayed] = camera.center[-len(displayed) :]
    own = slice(-layer.ndim, None)
    matrix, offset, old_sides = _view_to_voxels(viewer, layer)
    voxel = matrix @ place[own] - offset
    is_sliced = np.isin(range(dims.ndim), dims.not_displayed)[own]
    voxel[is_sliced] = np.rint(voxel[is_sliced])  # the sliders snap, by up to half a slice
    yield
    matrix, offset, sides = _view_to_voxels(viewer, layer)
    place[own] = np.linalg.pinv(matrix) @ (voxel + offset)
    dims.point = tuple(place)
    camera.center = tuple(place[displayed])
    camera.zoom = zoom / max(sides / old_sides, default=1)


def _view_to_voxels(viewer: Any, layer: Layer) -> tuple[Floats, Floats, Floats]:
    """The matrix and the offset that take a place in the view to a voxel, and its displayed sides.

    Like napari, this takes the sliced and the displayed axes each on their own.
    """
    placement, first = Placement.of(layer), viewer.dims.ndim - layer.ndim
    shown = [axis - first for axis in viewer.dims.displayed if axis >= first]
    to_world = conversions(placement.units, viewer.layers.units or ())
    linear, origin = placement.linear * to_world[:, None], placement.origin * to_world
    matrix = np.linalg.inv(linear).astype(float)
    offset = matrix @ origin
    matrix[shown], matrix[:, shown] = 0, 0
    matrix[np.ix_(shown, shown)] = np.linalg.pinv(linear[np.ix_(shown, shown)])
    offset[shown] = (matrix @ origin)[shown]
    return matrix, offset, np.linalg.norm(linear, axis=0)[shown]


def turn_to_section(viewer: Any, source: LayerVolume) -> None:
    """Face a single section, such as an xz scan, that the 2-D view shows as a line."""
    dims, camera = viewer.dims, camera_of(viewer)
    first = dims.ndim - source.layer.ndim
    plane = sorted(first + axis for axis in source.plane)
    flat = [first + axis for axis in source.space if source.layer.level_shapes[0][axis] == 1]
    if dims.ndisplay != 2 or len(plane) != 2 or not set(flat) & set(dims.displayed) - set(plane):
        return
    dims.order = (*(axis for axis in dims.order if axis not in plane), *plane)
    extent = viewer.layers.get_extent([source.layer])
    centre = np.r_[np.zeros(first), extent.world.mean(axis=0)[-source.layer.ndim :]]
    lengths = (np.ptp(extent.world, axis=0) + extent.step)[[axis - dims.ndim for axis in plane]]
    dims.set_point(flat[0], centre[flat[0]])
    camera.center = tuple(centre[plane])
    camera.zoom = _FILLED_SHARE * np.min(np.divide(canvas_of(viewer).size, lengths))
