"""The material of a whole scan, in two bytes per voxel: a code, and a rank for thinning.

Both arrays have three axes, and a layer of zeros all round.
"""

from functools import partial

import numpy as np
from scipy.ndimage import uniform_filter

from ..._typing import Array
from ...core import Progress, ThreadPool
from ...estimate.extremes import HIGHEST, extreme
from ...estimate.levels import NOISE_MARGIN
from ...estimate.mask import MaterialMask, given_material, relief_of
from ...estimate.material import MaterialRule
from ...estimate.regions import members
from ...estimate.tophat import Relief, grey_values
from ...execution import Piece, Scan, Task
from ...execution.executor import fill
from .thinning import CREST

#: A voxel's code is `WALL`; or a step of height from 1 to `_STEPS`, plus `MATERIAL` if it is that.
WALL, MATERIAL = 0, 128
_STEPS = 127

_codes = np.arange(256)
_shares = (_codes % MATERIAL - 1).clip(0) / _STEPS
#: For each code, its height in units of the contrast; and 1 for material. Walls are NaN.
HEIGHTS = np.where(_codes == WALL, np.nan, _shares / (1 - _shares))
SOLID = np.where(_codes == WALL, np.nan, _codes >= MATERIAL)

# Of the highest voxel nearby. Each that a voxel reaches raises its rank by one, up to `CREST`.
_RANKS = np.linspace(0.5, 0.8, CREST - 1, dtype=np.float32)
_DOUBTFUL = 2  # standard deviations of the background, on either side of the outline
_THIN = 0.32  # of the voxels around: just under the share that a thin sheet has
_NOISE = 0.15  # of the contrast; with more, noise would stop rays early
_WORKING_BYTES = 40  # per voxel of a block, for the top-hat and its temporary copies


def read_field(scan: Scan, rule: MaterialRule | None, progress: Progress) -> tuple[Array, Array]:
    """The codes and the ranks. Without a rule, those of the scan's given material."""
    halo = np.zeros(len(scan.shape), int) if rule is None else rule.halo(scan.spacing) + 1
    task = Task(partial(_of_piece, rule), tuple(halo.tolist()), 2, _WORKING_BYTES, np.uint8)
    both = np.zeros((2, *np.add((1, *scan.shape)[-3:], 2)), np.uint8)
    inner = both[:, 1:-1, 1:-1, 1:-1]
    with ThreadPool(progress.pulse) as pool:
        fill(scan, task, inner[:, 0] if len(scan.shape) == 2 else inner, progress, pool)
    return both[0], both[1]


def _of_piece(rule: MaterialRule | None, piece: Piece) -> Array:
    inner, is_open = piece.inner, members(piece, None, piece.inner)
    if rule is None:
        heights = given_material(piece, inner, is_open)
        assert heights is not None
        ranks = heights * np.uint8(CREST)
    else:
        relief = relief_of(rule.tophat(piece.scan.spacing), piece)
        material = MaterialMask(rule, piece, relief).solid()
        if rule.structure.ends:
            heights, ranks = material[inner], material[inner] * np.uint8(CREST)
        else:
            heights = _sharp_heights(rule, piece, relief)[inner]
            ranks = _ranks(rule, piece, relief, material)[inner] * is_open
    steps = np.minimum(_STEPS * (heights / (np.float32(1) + heights)) + 1.5, _STEPS)
    return np.stack([(steps.astype(np.uint8) + (ranks > 0) * np.uint8(MATERIAL)) * is_open, ranks])


def _ranks(rule: MaterialRule, piece: Piece, relief: Relief, material: Array) -> Array:
    """Dim flanks rank low, and what may be a crest but for noise ranks highest.

    Where noise may have decided on a voxel, its neighbours do: a pinhole would make a loop, and a
    whisker a spur. That is kept at the lowest rank, as it may be all that connects a twig.
    """
    heights, peaks = rule.levels.heights(relief, piece.outer)
    margin = np.float32(_DOUBTFUL * rule.roughness)
    higher, lower = (rule.cutoff.holds(heights + by, peaks + by) for by in (margin, -margin))
    shares = uniform_filter(material.view(np.uint8), 3, np.float32)
    is_pinhole, is_whisker = (
        (higher != lower) & (shares > 0.5),
        (higher != lower) & (shares < _THIN),
    )

    heights, reach = _in_contrasts(rule, heights), rule.tophat(piece.scan.spacing).edge
    peaks = extreme(HIGHEST, heights, reach, reach, piece.pool)
    heights += np.float32(NOISE_MARGIN * rule.roughness / rule.contrast)
    ranks = sum((heights >= share * peaks for share in _RANKS), np.ones(peaks.shape, np.uint8))
    ranks[is_whisker] = 1
    return ranks * (material | is_pinhole)


def _sharp_heights(rule: MaterialRule, piece: Piece, relief: Relief) -> Array:
    """With as little of the rule's smoothing as the noise allows, as that widens thin tubes."""
    allowed = _NOISE * rule.contrast
    sharpness = np.float32(allowed / max(rule.structure.noise, allowed))
    values = relief.values + sharpness * (rule.hat_polarity * grey_values(piece) - relief.values)
    return _in_contrasts(rule, rule.levels.heights(relief._replace(values=values), piece.outer)[0])


def _in_contrasts(rule: MaterialRule, heights: Array) -> Array:
    heights = heights / np.float32(rule.contrast)
    return np.maximum(1 - heights if rule.is_rest else heights, 0)
