"""The network of one scan. Its material is found in blocks, and thinned as a whole."""

import math
from dataclasses import replace

import numpy as np

from ..._warnings import warn
from ...core import Progress
from ...estimate.blur import FWHM, given_blur
from ...estimate.doubts import Doubt, warn_of, without_mere_air
from ...estimate.material import MaterialRule
from ...estimate.survey import Survey
from ...execution import Scan
from ..lines import NO_JUNCTION, CentreLine, FoundLines
from ..paths import Paths
from .field import MATERIAL, WALL, read_field
from .graph import SkeletonGraph, graph_of
from .pruning import drop_specks, drop_twigs, merge_junctions, prune
from .rays import Rays
from .scale import finest_rule, rule_at, usual_rule
from .sections import Sections
from .segments import smoothed
from .thinning import anchor, fill_holes, thin

_HELD_BYTES = 2  # per voxel, for the codes and the ranks
# With the blocks or a dense network's graph beside them, and in 2-D the labels of the holes.
_BYTES = {2: 20, 3: 8}
_DOUBTS = Doubt.AIR | Doubt.POLARITY | Doubt.THRESHOLD | Doubt.RINGS | Doubt.MATRIX
_HOLLOW = 0.05  # of the material, from which filled cavities are more than noise
_FLAT = 2  # the ratio of a cross-section's widths, from which it is a sheet's
_JUDGED = 200  # lines whose cross-sections are judged


def network_bytes(shape: tuple[int, ...]) -> int:
    """The memory that the network of a scan needs."""
    return _BYTES[len(shape)] * math.prod(shape)


def network_lines(
    survey: Survey,
    material: str,
    radius: float | None,
    shortest: float,
    memory: int,
    where: str,
    progress: Progress,
) -> FoundLines:
    """`radius` is a user's hint, and `shortest` the least length of a twig, in finest sides."""
    scan, rule = survey.scan, None
    if scan.material is None:
        rule = _rule(survey, material, radius, where, progress.part(0, 0.15))
        if rule is None:
            return FoundLines([])
    scan = replace(scan, memory=min(scan.memory, memory - _HELD_BYTES * scan.size))
    graph, rays = _skeleton(scan, rule, where, progress.part(0.15, 0.65))
    prune(graph, rays, progress.pulse)
    progress(0.8)
    sections = Sections(rays, rule is not None and not rule.structure.ends, progress.pulse)
    graph = smoothed(graph, sections)
    merge_junctions(graph, progress.pulse)
    drop_specks(graph, rays, rule.roughness / rule.contrast if rule else 0)
    if not graph.number_of_edges():
        warn(f"no fibres were found in {where}: none of its material is much longer than wide")
    elif _is_flat(graph, sections):
        warn(
            f"the structures in {where} are over twice as wide one way as another, so their "
            "centre lines and junctions are uncertain. If that is blur along z, give the spacing "
            "and the blur. Plates and sheets are better measured by their thickness"
        )
    if shortest:
        drop_twigs(graph, shortest, progress.pulse)
    return FoundLines(_lines(graph, rays.ndim), rule, rule.structure.radius if rule else None)


def _rule(
    survey: Survey, material: str, radius: float | None, where: str, progress: Progress
) -> MaterialRule | None:
    found = usual_rule(survey, material, progress.part(0, 0.6))
    if found.polarity and found.contrast > 0:
        warn_of(without_mere_air(survey.doubts(found, material), found) & _DOUBTS, where)
        rest = progress.part(0.6, 1)
        rule = rule_at(survey, found, radius, rest) if radius else finest_rule(survey, found, rest)
        if rule.contrast > 0:
            return rule
    advice = "if there are some, give material 'bright' or 'dark', or a mask of them"
    if found.structure.is_noise:
        advice = "it is blank or holds only noise"
    warn(f"no fibres were found in {where}: {advice}")
    return None


def _skeleton(
    scan: Scan, rule: MaterialRule | None, where: str, progress: Progress
) -> tuple[SkeletonGraph, Rays]:
    field, ranks = read_field(scan, rule, progress.part(0, 0.5))
    m, before = len(scan.shape), np.count_nonzero(ranks)
    fill_holes(ranks, m == 2, progress.pulse)
    if np.count_nonzero(ranks) > (1 + _HOLLOW) * before:
        warn(
            f"the material of {where} encloses cavities, which were filled, as no line can go "
            "round them. That suits hollow tubes, but not a foam with closed cells"
        )
    for codes, own in zip(field, ranks, strict=True):
        codes[(own > 0) & (codes != WALL)] |= MATERIAL
    anchor(ranks, scan.spacing)
    thin(ranks, scan.spacing, progress.pulse)
    progress(0.9)
    blur = rule.blur if rule else given_blur(scan.blur or (0.0,) * m)
    rays = Rays(field, np.array((1.0, *scan.spacing)[-3:]), FWHM * np.array((0, *blur)[-3:]), m)
    return graph_of(ranks, rays), rays


def _is_flat(graph: SkeletonGraph, sections: Sections) -> bool:
    paths = [path for *_, path in graph.edges(data="path")]
    ratios = sections.flatness(Paths.of(paths[:: len(paths) // _JUDGED + 1]))
    return bool(np.median(ratios) > _FLAT)


def _lines(graph: SkeletonGraph, ndim: int) -> list[CentreLine]:
    lines = []
    for edge in graph.edges(keys=True):
        path, nodes = graph.path(edge), edge[:2]
        cuts = [graph.is_cut(node) for node in nodes if graph.degree_of(node) == 1]
        start, stop = (node if graph.degree_of(node) > 2 else NO_JUNCTION for node in nodes)
        radius, is_loop = float(np.median(path[:, 3])), nodes[0] == nodes[1]
        points, radii, free_ends = path[:, 3 - ndim : 3], path[:, 3], cuts.count(False)
        lines.append(
            CentreLine(points, radii, radius, any(cuts), free_ends, is_loop, (start, stop))
        )
    return lines
