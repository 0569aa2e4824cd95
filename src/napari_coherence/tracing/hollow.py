"""Hollow tubes. The lumen is followed, as a fibre of the other polarity, and the wall measured."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..core.tracking import WIDTH
from .images import rays_around, sampled
from .model import FiberModel
from .widths import radius_of

#: The radius of a lumen over that of its tube. Each lumen's own is measured.
LUMEN = 0.6
#: The least radius of a tube whose lumen can be followed, in finest voxel sides.
THINNEST_TUBE = 3

_DISTANCES = np.linspace(0, 1.8, 37)  # from the axis, in given radii
_NEAR = 1.4  # the factor by which a tube may differ from the given diameter
_ALIKE = 2.5  # the same for the wall's height above the lumen, above the outside, and in most tubes


def for_lumina(model: FiberModel, radius: float) -> FiberModel:
    """From a model with the wall's polarity, to one for the lumina of tubes of that `radius`."""
    return replace(model, polarity=-model.polarity, tube_radius=radius)


def tube_radius(line: Array, values: Array, model: FiberModel) -> float | None:
    """Where the wall around a lumen falls to half its height, or None if there is no such wall."""
    distances = model.tube_radius * _DISTANCES
    places = line[:, :3] + np.multiply.outer(distances, rays_around(line, model))
    profile = -np.median(sampled(values, places, model), axis=(1, 2))
    profile = ndimage.gaussian_filter1d(profile, 1, mode="nearest")
    top = int(np.argmax(profile))
    # Dark fringes lie close to the wall, so the outside is judged beyond them.
    lumen, outside = profile[0], np.median(profile[_DISTANCES > _NEAR])
    inwards, outwards = profile[top] - lumen, profile[top] - outside
    if min(inwards, outwards) < max(inwards, outwards, model.contrast) / _ALIKE:
        return None
    flank = np.minimum.accumulate(profile[top:])
    radius = float(np.interp(-outside - outwards / 2, -flank, distances[top:]))
    return radius if 1 / _NEAR < radius / model.tube_radius < _NEAR else None


def as_tubes(lines: list[Array], values: Array, model: FiberModel) -> list[Array]:
    """Those lumina that have a wall, with the tube's radii in the place of their own."""
    tubes = []
    for line in lines:
        if radius := tube_radius(line, values, model):
            line[:, WIDTH] *= radius / radius_of(line)
            tubes.append(line)
    return tubes
