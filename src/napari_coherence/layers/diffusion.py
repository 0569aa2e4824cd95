"""Filtered layers."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image
from numpy.typing import DTypeLike

from ..core.progress import Progress, ProgressCallback
from ..diffusion.files import diffuse_file
from ..diffusion.forecast import forecast
from ..diffusion.presets import as_recipe
from ..diffusion.recipe import Recipe
from ..diffusion.run import Outcome, diffusion_job, run_record, scale_space_of
from ..execution import TimeSeries
from ..io import dtypes
from ..volume import Volume, as_dask
from . import store
from .reading import Guides, LayerVolume, Reading

MOST_STAGES = 100

_STORED_BYTES_A_SECOND = 25e6  # of the result, for writing every round and then the pyramid
_LOOKS = "colormap contrast_limits gamma blending opacity interpolation2d rendering"


def diffuse_layer(
    layer: Image,
    recipe: Recipe | str | None = None,
    *,
    dtype: DTypeLike | None = None,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Image:
    """Filter a layer as `diffuse` does an array, one volume at a time where it has several.

    The result looks like its source and lies on it. `metadata["recipe"]` is the recipe that makes
    it again, automatic values filled in. Where the volumes of a series came to different automatic
    values, it is the recipe as given, and `metadata["recipes"]` has each volume's.
    `metadata["report"]`, or `"reports"` for a series, has the noise found and the estimated gain.

    Parameters
    ----------
    recipe : Recipe or the name of a preset
    dtype : optional
        The result's number type, in place of floats. Values are rounded and clipped to an integer
        type, and NaN becomes 0.
    folder : path or False, optional
        Compute in bounded memory into a new OME-Zarr within this folder, and return a multiscale
        layer on that; `metadata["store"]` is its path. By default the result of a lazy or large
        layer goes to the user's data folder, and any other stays in memory. False keeps it there.
    **settings
        Fields of the recipe to change, and the keywords of `Reading` and of `Guides`.
    """
    if settings.get("channels"):
        raise TypeError("diffuse_layer returns one layer; for several channels use diffuse_layers")
    return diffuse_layers(
        [layer], recipe, dtype=dtype, folder=folder, progress=progress, **settings
    )[0]


def diffuse_layers(
    channels: Sequence[Image],
    recipe: Recipe | str | None = None,
    *,
    dtype: DTypeLike | None = None,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> list[Image]:
    """Filter layers of one shape jointly, under one shared tensor. See `diffuse_layer`."""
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
        # A file only names a model that is a function.
        settled = [
            replace(Recipe.from_dict(each | {"model": "ced"}), model=recipe.model)
            for each in result.metadata.get("recipes", [result.metadata["recipe"]])
        ]
        reports = result.metadata.get("reports", [result.metadata.get("report")])
        count = len(source.series)
        outcomes = [
            Outcome(settled[t % len(settled)], reports[t % len(reports)]) for t in range(count)
        ]
        return replace(result, metadata=run_record(recipe, outcomes))

    result = store.compute(source, folder, f"{source.layer.name} diffused", run)
    pyramids = zip(*map(source.to_layers, (result.data, *result.levels)), strict=True)
    return [
        store.result_layer(
            source, result, list(levels), result.metadata, **_like(layer, "diffused")
        )
        for layer, levels in zip(source.layers, pyramids, strict=True)
    ]


def scale_space_layer(
    layer: Image,
    recipe: Recipe | str | None = None,
    *,
    stages: int = 4,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Image:
    """The layer at even steps from time 0 to the recipe's time, along a new first axis.

    One run gives all `stages`, which follow the unfiltered image on a slider of their own.
    `metadata["times"]` lists the diffusion times. Each volume of a series goes to its own automatic
    time, as in `diffuse_layer`, and the list is then the longest. The result is kept in memory.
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
    seconds, memory = forecast(source.series.first, recipe)
    writing = 0 if copies else source.result_bytes / _STORED_BYTES_A_SECOND
    return seconds * len(source.series) + writing, memory + copies * source.result_bytes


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
    source = LayerVolume(layer, **reading)
    return source, source.guides(**guides), as_recipe(recipe, **settings)


def _like(layer: Image, suffix: str) -> dict[str, Any]:
    return {"name": f"{layer.name} {suffix}", "rgb": layer.rgb, **looks_of(layer)}
