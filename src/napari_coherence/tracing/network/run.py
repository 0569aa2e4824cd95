"""The network of one scan."""

import math

import numpy as np

from ..._warnings import warn
from ...core import Progress
from ...estimate.blur import FWHM
from ...estimate.doubts import Doubt, warn_of
from ...estimate.material import MaterialRule
from ...estimate.survey import Survey
from ...execution import Scan, with_stats
from ..lines import CentreLine, length_of
from .field import MATERIAL, read_field, finest_rule, rule_at
from .graph import graph_of
from .pruning import drop_twigs, prune
from .rays import Rays
from .sections import Sections, unit
from .segments import centre_lines
from .thinning import anchor, fill_holes, thin


def network_lines(
    scan: Scan, material: str, radius: float | None, shortest: float, where: str, progress: Progress
) -> list[CentreLine]:
    m, rule = len(scan.shape), None
    if scan.material is None:
        survey = Survey(scan).cleaned(progress.part(0, 0.05))
        found, scan = survey.rule(progress.part(0.05, 0.15), material), survey.scan
        share = progress.part(0.15, 0.2)
        rule = rule_at(survey, found, radius, share) if radius else finest_rule(survey, found, share)
        print("  rule", found.structure.radius, rule.structure.radius, rule.blur, found.fraction, rule.fraction, rule.contrast/max(rule.roughness,1e-9)) if DEBUG else 0
    else:
        scan = with_stats(scan, progress.part(0, 0.2))
    field, mask = read_field(scan, rule, progress.part(0.2, 0.35))
    fill_holes(mask, m == 2, progress.pulse)
    field |= (mask > 0) * np.uint8(MATERIAL) * (field > 0)
    anchor(mask, scan.spacing)
    thin(mask, scan.spacing, progress.pulse)
    blur = np.array((0, *(rule.blur if rule else (0,) * m))[-3:]) * FWHM
    rays = Rays(field, np.array((1.0, *scan.spacing)[-3:]), blur, m, rule is None or bool(rule.structure.ends))
    graph = graph_of(mask, rays)
    prune(graph, rays, progress.pulse)
    global G; G=graph
    blur = np.array((0, *(rule.blur if rule else (0,) * m))[-3:]) * FWHM
    sections = Sections(rays, blur if rays.is_binary else np.sqrt(blur**2 + rays.sides**2 - 1))
    lines = centre_lines(graph, sections, progress.pulse)
    lines = [e for e in lines if max(e.junctions) >= 0 or length_of(e.points) > (2 + e.free_ends) * e.radius + 1.5 + rays.resolution(unit(e.points[-1]-e.points[0]))]
    return [e._replace(points=e.points[:, 3 - m :]) for e in lines]

DEBUG = False
