"""A scan as material, pores and walls, and the thickness of either phase in blocks."""

import math
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
from scipy import ndimage

from .._typing import AnyArray, Array, Box
from ..core import Progress, trailing
from ..estimate.regions import members
from ..execution import Halo, Output, Piece, Scan, Task, execute, map_boxes, shape_of, tile
from ..execution.budget import MODEST_MEMORY, check_room
from ..execution.scan import BLOCK_SHARE
from .balls import find_balls, halo_for, listed
from .painting import paint

#: The values of the phases. Nothing is known of a wall, as of what lies beyond the border.
WALL, MATERIAL, PORES = 0, 1, 2

_CELL = 4  # finest voxel sides, at least. The largest ball is overrated by up to 3.5 cells
_CELL_BYTES = 64  # for the distance transform of the cells
_BALL_BYTES = 32  # per voxel beyond a block's own fields, for the lists of balls
_DIGITS = 2  # of a thickness in finest voxel sides. More would be noise
_LEAST_CHUNK = {2: 32, 3: 8}  # of a store


def below(output: Output, name: str) -> Output:
    """Where one of several results goes."""
    return output / name if isinstance(output, Path) else output


@dataclass(frozen=True)
class Phases:
    """The values of `scan` are the phases. Each of the `cells` has the bits of those within it."""

    scan: Scan
    cells: Array
    cell: tuple[int, ...]  # in voxels

    @classmethod
    def of(cls, scan: Scan, material: Task, output: Output, progress: Progress) -> Self:
        """From a task that is not 0 on the material."""
        task = replace(material, function=partial(_phases, material), dtype=np.uint8)
        # Without the queue of the job, as each stage reads all that the one before has written.
        values = execute(
            replace(scan, disk=None), task, below(output, "phases"), progress.part(0, 0.9)
        )
        found = Scan(values, scan.spacing, memory=scan.memory)
        side = _CELL
        while True:
            cell = tuple(max(round(side / each), 1) for each in scan.spacing)
            counts = [-(-n // k) for n, k in zip(scan.shape, cell, strict=True)]
            if math.prod(counts) <= max(min(scan.memory, MODEST_MEMORY) / _CELL_BYTES, 1):
                break
            side *= 2
        cells, boxes = (
            np.zeros(counts, np.uint8),
            tile(scan.shape, (), found.voxels_at_once(), cell).boxes,
        )
        parts = map_boxes(found, partial(_cells, cell), boxes, (), progress.part(0.9, 1))
        for box, part in zip(boxes, parts, strict=True):
            cells[
                tuple(slice(s.start // k, -(-s.stop // k)) for s, k in zip(box, cell, strict=True))
            ] = part
        return cls(found, cells, cell)

    def has(self, phase: int) -> bool:
        return bool((self.cells & phase).any())

    def halo(self, phase: int, output: Output) -> Halo:
        """That of the largest ball in a phase. It refuses if no such block fits the budget."""
        scan, sides = self.scan, np.multiply(self.cell, self.scan.spacing)
        if not (self.has(MATERIAL) and self.has(PORES)):
            return (0,) * len(sides)
        distances = ndimage.distance_transform_edt(self.cells & _other(phase) == 0, sides)
        radius = distances[self.cells & phase > 0].max() + np.linalg.norm(sides - scan.spacing)
        halo = halo_for(radius, scan.spacing)

        of_balls = replace(scan, values=np.broadcast_to(np.float32(0), (2, *scan.shape)))
        each = of_balls.bytes_per_voxel(_BALL_BYTES + 2 * of_balls.bytes_read * scan.is_lazy)
        unit = (_LEAST_CHUNK[len(halo)] if isinstance(output, Path) else 1,) * len(halo)
        least, budget = tile(scan.shape, halo, 0, unit), scan.memory
        needed = least.largest * each / BLOCK_SHARE
        if output == "graph":  # which works on two blocks at once
            needed, budget = 2 * needed, min(budget, MODEST_MEMORY)
        subject = "the pores are" if phase == PORES else "the material is"
        subject += f" up to {2 * radius:.0f} voxels thick, so a block"
        check_room(subject, needed, budget, "Leave out any empty space with a mask")
        return halo

    def thickness(
        self, phase: int, halo: Halo, side: float, output: Output, progress: Progress
    ) -> AnyArray:
        """With a first axis of length 1, for a finest voxel `side`."""
        task = Task(partial(_balls, phase), halo, 2, _BALL_BYTES)
        balls = execute(self.scan, task, below(output, "balls"), progress.part(0, 0.65))
        task = Task(partial(_diameters, side), halo, 1, _BALL_BYTES)
        scan = replace(self.scan, values=balls)
        return execute(scan, task, below(output, "thickness"), progress.part(0.65, 1))


def _other(phase: int) -> int:
    return MATERIAL + PORES - phase


def _phases(material: Task, piece: Piece) -> Array:
    phases = np.where(material.function(piece), np.uint8(MATERIAL), np.uint8(PORES))
    phases[:, ~members(piece, None, piece.inner)] = WALL
    return phases


def _cells(cell: tuple[int, ...], piece: Piece) -> Array:
    bits = piece.values[0]
    for axis, side in enumerate(cell):
        bits = np.bitwise_or.reduceat(bits, range(0, bits.shape[axis], side), axis)
    return bits


def _in_3d(piece: Piece) -> tuple[Array, Box, tuple[float, ...]]:
    """Its values, its box and its spacing. An image is a volume of one slice."""
    if len(piece.box) == 3:
        return piece.values, piece.inner, piece.scan.spacing
    return piece.values[:, None], (slice(0, 1), *piece.inner), (1.0, *piece.scan.spacing)


def _balls(phase: int, piece: Piece) -> Array:
    (phases,), box, spacing = _in_3d(piece)
    inside, outside = (np.equal(phases, each, order="C") for each in (phase, _other(phase)))
    balls = find_balls(inside, outside, box, spacing, piece.pool)
    return balls.reshape(2, *shape_of(piece.box))


def _diameters(side: float, piece: Piece) -> Array:
    balls, box, spacing = _in_3d(piece)
    radii = np.array(balls[:1], order="C")
    paint(radii[0], listed(balls), box, spacing, piece.pool)
    diameters = np.round(2 * radii[trailing(box)], _DIGITS) * np.float32(side)
    return diameters.reshape(1, *shape_of(piece.box))
