"""The visible part of the current slice, filtered as the whole volume would be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from napari.layers import Image, Layer

from .._typing import Array, Box
from ..core import Progress
from ..diffusion.draft import draft
from ..diffusion.planner import Plan
from ..diffusion.recipe import Recipe
from ..diffusion.run import diffuse_box
from ..diffusion.series_planner import one_by_one
from ..execution import Scan, TimeSeries, load
from .diffusion import looks_of
from .placement import Placement, conversions
from .reading import LayerVolume
from .store import is_map

MODES = ("After", "Before", "Removed")

#: The key in the metadata of an Image layer that is only there to be looked at, and is no input.
MARK = "napari-coherence preview"

_LONGEST_SIDE = {2: 2048, 3: 512, 4: 128}  # by the number of axes that diffuse


@dataclass(frozen=True)
class Window:
    """A `box` of the scan at `index`; `clipped` if it is only the middle of what is in sight.

    `corner` is where, in the source's voxels, a layer of the box must start to cover it on screen.
    """

    index: int
    box: Box
    clipped: bool
    corner: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Patch:
    """A window before and after, on the layer's own axes, and where it lies."""

    before: Array
    after: Array
    placement: Placement
    is_draft: bool = False


def is_preview(layer: Layer) -> bool:
    return MARK in layer.metadata


def is_scan(layer: Layer) -> bool:
    return isinstance(layer, Image) and not (is_preview(layer) or is_map(layer))


def window_in_sight(
    source: LayerVolume,
    point: Sequence[float],
    displayed: Sequence[int],
    centre: Sequence[float],
    extent: Sequence[float],
    units: tuple[Any, ...] | None,
    along_time: bool = False,
) -> Window:
    """The part of `source` that a 2-D view shows.

    All arguments are in the viewer's world, whose last axes are the layer's: the sliders' `point`,
    the two `displayed` axes, and the view's `centre` and `extent` along those.
    """
    ndim = len(source.axes)
    shown = [axis - (len(point) - ndim) for axis in displayed]
    if not set(shown) <= set(source.space):
        raise ValueError("The preview needs a view along two axes of space.")
    sliced = [axis for axis in range(ndim) if axis not in shown]
    to_world = conversions(source.placement.units, units or ())
    linear, origin = source.placement.linear * to_world[:, None], source.placement.origin * to_world

    # Like napari, take the sliced and the shown axes each on their own, even of an oblique layer.
    low, high = np.zeros(ndim), np.zeros(ndim)
    on_sliders = np.array(point[-ndim:])
    on_sliders[shown] = 0
    low[sliced] = high[sliced] = np.linalg.solve(linear, on_sliders - origin)[sliced]
    corners = np.array(centre) + np.array(list(product((-0.5, 0.5), repeat=2))) * extent
    voxels = (corners - origin[shown]) @ np.linalg.pinv(linear[np.ix_(shown, shown)]).T
    low[shown], high[shown] = voxels.min(axis=0), voxels.max(axis=0)

    start = np.maximum(np.rint(low), 0).astype(int)
    stop = np.minimum(np.rint(high) + 1, source.layer_shape).astype(int)
    if np.any(start >= stop):
        raise ValueError("Nothing to preview: the image, or the chosen region, is out of sight.")
    excess = np.maximum(stop - start - _LONGEST_SIDE[len(source.plane) + along_time], 0)
    start, stop = start + excess // 2, stop - (excess + 1) // 2
    # For an oblique layer this is not `start`: napari draws every slice where the first one is.
    corner = start.astype(float)
    corner[shown] -= np.linalg.pinv(linear[np.ix_(shown, shown)]) @ (
        linear[np.ix_(shown, sliced)] @ start[sliced]
    )
    return Window(
        int(np.ravel_multi_index(tuple(start[source.stack]), source.stack_shape)),
        tuple(slice(int(start[axis]), int(stop[axis])) for axis in source.plane),
        bool(excess.any()),
        tuple(corner),
    )


def patch_of(source: LayerVolume, plan: Plan, window: Window, progress: Progress) -> Patch:
    """A window filtered by a `plan` that has the whole volume's automatic values."""
    return _patch(source, window, diffuse_box(plan, _box_in(plan.scan, window), progress), progress)


def draft_of(
    source: LayerVolume, scan: Scan, given: Plan | Recipe, window: Window, progress: Progress
) -> Patch | None:
    """A quick, rough patch of the window's middle; None if the exact one is as quick.

    Until there is a plan, it leaves time out.
    """
    scan, given = (given.scan, given) if isinstance(given, Plan) else (scan, one_by_one(given))
    if (found := draft(scan, given, _box_in(scan, window), progress)) is None:
        return None
    box, corner = found[0][scan.has_time :], np.array(window.corner)
    corner[source.plane] += [a.start - b.start for a, b in zip(box, window.box, strict=True)]
    middle = replace(window, box=box, corner=tuple(corner))
    return replace(_patch(source, middle, found[1], progress), is_draft=True)


def _box_in(scan: Scan, window: Window) -> Box:
    return (slice(window.index, window.index + 1), *window.box) if scan.has_time else window.box


def _patch(source: LayerVolume, window: Window, after: Array, progress: Progress) -> Patch:
    given = load(TimeSeries(source.volume).scan(window.index).crop(window.box), progress).values
    pair = np.array([given, after.reshape(given.shape)], after.dtype)
    before, after = source.to_layers(source.series.expand(pair), 1, [1] * len(source.stack))[0]
    return Patch(before, after, source.placement.resampled(window.corner))


def preview_layer(source: LayerVolume, patch: Patch) -> Image:
    """A layer for `show_patch` to fill, again and again."""
    options = {"rgb": source.layer.rgb, **patch.placement.options()}
    return Image(patch.after, name="preview", metadata={MARK: True}, **options)


def show_patch(layer: Image, source: LayerVolume, patch: Patch, mode: str) -> None:
    """Make `layer` show `patch` in one of `MODES`, looking as its source does."""
    looks = looks_of(source.layer) | {"blending": "translucent_no_depth", "opacity": 1}
    data = patch.before if mode == "Before" else patch.after
    if mode == "Removed":
        data = patch.before - patch.after
        reach = float(np.quantile(np.abs(np.nan_to_num(data)), 0.995)) or 1.0
        looks |= {"colormap": "gray", "gamma": 1, "contrast_limits": (-reach, reach)}
    layer.data = data
    patch.placement.apply(layer)
    for name, value in looks.items():
        if not np.array_equal(np.asarray(getattr(layer, name), object), np.asarray(value, object)):
            setattr(layer, name, value)
