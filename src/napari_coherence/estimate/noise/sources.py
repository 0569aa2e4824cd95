"""A scan's noise, from the best source that it has: a number, a repeat, a background, itself."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._typing import Array
from ...execution import Scan
from . import fitting
from .cells import cells_of
from .counts import as_counts
from .model import Noise
from .patches import NoisePatch, Patches
from .places import with_places
from .repeats import fault_of

_ROUNDING = 1e-6  # of the range: less noise than this is float32's own

#: The standard deviation of white noise in grey values, "grain", or None to measure the noise.
GivenNoise = float | tuple[float, ...] | str | None


def noise_of(scan: Scan, patches: Patches, given: GivenNoise) -> list[Noise]:
    """Each channel's."""
    if not isinstance(given, str | None):
        deviations = np.broadcast_to(given, scan.channels) / scan.scaling.scale
        return [Noise(min(each, 1e15) ** 2) for each in deviations.tolist()]
    source = _from_background if scan.background is not None else _from_image
    source = _from_repeat if scan.repeat is not None else source
    source = _from_grain if given == "grain" else source
    spread = max((float(np.nanmedian(np.abs(p.values))) for p in patches.tiles[:8]), default=0)
    found: list[Noise] = []
    for channel in range(scan.channels):
        if counts := _as_counts(patches, channel):  # no guide can tell more
            found.append(counts)
            continue
        noise = source(scan, patches, channel) if patches.tiles else Noise()
        low, high = _limits(scan, channel)
        is_rounding = noise.variance < (_ROUNDING * min(high - low, 1e3 * spread)) ** 2
        noise = Noise(doubt=noise.doubt) if is_rounding else noise
        tiles = [each.data(channel) for each in patches.tiles]
        found.append(with_places(noise, tiles, (low, high)))
    return found


def _limits(scan: Scan, channel: int) -> tuple[float, float]:
    """A channel's lowest and highest value, rounded as its voxels are when normalised."""
    assert scan.stats is not None
    out, dtype = np.empty(2, np.float32), np.result_type(scan.values.dtype, np.float32)
    scan.scaling.normalise(np.array(scan.stats.bounds[channel], dtype), channel, out)
    return float(out[0]), float(out[1])


def _as_counts(patches: Patches, channel: int) -> Noise | None:
    return as_counts([each.values[channel] for each in patches.tiles]) if patches.tiles else None


def _from_image(scan: Scan, patches: Patches, channel: int) -> Noise:
    tiles = [each.data(channel) for each in patches.tiles]
    noise = fitting.from_image(cells_of(tiles, _limits(scan, channel)))
    return fitting.within_histogram(noise, np.concatenate([x[~np.isnan(x)] for x in tiles]))


def _from_grain(scan: Scan, patches: Patches, channel: int) -> Noise:
    tiles = [each.data(channel) for each in patches.tiles]
    return fitting.from_grain(cells_of(tiles, _limits(scan, channel)))


def _from_background(scan: Scan, patches: Patches, channel: int) -> Noise:
    tiles = [each.data(channel) for each in patches.background]
    thin_axes = [None, 0, 1, 2] if len(scan.shape) == 3 else [None]
    found = (cells_of(tiles, thin_axis=axis) for axis in thin_axes if tiles)
    if (cells := next(filter(fitting.is_measurable, found), None)) is None:
        raise ValueError(
            "background is too small, or flat; mark a region of noise at least 16 voxels wide"
        )
    image = cells_of([each.data(channel) for each in patches.tiles], _limits(scan, channel))
    noise = fitting.from_background(cells, image)
    if cells.shape.count(1) > scan.shape.count(1):
        doubt = "The background is too thin to show how the noise is correlated between slices."
        noise = replace(noise, doubt=doubt)
    if fitting.holds_structure(cells, noise):
        doubt = "The background holds structure, so too much may have been removed."
        noise = replace(noise, doubt=doubt)
    return noise


def _from_repeat(scan: Scan, patches: Patches, channel: int) -> Noise:
    tiles = patches.tiles
    images, differences = [each.data(channel) for each in tiles], differences_of(tiles, channel)
    cells = cells_of(differences, brightness=images)
    steps, own = (np.concatenate([np.diff(a).ravel() for a in x]) for x in (differences, images))
    if not np.nansum(steps * steps) > _ROUNDING * np.nansum(own * own):
        raise ValueError("repeat does not differ from the image; it must be an independent scan")
    if not fitting.is_measurable(cells):
        return Noise(doubt=fitting.TOO_SMALL)
    # Only the image's own noise is in both the image and the difference.
    share = float(np.clip(np.nansum(steps * own) / np.nansum(steps * steps), 0, 1))
    noise = fitting.from_noise(cells)
    return replace(noise, variance=share * noise.variance)


def repeat_fault(scan: Scan, patches: Patches) -> str:
    """Why the scan's repeat is of no use in half of the channels or more; or nothing."""
    faults = []
    for channel in range(scan.channels if patches.tiles else 0):
        if (paired := _from_repeat(scan, patches, channel)).doubt != fitting.TOO_SMALL:
            images = [each.data(channel) for each in patches.tiles]
            own = _as_counts(patches, channel) or _from_image(scan, patches, channel)
            repeats = [np.asarray(each.repeat)[channel] for each in patches.tiles]
            differences = differences_of(patches.tiles, channel)
            faults.append(fault_of(images, repeats, differences, own, paired))
    found = list(filter(None, faults))
    return found[0] if found and 2 * len(found) >= len(faults) else ""


def differences_of(patches: list[NoisePatch], channel: int) -> list[Array]:
    """The image less its repeat, once that has the image's gain and offset."""
    pairs = [np.array([p.data(channel), np.asarray(p.repeat)[channel]]) for p in patches]
    pairs = [np.where(np.isfinite(pair).all(axis=0), pair, np.nan) for pair in pairs]
    image, repeat = np.concatenate([_local_means(pair) for pair in pairs], axis=1)
    if not image.size or not repeat.std():
        raise ValueError(
            "repeat is flat, or holds no finite values; it must be an independent scan"
        )
    # Without structure the ratio is that of the two noises, and says nothing about the gain.
    is_alike = np.mean((image - image.mean()) * repeat) > 0.8 * image.std() * repeat.std()
    gain = image.std() / repeat.std() if is_alike else 1
    return [a - (image.mean() + gain * (b - repeat.mean())) for a, b in pairs]


def _local_means(pair: Array) -> Array:
    is_known = ~np.isnan(pair[0])
    sums = ndimage.uniform_filter(np.nan_to_num(pair), (1, *[5] * is_known.ndim))
    return np.asarray(sums[:, is_known] / ndimage.uniform_filter(is_known * 1.0, 5)[is_known])
