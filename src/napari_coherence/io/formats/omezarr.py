"""Reading OME-Zarr 0.1 to 0.6 and plain Zarr, from a folder or a URL."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..._typing import Array
from ...volume import units
from ...volume.model import AXES, Volume
from .. import record
from ..ambiguity import GIVE_AXES, GIVE_SERIES, Series, choose
from ..layout import assemble, keep_header, with_details, with_notes
from ..urls import Location, Url
from .zarr_stores import absence_notes, lazy, open_node

TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


def holds_image(place: Location) -> bool:
    if isinstance(place, Url):  # asking the server would hold up every other plugin
        return ".zarr" in place.lower()
    try:
        nodes = (open_node(place / name) for name in _images(place))
        return any(not isinstance(node, zarr.Array) or node.ndim > 1 for node in nodes)
    except (ValueError, KeyError, TypeError):
        return True  # it is damaged


def read(place: Location, series: Series) -> Volume:
    if (root := open_node(place)) is None:
        raise ValueError("there is no Zarr at this address, or it is not public")
    plate = "plate" in _ome(root)
    if isinstance(series, str) and "/" in series and _is_image(open_node(place / series)):
        name = series  # which spares asking a server for each well
    elif names := list(_images(place)):
        name = names[choose(names, series, "the plate" if plate else "it")]
    else:
        raise ValueError("the Zarr holds no image")
    node = root if name == "." else open_node(place / name)
    volume = (_plain if isinstance(node, zarr.Array) else _multiscale)(place / name, node)
    volume = with_notes(volume, *absence_notes(root))
    if plate and series is None:
        note = f"This is a plate; its only image, {name}, was read. Choose images {GIVE_SERIES}."
        return with_notes(volume, note)
    return volume


def _labels_of(place: Location) -> dict[str, Location]:
    """The label images that belong to the image there, by name."""
    group = open_node(place / "labels")
    names = _ome(group).get("labels", ()) if isinstance(group, zarr.Group) else ()
    return {str(name): place / "labels" / str(name) for name in names}


def _label_colors(ome: dict[str, Any]) -> dict[int, tuple[float, ...]] | None:
    if (entry := ome.get("image-label")) is None:
        return None
    colors = (each for each in entry.get("colors") or () if "rgba" in each)
    return {int(each["label-value"]): tuple(np.divide(each["rgba"], 255)) for each in colors}


def _ome(node: Any) -> dict[str, Any]:
    attributes = node.attrs.asdict()
    return attributes.get("ome", attributes)


def _is_image(node: Any) -> bool:
    return isinstance(node, zarr.Array) or (node is not None and "multiscales" in _ome(node))


def _images(root: Location, name: str = ".") -> Iterator[str]:
    """The images and arrays under `root`. A plate's rows are not always marked as groups."""
    place = root / name
    if _is_image(node := open_node(place)):
        yield name
        return
    for child in _listed(place) if isinstance(place, Path) else _declared(place, node):
        yield from _images(root, f"{name}/{child}".removeprefix("./"))


def _listed(folder: Path) -> list[str]:
    names = [child.name for child in folder.iterdir() if child.is_dir()]
    names = [name for name in names if name != "tables" and not name.startswith(".")]
    return sorted(names, key=lambda name: (len(name), name))


def _declared(place: Url, node: Any) -> list[str]:
    """A server has no listing, so only what the metadata names can be found."""
    ome = {} if node is None else _ome(node)
    entries = [*ome.get("plate", {}).get("wells", ()), *ome.get("well", {}).get("images", ())]
    if "bioformats2raw.layout" in ome and not entries:
        numbers = map(str, itertools.count())
        return list(itertools.takewhile(lambda n: _is_image(open_node(place / n)), numbers))
    return [str(entry["path"]) for entry in entries]


def _plain(place: Location, array: Any) -> Volume:
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return assemble(lazy(place), _letters([{"name": name} for name in names or [""] * array.ndim]))


def _letters(axes: list[dict[str, Any]]) -> str:
    """Each axis's letter, from its name or else its type; "?" if neither tells."""
    by_type = {"time": "t", "channel": "c"}
    names = [str(axis["name"]).lower() for axis in axes]
    letters = [
        name if name in TYPES else by_type.get(axis.get("type", name), "?")
        for name, axis in zip(names, axes, strict=True)
    ]
    spatial = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    if any(letters[i] == "?" for i in spatial):
        for i, letter in zip(spatial, "zyx"[-len(spatial) :], strict=False):
            letters[i] = letter
    return "".join(letters)


