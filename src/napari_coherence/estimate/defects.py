"""What a detector adds: hot and dead pixels, offsets of rows or columns, and rings."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft, ndimage

from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan, map_boxes, map_tiles, whole
from ..execution.lattice import lattice
from .noise.white import typical_deviation
from .sampler.boxes import centred
from .tophat import grey_values

_SLICES, _SIDE = 4, 384  # of the crops that are looked at
_SMALLEST = 32  # side; less has too few rows to tell an offset from a fibre

_SPIKE = 0.98, 2.5  # a quantile of how far pixels stand out, and the factor on it: 6σ of noise
_SHARP = 3  # times the spread of its neighbours. Blur makes any real spot less sharp
_FEWEST_SPIKES = 3, 1e-4  # a number, and a share

_TREND = 4  # voxels; offsets that change more slowly are shading
_WHITE = 0.35  # the most that neighbouring offsets are correlated. Structure is wider than a line
_LEAST_OFFSETS = 0.15, 3  # times the noise, and times what that leaves in the mean of a line

_SECTORS, _AGREEING = 15, 13  # a ring has one sign in nearly all; by chance 1 radius in 135 has
_FEWEST_RINGS = 8, 0.15  # a number, and a share of the radii. A lattice gives up to 0.1

_AROUND = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])


@dataclass(frozen=True, eq=False)
class Defects:
    """Grey values are in the image's unit. The `offsets` broadcast to the scan."""

    spike: float = 0.0  # if not 0, how far a hot or dead pixel stands out at least
    offsets: tuple[Array, ...] = ()
    has_rings: bool = False

    def mend(self, values: Array, box: Box) -> None:
        """Remove the offsets and the spikes from the channels of a box."""
        for each in self.offsets:
            sides = zip(box, each.shape, strict=True)
            values -= each[tuple(side if n > 1 else slice(None) for side, n in sides)]
        for plane in values.reshape(-1, *values.shape[-2:]) if self.spike else ():
            at, usual = _spikes(plane, self.spike)
            plane[at] = usual


def find_defects(scan: Scan, progress: Progress) -> Defects:
    """From the middle of a few slices. Only offsets, once seen there, take a pass over the scan."""
    *stack, height, width = scan.shape
    if min(height, width) < _SMALLEST:
        return Defects()
    sides = min(height, _SIDE), min(width, _SIDE)
    crop = centred((height // 2, width // 2), sides, whole((height, width)))
    places = itertools.product(*lattice(tuple(stack), _SLICES)) if stack else [()]
    boxes = [(*(slice(k, k + 1) for k in place), *crop) for place in places]
    planes = np.array(map_boxes(scan, _plane, boxes, (), progress.part(0, 0.2)))
    if not (steps := np.abs(planes - _beside(planes))[~np.isnan(_beside(planes) + planes)]).any():
        return Defects()
    spike = _SPIKE[1] * float(np.quantile(steps, _SPIKE[0]))
    count = 0
    for plane in planes if np.median(steps) else ():  # without noise, a spike is a structure
        at, usual = _spikes(plane, spike)
        plane[at], count = usual, count + len(usual)
    has_spikes = count >= max(_FEWEST_SPIKES[0], _FEWEST_SPIKES[1] * steps.size)
    found = Defects(spike * scan.scaling.scale * has_spikes)
    if not np.median(steps):
        return found
    corners = np.diff(np.diff(planes, 2, axis=1), 2, axis=2) / 6
    noise = typical_deviation(np.append(corners[~np.isnan(corners)], 0))
    filled = np.where(np.isnan(planes), np.nanmedian(planes), planes)
    axes = [k for k in (-1, -2) if _are_offsets(_detail(filled.mean(k)), noise, sides[k])]
    offsets = _offsets(scan, found, axes, noise, progress.part(0.2, 1)) if axes else ()
    middle = [(n - 1) / 2 - side.start for n, side in zip((height, width), crop, strict=True)]
    has_rings = any(_has_rings(filled, np.add(middle, shift)) for shift in (0, 0.5))
    return replace(found, offsets=offsets, has_rings=has_rings)


def _plane(piece: Piece) -> Array:
    grey = grey_values(piece)
    grey = grey if piece.is_open is None else np.where(piece.is_open, grey, np.nan)
    return grey.reshape(grey.shape[-2:])


def _beside(planes: Array) -> Array:
    """The mean of each pixel's four neighbours."""
    p = np.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(1, 1)] * 2, "reflect")
    return (p[..., :-2, 1:-1] + p[..., 2:, 1:-1] + p[..., 1:-1, :-2] + p[..., 1:-1, 2:]) / 4


