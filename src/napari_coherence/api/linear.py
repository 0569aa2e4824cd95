"""Linear diffusion under a tensor field of the user's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..chunked import rounds
from ..chunked.source import Piece, Source
from ..chunked.tiling import tile
from ..chunked.workers import map_boxes
from ..core.eigen import eigenvalues_of
from ..core.evolution import Evolution, schedule
from ..core.grid import pairs
from ..core.progress import Progress
from ..core.schemes import SCHEMES
from ..core.tensor import Scales
from ..core.threads import ThreadPool
from .inputs import as_array
from .recipe import Recipe
from .scan import Scan
from .steps import check_step_count, choose_step


def diffuse_linear(
    image: Any,
    tensor: Any,
    *,
    time: float,
    scheme: str = "aos",
    step: float | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    damping: float = Recipe.damping,
) -> Any:
    """Solve ∂u/∂t = div(D ∇u) for a given D, with no flux through the border.

    `tensor` holds the upper triangle of D by rows, in physical space, and is positive
    semi-definite. Its shape is `(m(m+1)/2, *image)`, or `(m(m+1)/2,)` for a constant one. The other
    arguments are as in `diffuse` and `Recipe`.

    >>> import numpy as np
    >>> point = np.zeros((9, 9)); point[4, 4] = 1
    >>> along_x = diffuse_linear(point, [0, 0, 1], time=1)
    >>> float(along_x[4].sum().round(5))
    1.0
    """
    if time is None:
        raise TypeError("time must be a finite number of at least 0; got None")
    recipe = Recipe(time=time, scheme=scheme, step=step, damping=damping)
    scan = Scan(image, spacing=spacing, channel_axis=channel_axis)
    field = _as_field(tensor, scan.shape)
    fastest = _largest_diffusivity(replace(scan.source, values=field)) or 1.0
    step = choose_step(scheme, recipe.step, scan.source.spacing, float(time) or 1.0, fastest)
    check_step_count(time, step)

    survey = scan.survey(Progress())
    scaling = replace(survey.scaling, bounds=survey.bounds if SCHEMES[scheme].keeps_range else None)
    source = replace(scan.source, tensor=_spread(field, scan.source), scaling=scaling)
    nothing = (0.0,) * len(source.shape)
    evolution = Evolution(
        Scales(nothing, nothing, source.spacing), None, scheme, damping, fastest=fastest
    )
    # The tensor never changes, so rounds serve only to exchange halos.
    interval = np.inf if rounds.fits_one_block(source, scheme) else 4 * Recipe.update_every
    plan = schedule(float(time) * fastest, step * fastest, interval)
    result = rounds.run(source, evolution, plan, Progress())
    return scan.like_image(result.rechunk(source.values.chunks) if source.is_lazy else result)


def _as_field(tensor: Any, shape: tuple[int, ...]) -> Any:
    """The tensor's components first, and then the image's shape, or one voxel if constant."""
    array, count = as_array("tensor", tensor), len(pairs(len(shape)))
    if array.shape in ((count,), (count, *(1,) * len(shape))):
        return array.reshape(count, *(1,) * len(shape))
    if array.shape != (count, *shape):
        raise ValueError(
            f"tensor must have shape {(count, *shape)} or {(count,)}; got {array.shape}"
        )
    return array


def _spread(field: Any, image: Source) -> Any:
    """A tensor at every voxel, without the memory for them if they are all the same."""
    shape = (len(field), *image.shape)
    if not image.is_lazy or field.shape == shape:
        return np.broadcast_to(field, shape)

    import dask.array as da

    return da.broadcast_to(field, shape, chunks=(len(field), *image.values.chunks[1:]))


def _largest_diffusivity(field: Source) -> float:
    no_halo = (0,) * len(field.shape)
    boxes = tile(field.shape, no_halo, 2**21).boxes
    return max(map_boxes(field, _check_tensors, boxes, no_halo, Progress()))


def _check_tensors(piece: Piece, pool: ThreadPool) -> float:
    """The largest eigenvalue."""
    size = float(np.abs(piece.source.values).max())
    if not np.isfinite(size):
        raise ValueError("tensor must be finite; it holds NaN or an infinite value")
    components = piece.source.values / (size or 1)
    diagonal = components[[i == j for i, j in pairs(len(piece.box))]]
    values = eigenvalues_of(components)  # negative ones come as 0, so the sum exceeds the trace
    excess = values.sum(axis=0) - diagonal.sum(axis=0)
    crossed = np.abs(components).max(axis=0) - diagonal.max(axis=0)
    if not max(excess.max(), crossed.max(), -diagonal.min()) <= 1e-4:
        raise ValueError("tensor must be positive semi-definite; it has a negative eigenvalue")
    return float(values[0].max()) * size
