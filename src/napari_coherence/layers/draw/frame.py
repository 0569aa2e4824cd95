"""A layer that shows an axis and a surface as they are used, with lines at equal distances."""

import math

import numpy as np
from matplotlib.ticker import MaxNLocator
from napari.layers import Image
from napari.utils import Colormap

from ..._typing import Array, Box
from ...core import Progress
from ...framing.given import Framed, Framing
from ...framing.local import points_in
from ..preview import MARK
from ..reading import LayerVolume

_MOST_VOXELS = 2**24  # a larger image has it drawn on every few voxels
_LINES_ACROSS = 500  # a line is at least this part of the image's side, so that it stays in sight
_SHELLS = 12  # along the image's side, where no width is given
# The 3-D view shows the highest value on each ray, so only the axis, which hides nothing.
SURFACE, SHELL, _NONE, AXIS = range(4)
_YELLOW = 1, 0.85, 0
_COLORS = Colormap([(*_YELLOW, 1), (0, 0.9, 1, 0.4), (*_YELLOW, 0), (*_YELLOW, 1)], name="frame")


def frame_layer(
    source: LayerVolume, framing: Framing, width: float | None, side: str, progress: Progress
) -> Image:
    """The axis and the surface are yellow. The borders of the shells on a `side` are blue."""
    series, shape = source.series, source.series.first.shape
    count = len(series) if framing.varies_in_time else 1
    step = math.ceil((count * math.prod(shape) / _MOST_VOXELS) ** (1 / len(shape)))
    box, drawn = tuple(slice(0, n, step) for n in shape), []
    for index in range(count):
        framed = framing.at(series.scan(index), progress.share(index, count))
        drawn.append(_lines(framed, box, width, side, progress.share(index, count).part(1, 1)))
    data = series.expand(np.broadcast_to(np.array(drawn), (len(series), *drawn[0].shape)))
    steps = np.ones(len(source.axes))
    steps[source.plane] = step
    return Image(
        source.to_map(data, rgb=False),
        name=f"{source.layer.name} frame",
        rgb=False,
        colormap=_COLORS,
        contrast_limits=(SURFACE, AXIS),
        blending="translucent_no_depth",
        rendering="mip",
        metadata={MARK: True},
        **source.placement.resampled(0 * steps, steps).options(),
    )


def _lines(framed: Framed, box: Box, width: float | None, side: str, progress: Progress) -> Array:
    frame, inside = framed
    sides = np.linalg.norm(frame.steps, axis=0)
    longest = max(span.stop * length for span, length in zip(box, sides, strict=True))
    half = max(box[0].step, longest / _LINES_ACROSS) / 2
    if width is None:
        width = np.diff(MaxNLocator(_SHELLS).tick_values(0, longest * frame.side))[0]
    apart = width / frame.side
    apart *= math.ceil(6 * half / apart)  # every few of those that would touch
    lines = np.zeros([len(range(0, span.stop, span.step)) for span in box], np.uint8)
    planes = np.array_split(np.arange(len(lines)), min(len(lines), lines.size // 2**20 + 1))
    for some in planes:
        progress.pulse()
        first = slice(some[0] * box[0].step, some[-1] * box[0].step + 1, box[0].step)
        points = points_in(part := (first, *box[1:]))
        depths = np.abs(frame.depths(points))
        # Not quite centred, as whole rows of voxels lie half a side from a border.
        marks = np.where((depths + 0.8 * half) % apart < 2 * half, SHELL, _NONE)
        if inside is not None and side != "both":
            marks[(np.asarray(inside[part]).ravel() != 0) != (side == "inside")] = _NONE
        if frame.surface is not None:
            marks[depths < 1.5 * half] = SURFACE
        if frame.axis is not None:
            marks[frame.axis.radii(points) < max(4 * half, sides.max() / 2)] = AXIS
        lines[some] = marks.reshape(-1, *lines.shape[1:])
    return lines
