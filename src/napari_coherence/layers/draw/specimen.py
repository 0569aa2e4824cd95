"""The material as a shaded solid for the 3-D view: grey behind tubes, or in its colours.

napari's own rendering of the image would show no depth, and nothing of dark or noisy material.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import Self

import numpy as np
from napari.layers import Image, Vectors
from napari.utils import Colormap
from scipy import ndimage

from ..._typing import Array
from ..placement import Placement
from ..preview import MARK
from ..reading import LayerVolume
from .colors import paler
from .legend import LEGEND
from .lines import SOLID
from .nodes import MOST_NODES, NodeGrid

SURFACE = 110  # of 255: below a half, so that thin fibres stay whole
_GREY = Colormap(["#101010", "#c8c8c8"], name="coherence-material")
_SMOOTHING, _COLOR_SMOOTHING = 0.9, 0.55  # in nodes
_LUMINANCE = 24  # of the coloured surface: half that of the dimmest blue


@dataclass(frozen=True, eq=False)
class Specimen:
    """The material's smoothed mask, from 0 to 255, at every `stride`-th voxel of a layer."""

    density: Array
    stride: Array

    @staticmethod
    def grid_for(source: LayerVolume) -> NodeGrid:
        return NodeGrid.of(source.series.first, MOST_NODES // len(source.series))

    @classmethod
    def of(cls, source: LayerVolume, masks: Sequence[Array], stride: Array) -> Self | None:
        """From the mask of each volume. A 2-D image needs none."""
        if len(source.plane) < 3:
            return None
        smooth = [_smoothed(255 * each.astype(np.uint8), [_SMOOTHING] * 3) for each in masks]
        steps = np.ones(len(source.axes), int)
        steps[source.plane] = stride
        return cls(source.to_map(np.stack(smooth), rgb=False), steps)

    def exposure(self, points: Array, space: list[int]) -> Array:
        """From 0 to 1, how near some of the layer's voxels lie to the surface or a cut face."""
        nodes = points / self.stride
        density = ndimage.map_coordinates(self.density, nodes.T, float, 1, "nearest")
        room = np.minimum(nodes, np.subtract(self.density.shape, 1) - nodes)[:, space].min(axis=1)
        density = np.where(room <= 1, np.minimum(density, SURFACE), density)
        return np.exp(-(((density - SURFACE - 15) / 50) ** 2))

    def layer(self, lines: Vectors, is_glass: bool) -> Image:
        """A layer where `lines` are. Through glass, all that is drawn later shows."""
        result = Image(
            self.density.astype(np.float32),  # as in `color_solid`
            name=f"{lines.name} material",
            rgb=False,
            contrast_limits=(0, 300),
            colormap=_GREY,
            rendering="iso",
            blending="translucent_no_depth" if is_glass else "translucent",
            opacity=0.7 if is_glass else 1,
            metadata={MARK: True},
            **Placement.of(lines).resampled(0 * self.stride, self.stride).options(),
        )
        result.iso_threshold = SURFACE
        return result


def color_solid(colors: Image) -> Image:
    """A smooth copy of a volume's `color_layer`, of at most `MOST_NODES` voxels.

    It holds floats, because on 8-bit colours napari's white highlights outshine the hue.
    """
    levels = colors.data if colors.multiscale else [colors.data]
    space = colors.metadata[SOLID]["space"]
    level = next((each for each in levels if prod(each.shape[:-1]) <= MOST_NODES), levels[-1])
    stride, sigma = np.ones(colors.ndim, int), np.zeros(colors.ndim + 1)
    stride[space] = ceil((prod(level.shape[:-1]) / MOST_NODES) ** (1 / 3))
    sigma[space] = _COLOR_SMOOTHING
    data = np.asarray(level[tuple(slice(None, None, step) for step in stride)], np.float32)
    data = paler(data, data.max(axis=-1, keepdims=True))
    ratio = np.divide(levels[0].shape, level.shape)[:-1]
    solid = Image(
        _smoothed(data, sigma),
        name=f"{colors.name} 3-D",
        rgb=True,
        contrast_limits=(0, 255),
        rendering="iso",
        metadata={MARK: True, LEGEND: colors.metadata[LEGEND]},
        **Placement.of(colors).resampled((ratio - 1) / 2, ratio * stride).options(),
    )
    solid.iso_threshold = _LUMINANCE
    return solid


def _smoothed(data: Array, sigmas: Sequence[float] | Array) -> Array:
    """With 0 on the volume's faces. napari leaves material that they cut without light."""
    data = ndimage.gaussian_filter(data, sigmas, truncate=2.5)
    for axis in np.flatnonzero(sigmas):
        if data.shape[axis] > 4:
            np.moveaxis(data, axis, 0)[[0, -1]] = 0
    return data
