"""The material of a whole scan and its heights, in one byte per voxel."""

from functools import partial

import numpy as np
from scipy.ndimage import maximum_filter

from ..._typing import Array
from ...core import Progress, ThreadPool
from ...estimate.blur import FWHM
from ...estimate.levels import NOISE_MARGIN
from ...estimate.tophat import grey_values
from ...estimate.mask import MaterialMask, given_material, relief_of
from ...estimate.material import MaterialRule
from ...estimate.regions import members
from ...estimate.rules import find_rules
from ...estimate.survey import Survey
from ...execution import Piece, Scan, Task, whole
from ...execution.executor import fill

#: A voxel's code is `WALL`; or a step of height from 1 to `_STEPS`, plus `MATERIAL` if it is that.
WALL, MATERIAL = 0, 128
_STEPS = 127

_codes = np.arange(256)
_shares = (_codes % MATERIAL - 1).clip(0) / _STEPS
#: For each code, its height in units of the contrast; and 1 for material. Walls are NaN.
HEIGHTS = np.where(_codes == WALL, np.nan, _shares / (1 - _shares))
SOLID = np.where(_codes == WALL, np.nan, _codes >= MATERIAL)

_THIN = 2.0  # the radius whose rule still finds tubes of three voxels
_CLEAR = 12  # the contrast over the roughness at which noise leaves an outline whole
_KEPT = 0.8  # of the material; a rule that finds less has taken thick parts for background
_WORKING_BYTES = 28  # per voxel of a block, for the top-hat and its temporary copies


def finest_rule(survey: Survey, found: MaterialRule, progress: Progress) -> MaterialRule:
    """The rule for the thinnest structure that stands clear of the noise.

    The scale of the one that was `found` suits most of the material, which in a tree is the trunk.
    """
    radius = found.structure.radius
    halvings = 0 if found.structure.ends else max(round(np.log2(radius / _THIN)), 0)
    for index, finer in enumerate(np.geomspace(_THIN, radius, halvings, endpoint=False)):
        rule = rule_at(survey, found, float(finer), progress.share(index, halvings))
        if rule.contrast >= _CLEAR * rule.roughness and rule.fraction >= _KEPT * found.fraction:
            return rule
    return found


def rule_at(survey: Survey, found: MaterialRule, radius: float, progress: Progress) -> MaterialRule:
    """One for the same phase as `found`, but for structure of another radius."""
    structure = found.structure._replace(radius=radius)
    kind, regions = "bright" if found.polarity > 0 else "dark", survey.regions(progress.part(0, 0))
    return find_rules(survey.scan, regions, [structure], kind, None, [found.blur], progress)[0]


def read_field(scan: Scan, rule: MaterialRule | None, progress: Progress) -> tuple[Array, Array]:
    """The codes and the ranks, with three axes and 0 all round. Without a rule, of a given mask."""
    halo = rule.halo(scan.spacing) + _reach(rule, scan) if rule else np.zeros(len(scan.shape), int)
    task = Task(partial(_of_piece, rule), tuple(halo.tolist()), 2, _WORKING_BYTES, np.uint8)
    both = np.zeros((2, *np.add((1, *scan.shape)[-3:], 2)), np.uint8)
    inner = both[:, 1:-1, 1:-1, 1:-1]
    with ThreadPool(progress.pulse) as pool:
        fill(scan, task, inner[:, 0] if len(scan.shape) == 2 else inner, progress, pool)
    return both[0], both[1]

K=1; E=1
SHARES = (0.5, 0.65, 0.8)
CREST=4

def _reach(rule: MaterialRule, scan: Scan) -> Array:
    """The voxels along each axis over which the blur spreads a voxel's light."""
    return np.maximum(np.rint(K*FWHM * np.divide(rule.blur, scan.spacing)), E*rule.tophat(scan.spacing).edge).astype(int)


def _of_piece(rule: MaterialRule | None, piece: Piece) -> Array:
    inner, is_open = piece.inner, members(piece, None, piece.inner)
    if rule is None:
        heights = material = given_material(piece, inner, is_open)
        ranks = CREST
    else:
        relief = relief_of(rule.tophat(piece.scan.spacing), piece)
        mask = MaterialMask(rule, piece, relief)
        heights = material = mask.voxels(inner, is_open, is_open).material
        ranks = CREST
        if not rule.structure.ends:
            smooth = _upright(rule, mask.heights)
            peaks = maximum_filter(smooth, 2 * _reach(rule, piece.scan) + 1)[inner]
            lucky = smooth[inner] + np.float32(NOISE_MARGIN * rule.roughness / rule.contrast)
            ranks = sum((lucky >= share * peaks for share in SHARES), np.uint8(1))
            sharpness = min(_NOISE * rule.contrast / max(rule.structure.noise, 1e-30), 1)
            values = relief.values + sharpness * (rule.hat_polarity * grey_values(piece) - relief.values)
            heights = _upright(rule, rule.levels.heights(relief._replace(values=values), piece.outer)[0][inner])
    assert heights is not None and material is not None
    steps = np.minimum(_STEPS * (heights / (np.float32(1) + heights)) + 1.5, _STEPS)
    codes = (steps.astype(np.uint8) + material * np.uint8(MATERIAL)) * is_open
    return np.stack([codes, material * np.uint8(ranks)])

_NOISE=0.15

def _upright(rule, heights):
    heights = heights / np.float32(rule.contrast)
    return np.maximum(1 - heights if rule.is_rest else heights, 0)
