"""One pass over a volume's values: their range, whether there are walls, and a fingerprint."""

import hashlib
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._warnings import warn
from ..core.block import Scaling, open_voxels
from ..core.grid import Array, cuts
from ..core.progress import Progress
from ..core.threads import ThreadPool
from .frame import Frame, IntensityStats, Piece
from .lattice import Lattice, inside, lattice, pick
from .tiling import tile
from .workers import map_boxes

_BOX_VOXELS = 2**23  # fixed, so that the fingerprint does not depend on the memory budget
_PLAIN_RANGE = 2.0**-10, 2.0**20  # within this, even the coherence suits float32 unscaled


class _Findings(NamedTuple):
    low: Array
    high: Array
    has_walls: bool
    picked: Array
    digest: bytes


def with_stats(frame: Frame, progress: Progress, fingerprint: bool = False) -> Frame:
    """The frame, read once for its `stats` unless it has them. Infinities are refused."""
    if frame.stats is not None:
        return frame
    no_halo = (0,) * len(frame.shape)
    unit = getattr(frame.values, "chunksize", (1,))[1:] or None  # read no chunk twice
    boxes = tile(frame.shape, no_halo, _BOX_VOXELS, unit).boxes
    task = partial(_look, lattice(frame.shape, 4096), fingerprint)
    low, high, walls, picked, digests = zip(
        *map_boxes(replace(frame, labels=None, material=None), task, boxes, no_halo, progress),
        strict=True,
    )
    lows, highs = np.nan_to_num(np.fmin.reduce(low)), np.nan_to_num(np.fmax.reduce(high))

    # The median, unlike the middle of the range, stays with the bulk when a few voxels are hot.
    halves = np.concatenate(picked, axis=1) / 2
    offsets = 2 * np.median(halves, axis=1) if halves.size else lows
    offsets = offsets.astype(np.result_type(frame.values.dtype, np.float32))
    half_range = float(np.max(highs / 2 - lows / 2))
    plain = half_range == 0 or _PLAIN_RANGE[0] <= half_range <= _PLAIN_RANGE[1]
    scale = 1.0 if plain else math.ldexp(0.5, math.frexp(half_range)[1])
    _warn_of_marker(max([*lows, *highs], key=abs), halves)
    stats = IntensityStats(
        Scaling(tuple(map(float, offsets)), scale, has_walls=any(walls)),
        tuple(zip(lows.tolist(), highs.tolist(), strict=True)),
        hashlib.sha256(b"".join(digests)).hexdigest() if fingerprint else None,
    )
    return replace(frame, stats=stats)


def _warn_of_marker(extreme: float, halves: Array) -> None:
    """A value for "no data" can be so large that float32 loses the others beside it."""
    others = np.abs(halves[halves != extreme / 2]).max(initial=0)
    if abs(extreme) > 1e19 and 0 < others < 1e-14 * abs(extreme):
        warn(
            f"image holds {extreme:.3g}, beside which its other values are lost; if that marks "
            "missing data, replace it by NaN or mask it"
        )


def _look(points: Lattice, fingerprint: bool, piece: Piece) -> _Findings:
    values, mask = piece.values, piece.frame.arrays.get("mask")
    low, high = _extremes(values, None, piece.pool)
    is_open = open_voxels(values, mask) if mask is not None or np.isnan(high).any() else None
    if is_open is not None:
        low, high = _extremes(values, is_open, piece.pool)
    if np.isinf([low, high]).any():
        infinite = np.isinf(values.astype(np.float64)).any(axis=0)
        first = np.argwhere(infinite if is_open is None else infinite & is_open)[0]
        voxel = tuple(int(k + side.start) for k, side in zip(first, piece.box, strict=True))
        raise ValueError(
            f"image holds an infinite value at voxel {voxel}; replace it, by NaN to leave it out"
        )

    points = inside(points, piece.box, piece.inner)
    picked = pick(values, points).astype(np.float64)
    digest = hashlib.sha256()
    if fingerprint:
        for array in piece.frame.arrays.values():
            digest.update(np.ascontiguousarray(array).data)
    picked = picked if is_open is None else picked[:, pick(is_open, points)]
    return _Findings(low, high, is_open is not None, picked, digest.digest())


def _extremes(values: Array, is_open: Array | None, pool: ThreadPool) -> tuple[Array, Array]:
    """Each channel's lowest and highest value: NaN if one is NaN, or if none is open."""

    def of_planes(cut: tuple[int, int]) -> list[tuple[float, float]]:
        parts = [channel[slice(*cut)] for channel in values]
        if is_open is not None:
            parts = [part[is_open[slice(*cut)]] for part in parts]
        return [(part.min(), part.max()) for part in parts if part.size]

    found = pool.map(of_planes, cuts(values.shape[1], values.size // 2**18))
    table = np.array(
        [row for row in found if row] or [[(np.nan, np.nan)] * len(values)], np.float64
    )
    return table[..., 0].min(axis=0), table[..., 1].max(axis=0)
