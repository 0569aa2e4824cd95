"""Directions in material that is much thicker than the rest, such as a trunk or a cortex.

The region's own scale sees one flat surface there, or none. So such parts are looked at on coarser
grids, without the thin structure around them. A round blob then shows that it has no direction.
"""

import math
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from .._typing import Array, Box
from ..core import Block, Smoother, trailing
from ..estimate.extremes import HIGHEST, extreme
from ..estimate.material import MaterialRule, equal_channels
from ..execution import Piece

_CORE = 0.95  # what a Gaussian leaves on the axis of a rod whose radius is `_PER_SCALE` deviations
_PER_SCALE = 2.45
_RHO = 1.3  # radii, so that it spans a cross-section of up to twice the radius
_CELLS = 2  # of the coarse grid, in a radius


def thick_halo(radii: tuple[float, ...], spacing: tuple[float, ...]) -> Array:
    """The surroundings in which `thick_parts` needs the material."""
    reach = (3 * _RHO + 3.5 / _PER_SCALE + 4) * max(radii)
    return np.ceil(reach / np.array(spacing)).astype(int)


class ThickParts(NamedTuple):
    """The material that is thicker than some radius, on a grid of cells."""

    near: Array  # which cells hold it
    tensors: Array
    cells: list[Array]  # for each axis, the cell of each voxel

    def mend(self, tensors: Array, index: Box, solid: Array) -> None:
        """Put its own among the `tensors` of the voxels at `index`, where those are `solid`."""
        lines = [cells[side] for cells, side in zip(self.cells, index, strict=True)]
        near = self.near
        for axis, line in enumerate(lines):
            near = near.take(line, axis)
        at = (near & solid).nonzero()
        tensors[trailing(at)] = self.tensors[trailing(tuple(map(np.take, lines, at)))]


def thick_parts(solid: Array, rule: MaterialRule, piece: Piece, region: Box) -> list[ThickParts]:
    """Of the `solid` material, for each of the rule's radii that any of it has."""
    spacing, pool, found = np.array(piece.scan.spacing), piece.pool, []
    for radius in rule.thick_radii:
        cell = np.maximum(radius / _CELLS // spacing, 1).astype(int)
        # The grid is fixed to the region, so chunks do not move it.
        starts = zip(piece.outer, region, cell, strict=True)
        shifts = [(own.start - side.start) % n for own, side, n in starts]
        shares, sides = _binned(solid, cell, shifts), cell * spacing
        is_open = None if piece.is_open is None else _binned(piece.is_open, cell, shifts) > 0.99
        smoother = Smoother(shares, is_open, pool)
        smoother.widen(radius / _PER_SCALE / sides)
        if not (core := (smoother.values() > _CORE) & (shares > _CORE)).any():
            break
        margin = np.ceil(radius / sides).astype(int)
        near = extreme(HIGHEST, core, margin, margin, pool)
        relative, finest = tuple((sides / sides.min()).tolist()), float(sides.min())
        sigma, rho = (0.8 * max(relative),) * len(sides), (_RHO * radius / finest,) * len(sides)
        block = Block((shares * near)[None], None, relative, pool, is_open)
        tensors = block.into_tensor(equal_channels(sigma, rho, relative, 1))
        lines = zip(solid.shape, shifts, cell, strict=True)
        cells = [(np.arange(n) + k) // each for n, k, each in lines]
        found.append(ThickParts(near, tensors, cells))
    return found


def _binned(mask: Array, cell: Array, shifts: list[int]) -> Array:
    """The share of each cell. The first along an axis begins `shifts` voxels before the mask."""
    sides = zip(mask.shape, shifts, cell, strict=True)
    counts = np.pad(mask, [(k, -(length + k) % n) for length, k, n in sides], "edge").view(np.uint8)
    for axis, n in enumerate(cell):
        counts = counts.reshape(*counts.shape[:axis], -1, n, *counts.shape[axis + 1 :])
        counts = reduce(partial(np.add, dtype=np.uint16), np.moveaxis(counts, axis + 1, 0))
    return counts / np.float32(math.prod(cell))
