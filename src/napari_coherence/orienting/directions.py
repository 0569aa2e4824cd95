"""An eigenvector of the structure tensor as a field of directions, and where it has meaning."""

from typing import Any

import numpy as np

from .._typing import Array
from .orientation import Orientation

EIGENVECTORS = {
    "direction": "along fibres, where the image changes least",
    "normal": "across sheets and edges, where the image changes most",
    "middle": "at right angles to both",
}
#: Noise alone rarely gets this far where ρ is several times σ.
MIN_ANISOTROPY = 0.5
#: Below this linearity the structure is a sheet, and only noise picks a direction within it.
MIN_LINEARITY = 0.03
#: From this `sheet_share` on, the material as a whole is sheets.
MOSTLY_SHEETS = 0.8

_CURVED_SHEET = 0.08  # the linearity that curvature and noise give a sheet


def sheet_share(linearity: Array) -> float:
    """The share of some oriented voxels that lie in sheets."""
    return float(np.mean(linearity < _CURVED_SHEET)) if linearity.size else 0.0


def is_defined(orientation: Orientation, which: int, min_anisotropy: float) -> Any:
    """Where the eigenvector at that place means something."""
    oriented = orientation.anisotropy > min_anisotropy
    if len(orientation.direction) == 2 or which == 0:
        return oriented
    return oriented & (orientation.linearity > min(MIN_LINEARITY, min_anisotropy))


def vectors_of(orientation: Orientation, which: int) -> Any:
    """`orientation.eigenvectors[which]`, without making the others."""
    if which == len(orientation.direction) - 1:
        return orientation.direction
    return orientation.eigenvectors[which] if which else orientation.normal


def eigenvector_names(ndim: int) -> tuple[str, ...]:
    return ("normal", "middle", "direction") if ndim == 3 else ("normal", "direction")


def eigenvector_index(eigenvector: str | int, ndim: int) -> int:
    """The place of an eigenvector, given by name or by place, in `Orientation.eigenvectors`."""
    names = eigenvector_names(ndim)
    if isinstance(eigenvector, str) and eigenvector in names:
        return names.index(eigenvector)
    if isinstance(eigenvector, int | np.integer) and -ndim <= eigenvector < ndim:
        return int(eigenvector) % ndim
    raise ValueError(
        f"eigenvector must be one of {', '.join(names)} or 0 to {ndim - 1} for a {ndim}-D image, "
        f"not {eigenvector!r}"
    )
