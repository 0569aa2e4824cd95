"""By how much blur draws the fibres' cross-sections out, as it does along z in a microscope."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..core.tracking import LEVEL
from ..estimate.blur import FWHM
from ..execution import Scan
from .images import sampled
from .joining import tangents_of
from .model import FiberModel

_LEAST = 1.25  # a smaller stretch may come from voxels and neighbours, and does no harm
_TILT = 0.5  # the sine of the angle up to which a fibre lies within a slice
_DISTANCES = np.linspace(0, 5, 41)  # from the axis, in radii
_UNHIDDEN = 0.35  # a quantile of the widths, as neighbours only ever add to them
_STRIDE = 4  # points: a diameter, within which cross-sections are alike
_FEWEST = 12  # cross-sections


def blurred_axis(scan: Scan, blur: tuple[float, ...]) -> int | None:
    """The axis of a volume along which a tall cross-section is put down to blur, if any.

    Where the survey has found too few edges to tell, that is the coarsest axis, or else z.
    """
    if len(scan.shape) == 2 or (scan.blur is not None and not any(blur)):
        return None
    return int(np.argmax(blur if any(blur) else scan.spacing))


def with_blur(model: FiberModel, blur: tuple[float, ...]) -> FiberModel:
    """The model for so much more blur along each axis. Widths add as those of Gaussians do."""
    stretch = np.hypot(1, FWHM / 2 * np.array((0, *blur)[-3:]) / model.radius)
    # No fibre looks thinner than a voxel.
    return _stretched(model, np.maximum(stretch, np.divide(model.sides, 2 * model.radius)))


def cross_sections(line: Array, image: Array, model: FiberModel, axis: int | None) -> Array:
    """The height along an axis and the width, at each point where the line runs across that."""
    if axis is None:
        return np.zeros((0, 2))
    tangents, up = tangents_of(line), np.eye(3)[axis]
    level = np.flatnonzero(np.abs(tangents[:, axis]) < _TILT)[::_STRIDE]
    line, tangents = line[level], tangents[level]
    aside = np.cross(tangents, up)
    aside /= np.maximum(np.linalg.norm(aside, axis=1, keepdims=True), 1e-9)
    rays = np.array([np.cross(tangents, aside), aside])
    distances = model.radius * _DISTANCES
    places = line[:, :3] + np.multiply.outer(np.outer(distances, [1, -1]), rays)
    is_inside = np.logical_and.accumulate(sampled(image, places, model) > line[:, LEVEL])
    return np.asarray(distances[1] * (is_inside.sum(axis=(0, 1)) - 1)).T[is_inside[0, 0, 0]]


def made_round(model: FiberModel, sections: Array, axis: int) -> FiberModel:
    """The model with the stretch at which such `cross_sections` are as tall as they are wide."""
    if len(sections) < _FEWEST:
        return model
    height, width = np.quantile(sections, _UNHIDDEN, axis=0)
    stretch = np.array(model.stretch)
    found = stretch[axis] * height / width
    stretch[axis] = found if found > _LEAST else 1
    return _stretched(model, stretch)


def _stretched(model: FiberModel, stretch: Array) -> FiberModel:
    sides = np.multiply(model.sides, model.stretch) / stretch
    z, y, x = stretch.tolist()
    return replace(model, spacing=tuple(sides[-len(model.spacing) :].tolist()), stretch=(z, y, x))
