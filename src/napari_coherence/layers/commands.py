"""A run in the viewer, written out as Python or as a command line that does the same."""

import os
import shlex
import subprocess
from pathlib import Path
from typing import Any, Unpack

from napari.layers import Image, Layer

from napari_coherence.api.recipe import FIELDS, Recipe, as_recipe
from napari_coherence.io.formats import stem
from napari_coherence.layers.source import Reading, Source


def field_text(value: Any) -> str:
    """The value of a recipe's field as it is typed, to its last digit."""
    if isinstance(value, tuple):
        return ",".join(map(field_text, value))
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def changes(recipe: Recipe, preset: str | None) -> dict[str, Any]:
    """The fields in which `recipe` differs from a preset, or from the defaults."""
    base = as_recipe(preset)
    return {n: getattr(recipe, n) for n in FIELDS if getattr(recipe, n) != getattr(base, n)}


def python_call(layer: Image, preset: str | None, recipe: Recipe, **options: Any) -> str:
    """Code for napari's console. `options` are those of `diffuse_layer`, or `stages`."""
    joined = options.pop("channels", None)
    keywords = [f"{n}={_code(value)}" for n, value in (changes(recipe, preset) | options).items()]
    first = _code([layer, *joined] if joined else layer)
    arguments = ", ".join([first, *([repr(preset)] if preset else []), *keywords])
    if joined:
        call = f"viewer.layers.extend(layers.diffuse_layers({arguments}))"
    else:
        function = "scale_space_layer" if "stages" in options else "diffuse_layer"
        call = f"viewer.add_layer(layers.{function}({arguments}))"
    return f"from napari_coherence import layers\n\n{call}\n"


def command_line(
    layer: Image, preset: str | None, recipe: Recipe, **reading: Unpack[Reading]
) -> str:
    """The command that filters the whole of the layer's file, or else a file named INPUT."""
    file, target = "INPUT", "OUTPUT.ome.zarr"
    if layer.source.path:
        path = Path(layer.source.path).absolute()  # so that it cannot be taken for a flag
        file, target = str(path), str(path.with_name(f"{stem(path)}-diffused.ome.zarr"))
    words = ["napari-coherence", "filter", file, target, *(["--preset", preset] if preset else [])]
    for name, value in changes(recipe, preset).items():
        words += [f"--{name.replace('_', '-')}", field_text(value).lower()]
    whole = Source(layer, axes=reading.get("axes"), spacing=reading.get("spacing"))
    if "axes" in reading:
        words += ["--axes", whole.axes]
    if "spacing" in reading or len(set(whole.spacing)) > 1:
        words += ["--spacing", ",".join(f"{side:.10g}" for side in whole.spacing)]
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def _code(value: Any) -> str:
    if isinstance(value, Layer):
        return f"viewer.layers[{value.name!r}]"
    if isinstance(value, list):
        return f"[{', '.join(map(_code, value))}]"
    return repr(str(value) if isinstance(value, Path) else value)
