"""A run in the viewer, written out as Python or as a command line that does the same."""

import re
import shlex
import sys
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Layer

from ..diffusion.presets import as_recipe
from ..diffusion.recipe import FIELDS, Recipe
from ..estimate.specimen import SPECIMEN
from ..io import Volume
from ..io.formats import stem
from ..io.layout import rename_axes
from ..io.urls import locate
from ..volume.units import SYMBOLS, factor
from .calibration import file_of
from .files import as_saved
from .reading import LayerVolume, Reading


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
) -> tuple[str, list[str]]:
    """The command that filters the layer's file, and sentences on how its result will differ.

    Where no file holds the layer, the command is for the file that saving it would make.
    """
    whole = LayerVolume(layer, axes=reading.get("axes"), spacing=reading.get("spacing"))
    joined, remarks = reading.get("channels", ()), []
    found = file_of(layer)
    if found is not None and _lines_up(layer, *found):
        (volume, letters), path = found, locate(layer.source.path)
        output = f"{stem(path)}-diffused.ome.zarr"
        if isinstance(path, Path):  # absolute, so that it is never like a flag
            path, output = path.absolute(), str(path.absolute().with_name(output))
        elif path.query or path.login:
            remarks.append("Add the URL's query or password.")
        paths = [str(path), output]
    else:
        saved = as_saved(layer)
        volume, letters = saved.volume, saved.axes
        paths = ["INPUT", "OUTPUT.ome.zarr"]
        remarks.append("Save the layer, and put its file in place of INPUT.")

    # The command counts the axes in the file's order, which need not be the layer's.
    roles = dict(zip(letters, whole.axes, strict=True))
    apart = 1 if layer.rgb or "c" in letters else volume.sizes.get("c", 1)
    siblings = sum(other.source.path == layer.source.path for other in joined)
    if apart > 1 and not joined and "t" not in roles.values():
        roles["c"] = "t"
        remarks.append("It filters each channel of the file on its own, and saves them along t.")
    elif not len(joined) == siblings == apart - 1:
        remarks.append("The result will differ: the command filters the file's channels together.")
    elif joined and isinstance(recipe.channel_weights, tuple):
        remarks.append("Put the channel weights in the order of the file's channels.")
    axes = "".join(roles.get(letter, letter) for letter in volume.axes)
    if len(set(axes)) < len(axes):
        raise ValueError("The command takes one axis of time and one of channels; copy Python.")
    is_specimen = isinstance(mask := reading.get("mask"), str)
    if (mask is not None and not is_specimen) or reading.get("level"):
        remarks.append("It filters the whole file, without the region or the level.")

    words = ["napari-coherence", "filter", *paths, *(["--preset", preset] if preset else [])]
    for name, value in changes(recipe, preset).items():
        words += [f"--{name.replace('_', '-')}", field_text(value).lower()]
    if axes != volume.axes:
        words += ["--axes", axes]
        volume = rename_axes(volume, axes)
    words += _spacing_flags(whole.volume, volume)
    words += ["--mask", SPECIMEN] if is_specimen else []
    if sys.platform != "win32":
        return shlex.join(words), remarks
    if signs := sorted(set("".join(words)) & set("%$`")):
        remarks.append(f"Your shell may replace the {' and '.join(signs)} in it, even in quotes.")
    return " ".join(map(_quoted_for_windows, words)), remarks


def _quoted_for_windows(word: str) -> str:
    """For both cmd and PowerShell, where signs such as & ( ; and , have a meaning."""
    if re.fullmatch(r"[\w.:\\/=+-]+", word):
        return word
    escaped = re.sub(r'(\\*)("|\Z)', lambda found: 2 * (found[1] + found[2]), word)
    return f'"{escaped}"'


def _lines_up(layer: Image, volume: Volume, letters: str) -> bool:
    """Whether the layer is the whole of `volume`, or one of its channels."""
    lengths = dict(zip(letters, layer.level_shapes[0].tolist(), strict=True))
    rest = {name: n for name, n in volume.sizes.items() if name != "c" or "c" in letters}
    return len(lengths) == len(letters) and lengths == rest


def _spacing_flags(wanted: Volume, stored: Volume) -> list[str]:
    """Nothing where the file has this voxel, or its proportions if the layer has no size."""
    ratios = np.divide(wanted.spacing, stored.spacing) * factor(wanted.unit, stored.unit)
    expected = 1 if wanted.calibrated else ratios[0]
    if np.allclose(ratios, expected, rtol=1e-6, atol=0) and (stored.unit or not wanted.unit):
        return []
    flags = ["--spacing", ",".join(f"{side:.10g}" for side in wanted.spacing)]
    return [*flags, "--unit", SYMBOLS[wanted.unit]] if wanted.unit else flags


def _code(value: Any) -> str:
    if isinstance(value, Layer):
        return f"viewer.layers[{value.name!r}]"
    if isinstance(value, list):
        return f"[{', '.join(map(_code, value))}]"
    return repr(str(value) if isinstance(value, Path) else value)
