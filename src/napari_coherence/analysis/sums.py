"""What a piece adds to each row of a table: voxels, material, tensors, maps and directions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array, Box
from ..core.block import Block
from ..core.grid import cuts, pairs, trailing
from ..core.tensor import Scales
from ..execution import Piece
from .directions import vectors_of
from .histogram import BINS, bins_of
from .material import K, Material
from .orientation import MAPS, Orientation
from .regions import Region, members, whole_numbers

_TIE = 1e-4  # of the largest eigenvalue: a smaller one is rounding
_FLAT = 1e-6  # of a texture's variance: a smaller trace is rounding


@dataclass(frozen=True)
class Question:
    """What is asked of every region."""

    which: int  # the eigenvector
    turn: Array | None  # its columns are the frame's axes in the table's
    blocks: Callable[[Box], Array]  # the number of each voxel's block
    by_row: bool  # whether each row needs a histogram of its own


class Member(NamedTuple):
    """A region's material, and the key of its row for block 0."""

    material: Material
    key: int


class Sums(NamedTuple):
    """The sums of each row by its key, and those of its tensor by `key * BINS + bin`."""

    rows: pd.DataFrame
    bins: pd.DataFrame


def tensor_columns(ndim: int, name: str = "tensor") -> dict[str, tuple[int, int]]:
    """The names of a tensor's entries, with their row and column."""
    axes = "zyx"[-ndim:]
    return {f"{name}_{axes[i]}{axes[j]}": (i, j) for i, j in pairs(ndim)}


def matrices(table: pd.DataFrame, name: str = "tensor") -> Array:
    """The tensor in each row, shape `(n, m, m)`."""
    m = 3 if f"{name}_zz" in table else 2
    found = np.zeros((len(table), m, m))
    for column, (i, j) in tensor_columns(m, name).items():
        found[:, i, j] = found[:, j, i] = table[column]
    return found


def no_sums(ndim: int, keys: list[int]) -> Sums:
    """Zeros for some rows, with tensors of `ndim` axes."""
    tensor, fabric = tensor_columns(ndim), tensor_columns(ndim, "fabric")
    columns = ["voxels", "material", "measured", *MAPS, *tensor, *fabric]
    rows = pd.DataFrame(0.0, np.array(keys, np.int64), columns)
    return Sums(rows, rows[list(tensor)][:0])


def added(parts: Sequence[Sums]) -> Sums:
    """The sums over several pieces."""
    return Sums(*(pd.concat(each).groupby(level=0).sum() for each in zip(*parts, strict=True)))