def _spikes(plane: Array, least: float) -> tuple[tuple[Array, ...], Array]:
    """The pixels far above or below all neighbours but one, and the medians of their neighbours."""
    rows, columns = np.nonzero(np.abs(plane - _beside(plane)) > least / 2)
    padded = np.pad(plane, 1, "reflect")
    around = np.sort(padded[rows + 1 + _AROUND[:, :1], columns + 1 + _AROUND[:, 1:]], axis=0)
    low, high, values = around[1], around[-2], plane[rows, columns]
    is_spike = np.maximum(values - high, low - values) > np.maximum(least, _SHARP * (high - low))
    return (rows[is_spike], columns[is_spike]), around[3:5, is_spike].mean(axis=0)


def _detail(profiles: Array) -> Array:
    return profiles - ndimage.gaussian_filter1d(profiles, _TREND, mode="nearest")


def _are_offsets(details: Array, noise: float, length: int) -> bool:
    """Whether the means of lines of that `length` differ at random, and more than by noise."""
    deviation = typical_deviation(details)
    if deviation <= noise * max(_LEAST_OFFSETS[0], _LEAST_OFFSETS[1] / np.sqrt(length)):
        return False
    details = np.clip(details, -3 * deviation, 3 * deviation)
    products = [np.mean(details[..., lag:] * details[..., :-lag]) for lag in range(1, 5)]
    return bool(np.abs(products).max() < _WHITE * np.mean(details**2))


def _offsets(
    scan: Scan, spikes: Defects, axes: list[int], noise: float, progress: Progress
) -> tuple[Array, ...]:
    """Of the lines along each of the `axes`: what all slices share, and what each has besides."""
    parts = map_tiles(scan, partial(_line_sums, axes), scan.voxels_at_once(), progress)
    found = []
    for number, axis in enumerate(axes):
        sums = np.zeros((2, *np.delete(scan.shape, axis)))
        for box, each in parts:
            sums[:, *np.delete(np.array(box), axis)] += each[number]
        totals, counts = sums.reshape(2, -1, sums.shape[-1])
        # A line without open voxels takes the mean, and what is taken from it does not matter.
        means = np.where(counts > 0, totals / np.maximum(counts, 1), totals.sum() / counts.sum())
        shared = np.average(means, 0, counts + 1e-9)
        offsets = np.zeros_like(means)
        for profiles in shared, means - shared:
            if _are_offsets(details := _detail(profiles), noise, scan.shape[axis]):
                offsets += _white_part(profiles, typical_deviation(details))
        shape = np.insert(sums.shape[1:], axis % len(scan.shape), 1)
        found.append((offsets * scan.scaling.scale).reshape(shape).astype(scan.result_type))
    return tuple(each for each in found if each.any())


def _white_part(profiles: Array, deviation: float) -> Array:
    """By Wiener's filter. Structure and shading stand above the flat spectrum of the offsets."""
    waves = fft.dctn(profiles - profiles.mean(), norm="ortho")
    power = ndimage.gaussian_filter(waves**2, 3)
    # By chance the power is often twice its mean.
    return fft.idctn(waves / np.maximum(power / (2 * deviation**2), 1), norm="ortho")


def _line_sums(axes: list[int], piece: Piece) -> tuple[Box, list[Array]]:
    grey = grey_values(piece)
    is_open = np.broadcast_to(True if piece.is_open is None else piece.is_open, grey.shape)
    return piece.box, [np.array([grey.sum(k, float), is_open.sum(k)]) for k in axes]


def _has_rings(planes: Array, middle: Array) -> bool:
    """Whether the fine detail has the same sign all round the `middle`, at many radii."""
    y, x = np.ogrid[: planes.shape[1], : planes.shape[2]]
    y, x = y - middle[0], x - middle[1]
    count = min(planes.shape[1:]) // 2
    radii = np.minimum(np.rint(np.hypot(y, x)).astype(int), count)
    sectors = (np.arctan2(y, x) / (2 * np.pi) * _SECTORS // 1).astype(int) % _SECTORS
    bins, rings = (radii * _SECTORS + sectors).ravel(), []
    sizes = np.maximum(np.bincount(bins, minlength=(count + 1) * _SECTORS), 1)
    for plane in planes:
        signs = np.sign(plane - ndimage.uniform_filter(plane, 5))
        means = np.bincount(bins, signs.ravel(), len(sizes)) / sizes
        votes = np.sign(_detail(means.reshape(-1, _SECTORS)[_SECTORS // 2 : count].T)).sum(axis=0)
        agreed = np.sign(votes) * (np.abs(votes) >= 2 * _AGREEING - _SECTORS)
        rings.append(np.sum((np.diff(agreed, prepend=0) != 0) & (agreed != 0)))
    return bool(np.mean(rings) >= max(_FEWEST_RINGS[0], _FEWEST_RINGS[1] * count))
