"""`napari-coherence filter`."""

from argparse import Namespace
from pathlib import Path

from ..api.recipe import FIELDS, Recipe, as_recipe
from ..io import Volume, dtypes, formats, read
from ..jobs import diffuse_file
from . import batch
from .meter import Meter


def run(options: Namespace) -> int:
    if options.preset and options.recipe:
        raise ValueError("give either --preset or --recipe")
    settings = {name: value for name, value in vars(options).items() if name in FIELDS}
    recipe = as_recipe(_load(options.recipe) if options.recipe else options.preset, **settings)
    mask = batch.open_regions(options.mask)

    def job(volume: Volume, target: Path, progress: Meter) -> None:
        diffuse_file(
            volume,
            target,
            recipe,
            mask=mask,
            dtype=dtypes.stored(volume.data.dtype) if options.dtype == "same" else options.dtype,
            memory=options.memory,
            overwrite=options.overwrite,
            progress=progress,
        )

    return batch.convert(options, job)


def _load(path: Path) -> Recipe:
    if not formats.match(path)[0]:
        return Recipe.load(path)
    metadata = read(path, warn=False).metadata
    if "recipe" not in metadata:
        raise ValueError(f"{path} carries no recipe")
    return Recipe.from_dict(metadata["recipe"])
