"""A table of blocks as a file for ParaView."""

import numpy as np
import pandas as pd

from .._typing import PathLike
from ..io.vtk import write_cells
from ..measuring.blocks import grid_of
from ..measuring.columns import matrices


def save_vtk(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table of blocks as a legacy VTK file, which ParaView opens.

    Each row becomes a box in world coordinates, with the row's numbers. `direction`, `tensor` and
    `fabric` are a vector and two matrices in the world's x, y and z, whatever the table's frame.

    Parameters
    ----------
    table : DataFrame
        What `measure` returned with `blocks`.
    path : path
        The file, whose name should end in `.vtk`.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> report.save_vtk(nc.measure(stripes, blocks=20), "grid.vtk")
    >>> b"CELLS 4 " in Path("grid.vtk").read_bytes()
    True
    """
    grid = grid_of(table)
    corners, m = grid.corners(table[grid.names].to_numpy()), len(grid.affine)
    turn = grid.axes_in("world") if table.attrs["frame"] == "image" else np.eye(m)
    whole = table.select_dtypes("number").filter(regex="^(?!direction_|tensor_|fabric_)")
    fields = {name: column.to_numpy() for name, column in whole.items()}
    fields["direction"] = np.nan_to_num(table.filter(like="direction_").to_numpy()) @ turn.T
    fields |= {name: turn @ matrices(table, name) @ turn.T for name in ("tensor", "fabric")}
    cells = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    write_cells(path, corners.reshape(-1, m), list(cells), "box", fields)
