"""The material as a grey solid, which stands in for the image behind tubes in 3-D view.

napari's own rendering of the image would show no depth, and nothing of dark or noisy material.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from napari.layers import Image, Vectors
from napari.utils import Colormap
from scipy import ndimage

from .._typing import Array
from ..analysis.nodes import MOST_NODES, NodeGrid
from .placement import Placement
from .reading import LayerVolume

SURFACE = 110  # of 255: below a half, so that thin fibres stay whole
_GREY = Colormap(["#181818", "#909090"], name="coherence-material")
_SMOOTHING = 0.9  # nodes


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
        smooth = [
            ndimage.gaussian_filter(255 * each.astype(np.uint8), _SMOOTHING) for each in masks
        ]
        steps = np.ones(len(source.axes), int)
        steps[source.plane] = stride
        return cls(source.to_map(np.stack(smooth), rgb=False), steps)

    def at(self, points: Array) -> Array:
        """The density at positions in the layer's voxels."""
        return ndimage.map_coordinates(self.density, (points / self.stride).T, float, 1, "nearest")

    def layer(self, lines: Vectors, is_glass: bool) -> Image:
        """A layer where `lines` are. Through glass, all that is drawn later shows."""
        result = Image(
            self.density,
            name=f"{lines.name} material",
            rgb=False,
            contrast_limits=(0, 255),
            colormap=_GREY,
            rendering="iso",
            blending="translucent_no_depth" if is_glass else "translucent",
            opacity=0.7 if is_glass else 1,
            metadata={"orientation map": "material"},
            **Placement.of(lines).resampled(0 * self.stride, self.stride).options(),
        )
        result.iso_threshold = SURFACE
        return result
