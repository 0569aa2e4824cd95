"""The separate fibres of a scan, each followed from end to end."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .._warnings import warn
from ..core import Progress
from ..core.tracking import AT_BORDER
from ..estimate.doubts import Doubt, warn_of, without_mere_air
from ..estimate.material import MaterialRule
from ..estimate.survey import Survey
from ..execution import Scan
from .blocks import centre_lines, voxels_at_once
from .calibration import calibrate, first_guess
from .cautions import ROUGHEST, warn_of_dim_fibers, warn_of_misfit
from .hollow import LUMEN, THINNEST_TUBE, for_lumina
from .joining import closed
from .lines import CentreLine, FoundLines, length_of, smooth_line, stations_of
from .model import FiberModel
from .stretch import blurred_axis
from .widths import radii_of, radius_of

_ROUND = 3  # radii; a line that is shorter than so many of its own runs through a blob


def single_fibers(
    survey: Survey, material: str, radius: float | None, where: str, progress: Progress
) -> FoundLines:
    """`radius` is a user's hint, and `where` names the scan in warnings."""
    found, scan = survey.rule(progress.part(0, 0.1), material), survey.scan
    model = _tubes_for(scan, found, radius, progress.part(0.1, 0.15))
    model = model or _model_for(survey, found, material, radius, progress.part(0.15, 0.3))
    lines = _long_lines(scan, model, progress.part(0.3, 1)) if model else []
    if model is None or not lines:
        advice = "it is blank or holds only noise"
        if not found.structure.is_noise and found.structure.amplitude > 0:
            advice = "if there are some, give their diameter, and material 'bright' or 'dark'"
        elif scan.mask is not None and not scan.mask.any():
            advice = "the mask is 0 everywhere on it"
        warn(f"no fibres were found in {where}: {advice}")
        return FoundLines([])
    doubts = without_mere_air(survey.doubts(found, material), found)
    warn_of(doubts & (Doubt.AIR | Doubt.RINGS), where)
    warn_of_dim_fibers(model, found, where)
    warn_of_misfit(lines, model, radius, where)
    rule = replace(found, polarity=model.polarity)
    return FoundLines(
        [_described(line, model) for line in lines], rule, model.tube_radius or model.radius
    )


def _long_lines(scan: Scan, model: FiberModel, progress: Progress) -> list[Array]:
    return [
        line
        for line in centre_lines(scan, model, progress)
        if length_of(line[:, :3]) >= max(model.shortest, _ROUND * radius_of(line))
    ]


def _described(line: Array, model: FiberModel) -> CentreLine:
    ring = closed(line, model)
    line = line if ring is None else ring
    points, is_cut = smooth_line(line[:, :3], model.step), line[:, AT_BORDER] != 0
    along = stations_of(line[:, :3])
    radii = np.interp(np.linspace(0, along[-1], len(points)), along, radii_of(line))
    points = (points * model.stretch)[:, -len(model.spacing) :]
    free_ends = 2 - int(np.count_nonzero(is_cut[[0, -1]]))
    if ring is not None:
        points[-1], radii[-1], free_ends = points[0], radii[0], 0
    is_loop = ring is not None
    return CentreLine(points, radii, radius_of(line), bool(is_cut.any()), free_ends, is_loop)


def _tubes_for(
    scan: Scan, found: MaterialRule, radius: float | None, progress: Progress
) -> FiberModel | None:
    """What hollow tubes of the given radius are like, if there are any."""
    if not radius or radius < THINNEST_TUBE or not (found.polarity and found.contrast > 0):
        return None
    guess = for_lumina(first_guess(scan, found, LUMEN * radius), radius)
    return calibrate(scan, guess, None, voxels_at_once(scan), progress)


def _model_for(
    survey: Survey, found: MaterialRule, material: str, radius: float | None, progress: Progress
) -> FiberModel | None:
    """What the fibres are like. Where they may be bright or dark, the rounder ones are meant."""
    scan, structure = survey.scan, found.structure

    def of(each: MaterialRule, share: Progress) -> FiberModel | None:
        if not (each.polarity and each.contrast > 0):
            return None
        first = radius or max(structure.radius, 1)
        guess = first_guess(scan, each, first)
        return calibrate(scan, guess, blurred_axis(scan, each.blur), voxels_at_once(scan), share)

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
            limit = 0.8 * model.roughness / model.radius if model else ROUGHEST
            if other and other.roughness / other.radius < limit:
                model = other
    return model
