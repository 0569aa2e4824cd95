"""Tables and figures as files."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._atomic import staged
from .._typing import PathLike
from ..io.vtk import write_cells
from ..measuring.blocks import grid_of
from ..measuring.columns import matrices
from ..recording.reuse import read_settings as read_settings
from ..recording.tables import runs_of, save_csv as save_csv, save_with_record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")


def save_vtk(table: pd.DataFrame, path: PathLike) -> None:
    """Write a table of blocks as a legacy VTK file, which ParaView opens.

    Each row becomes a box in world coordinates, with the row's numbers. `direction`, `tensor` and
    `fabric` are a vector and two matrices in the world's x, y and z, whatever the table's frame.
    The record goes beside it, as for `save_csv`.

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
    whole = table.select_dtypes("number").filter(regex="^(?!direction_|(tensor|fabric)_[zyx]{2}$)")
    fields = {name: column.to_numpy() for name, column in whole.items()}
    fields["direction"] = np.nan_to_num(table.filter(like="direction_").to_numpy()) @ turn.T
    fields |= {name: turn @ matrices(table, name) @ turn.T for name in ("tensor", "fabric")}
    cells = np.arange(corners[..., 0].size).reshape(corners.shape[:2])
    write = partial(write_cells, path, corners.reshape(-1, m), list(cells), "box", fields)
    save_with_record(path, write, runs_of(table), fields)


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a figure to a file, at 300 dots per inch.

    Parameters
    ----------
    figure : Figure
        Any Matplotlib figure.
    path : path
        Its suffix chooses the format: `.png`, `.svg` or `.pdf`.

    Examples
    --------
    >>> from pathlib import Path
    >>> from matplotlib.figure import Figure
    >>> from napari_coherence import report
    >>> report.save_figure(Figure(), "empty.pdf")
    >>> Path("empty.pdf").read_bytes()[:4]
    b'%PDF'
    """
    suffix = figure_suffix(path)
    with staged(path) as draft:
        figure.savefig(draft, format=suffix[1:], dpi=300)


def check_html_name(path: PathLike, name: str = "a report's name") -> None:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{name} must end in .html, not {path}")


def figure_suffix(path: PathLike, name: str = "a figure's name") -> str:
    """The checked suffix, in lower case."""
    if (suffix := Path(path).suffix.lower()) not in FIGURE_SUFFIXES:
        raise ValueError(f"{name} must end in {', '.join(FIGURE_SUFFIXES)}, not {path}")
    return suffix
