"""The plane that a rose plot or a pole figure looks at."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._typing import Array
from ..measuring.histogram import AZIMUTHS, BINS, TILTS, bins_of, histogram_of
from ..measuring.result import Measurement

#: One of `PLANES`, or a normal as z, y, x.
PlaneLike: TypeAlias = str | Sequence[float]
PLANES = ("auto", "yx", "zx", "zy")

_AS_GOOD = 0.05  # of the directions' squares: so much more may lead out of a plane with a name
_PARTS = 8  # of a bin, along each side


class ViewPlane(NamedTuple):
    """The rows of `axes` are the normal, and the directions down and to the right in a figure."""

    axes: Array
    names: tuple[str, str, str]

    @classmethod
    def named(cls, name: str) -> "ViewPlane":
        (normal,) = set("zyx") - set(name)
        return cls(np.eye(3)[["zyx".index(a) for a in normal + name]], (normal, name[0], name[1]))

    @classmethod
    def normal_to(cls, normal: Array) -> "ViewPlane":
        """Its directions are named after the two axes that they are nearest to."""
        nearest = int(np.abs(normal).argmax())
        near = cls.named("zyx".replace("zyx"[nearest], ""))
        normal = normal / np.linalg.norm(normal) * np.sign(normal[nearest])
        right = near.axes[2] - (near.axes[2] @ normal) * normal
        right /= np.linalg.norm(right)
        down = np.cross(normal, right)
        name = "(" + ", ".join(f"{part:z.2f}" for part in normal) + ")"
        axes = np.array([normal, down * np.sign(down @ near.axes[1]), right])
        return cls(axes, (name, f"{near.names[1]}′", f"{near.names[2]}′"))

    @property
    def title(self) -> str:
        """Of the angle within it."""
        normal, down, right = self.names
        if normal in "yx":
            return f"Angle in the {down}–{right} plane"
        return "Azimuth" if normal == "z" else f"Angle around {normal}"

    def histogram(self, found: Measurement) -> Array:
        """As if it were the y–x plane."""
        if self.names[0] == "z":
            return found.histogram
        rows, columns = np.nonzero(found.histogram)
        shifts = AZIMUTHS[1] * (np.indices((_PARTS, _PARTS)).reshape(2, -1, 1) + 0.5) / _PARTS
        tilts, azimuths = shifts - AZIMUTHS[1] / 2 + np.array([[TILTS[rows]], [AZIMUTHS[columns]]])
        weights = np.sin(tilts) / np.sin(tilts).sum(axis=0) * found.histogram[rows, columns]
        bins = bins_of(self.axes @ unit_vectors(tilts, azimuths).reshape(-1, 3).T)
        return histogram_of(np.bincount(bins, weights.ravel(), BINS), 3)


def plane_for(found: Measurement, plane: PlaneLike) -> ViewPlane:
    """The checked plane."""
    name = {"xy": "yx", "xz": "zx", "yz": "zy"}.get(plane, plane) if isinstance(plane, str) else ""
    if found.ndim == 2:
        if name not in ("auto", "yx"):
            raise ValueError(f"a 2-D image has only the plane 'yx'; got {plane!r}")
        return ViewPlane.named("yx")
    if name in PLANES:
        return _plane_of_fibers(found) if name == "auto" else ViewPlane.named(name)
    normal = np.asarray(plane)
    if normal.dtype.kind not in "iuf" or normal.shape != (3,) or not 0 < abs(normal).max() < np.inf:
        raise ValueError(
            f"plane must be {', '.join(PLANES)}, or its normal as three numbers; got {plane!r}"
        )
    return ViewPlane.normal_to(normal)


def unit_vectors(tilts: Array, azimuths: Array) -> Array:
    across = np.sin(tilts)
    return np.stack([np.cos(tilts), across * np.sin(azimuths), across * np.cos(azimuths)], axis=-1)


def _plane_of_fibers(found: Measurement) -> ViewPlane:
    """The one that the least of them lead out of. Parallel fibres lie in many, and fix none."""
    vectors = unit_vectors(*np.meshgrid(TILTS, AZIMUTHS, indexing="ij")).reshape(-1, 3)
    tensor = (vectors.T * found.histogram.ravel()) @ vectors / (found.histogram.sum() or 1)
    (least, middle, _), axes = np.linalg.eigh(tensor)
    leaving = tensor.diagonal()
    if min(leaving.min(), middle - _AS_GOOD) > least + _AS_GOOD:
        return ViewPlane.normal_to(axes[:, 0])
    return ViewPlane.named(PLANES[1 + np.argmax(leaving <= leaving.min() + _AS_GOOD)])
