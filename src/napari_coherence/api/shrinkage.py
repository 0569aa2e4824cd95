"""Haar wavelet shrinkage, the other face of the LSAS scheme."""

from functools import partial
from typing import Any

import numpy as np

from ..chunked.assemble import everywhere
from ..chunked.rounds import restore
from ..chunked.source import Piece
from ..core import haar
from ..core.grid import Array
from ..core.progress import Progress
from ..core.threads import ThreadPool
from .fields import Spec
from .recipe import Recipe, as_recipe
from .scan import Scan

_RULE = Spec("", "", (*haar.RULES, "anisotropic"))
_THRESHOLD = Spec("", "", low=0)
_SHRINK_BYTES = 128  # a pixel, for the float64 coefficients


def haar_shrink(
    image: Any,
    threshold: float,
    *,
    rule: str = "soft",
    recipe: Recipe | str | None = None,
    **settings: Any,
) -> Any:
    """One cycle of shift-invariant Haar shrinkage of a 2-D image, on the finest scale.

    The rules are those of Welk, Weickert and Steidl (2006). "soft" moves each detail coefficient
    towards 0 by `threshold`, and "coupled" shortens the three of a cell together. "anisotropic"
    multiplies the two first-order ones by exp(−4·threshold·D), which is one undamped LSAS step of
    that length; `recipe` and `settings` then say how D follows from the image.

    >>> import numpy as np
    >>> haar_shrink(np.array([[0.0, 4], [0, 4]]), 1).tolist()
    [[0.25, 3.75], [0.25, 3.75]]
    """
    rule, threshold = _RULE.check("rule", rule), _THRESHOLD.check("threshold", threshold)
    scan = Scan(image)
    if len(scan.source.shape) != 2:
        raise ValueError(f"image must be 2-D for haar_shrink; got shape {scan.source.shape}")
    if rule == "anisotropic":
        one_step = {"time": threshold, "step": threshold or None, "snr": None, "strength": 1}
        plain = {"scheme": "lsas", "damping": 0, "feedback": 0}
        return scan.filter(as_recipe(as_recipe(recipe, **settings), **one_step, **plain))[1]
    if recipe is not None or settings:
        raise ValueError(f"recipe and settings apply to rule='anisotropic' only; got rule={rule!r}")

    scale = scan.survey(Progress()).scaling.scale
    task = partial(_shrink, threshold / scale, rule)
    state = everywhere(scan.source, task, (1, 1), 1, Progress(), _SHRINK_BYTES)
    return scan.like_image(restore(scan.source, state))


def _shrink(threshold: float, rule: str, piece: Piece, pool: ThreadPool) -> Array:
    values, scaling = piece.source.values[0], piece.source.scaling
    assert scaling is not None
    normalised = np.empty(values.shape)
    scaling.normalise(values, 0, normalised)
    return haar.shrink(normalised, threshold, rule)[None, *piece.inner].astype(np.float32)
