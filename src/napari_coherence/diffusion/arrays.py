"""Nonlinear diffusion: ∂u/∂t = div(D(J) ∇u)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from .._checks import Spec
from .._typing import AnyArray, Array, ChunkedArray, DaskArray, ImageLike
from ..core.progress import Progress, ProgressCallback
from ..execution import TimeSeries
from ..volume import as_array, from_array, to_array
from .noise_planner import NoisePlanner
from .planner import Plan
from .presets import as_recipe
from .recipe import Recipe
from .run import diffuse_stages, diffusion_job

_TIMES = Spec(low=0, several="result")


@overload
def diffuse(image: Array, recipe: Recipe | str | None = ..., **more: Any) -> Array: ...
@overload
def diffuse(image: ChunkedArray, recipe: Recipe | str | None = ..., **more: Any) -> DaskArray: ...
@overload
def diffuse(image: ImageLike, recipe: Recipe | str | None = ..., **more: Any) -> AnyArray: ...
def diffuse(
    image: ImageLike,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    background: ImageLike | None = None,
    repeat: ImageLike | None = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> AnyArray:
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
    background
        For "denoise": a mask of a region that holds only noise. Give this, or `repeat`, or the
        standard deviation of white noise as `noise`, where the image alone does not show its noise.
    repeat
        For "denoise": an independent scan of the same specimen, such as the other half of the
        projections. It only guides the settings.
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
    series = _series(image, spacing, channel_axis, mask, background, repeat)
    result = diffusion_job(series, recipe, reports=False).run(None, Progress(progress))
    return to_array(result.data, channel_axis)


def settle(
    image: ImageLike,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    background: ImageLike | None = None,
    repeat: ImageLike | None = None,
    **settings: Any,
) -> Recipe:
    """The recipe that `diffuse` would run, with its automatic values filled in.

    It holds everything that was taken from the data. Use it to see those values, or to carry them
    from a crop to the whole scan.
    """
    recipe = as_recipe(recipe, **settings)
    series = _series(image, spacing, channel_axis, mask, background, repeat)
    return _plan(series, recipe, Progress()).recipe


def scale_space(
    image: ImageLike,
    times: Sequence[float],
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    background: ImageLike | None = None,
    repeat: ImageLike | None = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> AnyArray:
    """What `diffuse` gives at each of `times`, stacked on a new first axis, from one run.

    The times take the place of the recipe's `time`, `snr` and `strength`.
    """
    times = np.atleast_1d(_TIMES.check("times", times)).tolist()
    recipe = replace(as_recipe(recipe, **settings), time=max(times), snr=None, strength=1)
    series = _series(image, spacing, channel_axis, mask, background, repeat)
    report = Progress(progress)
    plan = _plan(series, recipe, report.part(0, 0.1))
    stages = series.expand(diffuse_stages(plan, times, report.part(0.1, 1)))
    return to_array(stages, channel_axis, front=1)


def _series(
    image: ImageLike,
    spacing: Sequence[float] | None,
    channel_axis: int | None,
    mask: ImageLike | None,
    background: ImageLike | None,
    repeat: ImageLike | None,
) -> TimeSeries:
    volume, other = from_array(image, spacing, channel_axis), None
    if repeat is not None:
        shape, given = as_array("image", image).shape, as_array("repeat", repeat)
        if given.shape != shape:
            raise ValueError(f"repeat must have the image's shape {shape}; got {given.shape}")
        other = from_array(given, spacing, channel_axis)
    return TimeSeries(volume, mask, background=background, repeat=other)


def _plan(series: TimeSeries, recipe: Recipe, progress: Progress) -> Plan:
    planner = NoisePlanner(series.first)
    plan = planner.settle(recipe, progress)
    if recipe.is_tuned:
        planner.report(recipe, plan, progress.part(1, 1))  # for its warnings
    return plan
