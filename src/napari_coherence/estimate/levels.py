"""From a region's structure to its `MaterialRule`: the polarity, σ, and the top-hat's levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..core import Progress
from ..execution import Piece, Scan
from . import scales
from .material import NOISE_MARGIN, MaterialRule, Sides
from .outline import smoothed_for_steps, steepness
from .regions import Batch, Region
from .sampler import Points, Probe, sample_regions
from .structure import Structure
from .tophat import TopHat

_ATTEMPTS = 3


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
    progress: Progress,
) -> list[MaterialRule]:
    """Sample each top-hat. In strong correlated noise, raise an automatic σ and repeat."""
    rules = {}
    for region, structure in zip(regions, structures, strict=True):
        first = sigma or scales.first_sigma(structure, scan.spacing)
        rules[region.label] = MaterialRule(structure, polarity_of(structure, kind), first, first)
    waiting = [region for region in regions if rules[region.label].polarity]
    for attempt in range(1, _ATTEMPTS + 1):
        batches = [_batch(region, rules[region.label], scan) for region in waiting]
        share = progress.part(1 - 0.3 ** (attempt - 1), 1 - 0.3**attempt)
        waiting = []
        for region, heights in sample_regions(scan, batches, share):
            rule = replace(rules[region.label], **_levels(heights))
            if not sigma and attempt < _ATTEMPTS and (wider := scales.wider_sigma(rule, scan)):
                rule = replace(rule, sigma=wider)
                waiting.append(region)
            rules[region.label] = rule
    return [replace(rule, rho=scales.automatic_rho(rule)) for rule in rules.values()]


def _batch(region: Region, rule: MaterialRule, scan: Scan) -> Batch[Probe]:
    probe = _Heights(rule.tophat(scan.spacing), rule.structure.step)
    return Batch([region], tuple(rule.halo(scan.spacing).tolist()), probe)


@dataclass(frozen=True)
class _Heights:
    """Probes the top-hat, with NaN beside a step."""

    tophat: TopHat
    step: float

    def __call__(self, piece: Piece, points: Points) -> Array:
        heights = self.tophat.heights(piece)[points]
        if self.step:
            heights[steepness(smoothed_for_steps(piece), points, piece) >= self.step] = np.nan
        return heights[None]


def _levels(heights: Array) -> dict[str, Any]:
    """The background is the lowest peak of the histogram. Its lower flank holds noise alone."""
    heights = heights[~np.isnan(heights)]
    top = float(np.quantile(heights, 0.9995))
    if top <= 0:
        return {}
    varied = heights[heights > 1e-4 * top]  # padding is flat, as a background without noise is
    counts, edges = np.histogram(varied, 64, (0, float(np.quantile(varied, 0.9))))
    density = ndimage.gaussian_filter1d(counts.astype(float), 2)
    is_peak = (density >= np.r_[density[1:], 0]) & (density > 0.3 * density.max())
    background = float(edges[np.argmax(is_peak)] + edges[1] / 2)
    below = background - varied[varied <= background]
    roughness = math.sqrt(np.mean(below**2)) if below.size else 0.0
    above = heights - background
    clear = above[above > min(NOISE_MARGIN * roughness, np.quantile(above, 0.99))]
    if not clear.size:
        return {}
    clear = clear[clear >= 0.3 * np.quantile(clear, 0.95)]
    contrast = float(np.quantile(clear, 0.8))
    return {"background": background, "roughness": roughness, "contrast": contrast}
