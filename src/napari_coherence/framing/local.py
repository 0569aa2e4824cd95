"""A frame that varies with the position, and directions in it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Box
from ..core import pairs
from ..volume.frames import turned
from .axis import CentralAxis
from .lattice import DistanceLattice

#: The angles that a direction has, each with what must be given for it.
ANGLES = {"helix": "around, on a 3-D image", "transverse": "around", "surface": "surface"}

_RADIAL = np.sin(np.radians(80))  # a direction that is more radial has no helix angle


class Resolved(NamedTuple):
    """Directions at some points. What the frame lacks is None."""

    components: Array | None  # (axial,) hoop and radial; all 0 where there is no hoop direction
    radii: Array | None
    sines: Array | None  # of the angle to the surface; NaN where that lies beyond the image


@dataclass(frozen=True)
class LocalFrame:
    """Of one scan. Points are its voxel indices `(m, n)`, and lengths are in finest voxel sides.

    Vectors are unit columns in the axes of the table. There a voxel's sides are the columns of
    `steps`, and the finest of them measures `side` in the spacing's unit.
    """

    steps: Array
    side: float
    axis: CentralAxis | None
    surface: DistanceLattice | None

    @property
    def depth_name(self) -> str:
        """The column that shells divide."""
        return "radius" if self.surface is None else "distance"

    def depths(self, points: Array, is_inside: Array | bool = False) -> Array:
        """The distance from the surface, which is negative inside; or else from the axis."""
        if self.surface is not None:
            distances = self.surface.distances(points)
            # A voxel on the surface itself belongs to its own side.
            return np.where(is_inside, np.float32(-1e-6) - distances, distances)
        assert self.axis is not None
        return self.axis.radii(points)

    def turned(self, vectors: Array, is_normal: bool) -> Array:
        """From the scan's own axes to those of the frame."""
        axes = self.steps / np.linalg.norm(self.steps, axis=0)
        return turned(vectors, axes.astype(np.float32), is_normal)

    def resolve(self, points: Array, vectors: Array) -> Resolved:
        normals = sines = None
        if self.surface is not None:
            normals = self.surface.normals(points)
            sines = np.abs(np.einsum("in,in->n", normals[-len(vectors) :], vectors))
        if self.axis is None:
            return Resolved(None, None, sines)
        found = self.axis.resolve(points, vectors, normals)
        return Resolved(found[3 - self.steps.shape[1] : 3], found[3], sines)

    def angles(self, name: str, points: Array, vectors: Array) -> Array:
        """One of the `ANGLES` at each point, in degrees, or NaN."""
        found = self.resolve(points, vectors)
        if name == "surface":
            return _surface_angles(found.sines)
        return _signed_angles(found.components)[f"{name}_angle"]

    def terms(
        self, found: Resolved, weights: Array, distances: Array | None = None
    ) -> dict[str, Array]:
        """What each point adds to its row. `distances` are its `depths`, if there is a surface."""
        angles = None if found.sines is None else _surface_angles(found.sines)
        if angles is not None and (is_unknown := np.isnan(angles)).any():
            weights, angles[is_unknown] = np.where(is_unknown, 0, weights), 0
        terms = {"weight": weights}
        if found.components is not None:
            weighted = found.components * weights
            for name, (i, j) in _entries(self.steps.shape[1]).items():
                terms[name] = weighted[i] * found.components[j]
            terms["radius"] = weights * found.radii
        if angles is not None:
            terms["surface_angle"] = np.multiply(angles, weights, out=angles)
            terms["distance"] = weights * distances
        return terms

    @property
    def term_names(self) -> list[str]:
        around = [] if self.axis is None else [*_entries(self.steps.shape[1]), "radius"]
        return ["weight", *around, *([] if self.surface is None else ["surface_angle", "distance"])]

    def columns(self, sums: pd.DataFrame, axes: Array | None = None) -> dict[str, Array]:
        """A table's columns, from the summed `terms`. They are NaN in a row without weight.

        The angles are those of each tensor's main axis, or of the given `axes`.
        """
        weights = sums["weight"].where(sums["weight"] > 0).to_numpy()
        columns: dict[str, Array] = {}
        if self.axis is not None:
            columns |= around_columns(sums, self.steps.shape[1], axes)
            columns["radius"] = self.side * sums["radius"].to_numpy() / weights
        if self.surface is not None:
            columns["surface_angle"] = sums["surface_angle"].to_numpy() / weights
            columns["distance"] = self.side * sums["distance"].to_numpy() / weights
        return columns


def local_tensors(sums: pd.DataFrame, ndim: int) -> Array:
    """The tensor around the axis in each row, shape `(n, m, m)`."""
    found = np.zeros((len(sums), ndim, ndim))
    for name, (i, j) in _entries(ndim).items():
        found[:, i, j] = found[:, j, i] = sums[name]
    return found


def around_columns(sums: pd.DataFrame, ndim: int, axes: Array | None = None) -> dict[str, Array]:
    """Those of `LocalFrame.columns` that follow from the summed tensor."""
    tensors = local_tensors(sums, ndim)
    traces = np.trace(tensors, axis1=1, axis2=2)
    traces = np.where(traces > 0, traces, np.nan)
    values, vectors = np.linalg.eigh(tensors)
    main = (vectors[:, :, -1] if axes is None else axes).T
    columns = _signed_angles(np.where(traces > 0, main, 0))
    alignment = (ndim * values[:, -1] / traces - 1) / (ndim - 1)
    columns["local_alignment"] = np.nan_to_num(alignment).clip(0, 1)
    return columns | {name: sums[name].to_numpy() / traces for name in _entries(ndim)}


def _entries(ndim: int) -> dict[str, tuple[int, int]]:
    names = ("axial", "hoop", "radial")[-ndim:]
    return {"_".join(dict.fromkeys(["tensor", names[i], names[j]])): (i, j) for i, j in pairs(ndim)}


def points_in(box: Box, chosen: Array | None = None) -> Array:
    """The indices `(m, n)` of a box's voxels, or of the chosen ones."""
    lines = (np.arange(side.start, side.stop, side.step, dtype=np.float32) for side in box)
    grids = np.meshgrid(*lines, indexing="ij", copy=False)
    if chosen is None or chosen.all():
        return np.array(grids).reshape(len(box), -1)
    return np.array([grid[chosen] for grid in grids])


def _surface_angles(sines: Array | None) -> Array:
    assert sines is not None
    angles = np.minimum(sines, 1)
    np.arcsin(angles, out=angles)
    angles *= np.float32(180 / np.pi)
    return angles


def _signed_angles(components: Array | None) -> dict[str, Array]:
    """Of directions that are taken with their hoop component forwards. NaN for a vector of 0."""
    assert components is not None
    signs = np.where(components.any(axis=0), np.copysign(1, components[-2]), np.nan)
    *axial, hoop, radial = components * signs + 0.0  # no −0
    angles = {}
    if axial:
        angles["helix_angle"] = np.where(abs(radial) < _RADIAL, np.arctan2(axial[0], hoop), np.nan)
    angles["transverse_angle"] = np.arcsin(radial.clip(-1, 1))
    return {name: np.degrees(values) for name, values in angles.items()}
