"""`napari-coherence filter`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from ..diffusion.files import diffuse_file
from ..diffusion.presets import as_recipe
from ..diffusion.recipe import FIELDS, Recipe
from ..diffusion.report import summary
from ..diffusion.series import describe_time
from ..io import Volume, dtypes, formats, read
from . import batch


def run(options: Namespace) -> int:
    if options.preset and options.recipe:
        raise ValueError("give either --preset or --recipe")
    settings = {name: value for name, value in vars(options).items() if name in FIELDS}
    recipe = _load(options.recipe) if options.recipe else options.preset
    asked = as_recipe(recipe, **settings)  # refuses a bad one before any input is read
    if options.repeat and len(options.inputs) > 1:
        raise ValueError("--repeat belongs to one input; filter them one by one")
    background = batch.open_regions(options.background)
    repeat = options.repeat and batch.open_input(options.repeat, options)
    settings |= {"background": background, "repeat": repeat}

    def job(volume: Volume, target: Path, **shared: Any) -> str:
        dtype = dtypes.stored(volume.data.dtype) if options.dtype == "same" else options.dtype
        result = diffuse_file(volume, target, recipe, dtype=dtype, **shared, **settings)
        return f"{describe_time(asked, result.metadata)} {summary(result.metadata)}".strip()

    return batch.convert(options, job, [options.background, options.repeat])


def _load(path: Path) -> Recipe:
    if not formats.match(path)[0]:
        return Recipe.load(path)
    metadata = read(path, warn=False).metadata
    if "recipe" not in metadata:
        raise ValueError(f"{path} carries no recipe")
    return Recipe.from_dict(metadata["recipe"])
