"""What a piece adds to each row of a table: voxels, material, tensors, maps and directions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Box
from ..core import Progress, trailing
from ..core.eigen import eigensystem
from ..core.grid import Grid, padded
from ..estimate.canvas import map_regions, modest, slabs_of
from ..estimate.material import MaterialRule
from ..estimate.regions import Region
from ..execution import Piece, Scan, overlap, shape_of, within
from ..framing.local import LocalFrame, points_in
from ..orienting.directions import vectors_of
from ..orienting.orientation import MAPS, SHAPES, Orientation
from ..recording.slices import Cutting, cuttings_of
from ..volume.frames import turned
from .columns import tensor_columns
from .fields import Fields, RegionPlan
from .frame_checks import CHECK_COLUMNS, wall_terms, zone_terms
from .grouping import Columns, by_key
from .histogram import BINS, bins_of
from .partition import Partition, inside_in

#: Tensors to compare with: of the material at a broader scale, and of all that has any texture.
CHECKS = ("broad", "whole")

_STRIDE = 3  # of the voxels that the checks look at
_TIE = 1e-4  # of the largest eigenvalue: a smaller one is rounding
_EXTRA_BYTES = 52  # per voxel, for the relief and a second tensor
_SHARED_BYTES = 72  # and with labels, for copies of the tensors and the scratch of the reliefs
_FRAME_BYTES = 5  # for the side of the surface, and the depth
LABELLED_BYTES = _EXTRA_BYTES + _SHARED_BYTES


@dataclass(frozen=True)
class Question:
    """What is asked of every region."""

    which: int  # the eigenvector
    turn: Array | None  # its columns are the scan's axes in the table's
    partition: Partition
    of_material: bool  # whether the `SHAPES` are means over the material alone
    by_row: bool  # whether each row needs a histogram of its own
    slices: Sequence[Box] = ()  # those of which a picture is wanted


class Sums(NamedTuple):
    """The sums of each row by its key, and the weight in each of the `BINS` of directions.

    For families, `bins` has the sums over the directions by `key * BINS + bin`. With an axis, those
    bins are of the directions around it.
    """

    rows: pd.DataFrame
    bins: pd.DataFrame
    histogram: Array
    cuttings: Sequence[Cutting] = ()


class _Slab(NamedTuple):
    box: Box
    is_inside: Any  # None without a surface
    depths: Array | None  # None without shells

    @classmethod
    def of(cls, partition: Partition, piece: Piece, box: Box) -> "_Slab":
        is_inside = inside_in(piece, box)
        return cls(box, is_inside, partition.depths(box, is_inside))

    def distances(self, frame: LocalFrame, points: Array, chosen: Array) -> Any:
        """From the surface to the `chosen` voxels, which lie at the `points`."""
        if self.is_inside is None:
            return None
        if self.depths is None:
            return frame.depths(points, _at(self.is_inside, chosen))
        return _at(self.depths, chosen)


def sums_over(
    scan: Scan,
    regions: Sequence[Region],
    rules: Sequence[MaterialRule],
    question: Question,
    progress: Progress,
) -> Sums:
    plans = [RegionPlan.of(region, rule, scan) for region, rule in zip(regions, rules, strict=True)]
    requests = [request for plan in plans for request in plan.requests]
    extra = _EXTRA_BYTES if scan.labels is None else LABELLED_BYTES
    extra += 0 if question.partition.frame is None else _FRAME_BYTES
    voxels = modest(scan, requests, scan.voxels_at_once(extra))

    m = len(scan.shape) if question.turn is None else len(question.turn)
    frame = question.partition.frame
    directions = [*tensor_columns(m), *([] if frame is None else frame.term_names)]
    others = (name for each in ("fabric", *CHECKS) for name in tensor_columns(m, each))
    columns = ["voxels", "material", "measured", "shaped", *MAPS, *directions, *others]
    columns += [] if frame is None else CHECK_COLUMNS
    blank = [question.partition.reach] if scan.labels is None else []  # the first block and shell
    zeros = pd.DataFrame(0.0, np.array(blank, np.int64), columns)
    parts = map_regions(scan, requests, partial(_sums_in, question, plans), voxels, progress)
    if question.partition.width is not None and any(len(part.rows) for part in parts):
        zeros = zeros[:0]  # no voxel need lie in the first shell
    return _added([Sums(zeros, zeros[directions][:0], np.zeros(BINS)), *parts])


def _added(parts: Sequence[Sums]) -> Sums:
    rows, bins, histograms, cuttings = zip(*parts, strict=True)
    by_row, by_bin = (pd.concat(each).groupby(level=0).sum() for each in (rows, bins))
    return Sums(by_row, by_bin, np.sum(histograms, axis=0), [*chain(*cuttings)])


def _sums_in(question: Question, plans: Sequence[RegionPlan], piece: Piece) -> Sums:
    here = [place for place, plan in enumerate(plans) if overlap(plan.region.box, piece.box)]
    fields, scan = Fields(piece, [plans[place] for place in here]), piece.scan
    partition, frame = question.partition, question.partition.frame
    places = np.array(here)
    strictness = np.array([plans[place].rule.strictness for place in here], np.float32)

    def keys_in(slab: _Slab) -> Array:
        owners = fields.owners_in(within(slab.box, piece.box))
        return partition.keys(places[owners], slab.box, slab.depths)

    def fabric_of(slab: _Slab) -> Sums:
        index = within(slab.box, piece.box)
        at = fields.surface[index]
        fabric = _fabric(_picked(fields.shaped[trailing(index)], at), question.turn)
        return Sums(by_key(_at(keys_in(slab), at), fabric), pd.DataFrame(), np.zeros(BINS))

    def of_slab(slab: _Slab) -> Sums:
        box, index, keys = slab.box, within(slab.box, piece.box), keys_in(slab)
        counted, is_measured = fields.counted[index], fields.measured[index]
        broad = _eigensystems(fields.plain[trailing(index)], counted)
        found = Orientation(broad, scan.scaling.scale, scan.result_type)
        is_shaped = is_measured if question.of_material else counted
        masks = {"voxels": counted, "material": fields.material[index], "measured": is_measured}
        maps = {name: _at(mask, counted) for name, mask in (masks | {"shaped": is_shaped}).items()}
        maps |= {name: getattr(found, name) for name in MAPS}
        maps |= {name: maps[name] * maps["shaped"] for name in SHAPES}

        rows = _eigensystems(fields.shaped[trailing(index)], is_measured)
        power = strictness[_at(fields.owners_in(index), is_measured)]
        vectors, weights = _directions(rows, power, question)
        products, bins = _products(vectors, weights), bins_of(vectors)
        histogram, tables = np.bincount(bins, weights, BINS), []
        is_sampled = _sampled(box, _STRIDE)
        if frame is not None:
            points = points_in(box, is_measured)
            local = frame.resolve(points, vectors)
            distances = slab.distances(frame, points, is_measured)
            products |= frame.terms(local, weights, distances)
            is_checked = is_sampled if frame.axis is None else _sampled(box, 2 * _STRIDE)
            some = np.flatnonzero(_at(is_checked, is_measured))
            if local.components is None:  # a surface alone
                maps["inside"] = _at(slab.is_inside, counted)
                angles = products["surface_angle"][some]
                terms = zone_terms(distances[some], products["weight"][some], angles)
            else:
                terms = wall_terms(frame, points.take(some, axis=1), rows[:, some])
                bins = bins_of(local.components) if question.by_row else bins
            tables.append(by_key(_at(keys, is_measured & is_checked), terms))
        tables += [by_key(_at(keys, counted), maps), by_key(_at(keys, is_measured), products)]
        for name, chosen in zip(CHECKS, (is_measured, fields.textured[index]), strict=True):
            at = chosen & is_sampled
            checks = _directions(broad[:, np.flatnonzero(_at(at, counted))], 2, question)
            tables.append(by_key(_at(keys, at), _products(*checks, name)))
        by_bin = pd.DataFrame()
        if question.by_row:
            by_bin = by_key(bins + BINS * _at(keys, is_measured), products)
        return Sums(pd.concat(tables, axis=1), by_bin, histogram)

    slabs = piece.pool.map(partial(_Slab.of, partition, piece), slabs_of(piece.box))
    fabrics = piece.pool.map(fabric_of, slabs)  # of the surface at one scale, however thick it is
    fields.mend()
    cuttings = cuttings_of(piece, question.slices, fields.counted, fields.material)
    return _added([*piece.pool.map(of_slab, slabs), *fabrics])._replace(cuttings=cuttings)


def _sampled(box: Box, stride: int) -> Array:
    chosen = np.zeros(shape_of(box), bool)
    chosen[tuple(slice(-side.start % stride, None, stride) for side in box)] = True
    return chosen


def _at(values: Array, chosen: Array) -> Array:
    """`values[chosen]`, for values that broadcast. A single one stays single."""
    if values.size == 1 and chosen.size > 1 and chosen.any():
        return values.ravel()
    values = np.broadcast_to(values, chosen.shape)
    return values.ravel() if chosen.all() else values[chosen]


def _picked(rows: Array, chosen: Array) -> Array:
    """`rows[:, chosen]`, but contiguous in each row, which makes the work on it much faster."""
    rows = rows.reshape(len(rows), -1)
    return rows if chosen.all() else rows.take(np.flatnonzero(chosen), axis=1)


def _eigensystems(tensors: Array, chosen: Array) -> Array:
    """The rows of an `Orientation`, for the chosen voxels."""
    picked, m = _picked(tensors, chosen), chosen.ndim
    grid, count = Grid((1,) * m), picked.shape[1]
    rows = np.zeros((3 * m, padded(count)), np.float32)
    rows[: len(picked), :count] = picked
    triples = (grid.triple(tuple(part), part[0]) for part in np.split(rows, 3))
    eigensystem(0, padded(count), grid.six(list(rows[: len(picked)])), m == 3, *triples)
    return rows[:, :count]


def _directions(rows: Array, power: Array | float, question: Question) -> tuple[Array, Array]:
    """Each voxel's eigenvector, and its weight: how well its eigenvalue stands apart."""
    m, which = len(rows) // 3, question.which
    vectors, sureness = vectors_of(Orientation(rows, 1, np.float32), which), np.float32(1)
    for upper in {max(which - 1, 0), min(which, m - 2)}:
        gap = np.maximum(rows[upper] - rows[upper + 1] - _TIE * rows[0], 0)
        sureness = np.minimum(sureness, gap / np.maximum(rows[upper], np.float32(1e-37)))
    if question.turn is not None:
        vectors = turned(vectors, question.turn, is_normal=not which)
    return vectors, np.asarray(sureness**power)


def _products(vectors: Array, weights: Array, name: str = "tensor") -> Columns:
    """The entries of w·ddᵀ."""
    weighted, columns = vectors * weights, tensor_columns(len(vectors), name).items()
    return {key: weighted[i] * vectors[j] for key, (i, j) in columns}


def _fabric(tensors: Array, turn: Array | None) -> Columns:
    """Summed over edges of one height, the structure tensor is the mean of nnᵀ by their area."""
    if turn is None:
        return dict(
            zip(tensor_columns(math.isqrt(2 * len(tensors)), "fabric"), tensors, strict=True)
        )
    inverse, (rows, columns) = np.linalg.pinv(turn).T, np.triu_indices(turn.shape[1])
    found = {}
    for name, (i, j) in tensor_columns(len(turn), "fabric").items():
        factors = np.outer(inverse[i], inverse[j])
        factors += np.tril(factors, -1).T  # an entry above the diagonal stands for two
        found[name] = np.einsum("k,kn", factors[rows, columns], tensors)
    return found
