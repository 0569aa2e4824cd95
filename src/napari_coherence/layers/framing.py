"""An axis and a surface, from layers."""

from typing import Any, TypeAlias

import numpy as np
from napari.layers import Labels, Layer, Points, Shapes

from .. import _typing
from .._typing import Array, ImageLike
from ..framing.given import Framing
from .placement import Placement
from .reading import LayerVolume
from .shapes import in_world

Around: TypeAlias = Points | Shapes | _typing.Points | None
Surface: TypeAlias = Labels | Shapes | ImageLike | str | None


def framing_of(
    source: LayerVolume, around: Around, surface: Surface, frame: str = "image"
) -> Framing | None:
    """None if neither is given."""
    points = None if around is None else axis_in(source, around)
    mask = surface if isinstance(surface, str) else source.labels("surface", surface)
    return Framing.of(source.series, points, mask, frame)


def axis_in(source: LayerVolume, around: Any) -> Any:
    """In the voxel indices of the volume, which may be a crop or a level of its layer."""
    if isinstance(around, Layer):
        world = in_world(around, _drawn_points(around, len(source.plane)), source.shown)
        return source.shown.to_voxels(world)[:, source.space]
    try:
        given = np.array(around, float, ndmin=2)
    except (TypeError, ValueError):
        return around  # for `Framing` to refuse
    for axes in source.space, source.plane:
        if given.shape[1:] == (len(axes),):
            indices = np.zeros((len(given), len(source.axes)))
            indices[:, sorted(axes)] = given
            return source.shown.to_voxels(Placement.of(source.layer).to_world(indices))[:, axes]
    return around


def _drawn_points(layer: Layer, ndim: int) -> Array:
    if not isinstance(layer, Points | Shapes):
        raise TypeError(f"around must be a Points or Shapes layer, or numbers, not {layer!r}")
    if layer.ndim < ndim:
        raise ValueError(f"the layer {layer.name!r} is 2-D, but an axis in a 3-D image needs z too")
    points = np.concatenate([np.empty((0, layer.ndim)), *map(np.atleast_2d, layer.data)])
    if len(points) != ndim - 1:
        wanted = "two points or one line on the axis" if ndim == 3 else "one point, the centre"
        raise ValueError(
            f"for a {ndim}-D image, the layer {layer.name!r} must hold {wanted}; it has "
            f"{len(points)} point{'' if len(points) == 1 else 's'}"
        )
    return points
