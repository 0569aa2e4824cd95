"""The diffusion tensor of the models `fiber` and `sheet`, which use two structure tensors.

The near one says what stands out from the noise at a voxel. The wide one reaches over gaps, and
gives a *guide*: the fibre's direction or the sheet's normal. The guide's squared length is the
share of D that it decides.
"""

import math

from ..block import Block
from ..steering import Formula
from ..tensor import Scales
from . import coarse, fine
from .halving import Halving

GUIDE_BYTES = {"fine": 12, "coarse": 17}  # a voxel, at most


def steer_twice(
    formula: Formula,
    block: Block,
    near: Scales,
    wide: Scales,
    anchor: tuple[float, ...] = (),
    margin: int | None = None,
) -> None:
    """Make the block's tensor D, for the model `fiber` or `sheet`. In 2-D they are the same.

    With the `anchor` of a `Halving`, a volume's wide tensor and gaps are found on that grid. An
    axis is halved if the near tensor is smooth along it, and only two or three are worth it.
    Most of a halo serves that search alone. So if D is needed only within a `margin` of the block's
    `wanted` box, the rest is then dropped.
    """
    factors = tuple(1 + (rho >= side) for rho, side in zip(near.rho, near.spacing, strict=True))
    if anchor and block.grid.ndim == 3 and math.prod(factors) >= 4:
        coarse.steer(formula, block, near, wide, Halving(block.space, factors, anchor), margin)
    else:
        fine.steer(formula, block, near, wide)
