"""What a piece adds to each row of a table: voxels, material, tensors, maps and directions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._typing import Array, Box
from ..core import Block, Progress, Smoother, cuts, trailing
from ..estimate.mask import MaterialMask, relief_of
from ..estimate.material import MaterialRule, equal_channels
from ..estimate.regions import Batch, Region, map_batches, members, part_of, whole_numbers
from ..estimate.tophat import Relief, TopHat, open_inside
from ..execution import Halo, Piece, Scan
from ..orienting.directions import vectors_of
from ..orienting.orientation import MAPS, SHAPES, Orientation
from .blocks import BlockGrid
from .columns import tensor_columns
from .histogram import BINS, bins_of
from .thick import thick_halo, thick_parts

Columns: TypeAlias = dict[str, Array]

#: Tensors to compare with: of the material at a broader scale, and of all that has any texture.
CHECKS = ("broad", "whole")

_STRIDE = 3  # of the voxels that the checks look at
_TIE = 1e-4  # of the largest eigenvalue: a smaller one is rounding


@dataclass(frozen=True)
class Question:
    """What is asked of every region."""

    which: int  # the eigenvector
    turn: Array | None  # its columns are the scan's axes in the table's
    grid: BlockGrid
    of_material: bool  # whether the `SHAPES` are means over the material alone
    by_row: bool  # whether each row needs a histogram of its own


class Sums(NamedTuple):
    """The sums of each row by its key, and those of its tensor by `key * BINS + bin`."""

    rows: pd.DataFrame
    bins: pd.DataFrame


def sums_over(
    scan: Scan,
    regions: Sequence[Region],
    rules: Sequence[MaterialRule],
    question: Question,
    progress: Progress,
) -> Sums:
    """A row's key is its region's place times the number of blocks, plus its block's number."""
    planned, known = [], {}
    for place, (region, rule) in enumerate(zip(regions, rules, strict=True)):
        halo, margin = _halos(rule, scan, rule.halo(scan.spacing))
        shared = (
            rule.tophat(scan.spacing)
            if rule.polarity
            else (rule.scales(scan), rule.structure.step, rule.structure.inside)
        )
        planned.append(Batch([region], halo, shared, margin))
        known[region.label] = _Member(rule, region.box, place * question.grid.count)

    m = len(scan.shape) if question.turn is None else len(question.turn)
    tensor = tensor_columns(m)
    others = (name for each in ("fabric", *CHECKS) for name in tensor_columns(m, each))
    columns = ["voxels", "material", "measured", "shaped", *MAPS, *tensor, *others]
    zeros = pd.DataFrame(0.0, np.array([0] if scan.labels is None else [], np.int64), columns)
    parts = map_batches(scan, planned, partial(_sums_in, question, known), progress)
    return _added([Sums(zeros, zeros[list(tensor)][:0]), *parts])


class _Member(NamedTuple):
    rule: MaterialRule
    box: Box
    key: int  # of its row for block 0


def _halos(rule: MaterialRule, scan: Scan, more: Array | int) -> tuple[Halo, Halo]:
    """How far around a piece a region needs its heights, plus `more`; and around its own box."""
    blur = np.ceil(max(rule.blur) / np.array(scan.spacing)).astype(int)
    margin = rule.scales(scan, broad=True).reach + blur
    halo = np.maximum(margin, thick_halo(rule, scan.spacing))
    return tuple((halo + more).tolist()), tuple((margin + more).tolist())


def _added(parts: Sequence[Sums]) -> Sums:
    return Sums(*(pd.concat(each).groupby(level=0).sum() for each in zip(*parts, strict=True)))


def _sums_in(
    question: Question,
    known: Mapping[int, _Member],
    regions: Sequence[Region],
    shared: object,
    piece: Piece,
) -> Sums:
    if not isinstance(shared, TopHat):
        return _added(_slabs(question, {r.label: known[r.label] for r in regions}, piece, None))
    relief, slabs = relief_of(shared, piece), []
    for region in regions:
        member = known[region.label]
        part, cut = part_of(piece, region.box, *_halos(member.rule, piece.scan, 0))
        own = Relief(*(each[cut] for each in relief))
        slabs += _slabs(question, {region.label: member}, part, own)
    return _added(slabs)


