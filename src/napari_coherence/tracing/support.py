"""Which lines the image supports: those that lie on a crest for long enough."""

import numpy as np

from .._typing import Array
from ..core.tracking import AT_BORDER, CONTRAST, ON_CREST, WIDTH
from .images import rays_around, sampled
from .model import FiberModel

_RISE = 0.1  # of the contrast: so much brighter may a neighbour be that touches a fibre
_BRIGHT = 0.75  # of the usual contrast; a fibre above this need only be longer than a particle


def on_crest(line: Array, image: Array, model: FiberModel) -> Array:
    """A line without the ends that lie on the flank of something brighter, and with `ON_CREST`."""
    around = line[:, :3] + line[:, WIDTH, None] * rays_around(line, model)
    rise = sampled(image, around, model).max(axis=0) - sampled(image, line[:, :3], model)
    slack = _RISE * line[:, CONTRAST] + 2 * model.noise_after(model.smoothing)
    line[:, ON_CREST] = 1 if model.tube_radius else rise < slack  # a tube has its wall to show
    # An end at a border stays, or the fibre would seem to end within the image.
    crest = np.flatnonzero(line[:, ON_CREST] + line[:, AT_BORDER])
    if not len(crest):
        return line[:0]
    # A tip may well lie against a brighter fibre.
    tip, last = model.shortest / model.step, len(line) - 1
    start = crest[0] if crest[0] > tip else 0
    return line[start : (crest[-1] if last - crest[-1] > tip else last) + 1]


def is_supported(line: Array, model: FiberModel) -> bool:
    """Whether a line stands out more than a particle does, or than a streak in mottled haze.

    As with any mean, that grows as the root of the length. Half the contrast needs four times it.
    """
    contrasts = line[line[:, ON_CREST] > 0, CONTRAST]
    share = min(np.median(contrasts) / (_BRIGHT * model.contrast), 1) if len(contrasts) else 0
    return bool(len(contrasts) * model.step * share**2 >= model.shortest)