def sums_of(
    question: Question, regions: Sequence[Region], by_label: Mapping[int, Member], piece: Piece
) -> Sums:
    """The regions have the same scales, and there is only one if its material has a polarity."""
    frame, labels = piece.frame, sorted(region.label for region in regions)
    materials, first_keys = zip(*(by_label[label] for label in labels), strict=True)
    material, m = materials[0], len(frame.shape)
    weights = (1 / frame.channels,) * frame.channels
    scales = Scales(material.sigma, material.rho, frame.spacing, weights)
    plain = shaped = piece.block().into_eigensystem(scales)
    if material.polarity:
        relief = material.relief(frame.spacing)
        heights = relief.heights(piece) - np.float32(material.background)
        peaks = relief.peaks(heights, piece.pool)
        cut = np.clip(heights, K["low"] * material.roughness, material.saturation)[None]
        block = Block(cut, None, frame.spacing, piece.pool, piece.is_open)
        shaped = block.into_eigensystem(
            replace(scales, sigma=relief.gradient_sigma, weights=(1.0,))
        )
    floors = np.array([_noise_floor(each, scales) for each in materials])

    def of_slab(planes: tuple[int, int]) -> Sums:
        index, box = (
            (slice(sides[0].start + planes[0], sides[0].start + planes[1]), *sides[1:])
            for sides in (piece.inner, piece.box)
        )
        counted, which = members(piece, labels, index), np.zeros((1,) * m, np.intp)
        if len(labels) > 1:
            here = whole_numbers(np.asarray(frame.labels)[index])
            which = np.minimum(np.searchsorted(labels, here), len(labels) - 1)
        keys, rows = np.take(first_keys, which) + question.blocks(box), shaped[trailing(index)]

        if material.polarity:
            height, peak = heights[index], peaks[index]
            is_near = counted & (peak > material.faintest)
            is_material = is_measured = is_near & (height > peak / 2)
            is_surface = is_near & (np.abs(height - peak / 2) < peak / 4)
        else:
            is_material = is_measured = is_surface = counted & (rows[:m].sum(0) > floors[which])
        if frame.material is not None:
            is_material = counted & np.asarray(frame.material)[index].astype(bool)
            is_measured = is_material & (True if material.polarity else is_measured)

        found = Orientation(plain[trailing(index)], frame.scaling.scale, frame.result_type)
        maps = {"voxels": counted, "material": is_material, "measured": is_measured}
        table = _voxel_totals(keys, counted, maps | {name: getattr(found, name) for name in MAPS})
        keys = np.broadcast_to(keys, counted.shape)
        vectors, products = _directions(rows[:, is_measured], question)
        fabric = _totals(keys[is_surface], _fabric(rows[:, is_surface], question.turn))
        table = table.join(_totals(keys[is_measured], products)).join(fabric).fillna(0)
        bins = question.by_row * BINS * keys[is_measured] + bins_of(vectors)
        return Sums(table, _totals(bins, products))

    count = plain[0][piece.inner].size // 2**18
    return added(piece.pool.map(of_slab, cuts(piece.box[0].stop - piece.box[0].start, count)))


def _noise_floor(material: Material, scales: Scales) -> float:
    """A trace that white noise does not reach, even by chance."""
    if material.is_noise:
        return np.inf
    widths = zip(scales.rho, scales.sigma, scales.spacing, strict=True)
    gradients = np.prod(
        [np.hypot(1, 1.4 * rho / max(sigma, side / 2)) for rho, sigma, side in widths]
    )
    chance = 1 + 6 * np.sqrt(2 / (gradients * len(scales.rho)))
    return float(
        chance * sum(scales.white_noise) * material.noise**2 + _FLAT * material.amplitude**2
    )


def _directions(rows: Array, question: Question) -> tuple[Array, dict[str, Array]]:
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
    weighted = vectors * sureness ** K["power"]
    return vectors, {
        k: weighted[i] * vectors[j] for k, (i, j) in tensor_columns(len(vectors)).items()
    }


def _fabric(rows: Array, turn: Array | None) -> dict[str, Array]:
    """The structure tensor over its trace, which is the mean of nnᵀ over the surface nearby."""
    m = len(rows) // 3
    vectors = np.asarray(Orientation(rows, 1, np.float32).eigenvectors)
    if turn is not None:
        vectors = np.einsum("ij,kjn->kin", np.linalg.pinv(turn).T, vectors)
    shares = rows[:m] / np.maximum(rows[:m].sum(axis=0), np.float32(1e-37))
    columns = tensor_columns(vectors.shape[1], "fabric").items()
    return {name: (shares * vectors[:, i] * vectors[:, j]).sum(axis=0) for name, (i, j) in columns}


def _totals(keys: Array, columns: Mapping[str, Array]) -> pd.DataFrame:
    codes, names = pd.factorize(keys)
    sums = {name: np.bincount(codes, values, len(names)) for name, values in columns.items()}
    return pd.DataFrame(sums, index=names, dtype=float)


def _voxel_totals(keys: Array, counted: Array, columns: Mapping[str, Array]) -> pd.DataFrame:
    if keys.size == 1 and counted.all():  # the usual case, and several times as fast
        sums = {name: values.sum(dtype=float) for name, values in columns.items()}
        return pd.DataFrame(sums, index=keys.ravel())
    picked = {name: values[counted] for name, values in columns.items()}
    return _totals(np.broadcast_to(keys, counted.shape)[counted], picked)