def _slabs(
    question: Question, known: Mapping[int, _Member], piece: Piece, relief: Relief | None
) -> list[Sums]:
    """For textures with the same scales, or for one region with its `relief`."""
    scan, labels, m = piece.scan, sorted(known), len(piece.box)
    rules, boxes, first_keys = zip(*(known[label] for label in labels), strict=True)
    rule, mask = rules[0], MaterialMask(rules[0], piece, relief)
    floors = np.array([each.least_trace(scan) for each in rules])
    plain, shaped = _eigensystems(mask)
    solid = mask.solid() if rule.thick_radii else np.zeros(0, bool)
    thick = thick_parts(solid, rule, piece, boxes[0])

    def of_slab(planes: tuple[int, int]) -> Sums:
        index, box = (
            (slice(sides[0].start + planes[0], sides[0].start + planes[1]), *sides[1:])
            for sides in (piece.inner, piece.box)
        )
        counted, which = members(piece, labels, index), np.zeros((1,) * m, np.intp)
        if len(labels) > 1:
            here = whole_numbers(np.asarray(scan.labels)[index])
            which = np.minimum(np.searchsorted(labels, here), len(labels) - 1)
        keys = np.take(first_keys, which) + question.grid.numbers(box)
        rows = np.array(shaped[trailing(index)])

        broad = plain[trailing(index)]
        is_textured = broad[:m].sum(axis=0) > floors[which]
        voxels = mask.voxels(index, counted, is_textured)
        is_measured, is_surface = voxels.measured, voxels.surface

        found = Orientation(broad, scan.scaling.scale, scan.result_type)
        is_shaped = is_measured if question.of_material else counted
        maps = {"voxels": counted, "material": voxels.material, "measured": is_measured}
        maps |= {"shaped": is_shaped} | {name: getattr(found, name) for name in MAPS}
        maps |= {name: maps[name] * is_shaped for name in SHAPES}
        fabric = _fabric(_picked(rows, is_surface), question.turn)
        for parts in thick:
            parts.mend(rows, index, solid)
        vectors, products = _directions(_picked(rows, is_measured), rule.strictness, question)
        picked = [(is_measured, products), (is_surface, fabric)]
        is_sampled = np.zeros(counted.shape, bool)
        is_sampled[tuple(slice(-side.start % _STRIDE, None, _STRIDE) for side in box)] = True
        for name, chosen in zip(CHECKS, (is_measured, counted & is_textured), strict=True):
            at = chosen & is_sampled
            picked.append((at, _directions(broad[:, at], 2, question, name)[1]))
        table = _by_row(keys, counted, maps, *picked)
        bins = bins_of(vectors)
        if question.by_row:
            bins = bins + BINS * np.broadcast_to(keys, counted.shape)[is_measured]
        codes, names = pd.factorize(bins)
        return Sums(table, _table(names, _totals(codes, products, len(names))))

    count = plain[0][piece.inner].size // 2**18
    return piece.pool.map(of_slab, cuts(piece.box[0].stop - piece.box[0].start, count))


def _eigensystems(mask: MaterialMask) -> tuple[Array, Array]:
    """That of the image at the broad scale, and the one that gives the directions."""
    rule, piece, spacing = mask.rule, mask.piece, mask.piece.scan.spacing
    if inside := rule.structure.inside:
        piece = replace(piece, scan=piece.scan.walled(open_inside(piece, inside)))
    plain = piece.block().into_eigensystem(rule.scales(piece.scan, broad=True))
    if not rule.polarity:
        return plain, plain
    block = Block(
        _evened(mask.heights, rule, piece)[None], None, spacing, piece.pool, piece.is_open
    )
    sigma = rule.tophat(spacing).gradient_sigma
    return plain, block.into_eigensystem(equal_channels(sigma, rule.rho, spacing, 1))


