"""OME-Zarr 0.4 and 0.5 and plain Zarr in, OME-Zarr 0.5 with a pyramid out."""

import json
import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import zarr
from zarr.codecs import BloscCodec
from zarr.storage import LocalStore, WrapperStore

from ..._typing import Array, Box
from ...volume import units
from ...volume.model import AXES, Volume
from .. import dtypes, pyramid, record
from ..ambiguity import GIVE_SERIES, Series, choose
from ..blocks import Stream
from ..layout import assemble
from ..lazy import File, StoredArray, truncated
from . import is_zarr

_CHUNKS = {"zyx": (64, 128, 128), "yx": (512, 512)}
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}


class _Chunks(StoredArray):
    def __init__(self, header: File, array: Any) -> None:
        super().__init__(header.path.parent, array.shape, array.dtype)
        self.header, self.array = header, array

    def read(self, box: Box) -> Array:
        self.header.unchanged()  # Zarr would take a store that is gone for one full of zeros
        return self.array[box]


class _BloscChunks(WrapperStore[LocalStore]):
    """Blosc trusts the length in a chunk's header, and would decode whatever follows in memory."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        chunk = await super().get(key, prototype, byte_range)
        if chunk is not None and byte_range is None and key[0] in "c0123456789":
            claimed = max(int.from_bytes(chunk[12:16].to_bytes(), "little"), 16)
            if len(chunk) < claimed:
                raise truncated(claimed, len(chunk), f"chunk {key}")
        return chunk


def holds_image(path: Path) -> bool:
    try:
        nodes = (_open(path / name) for name in _images(path))
        return any(not isinstance(node, zarr.Array) or node.ndim > 1 for node in nodes)
    except (ValueError, KeyError, TypeError):
        return True  # it is damaged


def read(path: Path, series: Series) -> Volume:
    names = list(_images(path))
    if not names:
        raise ValueError("the Zarr holds no image")
    plate = "plate" in _ome(_open(path))
    name = names[choose(names, series, "the plate" if plate else "it")]
    node = _open(path / name)
    volume = _plain(path / name) if isinstance(node, zarr.Array) else _multiscale(path / name)
    if plate and series is None:
        note = f"This is a plate; its only image, {name}, was read. Choose images {GIVE_SERIES}."
        return replace(volume, notes=(*volume.notes, note))
    return volume


def _open(path: Path) -> Any:
    return zarr.open(path, mode="r")


def _ome(node: Any) -> dict[str, Any]:
    attributes = node.attrs.asdict()
    return attributes.get("ome", attributes)


def _images(root: Path, name: str = ".") -> Iterator[str]:
    """The images and arrays under `root`. A plate's rows are not always marked as groups."""
    path = root / name
    if is_zarr(path):
        node = _open(path)
        if isinstance(node, zarr.Array) or "multiscales" in _ome(node):
            yield name
            return
    for child in sorted(path.iterdir(), key=lambda child: (len(child.name), child.name)):
        if child.is_dir() and child.name != "tables" and not child.name.startswith("."):
            yield from _images(root, child.relative_to(root).as_posix())


