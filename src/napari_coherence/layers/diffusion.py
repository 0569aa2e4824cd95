"""Filtered layers."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image

from napari_coherence import jobs
from napari_coherence.api.recipe import Recipe, as_recipe
from napari_coherence.api.scan import Estimate
from napari_coherence.chunked.workers import load
from napari_coherence.core.progress import Progress, ProgressCallback
from napari_coherence.layers import store
from napari_coherence.layers.source import Reading, Source

MOST_STAGES = 100

_STORED_BYTES_A_SECOND = 25e6  # of the result, for writing every round and then the pyramid
_LOOKS = (
    "colormap",
    "contrast_limits",
    "gamma",
    "blending",
    "opacity",
    "interpolation2d",
    "rendering",
)


def diffuse_layer(
    layer: Image,
    recipe: Recipe | str | None = None,
    *,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Image:
    """Filter a layer as `diffuse` does an array, one volume at a time where it has several.

    The result looks like its source and lies on it. `metadata["recipe"]` is the recipe that makes
    it again, automatic values filled in. Where the volumes of a series came to different automatic
    values, it is the recipe as given, and `metadata["recipes"]` has each volume's.

    Parameters
    ----------
    recipe : Recipe or the name of a preset
    folder : path or False, optional
        Compute in bounded memory into a new OME-Zarr within this folder, and return a multiscale
        layer on that; `metadata["store"]` is its path. By default the result of a lazy or large
        layer goes to the user's data folder, and any other stays in memory. False keeps it there.
    **settings
        Fields of the recipe to change, and the keywords of `Reading`.
    """
    if settings.get("channels"):
        raise TypeError("diffuse_layer returns one layer; for several channels use diffuse_layers")
    return diffuse_layers([layer], recipe, folder=folder, progress=progress, **settings)[0]


def diffuse_layers(
    channels: Sequence[Image],
    recipe: Recipe | str | None = None,
    *,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> list[Image]:
    """Filter layers of one shape jointly, under one shared tensor. See `diffuse_layer`."""
    if isinstance(channels, Image) or not channels:
        raise ValueError("channels must be a list of at least one Image layer")
    source, recipe = _read(channels[0], recipe, {**settings, "channels": channels[1:]})
    if (folder := store.choose_folder(source, folder)) is not None:
        return _stored(source, recipe, folder, Progress(progress))

    volumes, recipes = [], []
    for _, scan, share in source.volumes(Progress(progress)):
        scan.check(recipe)
        scan.source = load(scan.source, share)
        plan, filtered = scan.filter(recipe, share)
        volumes.append(filtered)
        recipes.append(plan.recipe)
    return _results(source, [source.gather(volumes)], _record(recipe, recipes))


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
    `metadata["times"]` lists the diffusion times. The result is kept in memory.
    """
    if settings.get("channels"):
        raise TypeError("a scale space is made of one layer; give that layer a channel axis")
    if not isinstance(stages, int | np.integer) or not 1 <= stages <= MOST_STAGES:
        raise ValueError(f"stages must be a whole number from 1 to {MOST_STAGES}, not {stages!r}")
    source, recipe = _read(layer, recipe, settings)
    if not store.fits_in_memory((stages + 1) * source.result_bytes):
        raise ValueError(
            f"{stages} stages of this layer do not fit in memory; ask for fewer, or restrict the "
            "run to a rectangle or a coarser level"
        )

    volumes, recipes, times = [], [], []
    for _, scan, share in source.volumes(Progress(progress)):
        scan.check(recipe)
        scan.source = load(scan.source, share)
        plan = scan.settle(recipe, share.part(0, 0.2))
        times = np.linspace(0, plan.recipe.time or 0, stages + 1).tolist()
        volumes.append(scan.scale_space(plan, times, share.part(0.2, 1)))
        recipes.append(plan.recipe)
        # The volumes of a series share one slider, so the first one's time holds for all.
        recipe = replace(recipe, time=plan.recipe.time, strength=1, snr=None)
    stages_first = np.moveaxis(source.gather(volumes), len(source.stack), 0)
    return Image(
        source.unstack(stages_first)[0],
        name=f"{layer.name} scale space",
        rgb=layer.rgb,
        metadata={**_record(recipe, recipes), "times": times},
        **looks_of(layer),
        **source.placement.with_first_axis("diffusion time", times[1] or 1).options(),
    )


def estimate(source: Source, recipe: Recipe, copies: int) -> Estimate:
    """A rough forecast for a run that keeps `copies` results in memory, or stores one if none."""
    scan = source.first_scan
    seconds, memory = scan.estimate(recipe)
    if not scan.source.is_lazy:
        memory -= source.result_bytes // source.volume_count
    writing = 0 if copies else source.result_bytes / _STORED_BYTES_A_SECOND
    return Estimate(seconds * source.volume_count + writing, memory + copies * source.result_bytes)


def looks_of(layer: Image) -> dict[str, Any]:
    """The display settings that make a result comparable with `layer`."""
    return {name: getattr(layer, name) for name in _LOOKS}


def _read(
    layer: Image, recipe: Recipe | str | None, settings: dict[str, Any]
) -> tuple[Source, Recipe]:
    reading = {name: settings.pop(name) for name in Reading.__annotations__ if name in settings}
    return Source(layer, **reading), as_recipe(recipe, **settings)


def _record(given: Recipe, settled: list[Recipe]) -> dict[str, Any]:
    if all(recipe == settled[0] for recipe in settled):
        return {"recipe": settled[0]}
    return {"recipe": given, "recipes": settled}


def _stored(source: Source, recipe: Recipe, folder: Path, progress: Progress) -> list[Image]:
    volume = store.as_volume(source, source.data(lazy=True), rgb=source.layer.rgb)
    with store.new_store(folder, f"{source.layer.name} diffused") as path:
        mask = store.one_mask_a_frame(source)
        result = jobs.diffuse_file(volume, path, recipe, mask=mask, progress=progress)
        records = result.metadata.get("recipes", [result.metadata["recipe"]])
        # A file only names a model that is a function.
        settled = [
            replace(Recipe.from_dict(r | {"model": "ced"}), model=recipe.model) for r in records
        ]
        metadata = {**_record(recipe, settled), "store": str(path)}
        layers = _results(source, store.stacked_levels(source, result), metadata)
        progress(1)
    return layers


def _results(source: Source, levels: list[Any], metadata: dict[str, Any]) -> list[Image]:
    pyramids = zip(*(source.unstack(level) for level in levels), strict=True)
    return [
        Image(
            list(pyramid) if "store" in metadata else pyramid[0],
            multiscale="store" in metadata,
            name=f"{layer.name} diffused",
            rgb=layer.rgb,
            metadata=dict(metadata),
            **looks_of(layer),
            **source.placement.options(),
        )
        for layer, pyramid in zip(source.layers, pyramids, strict=True)
    ]
