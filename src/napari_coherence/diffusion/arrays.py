"""Nonlinear diffusion: ∂u/∂t = div(D(J) ∇u)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from .._checks import Spec
from .._docs import documented
from .._typing import AnyArray, Array, Box, ChunkedArray, DaskArray, ImageLike
from ..core import Progress, ProgressCallback
from ..estimate.specimen import region_of
from ..execution import TimeSeries
from ..volume import Volume, as_array, from_array, to_array
from .planner import Plan
from .presets import as_recipe
from .recipe import Recipe
from .run import diffuse_stages, lazy_part, run_plan
from .series import diffusion_job, planned, run_record

_TIMES = Spec(low=0, several="result")


@overload
def diffuse(image: Array, recipe: Recipe | str | None = ..., **more: Any) -> Array: ...
@overload
def diffuse(image: ChunkedArray, recipe: Recipe | str | None = ..., **more: Any) -> DaskArray: ...
@overload
def diffuse(image: ImageLike, recipe: Recipe | str | None = ..., **more: Any) -> AnyArray: ...
@documented
def diffuse(
    image: ImageLike,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    mask: ImageLike | None = None,
    background: ImageLike | None = None,
    repeat: ImageLike | None = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> AnyArray:
    """Smooth along the structures of an image, and not across them.

    This solves ∂u/∂t = div(D ∇u), where D follows from the structure tensor [Weickert]_. Channels
    share one tensor [Colour]_. `Recipe` lists the models and the schemes, which include those of
    [Welk]_ and [Mirebeau]_.

    Parameters
    ----------
    image : array
        A 2-D or 3-D NumPy, Dask or Zarr array, or a series of them. Dask and Zarr arrays are read
        once for their statistics.
    background : array, optional
        For "denoise": a mask of a region that holds only noise. Give this, or `repeat`, or the
        setting `noise`, where fine structure hides the noise.
    repeat : array, optional
        For "denoise": an independent scan of the same specimen, such as the other half of the
        projections. It only guides the settings.
    progress : callable, optional
        Called with the fraction done. An exception from it cancels the work. For a lazy result it
        covers only the reading of the statistics.

    Returns
    -------
    array
        Of the image's shape: float32, or float64 for a float64 image. Lazy for Dask or Zarr.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> noisy = stripes + np.random.default_rng(0).normal(0, 0.5, stripes.shape)
    >>> bool(np.std(nc.diffuse(noisy, time=10) - stripes) < 0.2)
    True
    """
    recipe = as_recipe(recipe, **settings)
    series = _series(image, spacing, channel_axis, time_axis, mask, background, repeat)
    if not series.first.is_lazy:
        result = diffusion_job(series, recipe, reports=False).run(None, Progress(progress))
        return to_array(result.data, channel_axis, time_axis)
    series, found = planned(series, recipe, Progress(progress), recipe.is_tuned)
    if len(found) == 1:
        return _lazily(series, found[0][0], channel_axis, time_axis)
    results = [run_plan(plan, Progress()) for plan, _ in found]
    return to_array(series.stack(results), channel_axis, time_axis)


def _lazily(
    series: TimeSeries, plan: Plan, channel_axis: int | None, time_axis: int | None
) -> AnyArray:
    from ..execution.sliceable import Sliceable

    def as_image(result: AnyArray) -> Any:
        data = series.expand(result) if time_axis is None else series.stack([result])
        return to_array(data, channel_axis, time_axis)

    whole = as_image(run_plan(plan, Progress()))
    named = [axis % whole.ndim for axis in (time_axis, channel_axis) if axis is not None]
    space = [axis for axis in range(whole.ndim) if axis not in named]
    kept = named[: series.is_joined] + [space[axis] for axis in series.axes]

    def part(box: Box) -> tuple[Any, Box]:
        result, outer = lazy_part(plan, tuple(box[axis] for axis in kept))
        sides = dict(zip(kept, outer, strict=True))
        return as_image(result), tuple(sides.get(a, slice(0, n)) for a, n in enumerate(whole.shape))

    return Sliceable.of(whole, part)


@documented
def settle(
    image: ImageLike,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    mask: ImageLike | None = None,
    background: ImageLike | None = None,
    repeat: ImageLike | None = None,
    **settings: Any,
) -> Recipe:
    """Find the recipe that `diffuse` would run, with its automatic values filled in.

    Use it to see those values, or to carry them from a crop to the whole scan.

    Returns
    -------
    Recipe
        It holds everything that was taken from the data. Where time points are filtered one by
        one, and their values differ, they stay automatic.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> noisy = stripes + np.random.default_rng(0).normal(0, 0.5, stripes.shape)
    >>> recipe = nc.settle(noisy)
    >>> recipe.step, recipe.threshold > 0
    (0.5, True)
    >>> np.array_equal(nc.diffuse(noisy, recipe), nc.diffuse(noisy))
    True
    """
    recipe = as_recipe(recipe, **settings)
    series = _series(image, spacing, channel_axis, time_axis, mask, background, repeat)
    _, found = planned(series, recipe, Progress(), recipe.is_tuned)
    settled: Recipe = run_record(recipe, [outcome for _, outcome in found])["recipe"]
    return replace(settled, time_spacing=found[0][0].recipe.time_spacing)


@documented
def scale_space(
    image: ImageLike,
    times: Sequence[float],
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    time_axis: int | None = None,
    mask: ImageLike | None = None,
    background: ImageLike | None = None,
    repeat: ImageLike | None = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> AnyArray:
    """Compute what `diffuse` gives at several times, in one run.

    The results form a scale space [Weickert]_: each is a simpler version of the one before.

    Parameters
    ----------
    times : sequence of float
        The diffusion times. They replace the recipe's `time`, `snr` and `strength`.

    Returns
    -------
    array
        The results, stacked on a new first axis in the order of `times`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> noisy = stripes + np.random.default_rng(0).normal(0, 0.5, stripes.shape)
    >>> nc.scale_space(noisy, [0, 2, 8]).shape
    (3, 40, 40)
    """
    times = np.atleast_1d(_TIMES.check("times", times)).tolist()
    recipe = replace(as_recipe(recipe, **settings), time=max(times), snr=None, strength=1)
    series = _series(image, spacing, channel_axis, time_axis, mask, background, repeat)
    report = Progress(progress)
    series, found = planned(series, recipe, report.part(0, 0.1), recipe.is_tuned)
    shares = (report.part(0.1, 1).share(index, len(found)) for index in range(len(found)))
    stages = series.stack([diffuse_stages(plan, times, next(shares)) for plan, _ in found])
    stages = stages[0] if time_axis is None else stages.swapaxes(0, 1)
    return to_array(stages, channel_axis, time_axis, front=1)


def _series(
    image: ImageLike,
    spacing: Sequence[float] | None,
    channel_axis: int | None,
    time_axis: int | None,
    mask: ImageLike | None,
    background: ImageLike | None,
    repeat: ImageLike | None,
) -> TimeSeries:
    volume, other = from_array(image, spacing, channel_axis, time_axis), None
    if repeat is not None:
        shape, given = as_array("image", image).shape, as_array("repeat", repeat)
        if given.shape != shape:
            raise ValueError(f"repeat must have the image's shape {shape}; got {given.shape}")
        other = from_array(given, spacing, channel_axis, time_axis)

    def time_first(name: str, region: Any) -> Any:
        """A region of each time point has the image's axes, but for that of the channels."""
        if time_axis is None or region is None or callable(region) or isinstance(region, Volume):
            return region
        array: Any = as_array(name, region)
        ndim = as_array("image", image).ndim
        before = channel_axis is not None and channel_axis % ndim < time_axis % ndim
        has_time = array.ndim == len(volume.spacing) + 1
        return np.moveaxis(array, time_axis % ndim - before, 0) if has_time else array

    mask, background = time_first("mask", region_of(mask)), time_first("background", background)
    return TimeSeries(volume, mask, background=background, repeat=other)
