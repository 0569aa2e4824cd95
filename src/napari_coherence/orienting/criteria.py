"""Where orientation is drawn: on the material that `measure` counts."""

from dataclasses import dataclass, replace

import numpy as np

from .._checks import check_range
from .._typing import Array, AutoScale
from ..core import Progress, trailing
from ..estimate.doubts import warn_of, without_mere_air
from ..estimate.mask import MaterialMask, given_material, relief_of
from ..estimate.material import MATERIAL, MaterialRule
from ..estimate.regions import members
from ..estimate.survey import Survey
from ..execution import Piece, Scan


@dataclass(frozen=True)
class Criteria:
    """The user's say in what is drawn."""

    kind: str  # one of `MATERIALS`
    min_anisotropy: float
    min_contrast: float
    sigma: AutoScale
    rho: AutoScale

    def __post_init__(self) -> None:
        MATERIAL.check("material", self.kind)
        check_range("min_anisotropy", self.min_anisotropy, 0, 1)
        check_range("min_contrast", self.min_contrast, 0, 1)

    def apply(self, scan: Scan, progress: Progress) -> tuple[Scan, MaterialRule]:
        """The scan as it is measured, and its rule. This warns of any doubts."""
        survey = Survey(scan).cleaned(progress.part(0, 0.2))
        (rule,) = survey.rules(self.kind, self.sigma, self.rho, progress.part(0.2, 1))
        warn_of(without_mere_air(survey.doubts(rule, self.kind), rule), "the image")
        return survey.scan, replace(rule, min_contrast=self.min_contrast)


def drawn_voxels(rule: MaterialRule, piece: Piece, rows: Array | None) -> Array:
    """The material in a piece's box. `rows` is its orientation at the rule's scales, if known."""
    scan, inner = piece.scan, piece.inner
    counted = members(piece, None, inner)
    if (given := given_material(piece, inner, counted)) is not None:
        return given
    if rule.polarity:
        relief = relief_of(rule.tophat(scan.spacing), piece)
        return MaterialMask(rule, piece, relief).voxels(inner, counted, counted).material
    if rows is None:
        rows = piece.block().into_eigensystem(rule.scales(scan))[trailing(inner)]
    is_textured = rows[: len(inner)].sum(axis=0) > np.float64(rule.least_trace(scan))
    return MaterialMask(rule, piece, None).voxels(inner, counted, is_textured).material