def _multiscale(place: Location, group: Any) -> Volume:
    ome = _ome(group)
    image, *others = ome["multiscales"]
    is_nested = image.get("version", ome.get("version")) not in (None, "0.1")
    data, *levels = (lazy(place / str(level["path"]), is_nested) for level in image["datasets"])
    axes, notes = _axes(image, data.ndim)
    if others:
        notes.append(f"Of its {len(others) + 1} pyramids, the first is read.")
    letters = _letters(axes)
    if "?" in letters and any(axis.get("type") == "space" for axis in axes):
        # The format has one place for an axis of any other kind: that of the channels.
        name, letter = axes[letters.index("?")]["name"], "t" if "c" in letters else "c"
        notes.append(f"The file's axis {name!r} is taken as {letter}. {GIVE_AXES}")
        letters = letters.replace("?", letter, 1)

    shared = [] if "coordinateSystems" in image else _steps(image)
    chains = [_steps(level) + shared for level in image["datasets"]]
    (scale, shift), *coarser = (_transform(place, data.ndim, chain) for chain in chains)
    order = [letters.index(a) for a in "zyx" if a in letters]
    with np.errstate(all="ignore"):  # a scale of 0 gives transforms that `Volume` then guesses
        relative = [[((t - shift) / scale)[order], (s / scale)[order]] for s, t in coarser]

    # The format demands a scale, so writers that know none put 1 and no unit.
    sides = dict(zip(letters, scale, strict=True))
    named = {a: axis.get("unit") for a, axis in zip(letters, axes, strict=True)}
    is_blank = named.get("x") or all(sides.get(a, 1) == 1 for a in "zyx")
    unknown = "".join(a for a in "zyx" if is_blank and sides.get(a) == 1 and not named[a])
    is_shifted = any(step["type"] == "translation" for step in chains[0])
    volume = assemble(
        data,
        letters,
        spacing={a: side for a, side in sides.items() if a not in unknown},
        origin=dict(zip(letters, shift, strict=True)) if is_shifted else None,
        unit=named,
        defaulted=unknown,
        levels=levels,
        level_transforms=relative,
        time_step=units.seconds(sides.get("t"), named.get("t")),
        time_unit=named.get("t"),
        notes=notes,
        **_display(ome.get("omero") or {}),
    )
    signs = np.diag(volume.orientation or np.eye(len(volume.spacing)))
    volume = record.restore(volume, json.dumps(group.attrs.get(record.KEY)))
    volume = with_details(volume, labels=_labels_of(place), label_colors=_label_colors(ome))
    return keep_header(volume, "omezarr", signs=signs.tolist())


def _axes(image: dict[str, Any], ndim: int) -> tuple[list[dict[str, Any]], list[str]]:
    """The axes of the levels' own coordinates, and notes on what lies beyond them."""
    axes, notes = image.get("axes", AXES[-ndim:]), []
    if systems := image.get("coordinateSystems"):  # since 0.6
        output = (image["datasets"][0].get("coordinateTransformations") or [{}])[-1].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        axes = next((each for each in systems if each["name"] == name), systems[0])["axes"]
        if kinds := ", ".join(dict.fromkeys(step["type"] for step in _steps(image))):
            notes.append(f"The file's transforms to other coordinates ({kinds}) are not applied.")
    axes = [{"name": a} if isinstance(a, str) else a for a in axes]
    if len(axes) != ndim:
        raise ValueError(f"it names {len(axes)} axes for an array that has {ndim}")
    if any(axis.get("orientation") for axis in axes):
        notes.append("The anatomical orientation of the file's axes is not applied.")
    return axes, notes


def _steps(owner: dict[str, Any], key: str = "coordinateTransformations") -> list[dict[str, Any]]:
    return [
        each
        for step in owner.get(key) or ()
        for each in (_steps(step, "transformations") if step["type"] == "sequence" else [step])
    ]


def _transform(place: Location, ndim: int, steps: list[dict[str, Any]]) -> tuple[Array, Array]:
    """The scale and the shift from a level's voxels to the world."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for step in steps:
        if (kind := step["type"]) == "identity":
            continue
        if kind not in ("scale", "translation"):
            raise ValueError(f"its transform of type {kind!r} is not supported; resample it first")
        values = step[kind] if kind in step else lazy(place / str(step.get("path")))
        if np.shape(values) != (ndim,):
            raise ValueError(f"its {kind} has the shape {np.shape(values)}, for {ndim} axes")
        values = np.asarray(values, float)
        scale, shift = (
            (scale * values, shift * values) if kind == "scale" else (scale, shift + values)
        )
    return scale, shift


def _display(omero: dict[str, Any]) -> dict[str, Any]:
    """Each channel's name, colour and window. Whatever is malformed only changes how it looks."""
    channels = [each for each in omero.get("channels") or () if isinstance(each, dict)]
    colors = [re.fullmatch("#?([0-9a-fA-F]{6})", str(each.get("color"))) for each in channels]
    return {
        "channels": [each.get("label") for each in channels],
        "colors": [found and found[1].upper() for found in colors],
        "windows": [_window(each.get("window")) for each in channels],
    }


def _window(window: Any) -> tuple[float, float] | None:
    try:
        return float(window["start"]), float(window["end"])
    except (KeyError, TypeError, ValueError):
        return None
