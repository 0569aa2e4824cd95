"""A run in the viewer, written out as Python or as a command line that does the same."""

import inspect
import re
import shlex
import sys
from importlib import import_module
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from ..diffusion.presets import as_recipe
from ..diffusion.recipe import FIELDS, Recipe
from ..estimate.specimen import SPECIMEN
from ..io import Volume, read
from ..io.formats import stem
from ..io.layout import rename_axes
from ..io.urls import Location, locate
from ..volume.units import SYMBOLS, factor
from .calibration import file_of
from .files import as_saved
from .framing import axis_in
from .reading import LayerVolume, Reading, reading_in

_FUNCTIONS = {"segment": "material_layer", "measure": "measure_layer", "trace": "fiber_layer"}
_NO_FLAGS = ("axes", "spacing", "level", "channels", "color_by", "folder")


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


def analysis_call(layer: Image, task: str, settings: dict[str, Any]) -> str:
    """Code for napari's console that segments, measures or traces a layer."""
    function, first = _FUNCTIONS[task], _code(layer)
    keywords = [f"{name}={_code(value)}" for name, value in _unusual(task, settings).items()]
    call = f"layers.{function}({', '.join([first, *keywords])})"
    if task == "segment":
        return f"from napari_coherence import layers\n\nlayers.show(viewer, {call}, {first})\n"
    steps = [f"found = {call}"]
    if task == "trace":
        steps = [f"lines = {call}", f"layers.show(viewer, lines, {first})"]
        steps.append("found = lines.metadata['fibers']")
    steps.append("# report.save_csv(found.table, 'table.csv')")
    steps.append("# report.save_html(found, 'report.html')")
    return "\n".join(["from napari_coherence import layers, report", "", *steps, ""])


def command_line(
    layer: Image, preset: str | None, recipe: Recipe, **reading: Unpack[Reading]
) -> tuple[str, list[str]]:
    """The command that filters the layer's file, and sentences on how its result will differ.

    Where no file holds the layer, the command is for the file that saving it would make.
    """
    paths, flags, remarks = _reading_words(layer, reading, "filters", "diffused.ome.zarr")
    if reading.get("channels") and isinstance(recipe.channel_weights, tuple):
        remarks.append("Put the channel weights in the order of the file's channels.")
    is_specimen = isinstance(mask := reading.get("mask"), str)
    if (mask is not None and not is_specimen) or reading.get("level"):
        remarks.append("It filters the whole file, without the region or the level.")
    words = ["filter", *paths, *(["--preset", preset] if preset else [])]
    for name, value in changes(recipe, preset).items():
        words += [_flag(name), field_text(value).lower()]
    return _joined([*words, *flags, *(["--mask", SPECIMEN] if is_specimen else [])], remarks)


def analysis_line(layer: Image, task: str, settings: dict[str, Any]) -> tuple[str, list[str]]:
    """As `command_line`, for the task and the settings of `analysis_call`."""
    reading = reading_in(settings)
    output = "mask.tif" if task == "segment" else f"{task}.csv"
    paths, flags, remarks = _reading_words(layer, reading, "takes", output)
    whole, words = LayerVolume(layer, axes=reading.get("axes")), [task, *paths]
    if reading.get("level") or isinstance(reading.get("mask"), Shapes):
        remarks.append("It takes the whole file, without the rectangle or the level.")
    if settings.get("frame") == "world" and (found := file_of(layer)) is not None:
        stored, shown = (each.affine[:-1, :-1] / each.spacing for each in (found[0], whole.volume))
        if stored.shape != shown.shape or not np.allclose(stored, shown, atol=1e-4):
            remarks.append("Its angles will differ: the layer is turned, and the file is not.")
    for name, value in _unusual(task, settings).items():
        if name in _NO_FLAGS or (name == "mask" and isinstance(value, Shapes)):
            continue
        if name == "around":
            value = tuple(np.ravel(axis_in(whole, value)).round(3).tolist())
        elif name == "blur":
            value = whole.on_space(value)
        if value is True:
            words.append(_flag(name))
        elif isinstance(value, Layer):
            words += [_flag(name), _file_for(name, value, remarks)]
        else:
            text = field_text(value).lower()
            words += [_flag(name), text.replace("none", "all") if name == "blocks" else text]
    return _joined([*words, *flags], remarks)


