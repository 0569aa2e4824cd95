"""Nonlinear diffusion: ∂u/∂t = div(D(J) ∇u)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.progress import Progress, ProgressCallback
from .fields import Spec
from .recipe import Recipe, as_recipe
from .scan import Scan

_TIMES = Spec("", "", low=0, several="result")


def diffuse(
    image: Any,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: Any = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Any:
    """Smooth along the structures of an image, and not across them.

    Parameters
    ----------
    image
        A 2-D or 3-D NumPy, Dask or Zarr array. The last two are read once for their statistics,
        and give a lazy Dask array.
    recipe
        A `Recipe`, or a preset: "fibers", "sheets", "edges" or "denoise".
    spacing
        The voxel sides. Only their ratios matter.
    channel_axis
        The axis of channels, which diffuse under one shared tensor.
    mask
        Voxels outside it, like NaN voxels, keep their value and influence nothing.
    progress
        Called with the fraction done. An exception from it cancels the run. For a lazy result it
        covers only the reading of the statistics.
    **settings
        Fields of `Recipe` to replace.

    Returns
    -------
    An array of the image's shape: float32, or float64 for a float64 image.

    Examples
    --------
    >>> import numpy as np
    >>> stripes = np.sin(np.indices((64, 64))[0] / 2)
    >>> noisy = stripes + np.random.default_rng(0).normal(0, 0.5, stripes.shape)
    >>> bool(np.std(diffuse(noisy, time=10) - stripes) < 0.2)
    True
    """
    recipe = as_recipe(recipe, **settings)
    scan = Scan(image, spacing=spacing, channel_axis=channel_axis, mask=mask)
    return scan.filter(recipe, progress)[1]


def settle(
    image: Any,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: Any = None,
    **settings: Any,
) -> Recipe:
    """The recipe that `diffuse` would run, with its automatic values filled in.

    Use it to see those values, or to hold them fixed over several images.
    """
    recipe = as_recipe(recipe, **settings)
    return Scan(image, spacing=spacing, channel_axis=channel_axis, mask=mask).settle(recipe).recipe


def scale_space(
    image: Any,
    times: Sequence[float],
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: Any = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Any:
    """What `diffuse` gives at each of `times`, stacked on a new first axis, from one run.

    The times take the place of the recipe's `time`, `snr` and `strength`.
    """
    times = np.atleast_1d(_TIMES.check("times", times)).tolist()
    recipe = replace(as_recipe(recipe, **settings), time=max(times), snr=None, strength=1)
    scan = Scan(image, spacing=spacing, channel_axis=channel_axis, mask=mask)
    report = Progress(progress)
    return scan.scale_space(scan.settle(recipe, report.part(0, 0.1)), times, report.part(0.1, 1))
