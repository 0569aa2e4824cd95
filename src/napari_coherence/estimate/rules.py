"""From a region's structure to its `MaterialRule`: the polarity, the scales and the levels."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..execution import Piece, Scan
from . import scales, stencil
from .air import has_air
from .canvas import Request, between_walls
from .levels import Fitted, Levels, ReliefSample, degrees_for, fit_levels, have_hollows, heights_of
from .material import Cutoff, MaterialRule, Sides
from .outline import smoothed_for_steps, steepness, step_halo
from .ragged import column, count, histograms, quantiles
from .regions import Region
from .sampler import Density, Samples, sample_regions
from .shading import Surface
from .structure import Structure, side_of
from .tophat import Relief, TopHat

_ATTEMPTS = 3
_FULLY = Density(small=1)  # crests are few
_LEEWAY = 1.25  # a factor on the contrast that is as plausible as 1
_THICK = 2.5  # radii of the structure; its own scale copes with less
_THICKEST, _ROOM = 12, 0.15  # the largest such radius, for its halo: in voxels, and of the region
_SOME = 0.02  # of the material
_FLAT = 0.15  # of its height: what smoothing by the structure's radius takes from thick material
_DEEPEST = -1e30  # for the feet on a rim, which has none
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
        first = sigma or scales.first_sigma(structure, scan.spacing, region.is_small)
        polarity = polarity_of(structure, kind)
        is_rest = polarity * structure.polarity < 0 and structure.ends is None
        rules[region.label] = MaterialRule(
            structure, polarity, first, first, first, blur, is_rest, region.is_small
        )
    waiting = [region for region in regions if rules[region.label].polarity]
    narrower: dict[int, MaterialRule] = {}

    def alike(region: Region) -> Hashable:
        rule = rules[region.label]
        found, window = rule.structure, rule.tophat(scan.spacing).window
        ways = found.step, found.inside, found.ends, rule.is_rest
        return max(degrees_for(region.box, window)[0]), *map(bool, ways)

    def judge(samples: Samples) -> list[tuple[MaterialRule, MaterialRule]]:
        """For each region the fitted rule, and the one for the phase to look for."""
        given = [rules[region.label] for region in samples.regions]
        fitted = _fitted(given, samples, scan)
        return [
            (rule, _turned(rule, kind, hollow) if attempt == 1 else rule) for rule, hollow in fitted
        ]

    for attempt in range(1, _ATTEMPTS + 1):
        requests = [_request(region, rules[region.label], scan) for region in waiting]
        share = progress.part(1 - 0.3 ** (attempt - 1), 1 - 0.3**attempt)
        sampled, waiting, judged = (
            waiting,
            [],
            sample_regions(scan, requests, judge, share, _FULLY, alike),
        )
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


def _turned(rule: MaterialRule, kind: str, has_hollows: bool) -> MaterialRule:
    """The rule with its top-hat on the other phase, if that is the one to look for."""
    if rule.is_rest:
        return replace(rule, is_rest=False) if has_hollows else rule
    if rule.fraction <= _MAJORITY[rule.polarity] or rule.structure.ends is not None:
        return rule
    if kind == "auto":
        return replace(rule, polarity=-rule.polarity)
    return replace(rule, is_rest=True)


def _request(region: Region, rule: MaterialRule, scan: Scan) -> Request:
    probe = _Heights(rule.tophat(scan.spacing), bool(rule.structure.step))
    around = step_halo(scan.spacing) * probe.has_step
    halo = tuple(np.maximum(probe.tophat.halo, around).tolist())
    if not rule.structure.inside:
        return Request(region, probe, halo)
    return Request(
        region, probe, halo, tuple(np.maximum(between_walls(halo), around).tolist()), True
    )


@dataclass(frozen=True)
class _Heights:
    """Probes the rows of a `ReliefSample`, with the steepness in the place of `is_calm`."""

    tophat: TopHat
    has_step: bool

    def __call__(self, piece: Piece, points: Array) -> Array:
        smoother, spacing, pool = self.tophat.smoothed(piece), piece.scan.spacing, piece.pool
        here, curvatures = stencil.value(len(spacing)), stencil.hessian(spacing)
        rows = np.zeros((6 + len(curvatures), points.shape[1]), np.float32)
        relief, feet = self.tophat.relief(piece, smoother.values())
        for row, field in enumerate((*relief, feet)):
            stencil.apply(here, field, points, pool, rows[row:])
        np.maximum(rows[3], _DEEPEST, out=rows[3])
        del relief, feet
        smoother.widen(self.tophat.radius / np.array(spacing))
        smoothed = smoother.values()
        rows[4] = rows[0] - stencil.apply(here, smoothed, points, pool)[0]
        if self.has_step:
            rows[5] = steepness(smoothed_for_steps(piece), points, piece)
        ridges = np.flatnonzero(rows[4] > 0)  # no other points are asked for their curvature
        found = stencil.apply(curvatures, smoothed, points.take(ridges, axis=1), pool)
        for row, curvature in zip(rows[6:], found, strict=True):
            row[ridges] = curvature
        return rows


def _fitted(
    rules: list[MaterialRule], samples: Samples, scan: Scan
) -> list[tuple[MaterialRule, bool]]:
    """Rules that are alike, each with its levels; and whether the rest of a phase has hollows."""
    rows, steps = samples.rows, column(rule.structure.step or np.inf for rule in rules)
    relief, is_calm = Relief(*rows[:3]), rows[5] < steps
    sample = ReliefSample(relief, rows[3], rows[4], is_calm, rows[6:], *samples[2:])
    boxes = [region.box for region in samples.regions]
    windows = [rule.tophat(scan.spacing).window for rule in rules]
    sides = [side_of(region, scan) for region in samples.regions]
    structure, is_rest = rules[0].structure, rules[0].is_rest

    def finished(fit: Fitted, air: Sequence[float] | None) -> list[tuple[MaterialRule, bool]]:
        hollows = (
            have_hollows(sample, boxes, windows, fit).tolist() if is_rest else [False] * len(rules)
        )
        return list(zip(_applied(rules, sample, fit, sides, air), hollows, strict=True))

    free = []
    if structure.step or structure.inside:
        # No polynomial follows a step in the background, so there it can have no ceiling.
        air = None if structure.inside else [0.0] * len(rules)
        free = finished(fit_levels(sample, boxes, windows, False), air)
        if structure.inside or all(rule.is_in_air for rule, _ in free):
            return free
    fit = (
        _binary(rules, sample, boxes)
        if structure.ends
        else fit_levels(sample, boxes, windows, True)
    )
    if is_rest:  # the pores of a phase end half-way down, however shallow some are
        fit = fit._replace(levels=[replace(each, faint=each.contrast) for each in fit.levels])
    found = finished(fit, sides if scan.labels is None and scan.mask is None else None)
    return [a if a[0].is_in_air else b for a, b in zip(free or found, found, strict=True)]


def _binary(rules: list[MaterialRule], sample: ReliefSample, boxes: list[Box]) -> Fitted:
    """The levels are the two values."""
    ends = [sorted(rule.polarity * end for end in rule.structure.ends or ()) for rule in rules]
    levels = [
        Levels(Surface.within(box, [0] * len(box), [low]), faint=high - low, contrast=high - low)
        for box, (low, high) in zip(boxes, ends, strict=True)
    ]
    lows = column(low for low, _ in ends)
    return Fitted(levels, *heights_of(sample.relief, lows, np.float32(0), None))


def _applied(
    rules: list[MaterialRule],
    sample: ReliefSample,
    fit: Fitted,
    sides: list[float],
    air: Sequence[float] | None,
) -> list[MaterialRule]:
    """With their levels, and with what those make of the sample. `air` has sides for `has_air`."""
    rules = [replace(rule, levels=levels) for rule, levels in zip(rules, fit.levels, strict=True)]
    cutoff = Cutoff(*map(column, zip(*(rule.cutoff for rule in rules), strict=True)))
    contrast, is_point = column(rule.contrast for rule in rules), sample.is_point
    is_material, more, less = (
        is_point & cutoff.holds(fit.heights * factor, fit.peaks * factor)
        for factor in (1, _LEEWAY, 1 / _LEEWAY)
    )
    material, points = count(is_material), np.maximum(count(is_point), 1)
    unsure = count(more != less) / np.maximum(material, 1)
    low, high = quantiles(fit.heights, is_point, [0.002, 0.99])
    counts, edges = histograms(
        fit.heights, is_point, 64, low, np.maximum(1.6 * contrast[:, 0], high)
    )
    # Thick material is flat on top, and the thickest fills a window.
    heights, least = sample.relief.values - sample.feet, _SOME * material
    is_flat = is_material & (np.abs(sample.ridges) < _FLAT * np.maximum(contrast, heights))
    is_thick, is_wide = (
        count(is_flat) > least,
        count(is_flat & (heights < contrast / 2)) > least / 10,
    )
    return [
        replace(
            rule,
            fraction=float(material[k] / points[k]),
            unsure=float(unsure[k]),
            thick_radii=_thick_radii(rule, is_wide[k], sides[k]) if is_thick[k] else (),
            histogram=(counts[k], edges[k]),
            is_in_air=air is not None
            and has_air(rule, sample.of_region(k), is_material[k, is_point[k]], air[k]),
        )
        for k, rule in enumerate(rules)
    ]


def _thick_radii(rule: MaterialRule, is_wide: bool, side: float) -> tuple[float, ...]:
    """The first; or all that fit, if some of the material `is_wide`."""
    if rule.is_rest:  # a phase that fills most of the region has only the shape of its pores
        return ()
    radii = [max(_THICK * rule.structure.radius, 4.0) * k for k in ((1, 2, 4) if is_wide else (1,))]
    return tuple(radius for radius in radii if radius <= min(_THICKEST, _ROOM * side))
