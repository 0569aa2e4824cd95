"""Whether part of a region is air, which would count towards its volume."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from .._typing import Array
from .levels import Sample
from .material import MaterialRule

_LEAST_AIR, _LEAST_SPECIMEN = 0.1, 0.2  # shares of the region
_FILLED = 0.08, 0.85  # a porous specimen's fraction; less is a lone tree, and more a lone object
_MISSING = {2: 3, 3: 20}  # fibres that the empty part would hold, if it were no emptier than the rest
_TESTED = 4096  # points


def air_level(rule: MaterialRule, sample: Sample, is_material: Array, side: float) -> float | None:
    """How far the air lies above the ground under the structure, in contrasts; None without air.

    The specimen is the convex hull of the thin material. `side` is that of a cube like the region.
    """
    is_thin = is_material & sample.is_calm & (np.abs(sample.ridges) > rule.contrast / 5)
    try:
        faces = ConvexHull(sample.positions[:, is_thin].T).equations.astype(np.float32)
    except (QhullError, ValueError):  # too few points, or all in one plane
        return None
    # The same points in whatever order the chunks gave them.
    some = np.lexsort(sample.positions)[:: len(is_thin) // _TESTED * 2 + 1]
    beyond = np.einsum("fi,in->fn", faces[:, :-1], sample.positions[:, some]) + faces[:, -1:]
    is_out = beyond.max(axis=0) > 0.5
    if (share := is_out.mean()) < _LEAST_AIR or is_out.all():
        return None
    ground = np.median(sample.feet[is_thin])
    level = float(np.median(sample.feet[some][is_out]) - ground) / rule.contrast
    if rule.structure.step and abs(level) > 0.5:
        return level
    fraction, m = is_material[some][~is_out].mean(), len(sample.positions)
    missing = share * fraction * (side / (2 * rule.structure.radius)) ** (m - 1)
    is_porous = _FILLED[0] < fraction < _FILLED[1] and 1 - share > _LEAST_SPECIMEN
    is_empty = is_material[some][is_out].mean() < fraction / 4
    return 0.0 if is_porous and is_empty and missing > _MISSING[m] else None
