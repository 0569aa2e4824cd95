"""One pass over a volume's values: their range, whether there are walls, and a fingerprint."""

import hashlib
import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Box
from .._warnings import warn
from ..core import Progress, Scaling, ThreadPool, cuts, trailing
from ..core.block import open_voxels
from ..volume import as_dask
from .lattice import Lattice, inside, lattice
from .scan import IntensityStats, Piece, Scan
from .tiling import tile
from .workers import computed, map_boxes

_BOX_VOXELS = 2**23  # fixed, so that the fingerprint does not depend on the memory budget
_LEAST_BOX = 2**17  # smaller ones save no memory worth their calls
_PLAIN_RANGE = 2.0**-10, 2.0**20  # within this, even the coherence suits float32 unscaled


class _Findings(NamedTuple):
    low: Array
    high: Array
    has_walls: bool
    picked: Array
    digest: bytes


def with_stats(scan: Scan, progress: Progress, chunks: tuple[int, ...] | None = None) -> Scan:
    """The scan, read once for its `stats` unless it has them. Infinities are refused.

    Given the `chunks` of its file, it also gets a fingerprint, which depends on those.
    """
    if scan.stats is not None:
        return scan
    fingerprint = chunks is not None
    own = getattr(scan.values, "chunksize", ()) if chunks is None else chunks
    unit = own[1:] or None  # read no chunk twice
    scan_alone = replace(scan, labels=None, material=None)
    fixed = tile(scan.shape, (), _BOX_VOXELS, unit)
    boxes, voxels = fixed.boxes, scan.memory // scan_alone.bytes_read
    # A box is held as pieces and joined, beside the one before it.
    if min(len(boxes) + 1, 3) * fixed.largest > max(voxels, _LEAST_BOX):
        boxes = _smaller(scan.shape, max(voxels // 4, _LEAST_BOX // scan.channels), unit)
    is_apart = fingerprint and boxes != fixed.boxes
    task = partial(_look, lattice(scan.shape, 4096), fingerprint and not is_apart)
    looking = progress.part(0, 0.5 if is_apart else 1)
    found = map_boxes(scan_alone, task, boxes, (), looking)
    low, high, walls, picked, digests = zip(*found, strict=True)
    if is_apart:
        digests = _digests(scan_alone, fixed.boxes, progress.part(0.5, 1))
    lows, highs = np.nan_to_num(np.fmin.reduce(low)), np.nan_to_num(np.fmax.reduce(high))

    # The median, unlike the middle of the range, stays with the bulk when a few voxels are hot.
    halves = np.concatenate(picked, axis=1) / 2
    offsets = 2 * np.median(halves, axis=1) if halves.size else lows
    offsets = offsets.astype(np.result_type(scan.values.dtype, np.float32))
    half_range = float(np.max(highs / 2 - lows / 2))
    plain = half_range == 0 or _PLAIN_RANGE[0] <= half_range <= _PLAIN_RANGE[1]
    scale = 1.0 if plain else math.ldexp(0.5, math.frexp(half_range)[1])
    _warn_of_marker(max([*lows, *highs], key=abs), halves)
    stats = IntensityStats(
        Scaling(tuple(map(float, offsets)), scale, has_walls=any(walls)),
        tuple(zip(lows.tolist(), highs.tolist(), strict=True)),
        hashlib.sha256(b"".join(digests)).hexdigest() if fingerprint else None,
    )
    return replace(scan, stats=stats)


def chunks_of(scan: Scan) -> tuple[int, ...]:
    return tuple(map(int, as_dask(scan.values).chunksize))


def content_key(scan: Scan, progress: Progress) -> tuple[Scan, tuple[Any, ...]]:
    """The scan with its `stats`, and a key that changes with its values, mask, labels or grid."""
    if scan.stats is None or scan.stats.fingerprint is None:
        scan = with_stats(replace(scan, stats=None), progress, chunks_of(scan))
    assert scan.stats is not None
    key = scan.stats.fingerprint, scan.values.shape, scan.values.dtype, scan.spacing
    if scan.labels is None:
        return scan, key
    labels = Scan(scan.labels[None], scan.spacing, memory=scan.memory)
    boxes = tile(scan.shape, (), _BOX_VOXELS).boxes
    return scan, (*key, _digests(labels, boxes, progress.part(1, 1)))


def _smaller(shape: tuple[int, ...], voxels: int, unit: tuple[int, ...] | None) -> list[Box]:
    """Boxes of whole chunks, if those are small enough."""
    tiling = tile(shape, (), voxels, unit)
    return (tiling if tiling.largest <= voxels else tile(shape, tiling.halo, voxels)).boxes


def _digests(scan: Scan, boxes: list[Box], progress: Progress) -> tuple[bytes, ...]:
    """What `_look` gives for the boxes, a few planes of one channel at a time."""
    digests = []
    for done, box in enumerate(boxes, 1):
        digest = hashlib.sha256()
        for array in scan.arrays.values():
            part = as_dask(array)[trailing(box)]
            for row in part.reshape(-1, *part.shape[-len(box) :]):
                parts = 3 * row.nbytes // max(scan.memory, 4 * _LEAST_BOX) + 1
                for start, stop in cuts(len(row), parts):
                    values = computed(row[start:stop], progress.pulse)
                    digest.update(np.ascontiguousarray(values).data)
        digests.append(digest.digest())
        progress(done / len(boxes))
    return tuple(digests)


def _warn_of_marker(extreme: float, halves: Array) -> None:
    """A value for "no data" can be so large that float32 loses the others beside it."""
    others = np.abs(halves[halves != extreme / 2]).max(initial=0)
    if abs(extreme) > 1e19 and 0 < others < 1e-14 * abs(extreme):
        warn(
            f"image holds {extreme:.3g}, beside which its other values are lost; if that marks "
            "missing data, replace it by NaN or mask it"
        )


def _look(points: Lattice, fingerprint: bool, piece: Piece) -> _Findings:
    values, mask = piece.values, piece.scan.arrays.get("mask")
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

    index = np.ix_(*inside(points, piece.box, piece.inner))
    picked = values[trailing(index)].reshape(len(values), -1).astype(np.float64)
    digest = hashlib.sha256()
    if fingerprint:
        for array in piece.scan.arrays.values():
            digest.update(np.ascontiguousarray(array).data)
    picked = picked if is_open is None else picked[:, is_open[index].ravel()]
    return _Findings(low, high, is_open is not None, picked, digest.digest())


def _extremes(values: Array, is_open: Array | None, pool: ThreadPool) -> tuple[Array, Array]:
    """Each channel's lowest and highest value: NaN if one is NaN, or if none is open."""

    def of_planes(cut: tuple[int, int]) -> list[tuple[float, float]]:
        parts = [channel[slice(*cut)] for channel in values]
        if is_open is not None:
            parts = [part[is_open[slice(*cut)]] for part in parts]
        return [(part.min(), part.max()) for part in parts if part.size]

    found = pool.map(of_planes, cuts(values.shape[1], values.size // 2**18))
    rows = [row for row in found if row] or [[(np.nan, np.nan)] * len(values)]
    table = np.array(rows, np.float64)
    return table[..., 0].min(axis=0), table[..., 1].max(axis=0)
