"""napari's writers for lines, for tubes, and for a folder of any layers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import npe2
import numpy as np
import pandas as pd
from napari.layers import Layer, Surface, Vectors
from napari.types import FullLayerData
from napari.utils.notifications import show_warning

from .._atomic import patiently, staged
from .._typing import Array, PathLike
from .._warnings import warn
from ..io.tables import write_csv
from ..io.vtk import write_cells
from ..recording.tables import record_path, save_with_record
from ..volume.units import length_unit
from .draw.lines import SOLID, owner_of, polylines
from .files import PLACING, write_image, write_labels
from .placement import Placement, conversions
from .records import runs_of_lines

LINE_SUFFIXES = (".csv", ".vtk")

_SUFFIXES = {"image": ".tif", "labels": ".tif", "surface": ".vtk"}  # all others are CSV
_RECALIBRATED = (
    "the voxel size was changed after these lines were found. Their positions have the new one, "
    "but their lengths, diameters and directions the old; run again"
)


def write_vectors(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save a Vectors layer as CSV or VTK."""
    kept = {name: meta[name] for name in (*PLACING, "features", "metadata", "ndim")}
    save_lines(Vectors(data, **kept), path)
    return [path]


def save_lines(layer: Vectors, path: PathLike) -> None:
    """Write vectors, streamlines or fibres with their features, in world coordinates."""
    suffix = Path(path).suffix.lower()
    if suffix not in LINE_SUFFIXES:
        raise ValueError(f"lines are saved as .csv or .vtk, not as {Path(path).name!r}")
    world = _World(layer)
    points, vectors, counts = polylines(layer)
    features = layer.features.reset_index(drop=True)
    is_glyphs = SOLID in layer.metadata and owner_of(layer) is None
    steps = world.steps(layer.data[:, 1])
    if is_glyphs:  # the features have the direction in the image's axes
        lengths = np.linalg.norm(steps, axis=1, keepdims=True)
        features = features.filter(regex="^(?!direction_)")
        steps = steps / lengths
    kind = "direction" if is_glyphs else "vector"

    if suffix == ".vtk":
        first = np.cumsum(counts) - counts
        table = _beside(world.others(points[first]), features.iloc[vectors[first]])
        fields = {str(k): v.to_numpy() for k, v in table.select_dtypes(["number", "bool"]).items()}
        fields |= {} if owner_of(layer) else {kind: steps}
        cells = np.split(np.arange(len(points)), first[1:]) if len(counts) else []
        write = partial(write_cells, path, world.points(points), cells, "line", fields)
        _save(layer, path, write, [*"zyx", *fields])
        return
    if owner_of(layer) is None:
        points, vectors = layer.data[:, 0], np.arange(len(layer.data))
        if is_glyphs:  # one row for the two halves of a line
            points, vectors = np.unique(points, axis=0, return_index=True)
        features = _beside(world.columns(steps, f"{kind}_"), features)
    table = world.others(points).join(world.columns(world.points(points)))
    table = _beside(table, features.iloc[vectors])
    table = table.assign(unit=world.unit) if world.unit and "unit" not in table else table
    _save(layer, path, partial(write_csv, table, path), list(table))


def _save(layer: Vectors, path: PathLike, write: Callable[[], None], columns: list[str]) -> None:
    """With its record. The lines follow a voxel size that is typed later; their features do not."""
    runs, world = runs_of_lines(layer), _World(layer)
    for place, run in enumerate(runs):
        sides = np.linalg.norm(
            world.steps(np.eye(layer.ndim)[layer.metadata[SOLID]["space"]]), axis=1
        )
        if world.unit != run.input["unit"] or not np.allclose(sides, run.input["spacing"], 1e-4, 0):
            warn(_RECALIBRATED)
            runs[place] = replace(run, warnings=[*run.warnings, _RECALIBRATED])
            columns = [name for name in columns if name not in ("z", "y", "x")]
    save_with_record(path, write, runs, columns)


