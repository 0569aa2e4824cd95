"""A map's shaded surface for the 3-D view. napari would draw the map itself flat."""

from math import ceil, prod

import numpy as np
from napari.layers import Image, Surface
from napari.utils import Colormap
from scipy import ndimage
from skimage.measure import marching_cubes

from ..._typing import Array
from ..placement import Placement
from ..preview import MARK
from .colors import paler
from .legend import LEGEND
from .lines import SOLID

_MOST_VOXELS = 2**21  # so that the mesh is made in about a second
_SMOOTHING = 0.6  # voxels
_LEVEL = 0.25  # of the smoothed mask: a lone voxel keeps 0.29, so nothing thin is lost


def skin_of(values: Image) -> Surface | None:
    """Around all voxels that are not NaN, in their colours. None if there are none."""
    levels = values.data if values.multiscale else [values.data]
    space = sorted(values.metadata[SOLID]["space"])
    others = [axis for axis in range(values.ndim) if axis not in space]
    level = next((each for each in levels if prod(each.shape) <= _MOST_VOXELS), levels[-1])
    stride = np.ones(values.ndim, int)
    stride[space] = ceil((prod(level.shape) / _MOST_VOXELS) ** (1 / 3))
    data = np.asarray(level[tuple(slice(None, None, step) for step in stride)], np.float32)
    data = data.transpose(others + space)

    parts, count = [(np.zeros((0, values.ndim)), np.zeros((0, 3), int), np.zeros(0))], 0
    for index in np.ndindex(data.shape[:-3]):
        if not np.isnan(data[index]).all():
            points, faces, colors = _mesh(data[index])
            vertices = np.empty((len(points), values.ndim))
            vertices[:, others], vertices[:, space] = index, points
            parts.append((vertices, faces + count, colors))
            count += len(points)
    if not count:
        return None
    vertices, faces, colors = map(np.concatenate, zip(*parts, strict=True))
    ratio = np.divide(levels[0].shape, level.shape)
    # Beyond the outer voxels' centres, a vertex would shift napari's sliders off the slices.
    vertices = np.clip(
        vertices * ratio * stride + (ratio - 1) / 2, 0, np.array(levels[0].shape) - 1
    )
    skin = Surface(
        (vertices, faces, colors),
        name=f"{values.name} 3-D",
        shading="smooth",
        colormap=Colormap(paler(values.colormap.colors), name=f"{values.colormap.name}-paler"),
        contrast_limits=values.contrast_limits,
        gamma=values.gamma,
        metadata={MARK: True, LEGEND: values.metadata[LEGEND]},
        **Placement.of(values).options(),
    )
    skin.colorbar.visible = True
    return skin


def _mesh(values: Array) -> tuple[Array, Array, Array]:
    """Its points, its faces and the value at each point. It is closed at the volume's border."""
    solid, filled = (
        np.pad(ndimage.gaussian_filter(each, _SMOOTHING), 1)
        for each in (np.float32(1) * ~np.isnan(values), np.nan_to_num(values))
    )
    points, faces, *_ = marching_cubes(solid, _LEVEL)
    return points - 1, faces, ndimage.map_coordinates(filled, points.T, order=1) / _LEVEL
