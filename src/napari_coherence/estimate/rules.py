"""From a region's structure to its `MaterialRule`: the polarity, the scales and the levels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._typing import Array
from ..core import Progress
from ..execution import Piece, Scan
from . import scales
from .air import has_air
from .levels import Levels, ReliefSample
from .material import MaterialRule, Sides
from .outline import hessian, smoothed_for_steps, steepness, step_halo
from .regions import Batch, Region
from .sampler import Points, Probe, in_runs, sample_regions
from .shading import Surface
from .structure import Structure, side_of
from .tophat import Relief, TopHat

_ATTEMPTS = 3
_LEEWAY = 1.25  # a factor on the contrast that is as plausible as 1
_THICK = 2.5  # radii of the structure; its own scale copes with less
_THICKEST, _ROOM = 12, 0.15  # the largest such radius, for its halo: in voxels, and of the region
_SOME = 0.02  # of the material
_FLAT = 0.15  # of its height: what smoothing by the structure's radius takes from thick material
_MAJORITY = {1: 0.52, -1: 0.5}  # by polarity: at about half, bright material is the likelier


def polarity_of(structure: Structure, kind: str) -> int:
    """That of the material, for one of `MATERIALS`."""
    if structure.is_noise or (kind == "auto" and structure.is_object):
        return 0
    return {"auto": structure.polarity, "bright": 1, "dark": -1, "all": 0}[kind]


def find_rules(
    scan: Scan,
    regions: Sequence[Region],
    structures: Sequence[Structure],
    kind: str,
    sigma: Sides | None,
    blurs: Sequence[Sides],
    progress: Progress,
) -> list[MaterialRule]:
    """Sample each top-hat, and repeat that where the sample calls for another rule."""
    rules = {}
    for region, structure, blur in zip(regions, structures, blurs, strict=True):
        first = sigma or scales.first_sigma(structure, scan.spacing)
        polarity = polarity_of(structure, kind)
        is_rest = polarity * structure.polarity < 0 and structure.ends is None
        rules[region.label] = MaterialRule(structure, polarity, first, first, first, blur, is_rest)
    waiting = [region for region in regions if rules[region.label].polarity]
    narrower: dict[int, MaterialRule] = {}

    def judge(rows: Array, region: Region, scan: Scan) -> tuple[MaterialRule, MaterialRule]:
        """The fitted rule, and the one for the phase to look for."""
        relief, (feet, ridges, is_calm), m = Relief(*rows[:3]), rows[3:6], len(scan.shape)
        sample = ReliefSample(relief, feet, ridges, is_calm > 0, rows[6:-m], rows[-m:], {})
        rule = _fitted(rules[region.label], region, sample, scan)
        return rule, _turned(rule, kind, sample) if attempt == 1 else rule

    for attempt in range(1, _ATTEMPTS + 1):
        batches = [_batch(region, rules[region.label], scan) for region in waiting]
        share = progress.part(1 - 0.3 ** (attempt - 1), 1 - 0.3**attempt)
        sampled, waiting, judged = waiting, [], sample_regions(scan, batches, judge, share)
        for region in sampled:
            rule, other = judged[region.label]
            before = narrower.pop(region.label, None)
            if before and before.contrast * rule.roughness >= rule.contrast * before.roughness:
                rules[region.label] = before  # what is rough is the structure, and not noise
                continue
            if other is rule and not sigma and attempt < _ATTEMPTS:
                other, narrower[region.label] = scales.with_wider_sigma(rule, scan), rule
            if other is not rule:
                waiting.append(region)
            rules[region.label] = other
    return [scales.with_rho(rule) for rule in rules.values()]


def _turned(rule: MaterialRule, kind: str, sample: ReliefSample) -> MaterialRule:
    """The rule with its top-hat on the other phase, if that is the one to look for."""
    if rule.is_rest:
        return replace(rule, is_rest=False) if rule.levels.has_hollows(sample) else rule
    if rule.fraction <= _MAJORITY[rule.polarity] or rule.structure.ends is not None:
        return rule
    if kind == "auto":
        return replace(rule, polarity=-rule.polarity)
    return replace(rule, is_rest=True)


def _batch(region: Region, rule: MaterialRule, scan: Scan) -> Batch[Probe]:
    probe = _Heights(rule.tophat(scan.spacing), rule.structure.step)
    halo = np.maximum(rule.halo(scan.spacing), step_halo(scan.spacing) * bool(probe.step))
    return Batch([region], tuple(halo.tolist()), probe)


@dataclass(frozen=True)
class _Heights:
    """Probes the rows of a `ReliefSample`."""

    tophat: TopHat
    step: float

    def __call__(self, piece: Piece, points: Points) -> Array:
        smoother = self.tophat.smoothed(piece)
        relief, feet = self.tophat.relief(piece, smoother.values())
        rows = [each[points] for each in (*relief, feet)]
        smoother.widen(self.tophat.radius / np.array(piece.scan.spacing))
        rows += [rows[0] - smoother.values(points), np.ones(len(points[0]))]
        if self.step:
            rows[-1] = steepness(smoothed_for_steps(piece), points, piece) < self.step
        places = [line + side.start for line, side in zip(points, piece.outer, strict=True)]
        curvatures = in_runs(partial(hessian, smoother, piece=piece), points, piece)
        return np.array([*rows, *curvatures, *places], np.float32)


def _fitted(rule: MaterialRule, region: Region, sample: ReliefSample, scan: Scan) -> MaterialRule:
    """The rule with its levels, and with what those make of the sample."""
    tophat, structure, side = rule.tophat(scan.spacing), rule.structure, side_of(region, scan)
    if structure.step or structure.inside:
        # No polynomial follows a step in the background, so there it can have no ceiling.
        free = replace(rule, levels=Levels.of(sample, region.box, tophat.window, False))
        is_in_air = not structure.inside and has_air(free, sample, tophat.polarity)
        if is_in_air or structure.inside:
            return _applied(replace(free, is_in_air=is_in_air), sample, side)
    if structure.ends:
        low, high = sorted(rule.polarity * end for end in structure.ends)
        ground = replace(Surface.within(region.box, 0 * tophat.window), coefficients=(low,))
        rule = replace(rule, levels=Levels(ground, faint=high - low, contrast=high - low))
    else:
        rule = replace(rule, levels=Levels.of(sample, region.box, tophat.window, True))
    if rule.is_rest:  # the pores of a phase end half-way down, however shallow some are
        rule = replace(rule, levels=replace(rule.levels, faint=rule.contrast))
    is_whole = scan.labels is None and scan.mask is None
    is_in_air = is_whole and has_air(rule, sample, tophat.polarity, side)
    return _applied(replace(rule, is_in_air=is_in_air), sample, side)


def _applied(rule: MaterialRule, sample: ReliefSample, side: float) -> MaterialRule:
    heights, peaks = rule.levels.heights(sample.relief, sample)
    is_material = rule.holds(heights, peaks)
    more, less = (rule.holds(heights * factor, peaks * factor) for factor in (_LEEWAY, 1 / _LEEWAY))
    limits = np.quantile(heights, 0.002), max(1.6 * rule.contrast, np.quantile(heights, 0.99))
    return replace(
        rule,
        fraction=float(is_material.mean()),
        unsure=float(np.sum(more != less) / max(is_material.sum(), 1)),
        thick_radii=_thick_radii(rule, sample, is_material, side),
        histogram=np.histogram(heights, 64, limits),
    )


def _thick_radii(
    rule: MaterialRule, sample: ReliefSample, is_material: Array, side: float
) -> tuple[float, ...]:
    """None; the first, if some material is flat on top; or all that fit, if some fills a window."""
    heights, least = sample.relief.values - sample.feet, _SOME * is_material.sum()
    is_flat = is_material & (np.abs(sample.ridges) < _FLAT * np.maximum(rule.contrast, heights))
    # A phase that fills most of the region has no shape of its own, only that of its pores.
    if rule.is_rest or is_flat.sum() <= least:
        return ()
    is_wide = np.sum(is_flat & (heights < rule.contrast / 2)) > least / 10
    radii = max(_THICK * rule.structure.radius, 4) * np.array([1, 2, 4] if is_wide else [1])
    return tuple(radii[radii <= min(_THICKEST, _ROOM * side)].tolist())
