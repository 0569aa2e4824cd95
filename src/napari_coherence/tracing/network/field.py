"""The material of a whole scan, in two bytes per voxel: a code, and a rank for thinning.

Both arrays have three axes, and a layer of zeros all round.
"""

from functools import partial

import numpy as np

from ..._typing import Array
from ...core import Progress, ThreadPool
from ...estimate.blur import FWHM
from ...estimate.extremes import HIGHEST, LOWEST, extreme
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
_DOUBTFUL = 2  # standard deviations of the background, below the outline
_NOISE = 0.15  # of the contrast; with more, noise would stop rays early
_WORKING_BYTES = 40  # per voxel of a block, for the top-hat and its temporary copies


def read_field(scan: Scan, rule: MaterialRule | None, progress: Progress) -> tuple[Array, Array]:
    """The codes and the ranks. Without a rule, those of the scan's given material."""
    halo = (
        rule.halo(scan.spacing) + _nearby(rule, scan) + 1
        if rule
        else np.zeros(len(scan.shape), int)
    )
    task = Task(partial(_of_piece, rule), tuple(halo.tolist()), 2, _WORKING_BYTES, np.uint8)
    both = np.zeros((2, *np.add((1, *scan.shape)[-3:], 2)), np.uint8)
    inner = both[:, 1:-1, 1:-1, 1:-1]
    with ThreadPool(progress.pulse) as pool:
        fill(scan, task, inner[:, 0] if len(scan.shape) == 2 else inner, progress, pool)
    return both[0], both[1]


def _nearby(rule: MaterialRule, scan: Scan) -> Array:
    """The voxels along each axis over which an edge or the blur spreads a voxel's light."""
    blurred = np.rint(FWHM * np.divide(rule.blur, scan.spacing)).astype(int)
    return np.maximum(blurred, rule.tophat(scan.spacing).edge)


def _of_piece(rule: MaterialRule | None, piece: Piece) -> Array:
    inner, is_open = piece.inner, members(piece, None, piece.inner)
    if rule is None:
        material = given_material(piece, inner, is_open)
        assert material is not None
    else:
        relief = relief_of(rule.tophat(piece.scan.spacing), piece)
        found = MaterialMask(rule, piece, relief)
        material = _without_pinholes(rule, piece, relief, found.solid())[inner] & is_open
    ranks: Array
    if rule is None or rule.structure.ends:
        heights, ranks = material, material * np.uint8(CREST)
    else:
        heights = _sharp_heights(rule, piece, relief)[inner]
        ranks = _ranks(rule, piece, _in_contrasts(rule, found.heights)) * material
    steps = np.minimum(_STEPS * (heights / (np.float32(1) + heights)) + 1.5, _STEPS)
    return np.stack([(steps.astype(np.uint8) + material * np.uint8(MATERIAL)) * is_open, ranks])


def _without_pinholes(rule: MaterialRule, piece: Piece, relief: Relief, material: Array) -> Array:
    """Close the narrow holes that may be noise, as each would make a loop."""
    if rule.structure.ends:
        return material
    one = np.ones(material.ndim, int)
    closed = extreme(LOWEST, extreme(HIGHEST, material, one, one, piece.pool), one, one, piece.pool)
    margin = np.float32(_DOUBTFUL * rule.roughness * (-1 if rule.is_rest else 1))
    heights, peaks = rule.levels.heights(relief, piece.outer)
    return material | (closed & rule.cutoff.holds(heights + margin, peaks + margin))


def _ranks(rule: MaterialRule, piece: Piece, heights: Array) -> Array:
    """Dim flanks and out-of-focus light rank low, and what may be a crest but for noise highest."""
    reach = _nearby(rule, piece.scan)
    peaks = extreme(HIGHEST, heights, reach, reach, piece.pool)[piece.inner]
    raised = heights[piece.inner] + np.float32(NOISE_MARGIN * rule.roughness / rule.contrast)
    return sum((raised >= share * peaks for share in _RANKS), np.ones(peaks.shape, np.uint8))


def _sharp_heights(rule: MaterialRule, piece: Piece, relief: Relief) -> Array:
    """With as little of the rule's smoothing as the noise allows, as that widens thin tubes."""
    allowed = _NOISE * rule.contrast
    sharpness = np.float32(allowed / max(rule.structure.noise, allowed))
    values = relief.values + sharpness * (rule.hat_polarity * grey_values(piece) - relief.values)
    return _in_contrasts(rule, rule.levels.heights(relief._replace(values=values), piece.outer)[0])


def _in_contrasts(rule: MaterialRule, heights: Array) -> Array:
    heights = heights / np.float32(rule.contrast)
    return np.maximum(1 - heights if rule.is_rest else heights, 0)
