"""Traced fibres as their cross-sections. Of their lines, a slice shows only loose pieces."""

from math import prod
from typing import Any

import numpy as np
from napari.layers import Image, Vectors
from napari.utils import Colormap

from ..._typing import Array
from ..placement import Placement
from ..preview import MARK
from .colors import paler
from .legend import LEGEND
from .lines import SOLID, polylines, relative_sides

_LONGEST_SIDE = 4096  # a longer axis is drawn on every few voxels
_CAP = 2 / 3  # of the radius: how far before its tip a fibre starts to round off
_OPACITY = 0.4  # the fibres must show through, so that the tracing can be judged


def section_layer(lines: Vectors) -> Image:
    """The fibres of a volume as wide as they were measured, in the colours of their lines."""
    known, legend = lines.metadata[SOLID], lines.metadata[LEGEND]
    stride = np.ones(lines.ndim, int)
    stride[known["space"]] = np.ceil(np.divide(known["shape"], _LONGEST_SIDE))
    if (feature := legend.get("feature")) is None:
        colors, blank = np.rint(255 * paler(lines.edge_color)).astype(np.uint8), 0.0
        looks: dict[str, Any] = {"rgb": True, "contrast_limits": (0, 255)}
    else:
        low, high = lines.edge_contrast_limits
        # The lowest value itself is transparent, as NaN is.
        values = np.maximum(lines.features[feature], low + 1e-3 * (high - low))
        colors, blank = values.to_numpy(np.float32), np.nan
        name = f"{lines.edge_colormap.name}-on-material"
        colormap = Colormap(lines.edge_colormap.colors, name=name, low_color=(0, 0, 0, 0))
        looks = {"rgb": False, "contrast_limits": (low, high), "colormap": colormap}
    sections = Image(
        PaintedTubes(lines, stride, np.insert(colors, 0, blank, axis=0)),
        name=f"{lines.name} sections",
        multiscale=False,
        opacity=_OPACITY,
        metadata={MARK: True, LEGEND: legend},
        **looks,
        **Placement.of(lines).resampled(0 * stride, stride).options(),
    )
    sections.colorbar.visible = feature is not None
    return sections


class PaintedTubes:
    """An array of tubes that paints only the part that is asked for, which is usually a slice.

    `colors` has that of the background, and then one for each vector of the lines.
    """

    def __init__(self, lines: Vectors, stride: Array, colors: Array) -> None:
        known, (points, vectors, counts) = lines.metadata[SOLID], polylines(lines)
        self._space, self._colors = known["space"], colors
        self._others = [axis for axis in range(lines.ndim) if axis not in self._space]
        sides = relative_sides(lines)[self._space]
        self._sides, firsts = sides * stride[self._space], np.cumsum(counts) - counts

        centers = points[:, self._space] * sides
        radii = lines.features.local_diameter.to_numpy()[vectors] / known["side"] / 2
        if "start" not in lines.metadata["fibers"].table:  # these lines reach the very tips
            for tips in firsts, firsts + counts - 1:
                tip = points[tips][:, self._space]
                is_cut = np.any((tip < 1) | (tip > np.subtract(known["shape"], 2)), axis=1)
                room = np.linalg.norm(centers - np.repeat(centers[tips], counts, axis=0), axis=1)
                radii = np.where(np.repeat(is_cut, counts), radii, np.minimum(radii, room / _CAP))
        self._paths = np.split(np.c_[centers, radii], firsts[1:])
        self._numbers = vectors[firsts] + 1
        self._volumes = np.rint(points[firsts][:, self._others]).astype(int)
        self._low = np.minimum.reduceat(centers - radii[:, None], firsts) - self._sides
        self._high = np.maximum.reduceat(centers + radii[:, None], firsts) + self._sides

        shape = np.empty(lines.ndim, int)
        shape[self._space], shape[self._others] = known["shape"], self._volumes.max(axis=0) + 1
        self.shape = (*(-(-shape // stride)).tolist(), *colors.shape[1:])
        self.dtype, self.ndim, self.size = colors.dtype, len(self.shape), prod(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[()], dtype)

    def __getitem__(self, key: Any) -> Array:
        key = key if isinstance(key, tuple) else (key,)
        if not all(isinstance(each, slice | int | np.integer) for each in key):
            return self[()][key]
        key += (slice(None),) * (self.ndim - len(key))
        count = len(self._space) + len(self._others)
        wanted = [np.arange(n)[each] for n, each in zip(self.shape, key, strict=True)][:count]
        indices = [np.atleast_1d(each) for each in wanted]
        numbers = np.zeros([len(each) for each in indices], np.int32)
        by_volume = numbers.transpose(self._others + self._space)
        for place in np.ndindex(by_volume.shape[:-3]) if numbers.size else ():
            volume = [indices[axis][k] for axis, k in zip(self._others, place, strict=True)]
            by_volume[place] = self._painted(volume, [indices[axis] for axis in self._space])
        numbers = numbers.reshape([len(each) for each in wanted if each.ndim])
        return self._colors[numbers][..., *key[count:]]

    def _painted(self, volume: list[int], indices: list[Array]) -> Array:
        from ...tracing.painting import paint_tubes

        first, last = np.transpose([(each.min(), each.max()) for each in indices])
        is_near = (self._high >= first * self._sides) & (self._low <= last * self._sides)
        near = np.flatnonzero(is_near.all(axis=1) & np.all(self._volumes == volume, axis=1))
        corner, shape = np.r_[first * self._sides, 0], tuple(last - first + 1)
        paths = [self._paths[line] - corner for line in near]
        box = paint_tubes(paths, self._numbers[near], shape, self._sides, is_lazy=False)
        return np.asarray(box)[np.ix_(*(each - each.min() for each in indices))]