def _unusual(task: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Those that are not the defaults."""
    function = getattr(import_module(__package__), _FUNCTIONS[task])
    usual = {name: each.default for name, each in inspect.signature(function).parameters.items()}
    usual |= {"blur": "auto"}
    return {name: value for name, value in settings.items() if value != usual.get(name)}


def _file_for(name: str, layer: Layer, remarks: list[str]) -> str:
    """That of a layer of regions, or a word in its place."""
    if isinstance(layer, Labels) and layer.source.path and _holds_only(layer.source.path):
        remarks.append(f"It reads {layer.name} from its file, without any later painting.")
        return str(_absolute(locate(layer.source.path)))
    remarks.append(f"Save {layer.name} as labels, and put its file in place of {name.upper()}.")
    return name.upper()


def _holds_only(path: str) -> bool:
    """Whether a file of labels has nothing else. An OME-Zarr's lie within their image."""
    try:
        return not read(path, warn=False)._details.labels
    except (OSError, ValueError):
        return False


def _absolute(path: Location) -> Location:
    """So that it is never like a flag."""
    return path.absolute() if isinstance(path, Path) else path


def _reading_words(
    layer: Image, reading: Reading, verb: str, ending: str
) -> tuple[list[str], list[str], list[str]]:
    """The input and an output with that `ending`; the flags that read it so; and any remarks."""
    whole = LayerVolume(layer, axes=reading.get("axes"), spacing=reading.get("spacing"))
    joined, remarks = reading.get("channels", ()), []
    found = file_of(layer)
    if found is not None and _lines_up(layer, *found):
        (volume, letters), path = found, _absolute(locate(layer.source.path))
        output = f"{stem(path)}-{ending}"
        if isinstance(path, Path):
            output = str(path.with_name(output))
        elif path.query or path.login:
            remarks.append("Add the URL's query or password.")
        paths = [str(path), output]
    else:
        saved = as_saved(layer)
        volume, letters = saved.volume, saved.axes
        paths = ["INPUT", f"OUTPUT.{ending.partition('.')[2]}"]
        remarks.append("Save the layer, and put its file in place of INPUT.")

    # The command counts the axes in the file's order, which need not be the layer's.
    roles = dict(zip(letters, whole.axes, strict=True))
    apart = 1 if layer.rgb or "c" in letters else volume.sizes.get("c", 1)
    siblings = sum(other.source.path == layer.source.path for other in joined)
    if apart > 1 and not joined and "t" not in roles.values():
        roles["c"] = "t"
        remarks.append(f"It {verb} each channel of the file on its own, and saves them along t.")
    elif not len(joined) == siblings == apart - 1:
        remarks.append(f"The result will differ: the command {verb} the file's channels together.")
    axes = "".join(roles.get(letter, letter) for letter in volume.axes)
    if len(set(axes)) < len(axes):
        raise ValueError("The command takes one axis of time and one of channels; copy Python.")
    flags = []
    if axes != volume.axes:
        flags, volume = ["--axes", axes], rename_axes(volume, axes)
    return paths, flags + _spacing_flags(whole.volume, volume), remarks


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _joined(words: list[str], remarks: list[str]) -> tuple[str, list[str]]:
    words = ["napari-coherence", *words]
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
    if isinstance(value, tuple) and not all(each is None or np.isfinite(each) for each in value):
        return f"({', '.join(map(_code, value))})"
    if isinstance(value, float) and np.isinf(value):
        return f"float('{value}')"
    return repr(str(value) if isinstance(value, Path) else value)
