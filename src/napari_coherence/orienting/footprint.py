"""Where orientation is drawn: on the material that `measure` counts."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._checks import check_range
from .._typing import Array
from ..core.progress import Progress
from ..core.tensor import Scales
from ..estimate.material import MATERIAL, MaterialRule, find_material
from ..estimate.outline import smoothed_for_steps, steepness
from ..estimate.sampling import sample_tensor
from ..execution import Piece, Scan
from .directions import MIN_ANISOTROPY, MIN_CONTRAST

_NOISE_MARGIN = 4


@dataclass(frozen=True)
class Criteria:
    """The user's say in what is drawn.

    `min_contrast` is a share of the strong structure's squared contrast. Its default gives the
    material of `measure`.
    """

    material: str = "auto"
    min_anisotropy: float = MIN_ANISOTROPY
    min_contrast: float = MIN_CONTRAST

    def __post_init__(self) -> None:
        MATERIAL.check("material", self.material)
        check_range("min_anisotropy", self.min_anisotropy, 0, 1)
        check_range("min_contrast", self.min_contrast, 0, 1)


@dataclass(frozen=True)
class Footprint:
    """A scan's material, as a rule that finds it in any piece.

    Material without a polarity is a texture. It lies where the structure tensor's trace is above
    `least_trace`, and μ₁ − μₘ is above `least_gap`.
    """

    material: MaterialRule
    least_trace: float = 0.0
    least_gap: float = 0.0

    @classmethod
    def of(cls, scan: Scan, criteria: Criteria, scales: Scales, progress: Progress) -> Self:
        """For a scan that has its statistics."""
        found = find_material(scan, criteria.material, progress, scales.sigma, scales.rho)
        share = found.least_share * math.sqrt(criteria.min_contrast / MIN_CONTRAST)
        found = replace(found, least_share=share)
        if found.polarity or found.is_noise or scan.material is not None:
            return cls(found)
        values = sample_tensor(scan, scales, False, progress.part(1, 1)).eigenvalues
        return cls(found, found.noise_floor(scales), _least_gap(values, criteria))

    def halo(self, spacing: tuple[float, ...]) -> Array:
        return self.material.halo(spacing)

    def within(self, piece: Piece, eigenvalues: Array) -> Array:
        """Which voxels of the piece's box are material, given their normalised eigenvalues."""
        material, inner = self.material, piece.inner
        if piece.scan.material is not None:
            found = np.asarray(piece.scan.material)[inner].astype(bool)
            return found if piece.is_open is None else found & piece.is_open[inner]
        if material.polarity:
            relief = material.relief(piece.scan.spacing)
            heights = relief.heights(piece)
            found, _ = material.locate(heights[inner], relief.peaks(heights, piece.pool)[inner])
        elif material.is_noise:
            return np.zeros(eigenvalues.shape[1:], bool)
        else:
            found = eigenvalues.sum(axis=0) > self.least_trace
            found &= eigenvalues[0] - eigenvalues[-1] > self.least_gap
        if material.step:
            voxels = tuple(at + side.start for at, side in zip(found.nonzero(), inner, strict=True))
            found[found] = steepness(smoothed_for_steps(piece), voxels, piece) < material.step
        return found if piece.is_open is None else found & piece.is_open[inner]


def _least_gap(eigenvalues: Array, criteria: Criteria) -> float:
    """From an even sample. A filter leaves too little noise to tell empty space by that alone."""
    gaps = eigenvalues[0] - eigenvalues[-1]
    oriented = gaps[gaps > criteria.min_anisotropy * eigenvalues[0]]
    if not oriented.size:
        return 0.0
    faint, most = criteria.min_contrast * np.quantile(oriented, [0.95, 0.995])
    # Noise can have a direction of its own, as it has in a tomogram with a missing wedge.
    return float(max(faint, min(_NOISE_MARGIN * np.median(eigenvalues[-1]), 3 * most)))
