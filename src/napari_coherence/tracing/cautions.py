"""Warnings for where separate, round fibres do not describe an image."""

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from .._warnings import warn
from ..core.tracking import AT_BORDER, SUPPORT
from ..estimate.material import MaterialRule
from .joining import runs
from .model import FiberModel
from .widths import radii_of, radius_of

#: The deviation of an outline from a circle, over its radius, beyond which it is not round.
ROUGHEST = 0.15

_THINNEST = 1.5  # radius, in finest voxel sides, below which the blur sets the width
_SHEET = 0.5  # a line within a sheet sees less than this share of an outline
_SAMPLE = 200  # lines
_NEAREST = 48  # points: enough to reach past a line's own, to the axis of a trunk
_FEWEST_BRANCHES = 2.5  # three, less what chance may have done
_BRANCHES = 0.25  # of the lines and of their meetings, beyond chance; in a tree it is nearly all
_TAPER = 2  # the thickest part of a line over its thinnest
_CALIBRES = 3.5  # the same among all lines: the range of radii that seeds are found for
_OUTSHINES = 3  # times; from here on, usual material is near the faintest that is traced
_SOME = 0.1  # of the length


def warn_of_misfit(lines: list[Array], model: FiberModel, hint: float | None, where: str) -> None:
    """`hint` is the radius that a user has given."""
    if hint and not model.tube_radius and not 0.5 < model.radius / hint < 2:
        warn(
            f"the fibres in {where} are {model.radius / hint:.2g} times as thick as the given "
            "diameter; check it, and the unit of the spacing"
        )
    if model.radius < max(_THINNEST, 0.75 * max(model.spacing)):
        warn(
            f"the fibres in {where} are only a voxel or two thick, so their diameters show the "
            "blur more than the fibres, and neighbours may be merged"
        )
    is_hidden = np.quantile(np.concatenate([line[:, SUPPORT] for line in lines]), 0.75) < _SHEET
    if model.irregularity > ROUGHEST * model.radius or is_hidden:
        advice = "" if hint else ". If they are hollow tubes, give their outer diameter"
        warn(
            f"the structures in {where} are too irregular or too noisy to be traced reliably as "
            f"round fibres; look at the lines before you use the table{advice}"
        )
    if (branches := _branches(lines)) or _varies_in_thickness(lines):
        warn(
            f"the structures in {where} {'branch' if branches else 'vary much in thickness'}, so "
            "single fibres may describe them badly; to trace them as a network, use branches=True"
        )


def warn_of_dim_fibers(model: FiberModel, rule: MaterialRule, where: str) -> None:
    """Bright fibres set the standard. Dimmer structure may be mottle, but also more fibres."""
    # Smoothing by more than the radius would lower the rule's contrast by itself.
    is_comparable = model.polarity == rule.polarity and max(rule.sigma) < model.radius
    if is_comparable and model.contrast > _OUTSHINES * rule.contrast > 0:
        warn(
            f"the traced fibres in {where} have {model.contrast / rule.contrast:.0f} times the "
            "contrast of most of its structure, so dim fibres may be missing; to trace those, "
            "leave the brightest out with a mask"
        )


def _branches(lines: list[Array]) -> bool:
    """Whether lines end in the side of others where they meet, and not just cross or touch them."""
    radii = np.array([radius_of(line) for line in lines])
    owner = np.repeat(np.arange(len(lines)), [len(line) for line in lines])
    tree = KDTree(np.concatenate([line[:, :3] for line in lines]))
    sample, branches, meetings = range(0, len(lines), len(lines) // _SAMPLE + 1), 0.0, 0.0
    for index in sample:
        line = lines[index]
        distances, near = tree.query(line[:, :3], min(_NEAREST, tree.n))
        is_within = distances < radii[owner[near]] + radii[index] / 2
        is_buried = (is_within & (owner[near] != index)).any(axis=1)
        # By chance, an end lies in a neighbour as often as the middle of its line does.
        chance = is_buried[len(line) // 3 : len(line) - len(line) // 3].mean()
        branches += np.sum((is_buried[[0, -1]] - chance) * (line[[0, -1], AT_BORDER] == 0))
        meetings += len(runs(is_buried)) / 2  # both lines count each
    return bool(branches >= max(_FEWEST_BRANCHES, _BRANCHES * max(meetings, len(sample))))


def _varies_in_thickness(lines: list[Array]) -> bool:
    radii = [radii_of(line) for line in lines]
    thin, thick = np.transpose([np.quantile(each, [_SOME, 1 - _SOME]) for each in radii])
    tapering = np.average(thick > _TAPER * thin, weights=[len(each) for each in radii])
    thinnest, thickest = np.quantile(np.concatenate(radii), [_SOME, 1 - _SOME])
    return bool(tapering > 2 * _SOME or thickest > _CALIBRES * thinnest)
