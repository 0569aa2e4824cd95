"""Files as layers and layers as files: napari's reader and writer."""

import json
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.types import FullLayerData
from napari.utils.notifications import show_warning
from napari.utils.transforms import Affine
from scipy.optimize import linear_sum_assignment

from napari_coherence.api.recipe import Recipe
from napari_coherence.io import SeveralSeriesError, Volume, formats, read, record, units, write
from napari_coherence.io.ambiguity import GIVE_AXES, GIVE_SPACING
from napari_coherence.io.layout import assemble
from napari_coherence.layers.axes import saved_axes

_MOST_SERIES = 12
_CORRECT = "If that is wrong, correct it under “Axes and spacing” in the plugin's widgets."
_COLORMAPS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_SAMPLED_PLANES, _SAMPLED_SIDE = 5, 1024


def get_reader(path: str | Sequence[str]) -> Callable[[str], list[FullLayerData]] | None:
    """The function that opens `path`, or None to leave it to another plugin."""
    if not isinstance(path, str | Path):
        return None
    with suppress(OSError):
        if Path(path).exists() and formats.identify(Path(path)):
            return _read_layers
    return None


def _read_layers(path: str) -> list[FullLayerData]:
    """A reader cannot ask which series is meant, so a few are all opened."""
    name = formats.stem(Path(path))
    try:
        return layer_data(read(path, warn=False), name)
    except SeveralSeriesError as error:
        if len(error.names) > _MOST_SERIES:
            raise
        names = error.names
    return [
        layer
        for number, series in enumerate(names)
        for layer in layer_data(read(path, series=number, warn=False), f"{name}: {series}")
    ]


def layer_data(volume: Volume, name: str) -> list[FullLayerData]:
    """`volume` as napari's layer data: one image, or one a channel. Its notes are shown."""
    for note in volume.notes:
        advice = note.replace(GIVE_SPACING, _CORRECT).replace(GIVE_AXES, _CORRECT)
        show_warning(f"{name}: {advice}")
    volume = _upright(volume)
    levels = [volume.data, *volume.levels]
    axis = volume.axes.find("c")

    def image(arrays: list[Any], name: str, **looks: Any) -> FullLayerData:
        settings = {
            "name": name,
            "rgb": volume.rgb,
            "multiscale": len(arrays) > 1,
            "contrast_limits": _contrast_limits(arrays[-1], volume.rgb),
            "metadata": _layer_metadata(volume.metadata),
        }
        return (
            arrays if len(arrays) > 1 else arrays[0],
            settings | _placing(volume) | looks,
            "image",
        )

    if axis < 0:
        return [image(levels, name)]
    levels = [level if isinstance(level, np.ndarray) else da.asarray(level) for level in levels]
    if volume.rgb:
        return [image([np.moveaxis(level, axis, -1) for level in levels], name)]
    channels = [
        [level[(slice(None),) * axis + (c,)] for level in levels] for c in range(volume.sizes["c"])
    ]
    if len(channels) == 1:
        return [image(channels[0], name)]
    labels = volume.channels or [f"channel {c}" for c in range(len(channels))]
    return [
        image(arrays, f"{name}: {label}", colormap=_COLORMAPS[c % 6], blending="additive")
        for c, (arrays, label) in enumerate(zip(channels, labels, strict=True))
    ]


def upright_order(volume: Volume) -> list[int]:
    """The spatial axes, each in the place of the world's nearest: else sliders move nothing."""
    if volume.orientation is None:
        return list(range(len(volume.spacing)))
    return linear_sum_assignment(np.abs(volume.orientation), maximize=True)[1].tolist()


def _upright(volume: Volume) -> Volume:
    order = upright_order(volume)
    if order == sorted(order):
        return volume
    outer = len(volume.axes) - len(order)
    axes = [*range(outer), *(outer + axis for axis in order)]
    data, *levels = (da.asarray(each).transpose(axes) for each in (volume.data, *volume.levels))
    spacing = [volume.spacing[axis] for axis in order]
    directions = np.array(volume.orientation)[:, order]
    return volume.with_data(data, levels=levels, spacing=spacing, orientation=directions)


