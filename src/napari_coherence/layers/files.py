"""Files as layers and layers as files: napari's reader and writer."""

import json
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from napari.layers import Image, Labels
from napari.types import FullLayerData
from napari.utils import Colormap
from napari.utils.notifications import show_info, show_warning
from scipy.optimize import linear_sum_assignment

from ..diffusion.recipe import Recipe
from ..io import SeveralSeriesError, Volume, formats, read, record, write
from ..io.ambiguity import GIVE_AXES, GIVE_SPACING
from ..io.urls import Location, Url, locate
from ..volume import numpy_or_dask
from .axes import guess_axes, named_axes, spatial_axes
from .draw.legend import LEGEND
from .draw.lines import SOLID
from .placement import Placement
from .preview import MARK
from .reading import GEOMETRY, LayerVolume, geometry_metadata
from .store import RESUMED, SMALL_BYTES

#: The keywords that place a layer.
PLACING = ("scale", "translate", "rotate", "shear", "affine", "units", "axis_labels")

#: The name under which napari knows this reader.
READER = "napari-coherence"

_MOST_SERIES = 12
_CORRECT = "If that is wrong, correct it under “Axes and spacing” in the plugin's widgets."
_COLORMAPS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_NAMED_COLORS = {
    "FF0000": "red",
    "00FF00": "green",
    "0000FF": "blue",
    "FFFFFF": "gray",
    "00FFFF": "cyan",
    "FF00FF": "magenta",
    "FFFF00": "yellow",
}
_SAMPLED_PLANES, _SAMPLED_SIDE = 5, 1024


def get_reader(path: str | Sequence[str]) -> Callable[[str], list[FullLayerData]] | None:
    """The function that opens `path`, or None to leave it to another plugin."""
    if not isinstance(path, str | Path):
        return None
    place = locate(path)
    with suppress(OSError, ValueError):
        if (isinstance(place, Url) or place.exists()) and formats.holds_image(place):
            return read_layers
    return None


def read_layers(path: str) -> list[FullLayerData]:
    """A reader cannot ask which series is meant. It shows the first, and adds a few more hidden."""
    place = locate(path)
    name = formats.stem(place)
    try:
        return _layers_at(place, None, name)
    except SeveralSeriesError as error:
        names = error.names
    layers: list[FullLayerData] = [
        (data, {**settings, "visible": number == 0}, kind)
        for number, series in enumerate(names[:_MOST_SERIES])
        for data, settings, kind in _layers_at(place, number, f"{name}: {series}")
    ]
    show_info(f"The first of {len(names)} images in {name} is shown. Click an eye to see another.")
    if len(names) > _MOST_SERIES:
        show_warning(
            f"{name}: only the first {_MOST_SERIES} of its {len(names)} images are opened. For "
            "another, use series= in Python, or --series on the command line."
        )
    return layers


def _layers_at(place: Location, series: int | None, name: str) -> list[FullLayerData]:
    """An image, and the label images that its file has for it."""
    volume = read(place, series=series, warn=False)
    colors, is_ours = volume._details.label_colors, volume.metadata.get(record.IS_LABELS)
    if (colors is not None or is_ours) and volume.data.dtype.kind in "biu":
        if is_ours and prod(volume.data.shape) * volume.data.dtype.itemsize <= SMALL_BYTES:
            volume = replace(volume, data=np.array(volume.data), levels=(), level_transforms=())
        return [_as_labels(data, colors or {}) for data in layer_data(volume, name)]
    layers = layer_data(volume, name)
    for label, where in volume._details.labels.items():
        try:
            found = read(where, warn=False)
        except (OSError, ValueError) as error:
            show_warning(f"{name}: its labels {label!r} are left out: {error}")
            continue
        colors = found._details.label_colors or {}
        found = replace(found, notes=(), unit=found.unit or volume.unit)
        layers += [_as_labels(data, colors) for data in layer_data(found, f"{name}: {label}")]
    return layers


