"""The table of centre lines."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._typing import AnyArray, Array
from ..volume import as_dask
from .lines import NO_JUNCTION, CentreLine, length_of, points_at
from .paths import Paths, unit

_VOTES = 15  # points of a line, at which the region is looked up


def tabulate(lines: list[CentreLine], side: float, turn: Array, to_world: Array) -> pd.DataFrame:
    """`side` is the finest side. The columns of `turn` are the scan's axes in the table's.

    `to_world` is the homogeneous matrix from the lines' points to the world.
    """
    paths = Paths.of([np.column_stack([e.points, e.radii]) for e in lines], to_world.shape[1])
    lengths, directions = paths.lengths, _directions(paths, turn)
    is_loop = np.array([line.is_loop for line in lines], bool)
    chords = np.linalg.norm(paths.points[paths.lasts] - paths.points[paths.firsts], axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        tortuosity = np.where(is_loop, np.nan, np.maximum(lengths / chords, 1))
    table = {
        "length": side * lengths,
        "diameter": 2 * side * np.array([line.radius for line in lines]),
        "tortuosity": tortuosity,
        **by_axis("direction_", directions),
        "touches_border": np.array([line.touches_border for line in lines], bool),
        "free_ends": np.array([line.free_ends for line in lines], int),
        "is_loop": is_loop,
    }
    table["aspect_ratio"] = table["length"] / table["diameter"]
    table["azimuth"] = np.degrees(np.arctan2(directions[:, -2], directions[:, -1]))
    if len(turn) == 3:
        table["elevation"] = np.degrees(np.arcsin(directions[:, 0].clip(-1, 1)))
    middle = paths.at(np.arange(len(lines)), lengths / 2)[:, :-1]
    return pd.DataFrame(table | by_axis("center_", transformed(middle, to_world)))


def by_axis(prefix: str, vectors: Array) -> dict[str, Array]:
    return {prefix + axis: vectors[:, k] for k, axis in enumerate("zyx"[-vectors.shape[1] :])}


def transformed(points: Array, affine: Array) -> Array:
    return points @ affine[:-1, :-1].T + affine[:-1, -1]


def links_of(lines: list[CentreLine], scans: Array) -> dict[str, Array]:
    """The columns of a network. `scans` tells apart the junctions of different time points.

    Junctions count up from 0, and other ends down from −1, so that each node has its own number.
    """
    nodes = np.array([line.junctions for line in lines], int).reshape(-1, 2)
    is_end = nodes == NO_JUNCTION
    keys = nodes + scans[:, None] * (nodes.max(initial=0) + 1)
    nodes[~is_end] = pd.factorize(keys[~is_end])[0]
    is_ring = is_end[:, 0] & np.array([line.is_loop for line in lines], bool)
    is_end[is_ring, 1] = False
    nodes[is_end] = -1 - np.arange(np.count_nonzero(is_end))
    nodes[is_ring, 1] = nodes[is_ring, 0]
    return {"start": nodes[:, 0], "end": nodes[:, 1], "piece": pieces_of(nodes)}


def pieces_of(nodes: Array) -> Array:
    """For each pair of nodes, its connected piece. They count from 1, as they first appear."""
    numbers, unique = pd.factorize(nodes.ravel())
    starts, ends = numbers.reshape(-1, 2).T
    links = sparse.coo_array((np.ones(len(starts)), (starts, ends)), (len(unique),) * 2)
    return pd.factorize(connected_components(links, directed=False)[1][starts])[0] + 1


def regions_of(lines: list[Array], labels: AnyArray) -> Array:
    """The label that most of each line lies in. The lines are in voxel indices."""
    if not lines:
        return np.zeros(0, np.int64)
    shares = (np.arange(_VOTES) + 0.5) / _VOTES
    points = np.concatenate([points_at(line, shares * length_of(line)) for line in lines])
    votes = values_at(points, labels).astype(np.int64).reshape(-1, _VOTES)
    best = (votes[:, None] == votes[:, :, None]).sum(axis=2).argmax(axis=1)
    return votes[np.arange(len(votes)), best]


def values_at(points: Array, image: AnyArray) -> Array:
    """Those of the nearest voxels."""
    voxels = tuple(np.rint(points).astype(int).clip(0, np.subtract(image.shape, 1)).T)
    if isinstance(image, np.ndarray):
        return image[voxels]
    return np.asarray(as_dask(image).vindex[voxels]) if len(points) else np.zeros(0, image.dtype)


def _directions(paths: Paths, turn: Array) -> Array:
    """The main axis of each line's orientation tensor, with x ≥ 0 as in `measure`."""
    steps = paths.steps @ turn.T
    tensors = np.add.reduceat(steps[:, None] * unit(steps)[:, :, None], paths.firsts)
    directions = np.linalg.eigh(tensors)[1][..., -1]
    return directions * np.where(directions[:, -1:] < 0, -1, 1) + 0.0  # no −0
