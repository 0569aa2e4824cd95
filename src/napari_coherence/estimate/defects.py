"""What a detector adds: hot and dead pixels, offsets of rows or columns, and rings.

A *plane* is a 2-D image along the last two axes, whatever comes before them.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from .._typing import Array, Box
from ..core import Progress, Scaling, cuts
from ..core.block import open_voxels
from ..execution import Piece, Scan, map_boxes, shape_of, tile, whole, with_stats
from ..execution.workers import each_box
from ..volume import as_dask
from .noise.white import typical_deviation
from .offsets import are_offsets, means_of, shared_profile, white_part
from .overview import by_boxes
from .rings import shows_rings
from .sampler.boxes import centred
from .spikes import NO_SPIKES, REACH, Thresholds, find_thresholds, spikes_in, usual_values

_PLANES, _SAMPLE = 16, 2**21  # that are looked at, and the voxels in their middles
_THINNING = 4  # of a full sample, for what differs from plane to plane
_SMALLEST = 32  # side; less has too few rows to tell an offset from a fibre
_FEWEST_PLANES = 4  # in which a pixel must be seen to count as stuck
_FAINTEST = 0.02  # of the strongest details: the least grain, in an image without noise
_STUCK_GRAIN = 0.4  # of one plane's. The pixels of any camera differ a little
_STRETCHES, _STRETCH = 512, 8  # the most that a line is cut into, and their least length
_LINE_PLANES = 64  # for the offsets that all planes share
_BOX, _CACHED = 2**21, 2**17  # voxels

#: The axis that each kind of line runs along.
LINES = {"rows": -1, "columns": -2}


@dataclass(frozen=True, eq=False)
class ChannelDefects:
    """In normalised grey values."""

    grain: float = 0.0  # the standard deviation of the noise; or about one photon, if that is more
    stuck: Array = field(default_factory=lambda: np.empty((2, 0), int))  # rows and columns
    spikes: Thresholds = NO_SPIKES  # for hot and dead pixels of single planes
    offsets: dict[str, Array] = field(default_factory=dict)  # they broadcast to the scan

    @property
    def has_pixels(self) -> bool:
        return bool(self.stuck.size) or self.spikes != NO_SPIKES

    def mend_pixels(self, plane: Array, box: Box, *others: Array) -> Array:
        """Mend a plane of a box, and the same plane in other units. Return where spikes were."""
        at = self.stuck - [[side.start] for side in box[-2:]]
        at = at[:, np.all((at >= 0) & (at < np.c_[list(plane.shape)]), axis=0)]
        _fill_in([plane, *others], *at)
        if self.spikes == NO_SPIKES:
            return np.empty((2, 0), int)
        at = np.array(spikes_in(plane, self.grain, self.spikes))
        _fill_in([plane, *others], *at)
        return at


def _fill_in(planes: list[Array], rows: Array, columns: Array) -> None:
    for plane in planes if rows.size else ():
        own, usual = plane[rows, columns], usual_values(plane, rows, columns)
        plane[rows, columns] = np.where(np.isnan(own) | np.isnan(usual), own, usual)


@dataclass(frozen=True, eq=False)
class Defects:
    """Those of each channel of a scan. It is true if there is something to mend."""

    channels: tuple[ChannelDefects, ...] = ()
    has_rings: bool = False

    def __bool__(self) -> bool:
        return any(each.has_pixels or each.offsets for each in self.channels)

    def removed_from(self, scan: Scan, progress: Progress) -> Scan:
        """The scan that they were found in, with other values. Those are lazy if its own are."""
        assert scan.stats is not None
        scaling, dtype = replace(scan.scaling, bounds=scan.stats.bounds), scan.result_type
        mended = by_boxes(scan, partial(self._mended, scaling, dtype), dtype, REACH + 1)
        return with_stats(replace(scan, values=mended, stats=None, surveys=None), progress)

    def _mended(self, scaling: Scaling, dtype: type, part: Scan, box: Box) -> Array:
        """The channels of a box. They stay within the bounds, and padding stays flat."""
        assert scaling.bounds is not None
        given = np.asarray(part.values)
        out: Array = given.astype(dtype, order="C")
        if (is_open := open_voxels(given, part.arrays.get("mask"))) is not None:
            np.copyto(out, np.nan, where=~is_open)
        for channel, own in enumerate(self.channels):
            planes = out[channel].reshape(-1, *part.shape[-2:])
            for plane in planes if own.has_pixels else ():
                normalised = np.empty(plane.shape, np.float32)
                scaling.normalise(plane, channel, normalised)
                own.mend_pixels(normalised, box, plane)
            if own.offsets:
                lines = [_part(each, box) * dtype(scaling.scale) for each in own.offsets.values()]
                _level(planes, lines, scaling.bounds[channel])
        if is_open is not None:
            np.copyto(out, given, where=~is_open, casting="unsafe")
        return out

    def pixel_counts(self, scan: Scan, progress: Progress) -> list[int]:
        """Each channel's hot and dead pixels. One that is stuck in all planes counts once."""
        counts = np.array([each.stuck.shape[1] for each in self.channels])
        if any(each.spikes != NO_SPIKES for each in self.channels):
            boxes, halo = _boxes(scan)
            counts += np.sum(map_boxes(scan, self._count_spikes, boxes, halo, progress), axis=0)
        return list(counts.tolist())

    def _count_spikes(self, piece: Piece) -> list[int]:
        counts = []
        for own, planes in zip(self.channels, _planes(piece), strict=True):
            is_spike = np.zeros(planes.shape, bool)
            for marks, plane in zip(is_spike, planes, strict=True):
                marks[*own.mend_pixels(plane, piece.outer)] = True
            counts.append(int(is_spike[:, *piece.inner[-2:]].sum()))
        return counts


