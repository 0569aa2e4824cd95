"""The separate fibres of a scan, each followed from end to end."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .._warnings import warn
from ..core import Progress
from ..core.tracking import AT_BORDER
from ..estimate.doubts import Doubt, warn_of
from ..estimate.material import MaterialRule
from ..estimate.survey import Survey
from ..execution import Scan
from .blocks import centre_lines, voxels_at_once
from .calibration import calibrate, first_guess
from .lines import CentreLine, length_of, smooth_line
from .model import FiberModel
from .widths import radius_of

_THINNEST = 1.5  # radius, in finest voxel sides, below which the blur sets the width
_ROUND = 3  # radii; a line that is shorter than so many of its own runs through a blob
_ROUGHEST = 0.15  # of the radius


def single_fibers(
    scan: Scan, material: str, radius: float | None, where: str, progress: Progress
) -> list[CentreLine]:
    """`radius` is a user's hint, and `where` names the scan in warnings."""
    survey = Survey(replace(scan, blur=(0.0,) * len(scan.shape))).cleaned(progress.part(0.02, 0.02))
    found, scan = survey.rule(progress.part(0.02, 0.1), material), survey.scan
    model = _model_for(survey, found, material, radius, progress.part(0.1, 0.3))
    lines = centre_lines(scan, model, progress.part(0.3, 1)) if model else []
    centres = (
        [smooth_line(line[:, 3 - len(scan.shape) : 3], model.step) for line in lines]
        if model
        else []
    )
    lengths = np.array([length_of(points) for points in centres])
    if model is None or not np.any(lengths >= model.shortest):
        advice = "it is blank or holds only noise"
        if not found.structure.is_noise and found.structure.amplitude > 0:
            advice = "if there are some, give their diameter, and material 'bright' or 'dark'"
        elif scan.mask is not None and not scan.mask.any():
            advice = "the mask is 0 everywhere on it"
        warn(f"no fibres were found in {where}: {advice}")
        return []
    warn_of(survey.doubts(found, material) & Doubt.RINGS, where)
    _warn_of_doubts(model, radius, where)
    shortest = np.maximum(model.shortest, _ROUND * np.array([*map(radius_of, lines)]))
    return [_described(lines[k], centres[k]) for k in np.flatnonzero(lengths >= shortest)]


def _described(line: Array, points: Array) -> CentreLine:
    radius, is_cut = radius_of(line), line[:, AT_BORDER] != 0
    free_ends = 2 - int(np.count_nonzero(is_cut[[0, -1]]))
    return CentreLine(points, np.full(len(points), radius), radius, bool(is_cut.any()), free_ends)


def _model_for(
    survey: Survey, found: MaterialRule, material: str, radius: float | None, progress: Progress
) -> FiberModel | None:
    """What the fibres are like. Where they may be bright or dark, the rounder ones are meant."""
    scan, structure = survey.scan, found.structure

    def of(each: MaterialRule, share: Progress) -> FiberModel | None:
        if not (each.polarity and each.contrast > 0):
            return None
        first = radius or max(structure.radius, 1)
        guess = first_guess(scan, each.polarity, each.contrast, structure.noise, first)
        return calibrate(scan, guess, voxels_at_once(scan), share)

    if structure.is_noise or found.is_grain:
        return None
    model = of(found, progress.share(0, 3))
    # Unless the median is the background, what looks like fibres may be the pores between them.
    is_clear = not model.is_packed if model else found.polarity != 0
    if material != "auto" or is_clear:
        return model
    for index, (kind, polarity) in enumerate([("bright", 1), ("dark", -1)], 1):
        if polarity != found.polarity:
            share = progress.share(index, 3)
            other = of(survey.rule(share.part(0, 0.3), kind), share.part(0.3, 1))
            limit = 0.8 * model.roughness / model.radius if model else _ROUGHEST
            if other and other.roughness / other.radius < limit:
                model = other
    return model


def _warn_of_doubts(model: FiberModel, hint: float | None, where: str) -> None:
    if hint and not 0.5 < model.radius / hint < 2:
        warn(
            f"the fibres in {where} are {model.radius / hint:.2g} times as thick as the given "
            "diameter; check it, and the unit of the spacing"
        )
    if model.radius < max(_THINNEST, 0.75 * max(model.spacing)):
        warn(
            f"the fibres in {where} are only a voxel or two thick, so their diameters show the "
            "blur more than the fibres, and neighbours may be merged"
        )
    if model.irregularity > _ROUGHEST * model.radius:
        warn(
            f"the structures in {where} are too irregular or too noisy to be traced reliably as "
            "round fibres; look at the lines before you use the table"
        )
