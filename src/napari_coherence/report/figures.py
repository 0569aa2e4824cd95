"""Measurements as figures. Needs neither pyplot nor Qt."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._typing import Array
from ..measuring.blocks import grid_of
from ..measuring.histogram import AZIMUTHS, TILTS
from ..measuring.result import Measurement, as_measurement
from ..volume.units import SYMBOLS

_SMOOTHING = np.radians(6)
_MOST_MARKS = 20
_AXIS_COLORS = {"x": "#c0392b", "y": "#27a045", "z": "#2a7ab9"}


def rose_plot(survey: pd.DataFrame | Measurement) -> Figure:
    """Draw the share of the structure at each azimuth, with x to the right and y down.

    In 3-D, a direction counts by the squared length of its projection onto the y–x plane.

    Parameters
    ----------
    survey : DataFrame or Measurement
        What `measure` or `layers.measure_layer` returned.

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
    >>> report.rose_plot(nc.measure(stripes)).axes[0].get_title()
    'Azimuth'
    """
    shares = 100 * _azimuth_shares(as_measurement(survey))
    figure, axes = _compass()
    axes.bar(AZIMUTHS, shares, width=AZIMUTHS[1], color="#2a7ab9", edgecolor="white", lw=0.3)
    axes.set_ylim(0, 1.05 * shares.max() or 1)
    axes.yaxis.get_major_locator().base.set_params(nbins=3)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_rlabel_position(np.degrees(AZIMUTHS[shares.argmin()]))
    axes.set_title("Azimuth", fontsize=10)
    return figure


def pole_figure(survey: pd.DataFrame | Measurement) -> Figure:
    """Draw the density of directions in Lambert's equal-area projection, with z at the centre.

    The density is in multiples of what random directions would give. Dots mark the mean directions
    of up to 20 rows.

    Parameters
    ----------
    survey : DataFrame or Measurement
        What `measure` or `layers.measure_layer` returned for a 3-D image.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> z, y, x = np.indices((20, 20, 40))
    >>> rod = 1.0 * (np.hypot(z - 10, y - 10) < 3)
    >>> report.pole_figure(nc.measure(rod)).axes[0].get_title()
    'Pole figure, z at the centre'
    """
    found = as_measurement(survey)
    if found.ndim != 3:
        raise ValueError("a pole figure needs a 3-D image; use the rose plot for a 2-D one")
    azimuths, tilts = np.meshgrid(np.linspace(0, 2 * np.pi, 121), np.linspace(0, np.pi / 2, 31))
    density = pole_density(found, tilts, azimuths)
    figure, axes = _compass()
    levels = MaxNLocator(24).tick_values(0, max(density.max(), 2))
    filled = axes.contourf(azimuths, _lambert(tilts), density, levels, cmap="Blues")
    bar = figure.colorbar(filled, shrink=0.7, ticks=MaxNLocator(5, integer=True))
    bar.set_label("multiples of random", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    axes.set_ylim(0, 1)
    axes.set_yticks(_lambert(np.radians([30, 60])), ["60°", "30°"])
    axes.set_title("Pole figure, z at the centre", fontsize=10)
    rows = found.table.dropna(subset="azimuth")
    for row in rows.itertuples() if len(rows) <= _MOST_MARKS else ():
        azimuth = np.radians(row.azimuth + (180 if row.elevation < 0 else 0))
        place = (azimuth, _lambert(np.radians(90 - abs(row.elevation))))
        dot = {"boxstyle": "circle,pad=0.15", "facecolor": "#c0392b", "edgecolor": "white"}
        axes.text(
            *place, row.label or " ", bbox=dot, color="white", size=7, ha="center", va="center"
        )
    return figure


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
    table = survey.table if isinstance(survey, Measurement) else survey
    grid = grid_of(table)
    axis = int(np.argmax(grid.counts))
    voxels = table["voxels"] * (
        table["share"].where(table["family"] > 0, 1) if "share" in table else 1
    )
    material, place = voxels * table["volume_fraction"], table[grid.names[axis]]
    weights = material * (1 - table["is_noise"])
    figure = Figure(figsize=(3.6, 3.1), layout="constrained")
    upper, lower = figure.subplots(2, sharex=True, height_ratios=(5, 2))

    def line(axes: Any, summed: pd.Series, total: pd.Series, **style: Any) -> None:
        means = summed.groupby(place).sum() / total.groupby(place).sum()
        axes.plot(grid.depths(axis, means.index.to_numpy()), means, ".-", lw=1, **style)
        axes.tick_params(labelsize=8)
        axes.grid(True, alpha=0.4)

    for name, color in _AXIS_COLORS.items():
        if (column := f"tensor_{name * 2}") in table:
            line(upper, table[column] * weights, weights, color=color, label=f"$A_{{{name * 2}}}$")
    line(lower, material, voxels, color="#555555")
    upper.set_ylim(-0.03, 1.03)
    upper.set_ylabel("orientation tensor", fontsize=8)
    upper.legend(fontsize=8, ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    lower.set_ylim(0, 1.15 * np.nan_to_num(lower.lines[0].get_ydata()).max(initial=0) or 1)
    lower.set_ylabel("volume\nfraction", fontsize=8)
    unit = f" ({SYMBOLS[grid.unit]})" if grid.unit else ""
    lower.set_xlabel(f"depth along {grid.names[axis][-1]}{unit}", fontsize=8)
    return figure


def pole_density(found: Measurement, tilts: Array, azimuths: Array) -> Array:
    """The histogram smoothed over the sphere, at directions given in radians; 1 if uniform."""
    rows, columns = np.nonzero(found.histogram)
    weights = found.histogram[rows, columns]
    cosines = _unit_vectors(tilts, azimuths) @ _unit_vectors(TILTS[rows], AZIMUTHS[columns]).T
    sharpness = _SMOOTHING**-2
    kernel = sharpness * np.exp(sharpness * (np.abs(cosines) - 1))
    return kernel @ (weights / weights.sum())


def direction_shares(found: Measurement) -> pd.DataFrame:
    """The rose plot's bars, and in 3-D those of the elevation. Each set adds up to 1."""
    half, width = len(AZIMUTHS) // 2, np.degrees(AZIMUTHS[1]).round()
    places = np.arange(half) - half // 2
    bars = {"Azimuth (°)": (width * places, _azimuth_shares(found)[places])}
    if found.ndim == 3:
        tilts = found.histogram.sum(axis=1)[::-1] / (found.histogram.sum() or 1)
        bars["Elevation, unsigned (°)"] = width * (np.arange(len(TILTS)) + 0.5), tilts
    parts = (
        {"quantity": name, "from": middle - width / 2, "to": middle + width / 2, "share": shares}
        for name, (middle, shares) in bars.items()
    )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _azimuth_shares(found: Measurement) -> Array:
    """At each of `AZIMUTHS`. Opposite ones are equal, and each half adds up to 1."""
    shares = np.sin(TILTS) ** 2 @ found.histogram if found.ndim == 3 else found.histogram[0]
    return (shares + np.roll(shares, len(shares) // 2)) / (shares.sum() or 1)


def _unit_vectors(tilts: Array, azimuths: Array) -> Array:
    across = np.sin(tilts)
    return np.stack([np.cos(tilts), across * np.sin(azimuths), across * np.cos(azimuths)], axis=-1)


def _lambert(tilt: Any) -> Any:
    """The radius at which a direction `tilt` radians from z is drawn."""
    return np.sqrt(2) * np.sin(tilt / 2)


def _compass() -> tuple[Figure, Any]:
    """Polar axes with x to the right and y down, as napari shows them."""
    figure = Figure(figsize=(3.6, 3.1), layout="constrained")
    axes: Any = figure.add_subplot(projection="polar")
    axes.set_theta_direction(-1)
    axes.set_thetagrids(range(0, 360, 45), ["x", "45°", "y", "", "", "", "−90°", "−45°"])
    axes.tick_params(labelsize=8, pad=2)
    axes.grid(alpha=0.4)
    return figure, axes
