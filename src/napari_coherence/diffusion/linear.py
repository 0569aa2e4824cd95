"""Linear diffusion under a tensor field of the user's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._docs import documented
from .._typing import AnyArray, ImageLike
from ..core import SCHEMES, Evolution, Progress, Scales, pairs, schedule
from ..core.eigen import eigenvalues_of
from ..execution import Piece, Scan, map_tiles, with_stats
from ..execution.series import relative
from ..volume import as_array, as_dask, from_array, to_array
from . import rounds
from .recipe import Recipe
from .steps import check_step_count, choose_step


@documented
def diffuse_linear(
    image: ImageLike,
    tensor: ImageLike,
    *,
    time: float,
    scheme: str = "aos",
    step: float | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    damping: float = Recipe.damping,
) -> AnyArray:
    """Solve ∂u/∂t = div(D ∇u) for a given tensor D, with no flux through the border.

    This is the linear anisotropic diffusion of [Mirebeau]_.

    Parameters
    ----------
    tensor : array
        The upper triangle of D by rows, in physical space. D must be positive semi-definite. For m
        spatial axes its shape is `(m(m+1)/2, *image)`, or `(m(m+1)/2,)` if it is constant.
    time : float
        The diffusion time, in squares of the finest voxel side.
    scheme : {"aos", "explicit", "lsas", "lbr", "nonnegative"}
        How the equation is solved; see `Recipe`. "nonnegative" can amplify noise if a strongly
        anisotropic D changes its direction from pixel to pixel.
    step : float, optional
        The time step. The default is a stable one.
    channel_axis : int, optional
        The axis of channels, which all diffuse under D.
    damping : float
        How fast "lsas" removes checkerboard noise. 0 is the published scheme.

    Returns
    -------
    array
        Of the image's shape: float32, or float64 for a float64 image. Lazy for Dask or Zarr.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> point = np.zeros((9, 9))
    >>> point[4, 4] = 1
    >>> along_x = nc.diffuse_linear(point, [0, 0, 1], time=1)
    >>> float(along_x[4].sum().round(5))
    1.0
    """
    if time is None:
        raise TypeError("time must be a finite number of at least 0; got None")
    recipe = Recipe(time=time, scheme=scheme, step=step, damping=damping)
    volume = from_array(image, spacing, channel_axis)
    # No direction is measured here, so a single slice keeps the three axes of its tensor.
    scan = Scan(as_array("image", volume.data), relative(volume.spacing))
    field = _as_field(tensor, scan.shape)
    fastest = max(map_tiles(replace(scan, values=field), _check_tensors, 2**21, Progress())) or 1.0
    step = choose_step(scheme, recipe.step, scan.spacing, float(time) or 1.0, fastest)
    check_step_count(time, step)

    scan = replace(with_stats(scan, Progress()), tensor=_spread(field, scan))
    scan = scan.clipped() if SCHEMES[scheme].keeps_range else scan
    unused = Scales((0.0,) * len(scan.shape), (0.0,) * len(scan.shape), scan.spacing)
    evolution = Evolution(unused, None, scheme, damping, fastest=fastest)
    # The tensor never changes, so rounds serve only to exchange halos.
    interval = np.inf if rounds.fits_one_block(scan, scheme) else 4 * Recipe.update_every
    plan = schedule(float(time) * fastest, step * fastest, interval)
    return to_array(rounds.run(scan, evolution, plan, Progress()), channel_axis)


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


def _spread(field: Any, image: Scan) -> Any:
    """A tensor at every voxel, without the memory for them if they are all the same."""
    shape = (len(field), *image.shape)
    if not image.is_lazy or field.shape == shape:
        return np.broadcast_to(field, shape)

    import dask.array as da

    return da.broadcast_to(field, shape, chunks=(len(field), *as_dask(image.values).chunks[1:]))


def _check_tensors(piece: Piece) -> float:
    """The largest eigenvalue."""
    size = float(np.abs(piece.values).max())
    if not np.isfinite(size):
        raise ValueError("tensor must be finite; it holds NaN or an infinite value")
    components = piece.values / (size or 1)
    diagonal = components[[i == j for i, j in pairs(len(piece.box))]]
    values = eigenvalues_of(components)  # negative ones come as 0, so the sum exceeds the trace
    excess = values.sum(axis=0) - diagonal.sum(axis=0)
    crossed = np.abs(components).max(axis=0) - diagonal.max(axis=0)
    if not max(excess.max(), crossed.max(), -diagonal.min()) <= 1e-4:
        raise ValueError("tensor must be positive semi-definite; it has a negative eigenvalue")
    return float(values[0].max()) * size
