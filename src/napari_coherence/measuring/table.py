"""From sums over voxels to the columns of `measure`'s table."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from .._typing import Array
from ..estimate.material import MaterialRule
from ..framing.local import LocalFrame, local_tensors
from ..orienting.orientation import MAPS, SHAPES
from .columns import matrices, tensor_columns
from .families import Family, find_families
from .histogram import BINS
from .sums import Sums


def table_of(
    sums: Sums, rules: Sequence[MaterialRule], ndim: int, frame: LocalFrame | None
) -> pd.DataFrame:
    """A row for each of `sums.rows`, with its `rules`. The image has `ndim` axes."""
    rows, voxels = sums.rows, np.maximum(sums.rows["voxels"].to_numpy(), 1)
    # Less material than the gradient spreads one voxel over cannot be told from a hot voxel.
    least = np.minimum([(2 * max(each.sigma) + 1) ** ndim / 2 for each in rules], voxels / 4)
    is_noise = np.array([each.structure.is_noise for each in rules], bool)
    is_noise |= rows["measured"].to_numpy() < least
    shaped = np.maximum(rows["shaped"].to_numpy(), 1)
    kept = ~is_noise[:, None, None]
    fabric = _normalised(matrices(rows, "fabric") * kept)
    extremes = np.linalg.eigvalsh(fabric)[:, [-ndim, -1]]
    tensors = matrices(rows) * kept
    table = {
        "voxels": rows["voxels"].to_numpy(np.int64),
        **direction_columns(tensors, ndim),
        **{name: rows[name].to_numpy() / (shaped if name in SHAPES else voxels) for name in MAPS},
        "is_noise": np.asarray(is_noise, np.int64),
        "volume_fraction": rows["material"].to_numpy() / voxels,
        "polarity": np.array([each.polarity for each in rules], np.int64),
        **{name: np.array([max(getattr(m, name)) for m in rules]) for name in ("sigma", "rho")},
        **_entries(fabric, "fabric"),
        "degree_of_anisotropy": np.clip(1 - extremes[:, 0] / extremes[:, 1], 0, 1),
        **_eigenvalues(tensors, ndim),
    }
    if frame is not None:
        table |= frame.columns(rows[frame.term_names].mul(~is_noise, axis=0))
    return pd.DataFrame(table, index=rows.index)


def by_family(
    table: pd.DataFrame, bins: pd.DataFrame, count: int | None, ndim: int, frame: LocalFrame | None
) -> pd.DataFrame:
    """Each row once for each of its families, with that family's directions.

    With an axis, a family is one of directions around it, such as a ply of a wound tube.
    """
    has_axis = frame is not None and frame.axis is not None
    tensors_in = partial(local_tensors, ndim=ndim) if has_axis else matrices
    tensors, owners, sums = tensors_in(bins), bins.index.to_numpy() // BINS, bins.to_numpy()
    weights, m = np.trace(tensors, axis1=1, axis2=2), tensors.shape[1]
    keys, axes, parts = [], [], []
    for key, is_noise in table["is_noise"].items():
        own = np.arange(*np.searchsorted(owners, [key, key + 1]))
        own = own[weights[own] > 0]
        found = find_families(tensors[own], count) if own.size and not is_noise else []
        for axis, members in found or [Family(np.zeros(m), np.zeros(own.size, bool))]:
            keys.append(key)
            axes.append(axis)
            parts.append(sums[own[members]].sum(axis=0))
    summed = pd.DataFrame(np.reshape(parts, (-1, sums.shape[1])), columns=bins.columns)
    split, axis = tensors_in(summed), np.reshape(axes, (-1, m))
    columns = direction_columns(matrices(summed), ndim, None if has_axis else axis)
    columns |= _eigenvalues(matrices(summed), ndim)
    if frame is not None:
        columns |= frame.columns(summed, axis)
    table = table.loc[keys].assign(**columns)
    weight = pd.Series(np.trace(split, axis1=1, axis2=2), keys)
    total = weight.groupby(level=0).transform("sum").to_numpy()
    along = np.einsum("ni,nij,nj->n", axis, _normalised(split), axis)
    spread = np.degrees(np.arccos(np.sqrt(np.clip(along, 0, 1))))
    table.insert(0, "family", np.where(total > 0, weight.groupby(level=0).cumcount() + 1, 0))
    table.insert(1, "share", weight.to_numpy() / np.where(total > 0, total, 1))
    table.insert(2, "spread", np.where(weight.to_numpy() > 0, spread, np.nan))
    return table


def _normalised(tensors: Array) -> Array:
    """With a trace of 1; isotropic where there is nothing."""
    weight, m = np.trace(tensors, axis1=1, axis2=2)[:, None, None], tensors.shape[1]
    return np.where(weight > 0, tensors / np.where(weight > 0, weight, 1), np.eye(m) / m)


def _entries(tensors: Array, name: str) -> dict[str, Array]:
    return {key: tensors[:, i, j] for key, (i, j) in tensor_columns(tensors.shape[1], name).items()}


def _eigenvalues(sums: Array, ndim: int) -> dict[str, Array]:
    """Of the mean tensor, the largest first."""
    values = np.linalg.eigvalsh(_normalised(sums))[:, ::-1][:, :ndim].clip(0, 1)
    values[~sums.any(axis=(1, 2))] = 1 / ndim
    return {f"eigenvalue_{k + 1}": values[:, k] for k in range(ndim)}


def direction_columns(sums: Array, ndim: int, axes: Array | None = None) -> dict[str, Array]:
    """A single slice has `ndim` 2, but tensors of three axes in the world."""
    tensors, is_blank = _normalised(sums), ~sums.any(axis=(1, 2))
    values, vectors = np.linalg.eigh(tensors)
    axes = vectors[:, :, -1] if axes is None else axes
    axes = axes * np.where(axes[:, -1:] < 0, -1, 1) + 0.0  # no −0
    axes[is_blank] = np.nan
    columns = {f"direction_{a}": axes[:, i] for i, a in enumerate("zyx"[-axes.shape[1] :])}
    columns["azimuth"] = np.degrees(np.arctan2(axes[:, -2], axes[:, -1]))
    if axes.shape[1] == 3:
        columns["elevation"] = np.degrees(np.arcsin(np.clip(axes[:, 0], -1, 1)))
    alignment = np.clip((ndim * values[:, -1] - 1) / (ndim - 1), 0, 1)
    columns["alignment"] = np.where(is_blank, 0, alignment)
    return columns | _entries(tensors, "tensor")
