"""What the Vectors layers of glyphs, streamlines and fibres have in common."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from napari.layers import Layer, Vectors
from numpy.typing import NDArray

from ..._typing import Array
from ..._warnings import warn
from ...orienting.directions import MOSTLY_SHEETS
from ..placement import Placement
from ..reading import LayerVolume
from .legend import LEGEND

#: The key in a layer's metadata for what its 3-D view and files need: the layer's axes of "space"
#: and of the "world", and the image's "shape". Fibres have the finest voxel "side". Other lines
#: have a "specimen", and a "radius" in such sides, which for glyphs is their distance.
SOLID = "napari-coherence solid"
#: The features that say which line a segment belongs to.
OWNERS = ("streamline", "fiber")

_SHEETS = (
    "The material is mostly sheets, which have no direction within them. Show the normal instead."
)
_NOTHING = "Found nothing to draw on. Try another material, a larger σ, or on sheets the normal."


def on_layer_axes(
    source: LayerVolume, index: int, starts: Array, steps: Array
) -> list[NDArray[np.float64]]:
    """Vectors `(n, 2, layer.ndim)` in the volume at `index`, once for each place on a `c` axis."""
    vectors = np.zeros((len(starts), 2, len(source.axes)))
    vectors[:, 0, source.stack] = np.unravel_index(index, source.stack_shape)
    vectors[:, 0, source.plane], vectors[:, 1, source.plane] = starts, steps
    if "c" not in source.axes:
        return [vectors]
    axis = source.axes.index("c")
    copies = [vectors.copy() for _ in range(source.layer_shape[axis])]
    for channel, copy in enumerate(copies):
        copy[:, 0, axis] = channel
    return copies


def cut_at_border(starts: Array, steps: Array, last: Array) -> Array:
    """Shorten vectors that leave the volume, which would shift napari's sliders off its slices."""
    room = np.where(steps > 0, last - starts, starts)
    shares = np.divide(room, np.abs(steps), out=np.ones(steps.shape), where=np.abs(steps) > room)
    return steps * shares.min(axis=1, keepdims=True)


def by_feature(name: str, low: float, high: float) -> dict[str, Any]:
    """The `colors` of lines that show a feature."""
    limits = (float(low), float(high if high > low else low + 1))
    return {"edge_color": name, "edge_colormap": "plasma", "edge_contrast_limits": limits}


def hint(count: int, sheets: float) -> dict[str, str]:
    """Metadata, and a warning, that say why so little is drawn."""
    if count and sheets < MOSTLY_SHEETS:
        return {}
    warn(text := _SHEETS if sheets >= MOSTLY_SHEETS else _NOTHING)
    return {"hint": text}


def lines_layer(
    source: LayerVolume, data: Array, colors: dict[str, Any], tubes: dict[str, Any], **options: Any
) -> Vectors:
    """A layer on `source`, with some of the entries under `SOLID`."""
    layer = Vectors(
        data,
        ndim=len(source.axes),
        vector_style="line",
        opacity=1,
        **(colors if len(data) else {}),  # napari refuses an empty array of colours
        **source.placement.options(),
        **options,
    )
    shape = source.series.first.shape
    layer.metadata[SOLID] = {"space": source.plane, "world": source.world, "shape": shape, **tubes}
    if layer.edge_color_mode == "colormap":
        _add_color_bar(layer)
    return layer


def _add_color_bar(layer: Vectors) -> None:
    """napari gives Points one since 0.8, but not Vectors. Without its private names, none."""
    with suppress(ImportError, AttributeError, TypeError, ValueError):
        from napari.components.overlays import ColorBarOverlay

        if "colormanager_attribute" in ColorBarOverlay.model_fields and hasattr(layer, "_edge"):
            bar = ColorBarOverlay(colormanager_attribute="_edge", visible=True)
            layer._overlays["colorbar"] = bar


@contextmanager
def keeping_colors(layer: Layer) -> Iterator[None]:
    """napari 0.7 and 0.8 colour Vectors by their first feature when they make their controls."""
    colors = layer.edge_color.copy() if isinstance(layer, Vectors) else None
    yield
    if colors is not None and not np.array_equal(layer.edge_color, colors):
        feature = layer.metadata.get(LEGEND, {}).get("feature")
        layer.edge_color = colors if feature is None else feature


def relative_sides(lines: Vectors) -> Array:
    """The voxel's side along each of the layer's axes, as a multiple of the finest."""
    space, sides = lines.metadata[SOLID]["space"], np.ones(lines.ndim)
    sides[space] = np.linalg.norm(Placement.of(lines).linear, axis=0)[space]
    sides[space] /= sides[space].min()
    return sides


def owner_of(layer: Vectors) -> str | None:
    """The feature that joins the layer's vectors into lines, if it has one."""
    return next((name for name in OWNERS if name in layer.features), None)


def polylines(layer: Vectors) -> tuple[Array, Array, Array]:
    """The points of the layer's lines, the vector that each belongs to, and each line's count.

    A vector continues a line if it has the same owner, and starts where the last one ended.
    """
    starts, ends = layer.data[:, 0], layer.data.sum(axis=1)
    is_last = np.ones(len(starts), bool)
    if (owner := owner_of(layer)) is not None:
        is_last[:-1] = np.diff(layer.features[owner].to_numpy()) != 0
        is_last[:-1] |= np.abs(starts[1:] - ends[:-1]).max(axis=1) > 1e-2
    last = np.flatnonzero(is_last)
    points = np.insert(starts, last + 1, ends[last], axis=0)
    vectors = np.insert(np.arange(len(starts)), last + 1, last)
    return points, vectors, np.diff(last, prepend=-1) + 1
