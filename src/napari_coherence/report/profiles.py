"""A table's numbers against depth, radius, distance or time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..framing.local import around_columns
from ..measuring.blocks import grid_of
from ..measuring.columns import matrices
from ..measuring.result import Measurement
from ..measuring.table import direction_columns
from ..volume.units import SECONDS, SYMBOLS, TIME_SYMBOLS

_AXIS_COLORS = {"x": "#c0392b", "y": "#27a045", "z": "#2a7ab9"}
_ANGLES = {
    "helix_angle": ("helix", "#c0392b"),
    "transverse_angle": ("transverse", "#2a7ab9"),
    "surface_angle": ("to the surface", "#27a045"),
}
_PLAIN_ANGLES = {"azimuth": ("azimuth", "#c0392b"), "elevation": ("elevation", "#2a7ab9")}


def depth_profile(survey: pd.DataFrame | Measurement) -> Figure:
    """Plot the tensor's diagonal and the volume fraction along the axis with the most blocks.

    Rows at the same depth are averaged, weighted by their material. Depths that hold only noise are
    left as gaps.

    Parameters
    ----------
    survey : DataFrame or Measurement
        What `measure` or `layers.measure_layer` returned with `blocks`.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> figure = report.depth_profile(nc.measure(stripes, blocks=(None, 8)))
    >>> figure.axes[1].get_xlabel()
    'depth along x'
    """
    table = _table(survey)
    grid = grid_of(table)
    axis = int(np.argmax(grid.counts))
    means = _means(table, table[grid.names[axis]])
    depths = grid.depths(axis, means.index.to_numpy())
    figure, upper, lower = _panels((5, 2))
    for name, color in _AXIS_COLORS.items():
        if (column := f"tensor_{name * 2}") in table:
            upper.plot(depths, means[column], ".-", lw=1, color=color, label=f"$A_{{{name * 2}}}$")
    lower.plot(depths, means["volume_fraction"], ".-", lw=1, color="#555555")
    upper.set_ylim(-0.03, 1.03)
    upper.set_ylabel("orientation tensor", fontsize=8)
    _legend(upper)
    lower.set_ylim(0, 1.15 * np.nan_to_num(lower.lines[0].get_ydata()).max(initial=0) or 1)
    lower.set_ylabel("volume\nfraction", fontsize=8)
    unit = f" ({SYMBOLS[grid.unit]})" if grid.unit else ""
    lower.set_xlabel(f"depth along {grid.names[axis][-1]}{unit}", fontsize=8)
    return figure


def shell_profile(survey: pd.DataFrame | Measurement) -> Figure:
    """Plot the angles, the alignment and the volume fraction against radius or distance.

    The rows of a shell are averaged, weighted by their material. Families get a dot each.

    Parameters
    ----------
    survey : DataFrame or Measurement
        What `measure` or `layers.measure_layer` returned with `shells`, or some of its rows.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> rings = np.sin(np.hypot(*np.indices((64, 64)) - 32) / 2)
    >>> figure = report.shell_profile(nc.measure(rings, around=(32, 32), shells=8))
    >>> figure.axes[1].get_xlabel()
    'radius'
    """
    table = _table(survey)
    if "shells" not in table.attrs:
        raise ValueError("the table has no shells; measure one image with shells= (--shells)")
    name, unit = "distance" if "distance" in table else "radius", table.attrs["shells"]["unit"]
    label = "distance outside the surface" if name == "distance" else name
    figure = _angles_against(table, (table["shell_from"] + table["shell_to"]) / 2)
    label += f" ({SYMBOLS[unit]})" if unit else ""
    if "t" in table and table["t"].nunique() > 1:
        label += ", all time points"
    figure.axes[1].set_xlabel(label, fontsize=8)
    return figure


def time_plot(survey: pd.DataFrame | Measurement) -> Figure:
    """Plot the angles, the alignment and the volume fraction of a series against time.

    The time is in the unit of the file or the layer. The rows of a time point are averaged,
    weighted by their material. Families get a dot each.

    Parameters
    ----------
    survey : DataFrame or Measurement
        What `layers.measure_layer` returned for a series, or some rows of its table.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers, report
    >>> t, y, x = np.indices((3, 40, 40))
    >>> turning = Image(np.sin((y + t * x / 4) / 2), scale=(5, 1, 1), units=("min", "um", "um"))
    >>> report.time_plot(layers.measure_layer(turning)).axes[1].get_xlabel()
    'time (min)'
    """
    table = _table(survey)
    if "t" not in table:
        raise ValueError("the table is not of a series with one axis of time")
    times, label = table["t"], "time point"
    if "time" in table:
        unit = table.attrs.get("time_unit", "second")
        times, label = table["time"] / SECONDS[unit], f"time ({TIME_SYMBOLS[unit]})"
    figure = _angles_against(table, times)
    figure.axes[1].set_xlabel(label, fontsize=8)
    return figure


def _table(survey: pd.DataFrame | Measurement) -> pd.DataFrame:
    return survey.table if isinstance(survey, Measurement) else survey


def _means(table: pd.DataFrame, places: pd.Series) -> pd.DataFrame:
    """Of the tensors, the surface angle and the volume fraction, at each place."""
    voxels = table["voxels"] * (
        table["share"].where(table["family"] > 0, 1) if "share" in table else 1
    )
    material = voxels * table["volume_fraction"]
    weights = material * (1 - table["is_noise"])
    sums = table.filter(regex="^(tensor_|surface_angle)").mul(weights, axis=0).groupby(places).sum()
    means = sums.div(weights.groupby(places).sum(), axis=0)
    return means.assign(
        volume_fraction=material.groupby(places).sum() / voxels.groupby(places).sum()
    )


def _angles_against(table: pd.DataFrame, places: pd.Series) -> Figure:
    means, ndim = _means(table, places), 3 if "eigenvalue_3" in table else 2
    sums = means.fillna(0)
    means = means.assign(**direction_columns(matrices(sums), ndim))
    alignment = "alignment"
    if "tensor_hoop" in table:
        means, alignment = means.assign(**around_columns(sums, ndim)), "local_alignment"
    figure, upper, lower = _panels((3, 2))
    angles = _ANGLES if any(name in table for name in _ANGLES) else _PLAIN_ANGLES
    if "helix_angle" in table:  # the angle to the surface would repeat the transverse one
        angles = {name: style for name, style in angles.items() if name != "surface_angle"}
    for name in table.filter(list(angles)):
        style = dict(zip(("label", "color"), angles[name], strict=True))
        if "share" in table:
            upper.scatter(places, table[name], 30 * table["share"], lw=0, **style)
        else:
            upper.plot(*_unwrapped(means[name]), ".-", lw=1, **style)
    lowest = 0 if list(table.filter(list(angles))) == ["surface_angle"] else -90
    upper.set_ylim(lowest - 4, 94)
    upper.set_yticks(range(lowest, 91, 30))
    upper.set_ylabel("angle (°)", fontsize=8)
    _legend(upper)
    is_known = means["tensor_xx"].notna()
    lower.plot(means[alignment].where(is_known), ".-", lw=1, color="#8e44ad", label="alignment")
    lower.plot(means["volume_fraction"], ".-", lw=1, color="#555555", label="volume fraction")
    lower.set_ylim(-0.05, 1.05)
    _legend(lower)
    return figure


def _unwrapped(angles: pd.Series) -> tuple[Any, Any]:
    """With a gap where a line would jump between 90° and −90°, which are the same."""
    jumps = np.flatnonzero(np.abs(np.diff(angles)) > 135) + 1
    places, values = angles.index.to_numpy(float), angles.to_numpy()
    return np.insert(places, jumps, np.nan), np.insert(values, jumps, np.nan)


def _panels(heights: tuple[int, int]) -> tuple[Figure, Any, Any]:
    figure = Figure(figsize=(3.6, 3.1), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=heights)
    for axes in upper, lower:
        axes.tick_params(labelsize=8)
        axes.grid(True, alpha=0.4)
    return figure, upper, lower


def _legend(axes: Any) -> None:
    axes.legend(
        fontsize=8, ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), borderpad=0
    )
