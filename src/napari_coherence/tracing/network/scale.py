"""The rule by which a network's material is found. A network mixes thick and thin tubes."""

import numpy as np

from ...core import Progress
from ...estimate.material import MaterialRule
from ...estimate.rules import find_rules
from ...estimate.structure import Structure
from ...estimate.survey import Survey

_THIN, _THICK = 2.0, 8.0  # the radii whose rules find tubes of three voxels, and trunks
# The contrast over the roughness. A fifth of the contrast can be material, and must not be noise.
_CLEAR = 25
_ALIKE = 0.8, 2  # times the material: with less, trunks have been lost, and with more, the phase
_STRONGER = 3  # times the contrast: a trunk's over that of the gaps in its forks


def usual_rule(survey: Survey, kind: str, progress: Progress) -> MaterialRule:
    """The survey's, unless that took a trunk for a specimen, and its forks for the structure."""
    found, wanted = survey.rule(progress.part(0, 0.8), kind), -1 if kind == "dark" else 1
    if not found.structure.step or found.structure.polarity == wanted:
        return found
    trunks = found.structure._replace(polarity=wanted, step=0.0, radius=_THICK)
    other = _rule(survey, trunks, wanted, found.blur, progress.part(0.8, 1))
    return other if other.contrast > _STRONGER * found.contrast else found


def finest_rule(survey: Survey, usual: MaterialRule, progress: Progress) -> MaterialRule:
    """That for the thinnest structure that stands clear of the noise.

    The scale of the `usual` one suits most of the material, which in a tree is the trunk.
    """
    radius, (least, most) = usual.structure.radius, np.multiply(_ALIKE, usual.fraction)
    rungs = 0 if usual.structure.ends else max(int(2 * np.log2(radius / _THIN)), 0)
    for index, finer in enumerate(np.geomspace(_THIN, radius, rungs, endpoint=False)):
        rule = rule_at(survey, usual, float(finer), progress.share(index, rungs))
        if rule.contrast > _CLEAR * rule.roughness and least <= rule.fraction <= most:
            return rule
    return usual


def rule_at(survey: Survey, usual: MaterialRule, radius: float, progress: Progress) -> MaterialRule:
    """One for the same phase as the `usual`, but for structure of another radius."""
    structure = usual.structure._replace(radius=radius)
    return _rule(survey, structure, usual.polarity, usual.blur, progress)


def _rule(
    survey: Survey, structure: Structure, polarity: int, blur: tuple[float, ...], progress: Progress
) -> MaterialRule:
    kind, regions = "bright" if polarity > 0 else "dark", survey.regions(progress.part(0, 0))
    return find_rules(survey.scan, regions, [structure], kind, None, [blur], progress)[0]
