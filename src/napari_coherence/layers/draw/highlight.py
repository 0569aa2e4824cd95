"""A layer that marks one row of a measurement: its region, block, shell or fibre."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from napari.layers import Image
from napari.utils import Colormap

from ..._typing import Array, Box
from ...core import Progress
from ...execution import TimeSeries
from ...framing.given import Framing
from ...framing.local import points_in
from ...measuring.blocks import grid_of
from ...tracing.result import Fibers
from ..preview import MARK
from ..reading import LayerVolume
from ..shapes import near_line

_MOST_VOXELS = 2**23  # a larger region is marked on every few voxels
_YELLOW = Colormap([(1, 0.9, 0, 0), (1, 0.9, 0, 1)], name="coherence-highlight")


def region_highlight(
    source: LayerVolume,
    regions: Sequence[TimeSeries],
    framing: Framing | None,
    table: pd.DataFrame,
    row: int,
) -> Image | None:
    """For a table of `measure_layer`. None if the region has been erased since."""
    first, index = source.series.first, _time_point(source, table, row)
    start, stop = np.zeros(len(first.shape), int), np.array(first.shape)
    if "grid" in table.attrs:
        grid = grid_of(table)
        start = table[grid.names].iloc[row].to_numpy(int) * grid.sides
        stop = np.minimum(start + grid.sides, stop)
    box = _sampled(start, stop)
    part = np.broadcast_to(True, first.shape)[box]
    if framing is not None and "shell" in table:
        frame, inside = framing.at(source.series.scan(index), Progress())
        is_inside = False if inside is None else np.asarray(inside[box]).ravel() != 0
        depths = frame.side * frame.depths(points_in(box), is_inside).reshape(part.shape)
        part = (depths >= table["shell_from"].iloc[row]) & (depths < table["shell_to"].iloc[row])
    for series in regions:
        labels = series.scan(index).labels
        own = (
            part if labels is None else part & (np.asarray(labels[box]) == table["label"].iloc[row])
        )
        if own.any():
            return _layer(source, own, box, index, 0.35)
    return None


def fiber_highlight(source: LayerVolume, fibers: Fibers, row: int) -> Image | None:
    first, line = source.series.first, fibers.points[row]
    sides = np.array([source.volume.spacing[axis] for axis in source.series.axes])
    radius = fibers.table["diameter"].iloc[row] / 2 + sides.max() / 2
    start = np.maximum(np.floor(line.min(axis=0) - radius / sides), 0).astype(int)
    stop = np.minimum(np.ceil(line.max(axis=0) + radius / sides) + 1, first.shape).astype(int)
    box = _sampled(start, stop)
    cell = sides * box[0].step
    shape = tuple(len(range(side.start, side.stop, side.step)) for side in box)
    inside = near_line((line - start) * sides, max(radius, cell.max()), shape, cell)
    return _layer(source, inside, box, _time_point(source, fibers.table, row), 0.75)


def fullest_voxel(highlight: Image) -> Array:
    """A place in it, in its voxels, whose slices show the most of it."""
    data = np.asarray(highlight.data)
    place = []
    for axis in range(data.ndim):
        sums = np.moveaxis(data, axis, 0).reshape(data.shape[axis], -1).sum(axis=1, dtype=int)
        best = np.flatnonzero(sums == sums.max())
        place.append(best[len(best) // 2])
    return np.array(place)


def _time_point(source: LayerVolume, table: pd.DataFrame, row: int) -> int:
    return int(source.time_points(table.iloc[[row]])[0])


def _sampled(start: Array, stop: Array) -> Box:
    step = int(np.ceil((np.prod(stop - start, dtype=float) / _MOST_VOXELS) ** (1 / len(start))))
    return tuple(slice(int(a), int(b), step) for a, b in zip(start, stop, strict=True))


def _layer(source: LayerVolume, inside: Array, box: Box, index: int, opacity: float) -> Image:
    ndim = len(source.axes)
    start, step = np.zeros(ndim), np.ones(ndim)
    start[source.stack] = np.unravel_index(index, source.stack_shape)
    start[source.plane], step[source.plane] = np.transpose([(s.start, s.step) for s in box])
    others = tuple(axis for axis in range(ndim) if axis not in source.plane)
    return Image(
        np.expand_dims(inside.transpose(np.argsort(source.plane)), others).astype(np.uint8),
        name="picked row",
        rgb=False,
        colormap=_YELLOW,
        contrast_limits=(0, 1),
        opacity=opacity,
        blending="translucent_no_depth",
        metadata={MARK: True},
        **source.placement.resampled(start, step).options(),
    )
