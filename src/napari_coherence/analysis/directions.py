"""An eigenvector of the structure tensor as a field of directions, and where it has meaning."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_range
from .._typing import Array
from .orientation import Orientation

EIGENVECTORS = {
    "direction": "along fibres, where the image changes least",
    "normal": "across sheets and edges, where the image changes most",
    "middle": "at right angles to both",
}
FRAMES = ("image", "world")
#: Noise alone rarely gets this far where ρ is several times σ.
MIN_ANISOTROPY = 0.5
MIN_CONTRAST = 0.1

_NOISE_MARGIN = 4


@dataclass(frozen=True)
class Structure:
    """What counts as structure rather than background.

    Its anisotropy is above `min_anisotropy`, and its contrast μ₁ − μₘ is above the share
    `min_contrast` of the strong structure's. The contrast is also above the noise's, or else above
    three times that share of the very strongest structure's.
    """

    min_anisotropy: float = MIN_ANISOTROPY
    min_contrast: float = MIN_CONTRAST

    def __post_init__(self) -> None:
        check_range("min_anisotropy", self.min_anisotropy, 0, 1)
        check_range("min_contrast", self.min_contrast, 0, 1)

    def among(self, largest: Array, smallest: Array) -> NDArray[np.bool_]:
        """Which voxels of an even sample of a volume, given their μ₁ and μₘ, are structure."""
        contrast = largest - smallest
        oriented = contrast > self.min_anisotropy * largest
        if not oriented.any():
            return oriented
        faint, most = self.min_contrast * np.quantile(contrast[oriented], [0.95, 0.995])
        # Noise can have a direction of its own, as it has in a tomogram with a missing wedge.
        noise = min(_NOISE_MARGIN * np.median(smallest[largest > 0]), 3 * most)
        return oriented & (contrast > max(faint, noise))


def vectors_of(orientation: Orientation, which: int) -> Any:
    """`orientation.eigenvectors[which]`, without making the others."""
    if which == len(orientation.direction) - 1:
        return orientation.direction
    return orientation.eigenvectors[which] if which else orientation.normal


def weights_of(eigenvalues: Array, which: int) -> NDArray[np.float64]:
    """How much an eigenvector counts: (a − b)²/a, for its eigenvalue and the nearest one, a ≥ b.

    This vanishes on flat ground, and nearly so on noise.
    """
    weights = []
    for upper in {max(which - 1, 0), min(which, len(eigenvalues) - 2)}:
        a = eigenvalues[upper].astype(np.float64)
        gap = np.maximum(a - eigenvalues[upper + 1], 0)
        weights.append(gap * np.minimum(gap / np.where(a > 0, a, np.inf), 1))
    return np.min(weights, axis=0)


def eigenvector_index(eigenvector: str | int, ndim: int) -> int:
    """The place of an eigenvector, given by name or by place, in `Orientation.eigenvectors`."""
    names = ("normal", "middle", "direction") if ndim == 3 else ("normal", "direction")
    if isinstance(eigenvector, str) and eigenvector in names:
        return names.index(eigenvector)
    if isinstance(eigenvector, int | np.integer) and -ndim <= eigenvector < ndim:
        return int(eigenvector) % ndim
    raise ValueError(
        f"eigenvector must be one of {', '.join(names)} or 0 to {ndim - 1} for a {ndim}-D image, "
        f"not {eigenvector!r}"
    )
