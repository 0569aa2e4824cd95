"""What has been found out about a scan. Each question is answered once, and only when asked."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from .._typing import AutoScale, Box, Scale
from ..core import Progress
from ..execution import Scan, whole, with_stats
from ..execution.series import check_aspect
from ..execution.stats import content_key
from ..volume import as_dask
from . import scales
from .blur import find_blurs, given_blur
from .cleaning import Cleaning
from .defects import Defects, find_defects
from .doubts import Doubt, doubts_of
from .mask import given_polarity
from .material import MATERIAL, MaterialRule
from .noise.model import Noise
from .noise.patches import Patches
from .noise.sources import GivenNoise, noise_of, repeat_fault
from .noise.white import WhiteNoise, white_noise
from .padding import Padding
from .regions import Region, find_regions
from .rules import find_rules
from .sampler import boxes, find_padding
from .structure import Structure, find_structures

Answer = TypeVar("Answer")

_KEPT = 4  # versions of a layer's scan, such as with and without a mask
_PADDED = 0.02  # the share of flat points from which padding is looked for
_JUDGED_WHOLE = 2**22  # voxels, up to which the filter's scales come from all of a scan
_TYPICAL = {2: 700, 3: 80, 4: 28}  # the side of the boxes that stand in for a larger one


class Survey:
    """The answers are small. Those for a layer's scan are kept with the layer, by its content.

    So any change to the voxels, the mask or the voxel's shape starts a new survey.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, self._is_recalled = scan, scan.surveys is None
        self._answers: dict[Hashable, Any] = {}
        self._patches: Patches | None = None
        self._has_rings = False

    def read(self, progress: Progress, recall: bool = True) -> Scan:
        """The scan with its `stats`. To `recall` a kept survey, the same pass takes a digest."""
        if recall and not self._is_recalled and (kept := self.scan.surveys) is not None:
            self.scan, key = content_key(self.scan, progress)
            own, self._answers = self._answers, kept.pop(key, {})
            self._answers.update(own)
            kept[key], self._is_recalled = self._answers, True
            for oldest in list(kept)[:-_KEPT]:
                kept.pop(oldest, None)
        self.scan = with_stats(self.scan, progress)
        return self.scan

    def cleaned(self, progress: Progress) -> "Survey":
        """That of the scan as it is measured: without padding, hot pixels and offsets of lines."""
        scan, survey = self.read(progress.part(0, 0.4)), self
        cleaning = self.once("cleaning", Cleaning.of, scan, progress.part(0.4, 0.7))
        if (clean := cleaning.apply(scan, progress.part(0.7, 1))) is not scan:
            survey = Survey(clean)
            survey._answers = self.once("cleaned", dict)
        survey._has_rings = cleaning.defects.has_rings
        return survey

    def defects(self, progress: Progress) -> Defects:
        return self.once("defects", find_defects, self.read(progress, False), progress)

    def mended(self, progress: Progress) -> "Survey":
        """That of the scan as it is filtered: with its padding, but without its defects."""
        if not (defects := self.defects(progress.part(0, 0.5))):
            return self
        scan = defects.removed_from(self.scan, progress.part(0.5, 1))
        if scan.repeat is not None:  # it comes from the same detector
            values = as_dask(scan.repeat) if scan.is_lazy else scan.repeat[...]
            values = np.where(np.isinf(values), np.nan, values.astype(scan.result_type))
            other = Survey(replace(scan, values=values, repeat=None, stats=None))
            scan = replace(scan, repeat=other.mended(progress.part(1, 1)).scan.values)
        survey = type(self)(scan)
        survey._answers = self.once("mended", dict)
        return survey

    def doubts(self, rule: MaterialRule, kind: str) -> Doubt:
        """About one of its rules, for the `kind` of material that a user has asked for."""
        return doubts_of(rule, self.scan, kind, self._has_rings)

    def regions(self, progress: Progress) -> list[Region]:
        """Those of the labels; or without labels, one for all of the scan."""
        scan = self.read(progress.part(0, 0.5))
        return self.once("regions", find_regions, scan, progress.part(0.5, 1))

    def rules(
        self, kind: str, sigma: AutoScale, rho: AutoScale, progress: Progress
    ) -> list[MaterialRule]:
        """Each region's, from that region and its surroundings alone."""
        MATERIAL.check("material", kind)
        sigmas, rhos = scales.given_scales(self.scan, sigma, rho)
        structures, second = self._structures(progress.part(0, 0.6)), progress.part(0.6, 1)
        regions, scan = self.regions(second.part(0, 0)), self.scan
        if scan.material is not None and kind == "auto":
            kind = {1: "bright", -1: "dark"}.get(given_polarity(scan, second.part(0, 0)) or 0, kind)
        if scan.blur is None and not sigmas:  # a given σ may allow for the blur already
            blurs = self.once("blurs", find_blurs, scan, regions, structures, second.part(0, 0))
        else:
            blurs = [given_blur(scan.blur or (0.0,) * len(scan.shape))] * len(regions)
        question = kind, sigmas, tuple(blurs)
        found = self.once(question, find_rules, scan, regions, structures, *question, second)
        return [replace(rule, rho=rhos, broad_rho=rhos) if rhos else rule for rule in found]

    def rule(self, progress: Progress, kind: str = "auto") -> MaterialRule:
        """That of a scan without labels, at automatic scales."""
        return self.rules(kind, "auto", "auto", progress)[0]

    def settled_scales(
        self,
        sigma: AutoScale,
        rho: AutoScale,
        progress: Progress,
        kind: str = "auto",
        broad: bool = False,
    ) -> tuple[dict[str, Scale], Progress]:
        """Both by name as numbers, and the progress that is left after finding automatic ones."""
        scales.warn_of_bias(self.scan, sigma)
        given = scales.checked_scales(sigma, rho)
        if "auto" not in given.values():
            return given, progress
        cleaned = self.cleaned(progress.part(0, 0.05))
        (rule,) = cleaned.rules(kind, sigma, rho, progress.part(0.05, 0.2))
        found: dict[str, Scale] = {
            "sigma": rule.evened(rule.sigma) if any(rule.blur) else rule.sigma[0],
            "rho": (rule.broad_rho if broad else rule.rho)[0],
        }
        settled = {name: found[name] if value == "auto" else value for name, value in given.items()}
        return settled, progress.part(0.2, 1)

    def unpadded_rule(self, progress: Progress) -> MaterialRule:
        """The filter's: that of a box that is clear of any padding."""
        self.scan = replace(self.read(progress.part(0, 0.1)), blur=(0.0,) * len(self.scan.shape))
        padding, rest = self._padding(progress.part(0.1, 0.2)), progress.part(0.2, 1)
        box = None if padding is None else padding.clear_box(self.scan.shape)
        return self.once("filter rule", (self._part(box) if box else self)._typical_rule, rest)

    def _part(self, box: Box) -> "Survey":
        return Survey((self.scan.map(as_dask) if self.scan.is_lazy else self.scan).crop(box))

    def _typical_rule(self, progress: Progress) -> MaterialRule:
        """A large scan takes that of the middle one of a few boxes, by their structure's radius."""
        is_large, side = self.scan.size > _JUDGED_WHOLE, _TYPICAL[len(self.scan.shape)]
        if not (places := is_large and self.patches(progress.part(0, 0)).typical(side)):
            return self._filter_rule(progress)
        parts = [self._part(box) for box in places]
        found = [part._structures(progress.share(k, 4))[0] for k, part in enumerate(parts)]
        ranks = sorted((each.radius, k) for k, each in enumerate(found) if not each.is_noise)
        return parts[ranks[len(ranks) // 2][1] if ranks else 0]._filter_rule(progress.share(3, 4))

    def _filter_rule(self, progress: Progress) -> MaterialRule:
        """Dense phases leave no background to tell the noise by, so they count as a texture."""
        (structure,) = self._structures(progress.part(0, 0.6))
        return self.rule(progress.part(0.6, 1), "all" if structure.is_dense else "auto")

    def _structures(self, progress: Progress) -> list[Structure]:
        check_aspect(self.scan.spacing)
        regions = self.regions(progress.part(0, 0.25))
        return self.once("structures", find_structures, self.scan, regions, progress.part(0.25, 1))

    def white_noise(self, progress: Progress) -> WhiteNoise:
        return self.once("white noise", white_noise, self.read(progress, False), progress)

    def noise(self, given: GivenNoise, progress: Progress) -> list[Noise]:
        """Each channel's model."""
        scan = self.guided(progress)
        return self.once(("noise", given), lambda: noise_of(scan, self.patches(progress), given))

    def repeat_fault(self, progress: Progress) -> str:
        """Why its repeat is set aside, in words for the user; or nothing."""
        if (scan := self.read(progress, False)).repeat is None:
            return ""
        return self.once("repeat", lambda: repeat_fault(scan, self.patches(progress)))

    def guided(self, progress: Progress) -> Scan:
        """The scan with its `stats`, and without a repeat that is set aside."""
        return replace(self.scan, repeat=None) if self.repeat_fault(progress) else self.scan

    def patches(self, progress: Progress) -> Patches:
        """Those that the noise is measured on. They are too large to keep with a layer."""
        if self._patches is None:
            scan = self.read(progress, False)
            padding = None if boxes.is_large(scan) else self._padding(progress.part(0, 0))
            content = padding.content_box(scan.shape) if padding else whole(scan.shape)
            self._patches = Patches(scan, content)
        self._patches.progress = progress
        return self._patches

    def _padding(self, progress: Progress) -> Padding | None:
        if not 0 < self.white_noise(progress.part(0, 0.5)).share < 1 - _PADDED:
            return None
        return self.once("padding", find_padding, self.scan, progress.part(0.5, 1))

    def once(self, question: Hashable, find: Callable[..., Answer], *arguments: Any) -> Answer:
        if question not in self._answers:
            self._answers[question] = find(*arguments)
        return self._answers[question]
