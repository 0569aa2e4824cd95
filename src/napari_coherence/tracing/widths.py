"""The radius of a traced fibre."""

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..core.tracking import CONTRAST, LEVEL, SUPPORT, WIDTH
from .images import sampled
from .model import FiberModel

_DISTANCES = np.linspace(0, 2, 17)  # from the axis, in radii
_RAYS = 256
_MEDIAN = 13  # points: three diameters, which is over twice as long as a crossing


def _clearest(line: Array) -> Array:
    """The numbers of the points where most of a line's outline is seen."""
    return np.flatnonzero(line[:, SUPPORT] >= 0.8 * line[:, SUPPORT].max())


def radius_of(line: Array) -> float:
    """A line's median radius."""
    return float(np.median(line[_clearest(line), WIDTH]))


def radii_of(line: Array) -> Array:
    """The radius at each point. Where neighbours hide the outline, it goes on evenly."""
    clear = _clearest(line)
    radii = ndimage.median_filter(line[clear, WIDTH], _MEDIAN, mode="mirror")
    radii = np.interp(np.arange(len(line)), clear, radii)
    return ndimage.gaussian_filter1d(radii, _MEDIAN / 4, mode="nearest")


def remeasure(line: Array, values: Array, image: Array, model: FiberModel) -> None:
    """Scale a line's radii to the half width of its median profile in the unsmoothed `values`.

    Smoothing widens a thin fibre. Pooling along the fibre removes the noise without doing so.
    The smoothed `image` gives the background.
    """
    clear = _clearest(line)
    at = clear[np.arange(_RAYS) * len(clear) // _RAYS]
    along = line[np.minimum(at + 2, len(line) - 1), :3] - line[np.maximum(at - 2, 0), :3]
    if len(model.spacing) == 2:
        helpers: Array = np.outer((-1) ** np.arange(_RAYS), [1, 0, 0])
    else:
        # Rays lie across these, and so mostly across a blurred axis.
        helpers = np.random.default_rng(0).normal(size=(_RAYS, 3)) * np.square(model.stretch)
    rays = np.cross(along, helpers)
    rays *= line[at, WIDTH, None] / np.maximum(np.linalg.norm(rays, axis=1, keepdims=True), 1e-9)
    places = line[at, :3] + _DISTANCES[:, None, None] * rays

    def relative(field: Array, places: Array) -> Array:
        return (sampled(field, places, model) - line[at, LEVEL]) / line[at, CONTRAST] + 0.5

    # Among packed fibres the tracker's background is too bright: only the pores show the true one.
    # Elsewhere the darkest places are the fringes of phase contrast, which must not count.
    around = relative(image, places[_DISTANCES > 1])
    crowding = 1 if model.is_packed else np.interp(np.mean(around[-1] > 0.5), [0.15, 0.35], [0, 1])
    pores = np.quantile(around.min(axis=0), 0.15)
    pores += 2 * model.noise_after(model.smoothing) / np.median(line[at, CONTRAST])
    profile = np.median(relative(values, places), axis=1)
    excess = profile - (profile[:3].mean() + crowding * min(pores, 0)) / 2
    outer = int(np.argmax(excess < 0))
    if outer > 2:
        share = excess[outer - 1] / (excess[outer - 1] - excess[outer])
        line[:, WIDTH] *= _DISTANCES[outer - 1] + share * _DISTANCES[1]
