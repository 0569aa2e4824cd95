"""What a piece adds to each row of a table: voxels, material, tensors, maps and directions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._typing import Array
from ..core import Block, Progress, Scales, cuts, trailing
from ..estimate.material import MaterialMask, MaterialRule, equal_channels
from ..estimate.outline import step_halo
from ..estimate.regions import Batch, Region, map_batches, members, part_of, whole_numbers
from ..estimate.tophat import TopHat
from ..execution import Piece, Scan
from ..orienting.directions import vectors_of
from ..orienting.orientation import MAPS, Orientation
from .blocks import BlockGrid
from .columns import tensor_columns
from .histogram import BINS, bins_of

Columns: TypeAlias = dict[str, Array]

_TIE = 1e-4  # of the largest eigenvalue: a smaller one is rounding


@dataclass(frozen=True)
class Question:
    """What is asked of every region."""

    which: int  # the eigenvector
    turn: Array | None  # its columns are the scan's axes in the table's
    grid: BlockGrid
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
        scales = rule.scales(scan)
        halo = tuple((scales.reach + rule.halo(scan.spacing)).tolist())
        shared = rule.tophat(scan.spacing) if rule.polarity else scales
        planned.append(Batch([region], halo, (shared, rule.structure.step)))
        known[region.label] = _Member(rule, place * question.grid.count)

    m = len(scan.shape) if question.turn is None else len(question.turn)
    tensor, fabric = tensor_columns(m), tensor_columns(m, "fabric")
    columns = ["voxels", "material", "measured", *MAPS, *tensor, *fabric]
    zeros = pd.DataFrame(0.0, np.array([0] if scan.labels is None else [], np.int64), columns)
    parts = map_batches(scan, planned, partial(_sums_in, question, known), progress)
    return _added([Sums(zeros, zeros[list(tensor)][:0]), *parts])


class _Member(NamedTuple):
    rule: MaterialRule
    key: int  # of its row for block 0


def _added(parts: Sequence[Sums]) -> Sums:
    return Sums(*(pd.concat(each).groupby(level=0).sum() for each in zip(*parts, strict=True)))


def _sums_in(
    question: Question,
    known: Mapping[int, _Member],
    regions: Sequence[Region],
    settings: tuple[TopHat | Scales, float],
    piece: Piece,
) -> Sums:
    shared, step = settings
    if isinstance(shared, Scales):
        return _added(_slabs(question, {r.label: known[r.label] for r in regions}, piece, None))
    (heights, peaks), slabs = shared.heights_and_peaks(piece), []
    for region in regions:
        member = known[region.label]
        halo = np.array(member.rule.scales(piece.scan).reach)
        halo = np.maximum(halo, step_halo(piece.scan.spacing)) if step else halo
        part, cut = part_of(piece, region.box, tuple(halo.tolist()))
        slabs += _slabs(question, {region.label: member}, part, (heights[cut], peaks[cut]))
    return _added(slabs)


def _slabs(
    question: Question,
    known: Mapping[int, _Member],
    piece: Piece,
    tophat: tuple[Array, Array] | None,
) -> list[Sums]:
    """For textures with the same scales, or for one region with its top-hat's heights and peaks."""
    scan, labels, m = piece.scan, sorted(known), len(piece.box)
    rules, first_keys = zip(*(known[label] for label in labels), strict=True)
    rule = rules[0]
    shaped = plain = piece.block().into_eigensystem(rule.scales(scan))
    if tophat is None:
        floors = np.array([each.least_trace(scan) for each in rules])
    else:
        cut = np.clip(tophat[0], rule.background, rule.background + rule.saturation)
        block = Block(cut[None], None, scan.spacing, piece.pool, piece.is_open)
        sigma = rule.tophat(scan.spacing).gradient_sigma
        shaped = block.into_eigensystem(equal_channels(sigma, rule.rho, scan.spacing, 1))
    mask = MaterialMask(rule, piece, tophat)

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
        rows = np.ascontiguousarray(shaped[trailing(index)])

        is_textured = None if tophat else rows[:m].sum(axis=0) > floors[which]
        is_material, is_measured, is_surface = mask.voxels(index, counted, is_textured)

        found = Orientation(plain[trailing(index)], scan.scaling.scale, scan.result_type)
        maps = {"voxels": counted, "material": is_material, "measured": is_measured}
        maps |= {name: getattr(found, name) for name in MAPS}
        vectors, products = _directions(_picked(rows, is_measured), rule.strictness, question)
        fabric = _fabric(_picked(rows, is_surface), question.turn)
        table = _by_row(keys, counted, maps, (is_measured, products), (is_surface, fabric))
        bins = bins_of(vectors)
        if question.by_row:
            bins = bins + BINS * np.broadcast_to(keys, counted.shape)[is_measured]
        codes, names = pd.factorize(bins)
        return Sums(table, _table(names, _totals(codes, products, len(names))))

    count = plain[0][piece.inner].size // 2**18
    return piece.pool.map(of_slab, cuts(piece.box[0].stop - piece.box[0].start, count))


def _picked(rows: Array, chosen: Array) -> Array:
    """`rows[:, chosen]`, but contiguous in each row, which makes the work on it much faster."""
    return rows.reshape(len(rows), -1).take(np.flatnonzero(chosen), axis=1)


def _directions(rows: Array, power: float, question: Question) -> tuple[Array, dict[str, Array]]:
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
    columns = tensor_columns(len(vectors)).items()
    return vectors, {name: weighted[i] * vectors[j] for name, (i, j) in columns}


def _fabric(rows: Array, turn: Array | None) -> dict[str, Array]:
    """The structure tensor over its trace, which is the mean of nnᵀ over the surface nearby."""
    m = len(rows) // 3
    vectors = np.asarray(Orientation(rows, 1, np.float32).eigenvectors)
    if turn is not None:
        vectors = np.einsum("ij,kjn->kin", np.linalg.pinv(turn).T, vectors)
    shares = rows[:m] / np.maximum(rows[:m].sum(axis=0), np.float32(1e-37))
    columns = tensor_columns(vectors.shape[1], "fabric").items()
    return {name: (shares * vectors[:, i] * vectors[:, j]).sum(axis=0) for name, (i, j) in columns}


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