def _lazy(path: Path) -> da.Array:
    if not is_zarr(path):
        raise ValueError(f"its array {path.name!r} is missing")
    array = _open(path)
    header = File.at(path / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray"))
    if array.shards is None and any("Blosc" in type(c).__name__ for c in array.compressors[-1:]):
        array = zarr.open_array(_BloscChunks(LocalStore(path, read_only=True)), mode="r")
    return _Chunks(header, array).to_dask(array.chunks, header, File.at(path))


def _plain(path: Path) -> Volume:
    array = _open(path)
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return assemble(_lazy(path), _letters([{"name": name} for name in names or [""] * array.ndim]))


def _letters(axes: list[dict[str, Any]]) -> str:
    """Each axis's letter, from its name or else its type; "?" if neither tells."""
    by_type = {"time": "t", "channel": "c"}
    names = [str(axis["name"]).lower() for axis in axes]
    return "".join(
        name if name in _TYPES else by_type.get(axis.get("type", name), "?")
        for name, axis in zip(names, axes, strict=True)
    )


def _multiscale(path: Path) -> Volume:
    group = _open(path)
    image = _ome(group)["multiscales"][0]
    data, *levels = (_lazy(path / str(level["path"])) for level in image["datasets"])
    axes = [{"name": a} if isinstance(a, str) else a for a in image.get("axes", AXES[-data.ndim :])]
    if len(axes) != data.ndim:
        raise ValueError(f"it names {len(axes)} axes for an array of shape {data.shape}")
    letters = _letters(axes)
    if "?" in letters and all("type" in axis for axis in axes):
        space = iter("zyx"[-sum(axis["type"] == "space" for axis in axes) :])
        kinds = zip(letters, axes, strict=True)
        letters = "".join(next(space) if axis["type"] == "space" else a for a, axis in kinds)

    transforms = [_transform(data.ndim, level, image) for level in image["datasets"]]
    (scale, shift), *coarser = transforms
    named = {a: axis.get("unit") for a, axis in zip(letters, axes, strict=True)}
    unit = units.length_unit(named.get("x"))
    factors = [units.factor(units.length_unit(named[a]), unit) for a in letters]
    sides = dict(zip(letters, scale * factors, strict=True))
    shifted = any("translation" in step for step in _steps(image["datasets"][0], image))
    order = [letters.index(a) for a in "zyx" if a in letters]
    with np.errstate(all="ignore"):  # a scale of 0 gives transforms that `Volume` then guesses
        relative = [[((t - shift) / scale)[order], (s / scale)[order]] for s, t in coarser]

    labels = [channel.get("label") for channel in _ome(group).get("omero", {}).get("channels", ())]
    complete = "c" in letters and len(labels) == data.shape[letters.index("c")] and all(labels)
    # The format demands a scale, so writers that know none put 1 and no unit.
    blank = all(sides.get(a, 1) == 1 for a in "zyx")
    known = [a for a in "zyx" if a in sides and (named[a] or sides[a] != 1 or not (unit or blank))]
    volume = assemble(
        data,
        letters,
        spacing={a: sides[a] for a in known},
        origin=dict(zip(letters, shift * factors, strict=True)) if shifted else None,
        unit=named.get("x"),
        levels=levels,
        level_transforms=relative,
        channels=labels if complete else (),
        time_step=units.seconds(sides.get("t"), named.get("t")),
    )
    return record.restore(volume, json.dumps(group.attrs.get(record.KEY)))


def _steps(*owners: dict[str, Any]) -> list[dict[str, Any]]:
    return [step for owner in owners for step in owner.get("coordinateTransformations", ())]


def _transform(ndim: int, *owners: dict[str, Any]) -> tuple[Array, Array]:
    """The scale and the shift from a level's voxels to the world."""
    scale, shift = np.ones(ndim), np.zeros(ndim)
    for step in _steps(*owners):
        scale = scale * step.get("scale", 1)
        shift = shift * step.get("scale", 1) + step.get("translation", 0)
    return scale, shift


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    dtype = dtypes.stored(volume.data.dtype)
    outer = (1,) * (len(volume.axes) - len(volume.spacing))
    shape = tuple(volume.sizes.values())
    plan = pyramid.plan(shape[len(outer) :], volume.spacing)
    factors = [(*outer, *level) for level in plan]
    shares = np.cumsum([0] + [1 / math.prod(level) for level in plan])
    shares /= shares[-1]

    group = zarr.create_group(path, zarr_format=3)
    source = volume.data
    for level, total in enumerate(factors):
        sides = tuple(n // f for n, f in zip(shape, total, strict=True))
        chunks = tuple(map(min, sides, (*outer, *_CHUNKS[volume.spatial_axes])))
        array = group.create_array(
            str(level),
            shape=sides,
            dtype=dtype,
            chunks=chunks,
            compressors=BloscCodec(cname="lz4", shuffle="shuffle"),
            dimension_names=list(volume.axes),
            # Comparing each chunk with the fill value takes longer than writing it.
            config={"write_empty_chunks": True},
        )
        step = [f // g for f, g in zip(total, factors[max(0, level - 1)], strict=True)]
        grain = [c * s for c, s in zip(chunks, step, strict=True)]
        if math.prod(grain) > stream.voxels(dtype.itemsize):  # then fill each chunk in pieces
            grain = [c + c % s for c, s in zip(chunks, step, strict=True)]
        part = Stream(stream.memory, stream.progress.part(*shares[level : level + 2].tolist()))
        for box, block in part.blocks(source, grain, dtype):
            coarse = tuple(slice(b.start // s, b.stop // s) for b, s in zip(box, step, strict=True))
            array[coarse] = pyramid.shrink(block, step)
        source = array
    group.update_attributes(
        {"ome": _description(volume, plan), record.KEY: json.loads(record.encode(volume))}
    )


def _description(volume: Volume, plan: list[tuple[int, ...]]) -> dict[str, Any]:
    unit = {"t": volume.time_step and "second"} | dict.fromkeys("zyx", volume.unit)
    axes = [
        {"name": a, "type": _TYPES[a]} | ({"unit": unit[a]} if unit.get(a) else {})
        for a in volume.axes
    ]
    outer = [(a == "t" and volume.time_step) or 1.0 for a in volume.axes if a in "tc"]
    datasets = []
    for level, factors in enumerate(plan):
        scale = np.multiply(volume.spacing, factors)
        centre = volume.affine[:-1, -1] + (scale - volume.spacing) / 2
        steps = [
            {"type": "scale", "scale": [*outer, *scale.tolist()]},
            {"type": "translation", "translation": [0.0] * len(outer) + centre.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    return {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets, "type": "mean"}]}
