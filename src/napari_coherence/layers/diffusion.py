"""Filtered layers."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from numpy.typing import DTypeLike

from .._docs import documented
from ..core import Progress, ProgressCallback
from ..diffusion.files import diffuse_file
from ..diffusion.forecast import forecast
from ..diffusion.presets import as_recipe
from ..diffusion.recipe import Recipe
from ..diffusion.report import settled_recipes
from ..diffusion.run import Outcome
from ..diffusion.series import diffusion_job, joined_for, run_record, scale_space_of
from ..diffusion.series_planner import spaced
from ..execution import TimeSeries
from ..io import dtypes
from ..volume import Volume, as_dask
from . import store
from .reading import Guides, LayerVolume, Reading

MOST_STAGES = 100

_STORED_BYTES_A_SECOND = 25e6  # of the result, for writing every round and then the pyramid
_LOOKS = "colormap contrast_limits gamma blending opacity interpolation2d rendering"


@documented
def diffuse_layer(
    layer: Image,
    recipe: Recipe | str | None = None,
    *,
    dtype: DTypeLike | None = None,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Image:
    """Filter a layer as `diffuse` filters an array.

    A series is filtered one volume at a time, or along time too with the setting `time_spacing`.

    Parameters
    ----------
    folder : path or False, optional
        Compute in bounded memory into a new OME-Zarr within this folder, and return a multiscale
        layer of that. `metadata["store"]` is its path. By default, the result of a lazy or large
        layer goes to the user's data folder, and any other stays in memory. False always keeps the
        result in memory.

    Returns
    -------
    Image
        It lies on its source, and has the same display settings. `metadata["recipe"]` is the recipe
        with its automatic values filled in. If those differ between the volumes of a series, it is
        the recipe as given, and `metadata["recipes"]` has one for each volume.
        `metadata["report"]`, or `"reports"` for a series, has the noise and the estimated gain.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> stripes = Image(np.sin(np.indices((40, 40))[0] / 2), name="stripes")
    >>> result = layers.diffuse_layer(stripes, time=2)
    >>> result.name, result.metadata["recipe"].time
    ('stripes diffused', 2.0)
    """
    if settings.get("channels"):
        raise TypeError("diffuse_layer returns one layer; for several channels use diffuse_layers")
    return diffuse_layers(
        [layer], recipe, dtype=dtype, folder=folder, progress=progress, **settings
    )[0]


@documented
def diffuse_layers(
    channels: Sequence[Image],
    recipe: Recipe | str | None = None,
    *,
    dtype: DTypeLike | None = None,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> list[Image]:
    """Filter several layers together, as channels that share one tensor [Colour]_.

    Parameters
    ----------
    channels : sequence of Image
        Layers of the same shape.

    Returns
    -------
    list of Image
        One for each layer, as `diffuse_layer` gives it.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> stripes = Image(np.sin(np.indices((40, 40))[0] / 2), name="stripes")
    >>> other = Image(np.eye(40), name="line")
    >>> [each.name for each in layers.diffuse_layers([stripes, other], time=2)]
    ['stripes diffused', 'line diffused']
    """
    if isinstance(channels, Image) or not channels:
        raise ValueError("channels must be a list of at least one Image layer")
    source, guides, recipe = _read(channels[0], recipe, {**settings, "channels": channels[1:]})
    kind = None if dtype is None else dtypes.number_type(dtype)

    def run(path: Path | None) -> Volume:
        if path is None:
            made = diffusion_job(guided(source, guides), recipe).run("array", Progress(progress))
            if kind is None:
                return made
            return replace(made, data=np.asarray(dtypes.converted(as_dask(made.data), kind)))
        result = diffuse_file(
            source.volume, path, recipe, mask=source.mask, dtype=kind, progress=progress, **guides
        )
        settled = [replace(each, model=recipe.model) for each in settled_recipes(result.metadata)]
        reports = result.metadata.get("reports", [result.metadata.get("report")])
        both = zip(cycle(settled), cycle(reports))
        outcomes = [Outcome(*next(both)) for _ in range(max(len(settled), len(reports)))]
        return replace(result, metadata=run_record(recipe, outcomes))

    result = store.compute(source, folder, f"{source.layer.name} diffused", run)
    pyramids = zip(*map(source.to_layers, (result.data, *result.levels)), strict=True)
    make = partial(store.result_layer, source, result, metadata=result.metadata)
    both = zip(source.layers, pyramids, strict=True)
    return [make(list(levels), **_like(layer, "diffused")) for layer, levels in both]


@documented
def scale_space_layer(
    layer: Image,
    recipe: Recipe | str | None = None,
    *,
    stages: int = 4,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Image:
    """Filter a layer to several times in one run, from 0 to the recipe's time.

    Parameters
    ----------
    stages : int
        How many evenly spaced results follow the unfiltered image. At most 100.

    Returns
    -------
    Image
        It has a new first axis, and is kept in memory. `metadata["times"]` lists the diffusion
        times. Each volume of a series goes to its own automatic time, and the list is then that of
        the longest.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> stripes = Image(np.sin(np.indices((40, 40))[0] / 2), name="stripes")
    >>> layers.scale_space_layer(stripes, stages=3, time=6).metadata["times"]
    [0.0, 2.0, 4.0, 6.0]
    """
    if settings.get("channels"):
        raise TypeError("a scale space is made of one layer; give that layer a channel axis")
    if not isinstance(stages, int | np.integer) or not 1 <= stages <= MOST_STAGES:
        raise ValueError(f"stages must be a whole number from 1 to {MOST_STAGES}, not {stages!r}")
    source, guides, recipe = _read(layer, recipe, settings)
    if not store.fits_in_memory((stages + 1) * source.result_bytes):
        raise ValueError(
            f"{stages} stages of this layer do not fit in memory; ask for fewer, or restrict the "
            "run to a rectangle or a coarser level"
        )

    data, outcomes = scale_space_of(guided(source, guides), recipe, stages, Progress(progress))
    times = np.linspace(0, max(each.recipe.time or 0 for each in outcomes), stages + 1).tolist()
    return Image(
        source.to_layers(data.swapaxes(0, 1), front=1)[0],
        metadata={**run_record(recipe, outcomes), "times": times, **source.metadata()},
        **_like(layer, "scale space"),
        **source.placement.with_first_axis("diffusion time", times[1] or 1).options(),
    )


def estimate(source: LayerVolume, recipe: Recipe, copies: int) -> tuple[float, int]:
    """Rough seconds and bytes for a run that keeps `copies` results in memory, or stores one."""
    series = joined_for(source.series, recipe)
    seconds, memory = forecast(spaced(series.first, recipe), recipe)
    writing = 0 if copies else source.result_bytes / _STORED_BYTES_A_SECOND
    return seconds * len(series) + writing, memory + copies * source.result_bytes


def guided(source: LayerVolume, guides: dict[str, Any]) -> TimeSeries:
    """The time points of `source`, with what its method `guides` gave."""
    return TimeSeries(source.volume, source.mask, **guides) if guides else source.series


def looks_of(layer: Image) -> dict[str, Any]:
    """The display settings that make a result comparable with `layer`."""
    return {name: getattr(layer, name) for name in _LOOKS.split()}


def _read(
    layer: Image, recipe: Recipe | str | None, settings: dict[str, Any]
) -> tuple[LayerVolume, dict[str, Any], Recipe]:
    reading = {name: settings.pop(name) for name in Reading.__annotations__ if name in settings}
    guides = {name: settings.pop(name) for name in Guides.__annotations__ if name in settings}
    source, recipe = LayerVolume(layer, **reading), as_recipe(recipe, **settings)
    if recipe.time_spacing is not None and source.time_axes > 1:
        raise ValueError(
            f"time_spacing needs one axis of time, and {layer.name!r} has {source.time_axes}; "
            "take one series at a time, or say in `axes` which of them are channels or space"
        )
    return source, source.guides(**guides), recipe


def _like(layer: Image, suffix: str) -> dict[str, Any]:
    return {"name": f"{layer.name} {suffix}", "rgb": layer.rgb, **looks_of(layer)}
