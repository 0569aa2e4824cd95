"""Traced fibres, and their files."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from .._typing import Array, PathLike
from ..io.tables import save_csv
from ..io.vtk import write_cells

FIBER_SUFFIXES = (".csv", ".vtk")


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
    """

    points: list[Array] = field(repr=False)
    table: pd.DataFrame
    affine: Array = field(repr=False)
    unit: str | None = None

    def __len__(self) -> int:
        return len(self.points)

    def save(self, path: PathLike) -> None:
        """Write the table or the lines.

        Parameters
        ----------
        path : str or path
            A name that ends in ``.csv`` gets the table. One that ends in ``.vtk`` gets the lines
            in world coordinates, each with its numbers from the table, for ParaView.
        """
        check_suffix(path)
        if Path(path).suffix.lower() == ".csv":
            save_csv(self.table, path)
            return
        matrix, origin = self.affine[:-1, :-1], self.affine[:-1, -1]
        world = np.concatenate([np.empty((0, matrix.shape[1])), *self.points]) @ matrix.T + origin
        numbers = self.table.select_dtypes(["number", "bool"])
        fields = {str(name): column.to_numpy() for name, column in numbers.items()}
        write_cells(path, world, _numbered(self.points), "line", fields)


def check_suffix(path: PathLike) -> None:
    """Refuse a name that `Fibers.save` cannot write."""
    if Path(path).suffix.lower() not in FIBER_SUFFIXES:
        raise ValueError(
            f"fibres are saved as .csv (the table) or .vtk (the lines), not as {Path(path).name!r}"
        )


def _numbered(lines: Sequence[Array]) -> list[Array]:
    stops = np.cumsum([len(line) for line in lines])
    return [np.arange(stop - len(line), stop) for line, stop in zip(lines, stops, strict=True)]
