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

#: Lines by the labels of their two axes.
Curves = dict[tuple[str, str], pd.Series]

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
    places, label = _depths(table)
    means = _means(table, places)
    figure, upper, lower = _panels((5, 2))
    for name, color in _AXIS_COLORS.items():
        if (column := f"tensor_{name * 2}") in table:
            upper.plot(means[column], ".-", lw=1, color=color, label=f"$A_{{{name * 2}}}$")
    lower.plot(means["volume_fraction"], ".-", lw=1, color="#555555")
    upper.set_ylim(-0.03, 1.03)
    upper.set_ylabel("orientation tensor", fontsize=8)
    _legend(upper)
    lower.set_ylim(0, 1.15 * np.nan_to_num(lower.lines[0].get_ydata()).max(initial=0) or 1)
    lower.set_ylabel("volume\nfraction", fontsize=8)
    lower.set_xlabel(label, fontsize=8)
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
    return _angles_against(table, *_shells(table))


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
    return _angles_against(table, *_times(table))


def profile_curves(table: pd.DataFrame) -> Curves:
    """The main lines of those figures that the table has the rows for."""
    diagonal = {f"tensor_{name * 2}": f"$A_{{{name * 2}}}$" for name in _AXIS_COLORS}
    angles = {name: f"{name.replace('_', ' ')} (°)" for name in _angles_in(table)}
    shared = {_alignment_in(table): "alignment", "volume_fraction": "volume fraction"}
    profiles = [(_depths(table), diagonal | shared)] if "grid" in table.attrs else []
    if "shells" in table.attrs:
        profiles.append((_shells(table), angles | shared))
    if is_series(table):
        profiles.append((_times(table), angles | shared))
    curves = Curves()
    for (places, across), names in profiles:
        means = _directions(table, places)
        curves |= {(across, up): _unwrapped(means[k]) for k, up in names.items() if k in means}
    return curves


def pooled(table: pd.DataFrame) -> pd.Series:
    """The directions and the volume fraction of all rows together."""
    means = _directions(table, pd.Series(0, table.index))
    values = np.linalg.eigvalsh(matrices(means.fillna(0)))[0]
    return means.assign(eigenvalue_1=values[-1], eigenvalue_2=values[-2]).iloc[0]


def is_series(table: pd.DataFrame) -> bool:
    return "t" in table and table["t"].nunique() > 1


def _depths(table: pd.DataFrame) -> tuple[pd.Series, str]:
    """Where each row lies along the axis with the most blocks, and the label for that."""
    grid = grid_of(table)
    axis, unit = int(np.argmax(grid.counts)), f" ({SYMBOLS[grid.unit]})" if grid.unit else ""
    depths = grid.depths(axis, table[grid.names[axis]].to_numpy())
    return pd.Series(depths, table.index), f"depth along {grid.names[axis][-1]}{unit}"


def _shells(table: pd.DataFrame) -> tuple[pd.Series, str]:
    label = "distance outside the surface" if "distance" in table else "radius"
    label += f" ({SYMBOLS[unit]})" if (unit := table.attrs["shells"]["unit"]) else ""
    if is_series(table):
        label += ", all time points"
    return (table["shell_from"] + table["shell_to"]) / 2, label


def _times(table: pd.DataFrame) -> tuple[pd.Series, str]:
    if "time" not in table:
        return table["t"], "time point"
    unit = table.attrs.get("time_unit", "second")
    return table["time"] / SECONDS[unit], f"time ({TIME_SYMBOLS[unit]})"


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


def _directions(table: pd.DataFrame, places: pd.Series) -> pd.DataFrame:
    """The `_means` with their angles and alignments. Those of noise are NaN."""
    means, ndim = _means(table, places), 3 if "eigenvalue_3" in table else 2
    sums, is_known = means.fillna(0), means["tensor_xx"].notna()
    columns = direction_columns(matrices(sums), ndim)
    if "tensor_hoop" in table:
        columns |= around_columns(sums, ndim)
    return means.assign(**{name: np.where(is_known, v, np.nan) for name, v in columns.items()})


def _angles_in(table: pd.DataFrame) -> list[str]:
    if "helix_angle" in table:  # the angle to the surface would repeat the transverse one
        return list(table.filter(["helix_angle", "transverse_angle"]))
    return list(table.filter(list(_ANGLES))) or list(table.filter(list(_PLAIN_ANGLES)))


def _alignment_in(table: pd.DataFrame) -> str:
    return "local_alignment" if "tensor_hoop" in table else "alignment"


def _angles_against(table: pd.DataFrame, places: pd.Series, label: str) -> Figure:
    means, angles = _directions(table, places), _ANGLES | _PLAIN_ANGLES
    figure, upper, lower = _panels((3, 2))
    for name in _angles_in(table):
        style = dict(zip(("label", "color"), angles[name], strict=True))
        if "share" in table:
            upper.scatter(places, table[name], 30 * table["share"], lw=0, **style)
        else:
            upper.plot(_unwrapped(means[name]), ".-", lw=1, **style)
    lowest = 0 if _angles_in(table) == ["surface_angle"] else -90
    upper.set_ylim(lowest - 4, 94)
    upper.set_yticks(range(lowest, 91, 30))
    upper.set_ylabel("angle (°)", fontsize=8)
    _legend(upper)
    lower.plot(means[_alignment_in(table)], ".-", lw=1, color="#8e44ad", label="alignment")
    lower.plot(means["volume_fraction"], ".-", lw=1, color="#555555", label="volume fraction")
    lower.set_ylim(-0.05, 1.05)
    lower.set_xlabel(label, fontsize=8)
    _legend(lower)
    return figure


def _unwrapped(angles: pd.Series) -> pd.Series:
    """With a gap where a line would jump between 90° and −90°, which are the same."""
    jumps = np.flatnonzero(np.abs(np.diff(angles)) > 135) + 1
    places, values = angles.index.to_numpy(float), angles.to_numpy()
    return pd.Series(np.insert(values, jumps, np.nan), np.insert(places, jumps, np.nan))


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