def _as_labels(image: FullLayerData, colors: Mapping[int, Any]) -> FullLayerData:
    data, settings, _ = image
    looks = ("rgb", "contrast_limits", "colormap", "blending")
    settings = {key: value for key, value in settings.items() if key not in looks}
    if colors:
        settings["colormap"] = {None: "gray", 0: "transparent"} | dict(colors)
    return data, settings, "labels"


def layer_data(volume: Volume, name: str) -> list[FullLayerData]:
    """`volume` as napari's layer data: one image, or one a channel. Its notes are shown."""
    for note in volume.notes:
        advice = note.replace(GIVE_SPACING, _CORRECT).replace(GIVE_AXES, _CORRECT)
        show_warning(f"{name}: {advice}")
    order, outer = upright_order(volume), len(volume.axes) - len(volume.spacing)
    turned = [*range(outer), *(outer + axis for axis in order)]
    levels = [numpy_or_dask(each).transpose(turned) for each in (volume.data, *volume.levels)]
    axis, placing = volume.axes.find("c"), _placing(volume, order)
    labels, details = placing["axis_labels"], volume._details
    is_turned, space = order != sorted(order), spatial_axes(labels)
    geometry = geometry_metadata(
        is_turned, space, len(labels), volume.level_transforms, details.time_unit
    )

    colors, windows = dict(enumerate(details.colors)), dict(enumerate(details.windows))

    def image(arrays: list[Any], name: str, c: int = 0, **looks: Any) -> FullLayerData:
        window = windows.get(c)
        if volume.rgb or not (window and -np.inf < window[0] < window[1] < np.inf):
            window = _contrast_limits(arrays[-1], volume.rgb)
        if (color := colors.get(c)) and not volume.rgb:
            looks["colormap"] = _colormap(color)
        settings = {
            "name": name,
            "rgb": volume.rgb,
            "multiscale": len(arrays) > 1,
            "contrast_limits": window,
            "metadata": _layer_metadata(volume.metadata) | geometry,
        }
        return arrays if len(arrays) > 1 else arrays[0], settings | placing | looks, "image"

    if axis < 0:
        return [image(levels, name)]
    if volume.rgb:
        return [image([np.moveaxis(level, axis, -1) for level in levels], name)]
    channels = [
        [level[(slice(None),) * axis + (c,)] for level in levels] for c in range(volume.sizes["c"])
    ]
    if len(channels) == 1:
        return [image(channels[0], name)]
    names = volume.channels or [f"channel {c}" for c in range(len(channels))]
    return [
        image(arrays, f"{name}: {label}", c, colormap=_COLORMAPS[c % 6], blending="additive")
        for c, (arrays, label) in enumerate(zip(channels, names, strict=True))
    ]


def _colormap(color: str) -> Any:
    """From black to a colour of six hexadecimal digits."""
    name = _NAMED_COLORS.get(color.upper())
    return name or Colormap(["black", f"#{color}"], name=f"#{color.lower()}")


def upright_order(volume: Volume) -> list[int]:
    """The spatial axes, each in the place of the world's nearest: else sliders move nothing."""
    if volume.orientation is None:
        return list(range(len(volume.spacing)))
    return linear_sum_assignment(np.abs(volume.orientation), maximize=True)[1].tolist()


def _placing(volume: Volume, order: list[int]) -> dict[str, Any]:
    """For a layer with the volume's spatial axes in that `order`, each under its own name."""
    timed, origin = "t" in volume.axes, volume.affine[:-1, -1]
    axes = [
        (volume.spatial_axes[axis], volume.spacing[axis], start, volume.unit or "pixel")
        for axis, start in zip(order, origin.tolist(), strict=True)
    ]
    if timed:
        unit = "second" if volume.time_step else "pixel"
        axes.insert(0, ("t", volume.time_step or 1.0, 0.0, unit))
    names = "axis_labels", "scale", "translate", "units"
    placing: dict[str, Any] = dict(zip(names, zip(*axes, strict=True), strict=True))
    directions = np.array(volume.orientation or np.eye(len(order)))[:, order]
    if not np.allclose(directions, np.eye(len(order))):
        # As an affine about the origin: `rotate` and `shear` would alter the layer's scale.
        placing["affine"] = turn = np.eye(timed + len(order) + 1)
        turn[timed:-1, timed:-1], turn[timed:-1, -1] = directions, origin - directions @ origin
    return placing


