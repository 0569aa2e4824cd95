"""A preview of the material: its outline in the visible part of a slice, and its histogram."""

from dataclasses import dataclass, replace
from typing import Any, Self

import dask.array as da
import numpy as np
from napari.layers import Image
from napari.utils import Colormap
from napari.utils.color import ColorValue
from scipy import ndimage

from .._typing import Array
from ..core import Progress
from ..estimate.material import GreyRange, kind_of, mask_of
from ..segmenting.run import Segmentation
from ..volume import as_dask
from .files import sampled_values
from .material import COLOR
from .placement import Placement
from .preview import MARK, Window
from .reading import LayerVolume

_BINS = 96
_TAIL = 0.001  # the share of grey values, at each end, that does not stretch the histogram
_SCREEN_PIXELS = 640  # a small window is enlarged towards this, so that its outline is thin
_MOST_ENLARGEMENT = 8
_INSIDE, _EDGE = 1, 6  # the inside is a sixth as opaque
_TITLES = {1: "Height above the local background", -1: "Depth below the local background", 0: ""}


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts of values in the image's units. Those from `low` to `high` are material."""

    title: str
    counts: Array
    edges: Array
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Outliner:
    """One time point, surveyed. `grey` is the histogram, where grey values are the material."""

    source: LayerVolume
    found: Segmentation
    grey: Histogram | None

    @classmethod
    def of(cls, source: LayerVolume, material: Any, index: int, progress: Progress) -> Self:
        scan, given = source.with_material(material).scan(index), mask_of(material)
        found = Segmentation.of(scan, kind_of(material), progress)
        return cls(source, found, _of_grey(found, given) if isinstance(given, GreyRange) else None)

    def adjusted(self, more: float) -> Self:
        return replace(self, found=self.found.adjusted(more))

    @property
    def histogram(self) -> Histogram:
        if self.grey is not None:
            return self.grey
        rule, scale = self.found.rule, self.found.scan.scaling.scale
        counts, edges = rule.histogram
        title = _TITLES[rule.polarity]
        return Histogram(title, counts, edges * scale, rule.threshold * scale, np.inf)

    def outline(self, window: Window, progress: Progress) -> tuple[Array, Placement]:
        """A picture of the material in a window, on the layer's axes, and where it lies."""
        source, inside = self.source, self.found.within(window.box, progress)
        others = tuple(axis for axis in range(len(source.axes)) if axis not in source.plane)
        inside = np.expand_dims(inside.transpose(np.argsort(source.plane)), others)
        shown = tuple(np.flatnonzero(np.greater(inside.shape, 1)))
        factor = int(np.clip(_SCREEN_PIXELS // max(inside.shape), 1, _MOST_ENLARGEMENT))
        step = np.ones(inside.ndim)
        for axis in shown:
            inside, step[axis] = inside.repeat(factor, axis), 1 / factor
        core = ndimage.minimum_filter(inside, [3 if n > 1 else 1 for n in inside.shape])
        picture = np.where(core, _INSIDE, _EDGE * inside).astype(np.uint8)
        return picture, source.placement.resampled(np.add(window.corner, (step - 1) / 2), step)


def outline_layer(picture: Array, placement: Placement) -> Image:
    red, green, blue, _ = ColorValue(COLOR)
    return Image(
        picture,
        name="outline preview",
        rgb=False,
        colormap=Colormap([(red, green, blue, alpha) for alpha in (0, 1)], name="outline"),
        contrast_limits=(0, _EDGE),
        blending="translucent_no_depth",
        metadata={MARK: True},
        **placement.options(),
    )


def _of_grey(found: Segmentation, given: GreyRange) -> Histogram:
    scan = found.scan
    grey = as_dask(scan.values).mean(axis=0)
    if scan.mask is not None:
        grey = da.where(as_dask(scan.mask), grey, np.nan)
    sample = sampled_values(grey, rgb=False).astype(float)
    low, high = np.quantile(sample, [_TAIL, 1 - _TAIL]) if sample.size else (0, 1)
    bins: Any = _BINS
    if np.all(sample % 1 == 0):  # each bin takes equally many whole numbers, or it is a comb
        width = np.ceil((high - low + 1) / _BINS)
        bins = np.floor(low) - 0.5 + width * np.arange((high - low) // width + 3)
    counts, edges = np.histogram(sample, bins, (low, high))
    return Histogram("Grey value", counts, edges, given.low, given.high)
