"""Every few voxels of a scan: a grid on which a whole field fits in memory."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ..._typing import Array, Box
from ...execution import Piece, Scan

MOST_NODES = 2**23


@dataclass(frozen=True, eq=False)
class NodeGrid:
    """Every `stride`-th voxel, from the first on."""

    stride: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, scan: Scan, most: int = MOST_NODES) -> Self:
        """The finest grid with at most so many nodes."""
        shape, sides = np.array(scan.shape), np.array(scan.spacing)
        stride = np.ones_like(shape)
        while np.prod(nodes := -(-shape // stride)) > max(most, 1):
            stride[np.argmin(np.where(nodes > 1, stride * sides, np.inf))] += 1
        return cls(stride, tuple(nodes.tolist()))

    def pick(self, piece: Piece, field: Any) -> tuple[Box, Array]:
        """The nodes in a piece, and the field's values there. Its last axes are the piece's."""
        pairs = list(zip(piece.box, self.stride, strict=True))
        picked = (..., *(slice(-side.start % step, None, step) for side, step in pairs))
        nodes = tuple(slice(-(-side.start // step), -(-side.stop // step)) for side, step in pairs)
        return nodes, np.array(field[picked])

    def join(self, parts: Iterable[tuple[Box, Array]]) -> Array:
        """The whole field, of what `pick` gave."""
        whole: Any = None
        for nodes, values in parts:
            if whole is None:
                whole = np.empty((*values.shape[: -len(nodes)], *self.shape), values.dtype)
            whole[..., *nodes] = values
        return whole
