"""One eigenvector of the structure tensor as a field of directions, and how far to trust it."""

from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from napari_coherence.api.analysis import Orientation

EIGENVECTORS = {
    "direction": "along fibres: the image changes least",
    "normal": "across sheets and edges: the image changes most",
    "middle": "at right angles to both (3-D only)",
}
#: Noise alone rarely reaches this clarity at the default scales.
MIN_CLARITY = 0.25
#: Structure counts as background where its weight is below this share of the strong structure's.
MIN_WEIGHT = 0.1


@dataclass(frozen=True)
class Directions:
    """Unit `vectors` `(m, ...)` without a sign, in physical space.

    `clarity`, from 0 to 1, is the distance from their eigenvalue to the nearest other, over the
    largest: the linearity for "direction", the planarity for "normal", in 2-D the anisotropy.
    `weight` is that distance times the clarity, so it vanishes both on flat and on noisy ground.
    """

    vectors: Any
    clarity: Any
    weight: Any

    @classmethod
    def of(cls, orientation: Orientation, eigenvector: str | int) -> Self:
        values = orientation.eigenvalues.astype(np.float64)
        ndim = len(values)
        which = eigenvector_index(eigenvector, ndim)
        neighbours = (other for other in (which - 1, which + 1) if 0 <= other < ndim)
        gap = reduce(np.minimum, (abs(values[which] - values[other]) for other in neighbours))
        clarity = np.minimum(gap / np.where(values[0] > 0, values[0], np.inf), 1)
        if which == 1 and ndim == 3:
            vectors = orientation.eigenvectors[which]
        else:
            vectors = orientation.direction if which else orientation.normal
        return cls(vectors, clarity.astype(np.float32), gap * clarity)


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


def background_weight(weights: NDArray[Any], min_weight: float) -> float:
    """The weight up to which voxels are background, given the weights of the clear ones."""
    return min_weight * float(np.quantile(weights, 0.95)) if weights.size else 0.0


def check_range(name: str, value: Any, low: float, high: float) -> None:
    """Refuse a setting that is not a number from `low` to `high`."""
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    if not low <= float(value) <= high:
        raise ValueError(f"{name} must be from {low:g} to {high:g}, not {value!r}")
