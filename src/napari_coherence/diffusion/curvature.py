"""Mean curvature motion of an array, round by round, with halos exchanged in between."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._checks import Spec
from .._docs import documented
from .._typing import AnyArray, Array, ImageLike
from ..core import Progress, Round, schedule
from ..core.curvature import flow, stable_step
from ..execution import Piece, Task, TimeSeries, execute, with_stats
from ..volume import as_array, from_array
from .rounds import chunked_like, restore
from .steps import MOST_STEPS

_STEPS_PER_ROUND = 16  # and so the halo, which makes chunks agree with the whole to the last bit
_WALL_BYTES = 8


@documented
def curvature_flow(
    image: ImageLike, *, time: float, spacing: Sequence[float] | None = None
) -> AnyArray:
    """Move each contour line or surface inwards at the speed of its curvature.

    This is mean curvature motion, `∂u/∂t = |∇u|·div(∇u/|∇u|)`, which [Weickert]_ compares with
    coherence-enhancing diffusion in its eq. 3 and Fig. 2b. A disc keeps r² = r₀² − 2t, and a ball
    r² = r₀² − 4t. It smooths outlines and keeps the range of values, but not their mean. It widens
    gaps, and in 3-D it removes thin fibres.

    Parameters
    ----------
    image : array
        A 2-D or 3-D NumPy, Dask or Zarr array. NaN voxels stay NaN and influence nothing.
    time : float
        How long the contours move, in squares of the finest voxel side.

    Returns
    -------
    array
        Of the image's shape: float32, or float64 for a float64 image. Lazy for Dask or Zarr.

    Examples
    --------
    A disc of radius 10 shrinks to a radius of √(100 − 2·18) = 8.

    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> disc = np.hypot(*np.indices((31, 31)) - 15) < 10
    >>> area = np.sum(nc.curvature_flow(disc, time=18) > 0.5)
    >>> round(np.sqrt(area / np.pi))
    8
    """
    if (array := as_array("image", image)).ndim > 3:
        raise ValueError(
            f"image must have 2 or 3 spatial axes; got shape {array.shape}; "
            "take one volume or channel at a time"
        )
    series = TimeSeries(from_array(array, spacing))
    step = stable_step(len(series.axes))
    time = Spec(low=0, high=MOST_STEPS * step).check("time", time)
    scan = state = with_stats(series.first, Progress()).clipped()
    halo = (_STEPS_PER_ROUND,) * len(scan.shape)
    for round in schedule(time, step, _STEPS_PER_ROUND * step):
        task = Task(partial(_advance, round), halo, 1, _WALL_BYTES)
        state = scan.after(execute(state, task, None, Progress()))
    if state is scan:
        return series.expand(scan.values.astype(scan.result_type))[0]
    return series.expand(chunked_like(scan, restore(scan, state.values)))[0]


def _advance(round: Round, piece: Piece) -> Array:
    block = piece.block()
    flow(block, *round)
    shape = 1, *(side.stop - side.start for side in piece.box)
    return block.export(piece.inner, None, np.empty(shape, np.float32))
