"""Traced fibres, and their files."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from .._typing import AnyArray, Array, Box, PathLike
from ..io.vtk import write_cells
from ..recording.tables import attach, runs_of, save_csv, save_with_record
from .lines import length_of, points_at, stations_of
from .summary import summarise
from .table import by_axis, transformed

FIBER_SUFFIXES = (".csv", ".vtk", ".swc")

_CAP = 2 / 3  # of the radius: the length of tube that has the volume of a round end


@dataclass(frozen=True, eq=False)
class Traced:
    """What is known of the image that was traced, and of each `id` in it."""

    shape: tuple[int, ...]  # of a scan
    full_shape: tuple[int, ...]  # with the time points, and the lone axis of a single slice
    sides: Array
    volumes: Array  # that of each time point's open voxels
    is_lazy: bool
    times: Array
    diameters: list[Array]


@dataclass(frozen=True, eq=False)
class Fibers:
    """The centre lines that `trace` found, and a table of them.

    Attributes
    ----------
    points : list of arrays
        An `(n, m)` array for each fibre: its centre line, in voxel indices.
    table : DataFrame
        A row for each fibre, in the same order. `trace` lists the columns.
    affine : array
        The homogeneous matrix from those indices to the world's (z,) y, x.
    unit : str or None
        The unit of lengths and diameters, if it is known.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> y, x = np.indices((40, 60))
    >>> fibers = nc.trace(1.0 * (abs(y - 20) < 3))
    >>> len(fibers), fibers.points[0][:, 0].mean().round().item()
    (1, 20.0)
    >>> round(fibers.summary.total_length), int(fibers.labels()[20, 30])
    (60, 1)
    """

    points: list[Array] = field(repr=False)
    table: pd.DataFrame
    affine: Array = field(repr=False)
    unit: str | None = None
    _traced: Traced | None = field(default=None, repr=False, kw_only=True)

    def __len__(self) -> int:
        return len(self.points)

    @property
    def diameters(self) -> list[Array]:
        """For each fibre, the diameter at each of its `points`."""
        if self._traced is None or "id" not in self.table:
            pairs = zip(self.points, self.table.diameter, strict=True)
            return [np.full(len(line), diameter) for line, diameter in pairs]
        own = (self._traced.diameters[number - 1] for number in self.table.id)
        return [_resampled(each, len(line)) for each, line in zip(own, self.points, strict=True)]

    @property
    def junctions(self) -> pd.DataFrame:
        """A row for each place where three or more segments of a network meet.

        Its number `junction` is that in the columns `start` and `end`. It has its place in the
        world as `center_z`, …, its `degree`, which is the number of segments that meet, and the
        `diameter` of the thickest of them there.
        """
        ends = np.reshape([line[[0, -1]] for line in self.points], (-1, self.affine.shape[1] - 1))
        arms = (
            self.table.filter(regex=r"^t\d*$")
            .iloc[np.repeat(np.arange(len(self)), 2)]
            .assign(
                junction=_nodes(self).ravel(),
                **by_axis("center_", transformed(ends, self.affine)),
                degree=1,
                diameter=np.ravel([each[[0, -1]] for each in self.diameters]),
            )
        )
        ways = dict.fromkeys(arms, "first") | {"degree": "sum", "diameter": "max"}
        table = arms.groupby("junction").agg(ways).rename_axis(None)
        return attach(table[table.degree > 2], runs_of(self.table))

    @property
    def summary(self) -> pd.Series:
        """Totals and means over the table. The manual's reference lists them."""
        traced = self._known("a summary")
        diagonal = float(np.linalg.norm(traced.sides * traced.shape))
        values = summarise(self.table, traced.volumes.sum(), diagonal)
        values.attrs = attach(pd.DataFrame(), runs_of(self.table)).attrs
        return values

    def labels(self) -> AnyArray:
        """An image that has each fibre's `id` on the voxels within its diameter.

        Returns
        -------
        array of int32
            With the spatial shape of the traced image, and any time points before that. It is
            lazy if that image was. Where tubes overlap, a voxel goes to the one it lies deepest in.
        """
        from .painting import paint_tubes

        traced = self._known("a label image")
        images = [
            paint_tubes(*tubes, traced.shape, traced.sides, traced.is_lazy)
            for tubes in _tubes(self, traced)
        ]
        return (np.stack(images) if images[1:] else images[0]).reshape(traced.full_shape)

    def save(self, path: PathLike) -> None:
        """Write the table or the lines.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.csv`` gets the table. The lines are written in world coordinates:
            to ``.vtk`` with their numbers from the table and the diameter at each point, for
            ParaView; or to ``.swc`` as trees with radii, in which loops are cut open. The record
            goes beside the file, as for `report.save_csv`.
        """
        times = self.table.filter(regex=r"^t\d*$")
        suffix = check_suffix(path, len(times.drop_duplicates()) if len(times.columns) else 1)
        if suffix == ".csv":
            save_csv(self.table, path)
            return
        lines = [transformed(line, self.affine) for line in self.points]
        if suffix == ".swc":
            from .swc import write_swc

            paths = [np.c_[a, b / 2] for a, b in zip(lines, self.diameters, strict=True)]
            write = partial(write_swc, path, paths, _nodes(self), self.unit)
            save_with_record(path, write, runs_of(self.table), ["z", "y", "x", "radius"])
            return
        world = np.concatenate([np.empty((0, len(self.affine) - 1)), *lines])
        numbers = self.table.select_dtypes(["number", "bool"])
        fields = {str(name): column.to_numpy() for name, column in numbers.items()}
        at_points = {}
        if "diameter" in self.table:
            at_points["local_diameter"] = np.concatenate([[], *self.diameters])
        write = partial(write_cells, path, world, _numbered(lines), "line", fields, at_points)
        save_with_record(path, write, runs_of(self.table), fields | at_points)

    def _known(self, wanted: str) -> Traced:
        if self._traced is None:
            raise ValueError(f"{wanted} needs the image's size, so use the Fibers that trace gave")
        return self._traced


