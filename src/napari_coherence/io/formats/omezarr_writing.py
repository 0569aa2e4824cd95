"""Writing OME-Zarr 0.5, with a pyramid."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ..._typing import Array, Box
from ...volume import Volume
from .. import dtypes, pyramid, record
from ..blocks import Stream
from ..layout import kept_header
from .omezarr import TYPES

_CHUNKS = {"zyx": (64, 128, 128), "yx": (512, 512)}
_COLORS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_RGBA = ("FF0000", "00FF00", "0000FF", "FFFFFF")


def write(volume: Volume, path: Path, name: str, stream: Stream) -> None:
    dtype = dtypes.stored(volume.data.dtype)
    outer = (1,) * (len(volume.axes) - len(volume.spacing))
    shape = tuple(volume.sizes.values())
    plan = pyramid.plan(shape[len(outer) :], volume.spacing)
    factors = [(*outer, *level) for level in plan]
    shares = np.cumsum([0] + [1 / math.prod(level) for level in plan])
    shares /= shares[-1]

    group = zarr.create_group(path, zarr_format=3)
    source, ranges = volume.data, _Ranges(volume)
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
            if not level:
                ranges.add(box, block)
        source = array
    description = _description(volume, plan) | ranges.omero()
    group.update_attributes({"ome": description, record.KEY: json.loads(record.encode(volume))})


class _Ranges:
    """Each channel's lowest and highest value. A channel's name is valid only beside them."""

    def __init__(self, volume: Volume) -> None:
        self._volume, count = volume, volume.sizes.get("c", 1)
        self._is_needed = bool(volume.channels or volume.rgb or any(volume._details.colors))
        self._lows, self._highs = np.full(count, np.inf), np.full(count, -np.inf)

    def add(self, box: Box, block: Array) -> None:
        if not self._is_needed:
            return
        axis = self._volume.axes.find("c")
        channels = np.moveaxis(block, axis, 0) if axis >= 0 else block[None]
        for c, values in enumerate(channels, box[axis].start if axis >= 0 else 0):
            if not np.isfinite([low := values.min(), high := values.max()]).all():
                values = values[np.isfinite(values)]
                low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
            self._lows[c], self._highs[c] = min(self._lows[c], low), max(self._highs[c], high)

    def omero(self) -> dict[str, Any]:
        volume, channels = self._volume, []
        own = dict(enumerate(_RGBA if volume.rgb else volume._details.colors))
        for c, ends in enumerate(zip(self._lows.tolist(), self._highs.tolist(), strict=True)):
            low, high = ends if ends[0] <= ends[1] else (0.0, 1.0)
            channel = {
                "color": own.get(c) or (_COLORS[c % 6] if len(self._lows) > 1 else "FFFFFF"),
                "window": {"start": low, "end": high, "min": low, "max": high},
                "active": True,
            }
            channels.append(channel | ({"label": volume.channels[c]} if volume.channels else {}))
        return {"omero": {"channels": channels}} if self._is_needed else {}


def _description(volume: Volume, plan: list[tuple[int, ...]]) -> dict[str, Any]:
    unit = {"t": volume.time_step and "second"} | dict.fromkeys("zyx", volume.unit)
    axes = [
        {"name": a, "type": TYPES[a]} | ({"unit": unit[a]} if unit.get(a) else {})
        for a in volume.axes
    ]
    outer = [(a == "t" and volume.time_step) or 1.0 for a in volume.axes if a in "tc"]
    # Some viewers refuse a negative scale, so only an input's own is written.
    sides = np.multiply(volume.spacing, kept_header(volume, "omezarr").get("signs", 1))
    datasets = []
    for level, factors in enumerate(plan):
        scale = sides * factors
        centre = volume.affine[:-1, -1] + (scale - sides) / 2
        steps = [
            {"type": "scale", "scale": [*outer, *scale.tolist()]},
            {"type": "translation", "translation": [0.0] * len(outer) + centre.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    return {"version": "0.5", "multiscales": [{"axes": axes, "datasets": datasets, "type": "mean"}]}