def _beside(table: pd.DataFrame, features: pd.DataFrame) -> pd.DataFrame:
    names = {name: f"{name}_feature" for name in features if name in table}
    return table.join(features.rename(columns=names).reset_index(drop=True))


def write_surface(path: str, data: Any, meta: dict[str, Any]) -> list[str]:
    """Save a Surface layer's triangles as VTK, each with its mean value or colour."""
    vertices, faces, values = map(np.asarray, data)
    if values.ndim > 1:
        raise ValueError("a surface whose values have axes of their own cannot be saved as VTK")
    world = _World(Surface((vertices, faces), **{k: meta[k] for k in (*PLACING, "metadata")}))
    fields = {str(k): v.to_numpy() for k, v in world.others(vertices[faces[:, 0]]).items()}
    if (colors := meta.get("vertex_colors")) is None:
        fields["value"] = values[faces].mean(axis=1)
    else:
        fields |= dict(zip(("red", "green", "blue"), colors[faces].mean(axis=1).T, strict=False))
    write_cells(path, world.points(vertices), faces, "triangle", fields)
    return [path]


def write_folder(path: str, layers: Sequence[FullLayerData]) -> list[str]:
    """Save each layer under its name in a folder. No file in it is replaced."""
    folder = Path(path)
    if folder.is_file():
        raise NotADirectoryError(f"{path} is a file; several layers are saved in a folder")
    folder.mkdir(parents=True, exist_ok=True)
    written: list[str] = []
    for data, meta, kind in layers:
        target = _free_name(folder, meta["name"], _SUFFIXES.get(kind, ".csv"))
        try:
            _write_one(target, data, dict(meta), kind)
        except ValueError as error:  # napari would hide it, and say that nothing was written
            show_warning(f"The layer {meta['name']!r} is not saved: {error}")
        else:
            written.append(str(target))
    return written


def _write_one(target: Path, data: Any, meta: dict[str, Any], kind: str) -> None:
    ours = {"labels": write_labels, "vectors": write_vectors, "surface": write_surface}
    if kind in ("points", "shapes"):
        with staged(target) as draft:
            (made,) = npe2.write(f"{draft}.csv", [(data, meta, kind)], plugin_name="napari")
            patiently(Path(made).rename, draft)
    else:
        ours.get(kind, write_image)(str(target), data, meta)


def file_stem(name: str) -> str:
    """A layer's name, as every file system takes it."""
    return re.sub(r"[^\w -]+", "_", name).strip()[-60:] or "layer"


def _free_name(folder: Path, name: str, suffix: str) -> Path:
    path, number = folder / f"{file_stem(name)}{suffix}", 1
    while path.exists() or record_path(path).exists():
        number += 1
        path = folder / f"{file_stem(name)} {number}{suffix}"
    return path


class _World:
    """A layer's transform, for its axes of space and in one unit. Its other axes are indices."""

    def __init__(self, layer: Layer) -> None:
        self._place, ndim = Placement.of(layer), layer.ndim
        self._axes = layer.metadata.get(SOLID, {}).get("world", [*range(ndim)][-3:])
        self._others = [axis for axis in range(ndim) if axis not in self._axes]
        unit = self._place.units[max(self._axes)]
        self._factors = conversions(self._place.units, (unit,) * ndim)
        self.unit = length_unit(str(unit))

    def points(self, voxels: Array) -> Array:
        return (self._place.to_world(voxels) * self._factors)[:, self._axes]

    def steps(self, voxels: Array) -> Array:
        return (voxels @ self._place.linear.T * self._factors)[:, self._axes]

    def columns(self, values: Array, prefix: str = "") -> pd.DataFrame:
        return pd.DataFrame(values, columns=[prefix + axis for axis in "zyx"[-len(self._axes) :]])

    def others(self, voxels: Array) -> pd.DataFrame:
        names = ["t"] if len(self._others) == 1 else [f"t{axis}" for axis in self._others]
        return pd.DataFrame(voxels[:, self._others], columns=names)