def without(fibers: Fibers, rows: Sequence[int]) -> Fibers:
    """The other fibres, which keep their ids."""
    kept = np.delete(np.arange(len(fibers)), rows)
    table = fibers.table.iloc[kept].reset_index(drop=True)
    gone = fibers.table["id"].iloc[list(rows)].tolist()
    attach(table, [replace(run, deleted=[*run.deleted, *gone]) for run in runs_of(fibers.table)])
    return replace(fibers, points=[fibers.points[row] for row in kept], table=table)


def labels_within(fibers: Fibers, boxes: Sequence[Box]) -> list[Array]:
    """Parts of the first time point of `Fibers.labels`."""
    from .painting import paint_boxes

    traced = fibers._known("a label image")
    return paint_boxes(*next(_tubes(fibers, traced)), boxes, traced.sides)


def check_suffix(path: PathLike, time_points: int = 1) -> str:
    """Refuse a name that `Fibers.save` cannot write."""
    if (suffix := Path(path).suffix.lower()) not in FIBER_SUFFIXES:
        raise ValueError(
            "fibres are saved as .csv (the table), or as .vtk or .swc (the lines), "
            f"not as {Path(path).name!r}"
        )
    if suffix == ".swc" and time_points > 1:
        raise ValueError("an SWC file holds one time point; save a series as .vtk or .csv")
    return suffix


def _tubes(fibers: Fibers, traced: Traced) -> Iterator[tuple[list[Array], Array]]:
    """For each time point, the paths to paint and their ids."""
    ids, pairs = fibers.table.id.to_numpy(), zip(fibers.points, fibers.diameters, strict=True)
    paths = [np.c_[line * traced.sides, diameters / 2] for line, diameters in pairs]
    if "start" not in fibers.table:  # these lines reach the very tips
        edges = (np.subtract(traced.shape, 1) * traced.sides).tolist()
        paths = [_within_tips(path, edges) for path in paths]
    for index in range(len(traced.volumes)):
        rows = np.flatnonzero(traced.times[ids - 1] == index)
        yield [paths[row] for row in rows], ids[rows]


def _nodes(fibers: Fibers) -> Array:
    """The numbers of each line's two ends. Single fibres share none."""
    if "start" in fibers.table:
        return fibers.table[["start", "end"]].to_numpy()
    return -1 - np.arange(2 * len(fibers)).reshape(-1, 2)


def _resampled(values: Array, count: int) -> Array:
    """As many as a line has points, should a user have changed those."""
    return np.interp(np.linspace(0, len(values) - 1, count), np.arange(len(values)), values)


def _within_tips(path: Array, edges: list[float]) -> Array:
    """Shortened, so that round ends on it add no volume. Ends at the border and loops stay."""
    points, length = path[:, :-1], length_of(path[:, :-1])
    is_tip = np.all((points[[0, -1]] > 0) & (points[[0, -1]] < edges), axis=1)
    is_tip &= not np.array_equal(points[0], points[-1])
    first, last = np.minimum(_CAP * path[[0, -1], -1] * is_tip, length / 2)
    stations = np.linspace(first, length - last, len(path))
    return np.c_[points_at(points, stations), np.interp(stations, stations_of(points), path[:, -1])]


def _numbered(lines: Sequence[Array]) -> list[Array]:
    stops = np.cumsum([len(line) for line in lines], dtype=int)
    return [np.arange(stop - len(line), stop) for line, stop in zip(lines, stops, strict=True)]
