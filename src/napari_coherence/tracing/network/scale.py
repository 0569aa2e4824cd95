"""The scale at which a network's material is found."""

import numpy as np

from ...core import Progress
from ...estimate.material import MaterialRule
from ...estimate.rules import find_rules
from ...estimate.survey import Survey

_THIN = 2.0  # the radius whose rule still finds tubes of three voxels
# The contrast over the roughness. A fifth of the contrast can be material, and must not be noise.
_CLEAR = 25
_KEPT = 0.8  # of the material; a rule that finds less has taken thick parts for background


def finest_rule(survey: Survey, found: MaterialRule, progress: Progress) -> MaterialRule:
    """The rule for the thinnest structure that stands clear of the noise.

    The scale of the one that was `found` suits most of the material, which in a tree is the trunk.
    """
    radius = found.structure.radius
    rungs = 0 if found.structure.ends else max(int(2 * np.log2(radius / _THIN)), 0)
    for index, finer in enumerate(np.geomspace(_THIN, radius, rungs, endpoint=False)):
        rule = rule_at(survey, found, float(finer), progress.share(index, rungs))
        is_clear = rule.contrast > _CLEAR * rule.roughness
        if is_clear and rule.fraction >= _KEPT * found.fraction:
            return rule
    return found


def rule_at(survey: Survey, found: MaterialRule, radius: float, progress: Progress) -> MaterialRule:
    """One for the same phase as `found`, but for structure of another radius."""
    structure = found.structure._replace(radius=radius)
    kind, regions = "bright" if found.polarity > 0 else "dark", survey.regions(progress.part(0, 0))
    return find_rules(survey.scan, regions, [structure], kind, None, [found.blur], progress)[0]