def sampled_values(data: Any, rgb: bool) -> Any:
    """The finite values in the middle of a few planes, which even a huge image gives at once."""
    *outer, height, width = data.shape[: data.ndim - rgb]
    middle = [
        slice(max(0, n - _SAMPLED_SIDE) // 2, (n + _SAMPLED_SIDE) // 2) for n in (height, width)
    ]
    fractions = (np.arange(_SAMPLED_PLANES) + 0.5) / _SAMPLED_PLANES
    planes = {tuple(int(fraction * n) for n in outer) for fraction in fractions}
    sample = np.array([np.asarray(data[(*plane, *middle)]) for plane in planes])
    return sample[np.isfinite(sample)]


def _contrast_limits(data: Any, rgb: bool) -> tuple[float, float]:
    if rgb and data.dtype == np.uint8:
        return 0, 255
    sample = sampled_values(data, rgb)
    low, high = (float(sample.min()), float(sample.max())) if sample.size else (0.0, 0.0)
    return (low, high) if low < high else (min(low, 0), max(high, 0) if high else 1)


def _layer_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    """A recipe that this version cannot run stays the dict that it is."""
    with suppress(KeyError, TypeError, ValueError):
        return metadata | {"recipe": Recipe.from_dict(metadata["recipe"])}
    return dict(metadata)


def write_image(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save an Image layer with its transform, and as much of its metadata as JSON can hold."""
    # napari's dialog has already asked about replacing it
    write(to_volume(Image(data, **meta)), path, overwrite=True)
    return [path]


def write_labels(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save a Labels layer as `write_image` saves an image. It opens as Labels again."""
    kept = {name: meta[name] for name in (*PLACING, "multiscale", "metadata")}
    write(to_volume(Labels(data, **kept)), path, overwrite=True)
    return [path]


def to_volume(layer: Image | Labels, channels: Sequence[Image] = ()) -> Volume:
    """What is saved of a layer, and of any further `channels`."""
    metadata = _storable(layer.metadata)
    if isinstance(layer, Labels):
        metadata[record.IS_LABELS] = True
        options = {"multiscale": layer.multiscale, "metadata": layer.metadata}
        place = Placement.of(layer).options()
        layer = Image(layer.data, rgb=False, contrast_limits=(0, 1), **options, **place)
    return replace(as_saved(layer, channels).volume, metadata=metadata)


def as_saved(layer: Image, channels: Sequence[Image] = ()) -> LayerVolume:
    """A layer as a file holds it, where a second axis of time has to be one of channels."""
    axes = guess_axes(layer)
    if axes.count("t") > 1 + ("c" not in axes and not layer.rgb):
        count = layer.ndim + layer.rgb
        raise ValueError(f"a file holds one each of t, c, z, y and x, not the layer's {count} axes")
    if axes.count("t") == 2:
        times = [axis for axis, letter in enumerate(axes) if letter == "t"]
        other = min(times[::-1], key=lambda axis: named_axes(layer)[axis] == "t")
        axes = f"{axes[:other]}c{axes[other + 1 :]}"
    return LayerVolume(layer, axes=axes, channels=channels)


def _storable(metadata: dict[Any, Any]) -> dict[str, Any]:
    """Other plugins keep all sorts of objects on a layer; those are named and left out."""
    kept = {}
    for key, value in metadata.items():
        try:
            kept[str(key)] = json.loads(record.to_json(value))
        except (TypeError, ValueError):
            show_warning(f"The layer's metadata {key!r} is not saved: JSON cannot hold it.")
    for key in (
        GEOMETRY,
        LEGEND,
        MARK,
        RESUMED,
        SOLID,
        record.IS_LABELS,
    ):  # the file has its geometry
        kept.pop(key, None)
    return kept
