"""`napari-coherence filter`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..diffusion.files import diffuse_file
from ..diffusion.presets import as_recipe
from ..diffusion.recipe import FIELDS, Recipe
from ..io import Volume, dtypes, formats, read
from . import batch


def run(options: Namespace) -> int:
    if options.preset and options.recipe:
        raise ValueError("give either --preset or --recipe")
    settings = {name: value for name, value in vars(options).items() if name in FIELDS}
    recipe = as_recipe(_load(options.recipe) if options.recipe else options.preset, **settings)

    def job(volume: Volume, target: Path, **shared: Any) -> None:
        dtype = dtypes.stored(volume.data.dtype) if options.dtype == "same" else options.dtype
        diffuse_file(volume, target, recipe, dtype=dtype, **shared)

    return batch.convert(options, job)


def _load(path: Path) -> Recipe:
    if not formats.match(path)[0]:
        return Recipe.load(path)
    metadata = read(path, warn=False).metadata
    if "recipe" not in metadata:
        raise ValueError(f"{path} carries no recipe")
    return Recipe.from_dict(metadata["recipe"])
