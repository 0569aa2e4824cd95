"""Where a layer lies in the world."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pint
from napari.layers import Layer
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import block_diag

from ..volume import units as unit_names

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

    @property
    def is_bare(self) -> bool:
        """Whether the layer is as napari puts one that is given no transform."""
        return np.array_equal(self.linear, np.eye(len(self.units))) and not self.origin.any()

    def to_world(self, voxels: ArrayLike) -> Floats:
        return np.asarray(voxels) @ self.linear.T + self.origin

    def to_voxels(self, world: ArrayLike) -> Floats:
        return (np.asarray(world) - self.origin) @ np.linalg.inv(self.linear).T

    def resampled(self, start: ArrayLike, step: ArrayLike = 1) -> Self:
        """The placement of a grid whose voxel i lies on this one's voxel `start + step * i`."""
        shift = self.rotate @ self.shear @ (self.scale * np.asarray(start))
        return replace(self, scale=self.scale * np.asarray(step), translate=self.translate + shift)

    def geometry(self, space: list[int], world: list[int]) -> dict[str, Any]:
        """The fields of a `Volume` whose axes are `space`, in a world whose axes are `world`."""
        unit = self.units[max(space)]
        if unit.is_compatible_with("meter") and not unit_names.length_unit(str(unit)):
            unit = pint.Unit("meter")
        factors = conversions(self.units, (unit,) * len(self.units))
        steps = (self.linear * factors[:, None])[:, space]
        sides, name = np.linalg.norm(steps, axis=0), unit_names.length_unit(str(unit))
        directions = steps[world] / sides
        is_flat = abs(np.linalg.det(directions)) < 1e-3  # a picture that is turned out of its plane
        return {
            "spacing": tuple(sides) if name or any(sides != 1) else (),
            "unit": name,
            "origin": tuple((self.origin * factors)[world]),
            "orientation": None if is_flat else directions / np.linalg.norm(directions, axis=0),
        }

    def calibrated(self, sides: dict[int, float], unit: str | None = None) -> Self:
        """With other voxel sides along some axes, in `unit` or else in the last one's unit."""
        axes, old = list(sides), self.units[max(sides)]
        new = old if unit is None else pint.Unit(unit)
        units = tuple(new if axis in sides else each for axis, each in enumerate(self.units))
        factors, affine = conversions(self.units, units), self.affine.copy()
        affine[:-1, -1] *= factors
        lengths, ratios = np.linalg.norm(self.linear, axis=0)[axes], np.ones(len(units))
        ratios[axes] = np.divide(list(sides.values()), lengths)
        # A position that was given in voxels grows with them.
        in_voxels = not old.is_compatible_with("meter") and np.all(lengths == 1)
        translate = self.translate * (ratios if in_voxels else factors)
        return replace(
            self, scale=self.scale * ratios, translate=translate, affine=affine, units=units
        )

    def following(self, before: "Placement", after: "Placement") -> Self:
        """Moved as another layer was, whose last axes are this one's."""
        n = len(self.units)
        linear = (after.linear @ np.linalg.inv(before.linear))[-n:, -n:]
        change = block_diag(linear * conversions(self.units, before.units), 1)
        change[:-1, -1] = after.origin[-n:] - linear @ before.origin[-n:]
        return replace(self, affine=change @ self.affine, units=after.units[-n:])

    def apply(self, layer: Layer) -> None:
        """Move a layer here."""
        for name, value in vars(self).items():
            if not np.array_equal(getattr(Placement.of(layer), name), value):
                setattr(layer, name, value)

    def is_like(self, other: "Placement") -> bool:
        """Whether both put each voxel in the same place."""
        return self.units == other.units and all(
            np.allclose(getattr(self, name), getattr(other, name)) for name in ("linear", "origin")
        )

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


def conversions(units: tuple[Any, ...], targets: tuple[Any, ...]) -> Floats:
    """The factor from each unit to its target, or 1. The last axes line up, as in napari."""
    factors = np.ones(len(units))
    for back in range(1, min(len(units), len(targets)) + 1):
        if units[-back].is_compatible_with(targets[-back]):
            factors[-back] = (1 * units[-back]).m_as(targets[-back])
    return factors
