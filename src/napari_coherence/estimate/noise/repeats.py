"""Whether a repeat is an independent scan of the same specimen.

If it is, the two differ by noise alone, and by no less than the image's own noise.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._typing import Array
from ...core import Smoother, ThreadPool
from . import fitting
from .cells import cells_of
from .model import Noise

_WIDTHS = 1.4, 4.0  # of the Gaussians around a band in which a specimen stands out from noise
_GRAIN = 5.7  # the side of a cube that holds one independent value of that band
_LEAST_SHARE = 0.03  # of the difference, that is the image's own noise
_BY_CHANCE = 4.5  # three standard errors, with the overlap of neighbouring differences
_UNEXPLAINED = 0.65  # the least of the image's noise that the repeat must fail to predict
_BLURRED = 0.2  # the correlation of the repeat with the difference. Its own noise makes it negative
_MOVED = 0.1  # the share of the difference that a shift explains
_EXCESS = 1.3  # a variance that holds structure, over what the image's noise explains
_ALIKE = 0.25  # the correlation that an image with clear structure has at least with its repeat

_SET_ASIDE = ", so it was set aside and the noise was measured in the image alone."
DEPENDENT = (
    "The repeat shares its noise with the image, as an average does with one of its parts, or a "
    f"filtered copy with its original{_SET_ASIDE}"
)
DIFFERENT = f"The repeat is shifted, or does not show the same specimen{_SET_ASIDE}"


def fault_of(
    images: list[Array], repeats: list[Array], differences: list[Array], own: Noise, paired: Noise
) -> str:
    """Why not, from one channel's tiles and its noise as measured without and with the repeat.

    The `differences` are taken at an equal gain.
    """
    pool, rng = ThreadPool(size=1), np.random.default_rng(0)
    noises = [math.sqrt(own.variance) * own.draw(each.shape, rng) for each in images]
    tiles = [np.array(each) for each in zip(images, differences, noises, strict=True)]
    tiles = [np.where(np.isnan(each[1]), np.nan, each).astype(np.float32) for each in tiles]

    # An average has nothing in common with what one of its parts has besides.
    pairs = [
        np.array([a, np.where(np.isfinite(b), a - b, np.nan)])
        for a, b in zip(images, repeats, strict=True)
    ]
    image, difference = _values(pairs, _finest)
    share = abs(image @ difference) / (difference @ difference or 1)
    error = _BY_CHANCE * math.sqrt(image @ image / (difference @ difference * len(image) or 1))
    if share < min(_LEAST_SHARE + error, 0.5 - error):  # an equally noisy scan gives a half
        return DEPENDENT

    image, difference, noise, *slopes = _values(tiles, partial(_band, pool))
    # In an image of nothing but grain, what the repeat shows of that grain is the specimen.
    if not own.doubt and image @ image > _EXCESS * (noise @ noise):
        is_coarse = own.spectrum is None and _predicts_noise(image, difference, noise)
        if is_coarse or _predicts_noise(*_values(tiles, _finest)):
            return DEPENDENT
    chance = 3 * math.sqrt(_GRAIN ** len(slopes) / len(image))
    if _correlation(difference, image - difference) > _BLURRED + chance:
        return DEPENDENT
    is_moved = sum(_correlation(difference, each) ** 2 for each in slopes) > _MOVED + chance**2
    is_unrelated = image @ difference > _EXCESS * (noise @ noise) and (
        _correlation(image, image - difference) < (chance if own.doubt else _ALIKE)
    )
    holds_structure = fitting.holds_structure(cells_of(differences, brightness=images), paired)
    return DIFFERENT if is_moved or is_unrelated or holds_structure else ""


def _predicts_noise(image: Array, difference: Array, noise: Array) -> bool:
    """Whether the repeat, at any gain, comes closer to the image than the clean specimen could."""
    unexplained = image @ image * (1 - _correlation(image, image - difference) ** 2)
    return bool(unexplained < _UNEXPLAINED * (noise @ noise))


def _values(tiles: list[Array], function: Callable[[Array], Array]) -> Array:
    """The rows that a function makes of each tile, where they are all known."""
    rows = np.concatenate([(x := function(each)).reshape(len(x), -1) for each in tiles], axis=1)
    return np.asarray(rows[:, ~np.isnan(rows).any(axis=0)], float)


def _finest(tile: Array) -> Array:
    return np.diff(np.diff(tile, axis=-2), axis=-1)


def _band(pool: ThreadPool, tile: Array) -> Array:
    """That of each row, and then the slopes of what the image and the repeat have on average."""
    is_open, ndim, rows = ~np.isnan(tile[0]), tile.ndim - 1, []
    for values in tile:
        smoother, smooth = Smoother(values, None if is_open.all() else is_open, pool), []
        for narrow, wide in itertools.pairwise((0, *_WIDTHS)):
            smoother.widen([math.sqrt(wide**2 - narrow**2)] * ndim)
            smooth.append(np.array(smoother.values()))
        rows.append(np.where(is_open, smooth[0] - smooth[1], np.nan))
    mean = rows[0] - rows[1] / 2
    slopes = [np.gradient(mean, axis=k) for k, n in enumerate(mean.shape) if n > 1]
    return np.array([*rows, *slopes])


def _correlation(a: Array, b: Array) -> float:
    return float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1))