def _placing(volume: Volume) -> dict[str, Any]:
    axes = volume.axes.replace("c", "")
    timed = "t" in axes
    placing: dict[str, Any] = {
        "axis_labels": tuple(axes),
        "scale": (volume.time_step or 1.0,) * timed + volume.spacing,
        "translate": (0.0,) * timed + tuple(volume.affine[:-1, -1].tolist()),
        "units": ("second" if volume.time_step else "pixel",) * timed
        + (volume.unit or "pixel",) * len(volume.spacing),
    }
    if volume.orientation and not np.allclose(volume.orientation, np.eye(len(volume.spacing))):
        # As an affine about the origin: `rotate` and `shear` would alter the layer's scale.
        turn, origin = np.eye(len(axes) + 1), volume.affine[:-1, -1]
        turn[timed:-1, timed:-1] = volume.orientation
        turn[timed:-1, -1] = origin - np.array(volume.orientation) @ origin
        placing["affine"] = turn
    return placing


def _contrast_limits(data: Any, rgb: bool) -> tuple[float, float]:
    """The range of the middle of a few planes, so that a huge image opens at once."""
    if rgb and data.dtype == np.uint8:
        return 0, 255
    *outer, height, width = data.shape[: data.ndim - rgb]
    middle = [
        slice(max(0, n - _SAMPLED_SIDE) // 2, (n + _SAMPLED_SIDE) // 2) for n in (height, width)
    ]
    fractions = (np.arange(_SAMPLED_PLANES) + 0.5) / _SAMPLED_PLANES
    planes = {tuple(int(fraction * n) for n in outer) for fraction in fractions}
    sample = np.array([np.asarray(data[(*plane, *middle)]) for plane in planes])
    sample = sample[np.isfinite(sample)]
    low, high = (float(sample.min()), float(sample.max())) if sample.size else (0.0, 0.0)
    return (low, high) if low < high else (min(low, 0), max(high, 0) if high else 1)


def _layer_metadata(metadata: dict[str, Any]) -> dict[str, Any]:
    """A recipe that this version cannot run stays the dict that it is."""
    with suppress(KeyError, TypeError, ValueError):
        return metadata | {"recipe": Recipe.from_dict(metadata["recipe"])}
    return dict(metadata)


def write_image(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save an Image layer with its transform, and as much of its metadata as JSON can hold."""
    volume = replace(as_saved(data, meta)[0], metadata=_storable(meta.get("metadata") or {}))
    write(volume, path, overwrite=True)  # napari's dialog has already asked about replacing it
    return [path]


def as_saved(data: Any, meta: dict[str, Any]) -> tuple[Volume, str]:
    """A layer's data and settings as a file holds them, and the letter of each of its axes."""
    data = data[0] if meta.get("multiscale") else data
    rgb = bool(meta.get("rgb"))
    ndim = data.ndim - rgb
    names = [str(unit) for unit in meta.get("units") or ["pixel"] * ndim]
    axes = saved_axes(meta.get("axis_labels") or [""] * ndim, names, rgb)
    matrix = _to_world(meta, ndim)
    space = [axes.index(a) for a in "zyx" if a in axes]
    unit = units.length_unit(names[space[-1]])
    for axis in space:
        matrix[axis] *= units.factor(units.length_unit(names[axis]), unit)
    steps = matrix[np.ix_(space, space)]
    spacing = np.linalg.norm(steps, axis=0)
    letters = [axes[axis] for axis in space]
    time = axes.find("t")
    volume = assemble(
        data if isinstance(data, np.ndarray) else da.asarray(data),
        axes + "c" * rgb,
        spacing=dict(zip(letters, spacing, strict=True)) if unit or any(spacing != 1) else None,
        origin=dict(zip(letters, matrix[space, -1], strict=True)),
        unit=unit,
        orientation=steps / spacing,
        rgb=rgb,
        time_step=units.seconds(abs(matrix[time, time]), names[time]) if time >= 0 else None,
    )
    return volume, axes


def _to_world(meta: dict[str, Any], ndim: int) -> Any:
    parts = {key: meta.get(key) for key in ("scale", "translate", "rotate", "shear")}
    parts = {"scale": [1] * ndim, "translate": [0] * ndim} | {
        key: value for key, value in parts.items() if value is not None
    }
    matrix = Affine(ndim=ndim, **parts).affine_matrix
    return matrix if meta.get("affine") is None else np.asarray(meta["affine"]) @ matrix


def _storable(metadata: dict[Any, Any]) -> dict[str, Any]:
    """Other plugins keep all sorts of objects on a layer; those are named and left out."""
    kept = {}
    for key, value in metadata.items():
        try:
            kept[str(key)] = json.loads(record.to_json(value))
        except (TypeError, ValueError):
            show_warning(f"The layer's metadata {key!r} is not saved: JSON cannot hold it.")
    return kept
