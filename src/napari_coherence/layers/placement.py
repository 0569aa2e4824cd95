"""Where a layer lies in the world."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from napari.layers import Layer
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Placement:
    """A layer's whole transform, units and axis labels, named as a layer's constructor has them."""

    scale: Floats
    translate: Floats
    rotate: Floats
    shear: Floats
    affine: Floats
    units: tuple[Any, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def of(cls, layer: Layer) -> Self:
        shear = np.array(layer.shear, float)
        if shear.ndim == 1:
            upper, shear = shear, np.eye(layer.ndim)
            shear[np.triu_indices(layer.ndim, 1)] = upper
        return cls(
            np.array(layer.scale, float),
            np.array(layer.translate, float),
            np.array(layer.rotate, float),
            shear,
            np.array(layer.affine.affine_matrix, float),
            tuple(layer.units),
            tuple(layer.axis_labels),
        )

    def options(self) -> dict[str, Any]:
        """The keywords that put a new layer here."""
        return dict(vars(self))

    @property
    def linear(self) -> Floats:
        """Column i is the step in the world from a voxel to its neighbour along axis i."""
        return self.affine[:-1, :-1] @ self.rotate @ self.shear * self.scale

    @property
    def origin(self) -> Floats:
        """The world position of the first voxel."""
        return self.affine[:-1, :-1] @ self.translate + self.affine[:-1, -1]

    def to_world(self, voxels: ArrayLike) -> Floats:
        return np.asarray(voxels) @ self.linear.T + self.origin

    def to_voxels(self, world: ArrayLike) -> Floats:
        return (np.asarray(world) - self.origin) @ np.linalg.inv(self.linear).T

    def resampled(self, start: ArrayLike, step: ArrayLike = 1) -> Self:
        """The placement of a grid whose voxel i lies on this one's voxel `start + step * i`."""
        shift = self.rotate @ self.shear @ (self.scale * np.asarray(start))
        return replace(self, scale=self.scale * np.asarray(step), translate=self.translate + shift)

    def with_first_axis(self, label: str, step: float) -> Self:
        return type(self)(
            np.r_[step, self.scale],
            np.r_[0, self.translate],
            block_diag(1, self.rotate),
            block_diag(1, self.shear),
            block_diag(1, self.affine),
            ("pixel", *self.units),
            (label, *self.axis_labels),
        )


def conversion(unit: Any, target: Any) -> float:
    """How many of `target` make one `unit`; 1 where they do not measure the same thing."""
    return float((1 * unit).m_as(target)) if unit.is_compatible_with(target) else 1.0


def conversions(units: tuple[Any, ...], targets: tuple[Any, ...]) -> Floats:
    """`conversion` for each of `units`, with the last axes lined up as napari does."""
    factors = np.ones(len(units))
    for back in range(1, min(len(units), len(targets)) + 1):
        factors[-back] = conversion(units[-back], targets[-back])
    return factors