def _part(offsets: Array, box: Box) -> Array:
    """A line of offsets for each plane of a box."""
    part = offsets[*(k if n > 1 else slice(None) for k, n in zip(box, offsets.shape, strict=True))]
    lines = part.shape[-2:]
    return np.broadcast_to(part, (*shape_of(box[:-2]), *lines)).reshape(-1, *lines)


def _level(planes: Array, lines: list[Array], bounds: tuple[float, float]) -> None:
    """Subtract the offsets of lines in place."""
    for cut in cuts(len(planes), planes.size // _CACHED):
        few, is_varied = planes[slice(*cut)], ~_is_flat(planes[slice(*cut)])
        for each in lines:
            np.subtract(few, each[slice(*cut)], out=few, where=is_varied.all() or is_varied)
        np.clip(few, *bounds, out=few)


def _is_flat(planes: Array) -> Array:
    """In a square of 3 × 3 equal pixels: padding or saturation, which has no offsets."""
    is_level = planes[:, :, 1:] == planes[:, :, :-1]
    if (is_level := is_level[:, :, 1:] & is_level[:, :, :-1]).any():
        is_even = planes[:, 1:, 1:-1] == planes[:, :-1, 1:-1]
        is_level = is_level[:, 2:] & is_level[:, 1:-1] & is_level[:, :-2]
        is_level &= is_even[:, 1:] & is_even[:, :-1]
    if not is_level.any():
        return np.zeros(planes.shape, bool)
    is_level = np.pad(is_level, [(0, 0), (1, 1), (1, 1)])
    return np.asarray(ndimage.maximum_filter(is_level, (1, 3, 3)))


def find_defects(scan: Scan, progress: Progress) -> Defects:
    """From the middle of a few planes. Only what is seen there takes a pass over the scan."""
    height, width = scan.shape[-2:]
    if min(height, width) < _SMALLEST:
        return Defects()
    scan = replace(scan, labels=None, material=None, gains=None)
    few = _some_planes(scan, _PLANES)
    area = _SAMPLE // math.prod(few.shape[:-2])
    rows = min(height, max(math.isqrt(area), area // width))
    crop = centred(
        (height // 2, width // 2), (rows, min(width, area // rows)), whole((height, width))
    )
    (sample,) = map_boxes(
        few, _planes, [(*whole(few.shape[:-2]), *crop)], (), progress.part(0, 0.2)
    )
    shares = (progress.part(0.2, 1).share(k, scan.channels) for k in range(scan.channels))
    found = [_of_channel(scan, k, sample[k], crop, share) for k, share in enumerate(shares)]
    middle = [(n - 1) / 2 - side.start for n, side in zip((height, width), crop, strict=True)]
    return Defects(tuple(found), shows_rings(sample.mean(axis=0), np.array(middle)))


def _of_channel(
    scan: Scan, channel: int, sample: Array, crop: Box, progress: Progress
) -> ChannelDefects:
    """It mends the pixels of the `sample`, which holds that `crop` of some planes."""
    corners = np.diff(np.diff(_spread(sample), axis=1), axis=2) / 2
    if not (corners := corners[np.abs(corners) > 0]).size:
        return ChannelDefects()
    grain = max(typical_deviation(corners), _FAINTEST * float(np.quantile(np.abs(corners), 0.99)))
    found = ChannelDefects(grain)
    if len(sample) >= _FEWEST_PLANES and _differ(sample):
        least = _STUCK_GRAIN * grain
        lower, upper = (find_thresholds(each[None], least) for each in _quartiles(sample))
        if (thresholds := (lower[0], upper[1])) != NO_SPIKES:
            stuck = _stuck(scan, channel, least, thresholds, progress.part(0, 0.3))
            found = replace(found, stuck=stuck)
    for plane in sample:
        found.mend_pixels(plane, crop)
    found = replace(found, spikes=find_thresholds(_spread(sample), grain))
    for plane in sample:
        found.mend_pixels(plane, crop)

    offsets = {}
    for number, (name, axis) in enumerate(LINES.items()):
        sums = _stretch_sums(sample, axis, np.arange(0, sample.shape[axis], _STRETCH))
        share = progress.part(0.3, 1).share(number, len(LINES))
        if (lines := _offsets(scan, channel, found, axis, sums, share)).any():
            offsets[name] = lines
    return replace(found, offsets=offsets)


def _some_planes(scan: Scan, count: int) -> Scan:
    """At most so many, from all over the scan."""
    steps = np.ones(len(scan.shape) - 2, int)
    while np.prod(lengths := -(-np.array(scan.shape[:-2], int) // steps)) > count:
        steps[lengths.argmax()] += 1
    sides = zip(scan.shape, steps.tolist(), strict=False)
    box = *(slice((n - 1) % step // 2, None, step) for n, step in sides), *whole(scan.shape[-2:])
    return (scan.map(as_dask) if scan.is_lazy else scan).crop(box)


def _spread(planes: Array) -> Array:
    step = -(-planes.size // max(_SAMPLE // _THINNING, planes[0].size))
    return planes[step // 2 :: step]


def _planes(piece: Piece) -> Array:
    """Those of each channel, normalised."""
    return piece.normalised(piece.values).reshape(piece.scan.channels, -1, *piece.scan.shape[-2:])


def _boxes(scan: Scan) -> tuple[list[Box], tuple[int, ...]]:
    """Those of a pass that mends pixels, and their halo."""
    halo = (0,) * (len(scan.shape) - 2) + (REACH + 1,) * 2
    return tile(scan.shape, halo, min(scan.voxels_at_once(), _BOX)).boxes, halo


def _quartiles(planes: Array) -> Array:
    """Each pixel's lower one, which shows if it is hot, and its upper one, if it is dead."""
    ordered, counts = np.sort(planes, axis=0), np.count_nonzero(~np.isnan(planes), axis=0)
    ends = np.take_along_axis(ordered, np.array([counts // 4, counts - 1 - counts // 4]), 0)
    return np.where(counts < _FEWEST_PLANES, np.nan, ends)


def _differ(planes: Array) -> bool:
    """Whether they have details of their own. Otherwise many show no more than one."""
    first, last = np.diff(planes[0]), np.diff(planes[-1])
    return bool(np.sum(np.abs(first - last) > 0) > np.sum(np.abs(first) > 0) / 2)


def _stuck(
    scan: Scan, channel: int, grain: float, thresholds: Thresholds, progress: Progress
) -> Array:
    """The rows and columns of the pixels that are hot or dead in all planes."""
    few = _some_planes(scan, _PLANES)
    stack, halo = whole(few.shape[:-2]), _boxes(few)[1]
    area = min(few.voxels_at_once(), _BOX) // math.prod(few.shape[:-2])
    boxes = [(*stack, *box) for box in tile(few.shape[-2:], halo[-2:], area).boxes]
    task = partial(_stuck_in, channel, grain, thresholds)
    return np.concatenate(map_boxes(few, task, boxes, halo, progress), axis=1)


def _stuck_in(channel: int, grain: float, thresholds: Thresholds, piece: Piece) -> Array:
    is_stuck = np.zeros(piece.scan.shape[-2:], bool)
    lower, upper = _quartiles(_planes(piece)[channel])
    is_stuck[spikes_in(lower, grain, (thresholds[0], np.inf))] = True
    is_stuck[spikes_in(upper, grain, (np.inf, thresholds[1]))] = True
    corner = [[side.start] for side in piece.box[-2:]]
    return np.asarray(np.nonzero(is_stuck[piece.inner[-2:]]) + np.array(corner))


def _offsets(
    scan: Scan, channel: int, found: ChannelDefects, axis: int, sample: Array, progress: Progress
) -> Array:
    """Of the lines along an axis: what all planes share, and what each has besides.

    `sample` has the `_stretch_sums` of some planes.
    """
    total, parts = np.zeros((1,) * (len(scan.shape) - 1)), np.array_split(sample, 2, axis=2)
    halves = np.stack([each.sum(axis=2) for each in parts], axis=2)
    pooled = halves.sum(axis=1)
    if are_offsets(np.array([*map(shared_profile, parts)]), pooled[1], found.grain):
        some = _some_planes(scan, _LINE_PLANES)
        length = math.ceil(scan.shape[axis] * math.prod(some.shape[:-2]) / _STRETCHES)
        sums = _line_sums(some, channel, found, axis, max(length, _STRETCH), progress.part(0, 0.3))
        total = total + white_part(
            shared_profile(sums), sums[1].reshape(-1, sums.shape[-1]).any(axis=0)
        )
    own = (means_of(halves) - means_of(pooled)).swapaxes(0, 1)
    if halves.shape[1] > 1 and are_offsets(own, halves[1].swapaxes(0, 1), found.grain):
        sums = _line_sums(scan, channel, found, axis, scan.shape[axis], progress.part(0.3, 1))
        sums = sums.reshape(2, -1, sums.shape[-1])
        is_known = sums[1] > 0
        profiles = means_of(sums) - means_of(sums.sum(axis=1))
        profiles -= np.mean(profiles, axis=1, keepdims=True)
        total = total + white_part(profiles * is_known, is_known).reshape(*scan.shape[:-2], -1)
    return np.expand_dims(total, axis).astype(np.float32)


def _line_sums(
    scan: Scan, channel: int, found: ChannelDefects, axis: int, length: int, progress: Progress
) -> Array:
    """Totals and counts, shaped (2, planes…, stretches of that length, lines)."""
    across = -3 - axis
    sums = np.zeros((2, *scan.shape[:-2], -(-scan.shape[axis] // length), scan.shape[across]))
    boxes, halo = _boxes(scan)
    task = partial(_sums_in, channel, found, axis, length)
    for index, part in each_box(scan, task, boxes, halo, progress):
        box = boxes[index]
        stretches = slice(box[axis].start // length, -(-box[axis].stop // length))
        place = sums[:, *box[:-2], stretches, box[across]]
        place += part.reshape(place.shape)
    return sums


def _sums_in(channel: int, found: ChannelDefects, axis: int, length: int, piece: Piece) -> Array:
    planes, side = _planes(piece)[channel], piece.box[axis]
    for plane in planes:
        found.mend_pixels(plane, piece.outer)
    starts = np.maximum(np.arange(-(side.start % length), side.stop - side.start, length), 0)
    return _stretch_sums(planes, axis, starts, piece.inner[-2:])


def _stretch_sums(planes: Array, axis: int, starts: Array, inner: Box = ()) -> Array:
    """Totals and counts of the lines along an axis, shaped (2, planes, stretches, lines)."""
    counts = ~(np.isnan(planes) | _is_flat(planes))
    parts = np.where(counts, planes, 0)[:, *inner], counts[:, *inner]
    return np.moveaxis(np.array([np.add.reduceat(x, starts, axis, float) for x in parts]), axis, -2)
