"""Copying the voxels of many regions from a canvas to where they lie."""

from collections.abc import Sequence

import numpy as np

from .._typing import Array, Box
from ..core.jit import kernel
from ..estimate.stencil import flat_view


def paste(
    source: Array,
    target: Array,
    owners: Array,
    places: Sequence[tuple[int, Box, Sequence[int]]],
) -> None:
    """Copy all rows where the `owners` have a place's number, within its box of the target.

    The last of a place is the shift from there to the source.
    """
    lone = (0,) * (3 - owners.ndim)
    table = [
        (
            number,
            *lone,
            *(s.start for s in box),
            *(1,) * len(lone),
            *(s.stop for s in box),
            *lone,
            *by,
        )
        for number, box, by in places
    ]
    steps = [stride // source.itemsize for stride in source.strides]
    shape = (1,) * len(lone) + owners.shape
    strides = steps[0], *lone, *steps[1:-1]
    target, owners = target.reshape(-1, *shape), owners.reshape(shape)
    _paste(flat_view(source), strides, target, owners, np.array(table))


@kernel
def _paste(
    source: Array, strides: tuple[int, int, int], target: Array, owners: Array, table: Array
) -> None:
    for place in table:
        number, first, stop = place[0], np.uintp(place[3]), np.uintp(place[6])
        for row in range(len(target)):
            for z in range(place[1], place[4]):
                for y in range(place[2], place[5]):
                    at = (
                        row * strides[0] + (z + place[7]) * strides[1] + (y + place[8]) * strides[2]
                    )
                    for x in range(first, stop):
                        if owners[z, y, x] == number:
                            target[row, z, y, x] = source[np.uintp(at + place[9] + np.intp(x))]