def _evened(heights: Array, rule: MaterialRule, piece: Piece) -> Array:
    """Equally blurred along each axis, and cut off so that bright and faint material look alike."""
    top, radius = rule.saturation, rule.structure.radius
    if any(rule.blur):
        smoother = Smoother(heights, piece.is_open, piece.pool)
        smoother.widen(np.divide(rule.evened((0.0,) * heights.ndim), piece.scan.spacing))
        heights, top = smoother.values(), top * radius / math.hypot(radius, max(rule.blur))
    return np.clip(heights, 0, np.float32(top), out=heights)


def _picked(rows: Array, chosen: Array) -> Array:
    """`rows[:, chosen]`, but contiguous in each row, which makes the work on it much faster."""
    return rows.reshape(len(rows), -1).take(np.flatnonzero(chosen), axis=1)


def _directions(
    rows: Array, power: float, question: Question, name: str = "tensor"
) -> tuple[Array, dict[str, Array]]:
    """Each voxel's eigenvector, and ddᵀ times how well its eigenvalue stands apart."""
    m, which = len(rows) // 3, question.which
    vectors, sureness = vectors_of(Orientation(rows, 1, np.float32), which), np.float32(1)
    for upper in {max(which - 1, 0), min(which, m - 2)}:
        gap = np.maximum(rows[upper] - rows[upper + 1] - _TIE * rows[0], 0)
        sureness = np.minimum(sureness, gap / np.maximum(rows[upper], np.float32(1e-37)))
    if (turn := question.turn) is not None:
        # A skewed grid turns normals otherwise than directions.
        vectors = np.einsum("ij,jn->in", turn if which else np.linalg.pinv(turn).T, vectors)
        vectors /= np.linalg.norm(vectors, axis=0)
    weighted = vectors * sureness**power
    columns = tensor_columns(len(vectors), name).items()
    return vectors, {key: weighted[i] * vectors[j] for key, (i, j) in columns}


def _fabric(rows: Array, turn: Array | None) -> dict[str, Array]:
    """Summed over edges of one height, the structure tensor is the mean of nnᵀ by their area."""
    m = len(rows) // 3
    turned = np.eye(m, dtype=np.float32) if turn is None else np.linalg.pinv(turn).T
    normal, direction = rows[m : 2 * m], rows[2 * m :]
    if turn is not None:
        normal, direction = (np.einsum("ij,jn->in", turned, each) for each in (normal, direction))
    # J = μ₂·I + (μ₁ − μ₂)·nnᵀ − (μ₂ − μₘ)·ddᵀ
    across, along = (rows[0] - rows[1]) * normal, (rows[1] - rows[m - 1]) * direction
    unit, columns = turned @ turned.T, tensor_columns(len(normal), "fabric").items()
    return {
        name: unit[i, j] * rows[1] + across[i] * normal[j] - along[i] * direction[j]
        for name, (i, j) in columns
    }


def _by_row(
    keys: Array, counted: Array, maps: Columns, *picked: tuple[Array, Columns]
) -> pd.DataFrame:
    """The sums of `maps` over the counted voxels, and of columns that were `picked` from those."""
    if keys.size == 1 and counted.all():  # the usual case, and several times as fast
        columns = [maps, *(columns for _, columns in picked)]
        sums = {k: values.sum(dtype=float)[None] for each in columns for k, values in each.items()}
        return _table(keys.ravel(), sums)
    codes, names = pd.factorize(np.broadcast_to(keys, counted.shape)[counted])
    sums = _totals(codes, {name: values[counted] for name, values in maps.items()}, len(names))
    for chosen, each in picked:
        sums |= _totals(codes[chosen[counted]], each, len(names))
    return _table(names, sums)


def _totals(codes: Array, columns: Columns, count: int) -> Columns:
    return {name: np.bincount(codes, values, count) for name, values in columns.items()}


def _table(keys: Array, columns: Columns) -> pd.DataFrame:
    return pd.DataFrame(np.array(list(columns.values()), float).T, keys, _names(tuple(columns)))


_names = lru_cache(pd.Index)
