"""Measurements as figures. Needs neither pyplot nor Qt."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._atomic import staged
from .._typing import Array, PathLike
from ..measuring.blocks import grid_of
from ..measuring.histogram import AZIMUTHS, TILTS
from ..measuring.result import Measurement
from ..volume.units import SYMBOLS

FIGURE_SUFFIXES = (".png", ".svg", ".pdf")

_SMOOTHING = np.radians(6)
_MOST_MARKS = 20
_AXIS_COLORS = {"x": "#c0392b", "y": "#27a045", "z": "#2a7ab9"}


def save_figure(figure: Figure, path: PathLike) -> None:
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
    suffix = Path(path).suffix.lower()
    if suffix not in FIGURE_SUFFIXES:
        raise ValueError(
            f"a figure's name must end in one of {', '.join(FIGURE_SUFFIXES)}, "
            f"not {Path(path).name!r}"
        )
    with staged(path) as draft:
        figure.savefig(draft, format=suffix[1:], dpi=300)


def rose_plot(survey: Measurement) -> Figure:
    """Draw the share of the structure at each azimuth, with x to the right and y down.

    In 3-D, a direction counts by the squared length of its projection onto the y–x plane.

    Parameters
    ----------
    survey : Measurement
        What `layers.measure_layer` returned.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers, report
    >>> stripes = Image(np.sin(np.indices((40, 40))[0] / 2))
    >>> report.rose_plot(layers.measure_layer(stripes)).axes[0].get_title()
    'Azimuth'
    """
    shares = 100 * _azimuth_shares(survey)
    figure, axes = _compass()
    axes.bar(AZIMUTHS, shares, width=AZIMUTHS[1], color="#2a7ab9", edgecolor="white", lw=0.3)
    axes.set_ylim(0, 1.05 * shares.max() or 1)
    axes.yaxis.get_major_locator().base.set_params(nbins=3)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_rlabel_position(np.degrees(AZIMUTHS[shares.argmin()]))
    axes.set_title("Azimuth", fontsize=10)
    return figure


def pole_figure(survey: Measurement) -> Figure:
    """Draw the density of directions in Lambert's equal-area projection, with z at the centre.

    The density is in multiples of what random directions would give. Dots mark the mean directions
    of up to 20 rows.

    Parameters
    ----------
    survey : Measurement
        What `layers.measure_layer` returned for a 3-D image.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers, report
    >>> z, y, x = np.indices((20, 20, 40))
    >>> rod = Image(1.0 * (np.hypot(z - 10, y - 10) < 3))
    >>> report.pole_figure(layers.measure_layer(rod)).axes[0].get_title()
    'Pole figure, z at the centre'
    """
    if survey.ndim != 3:
        raise ValueError("a pole figure needs a 3-D image; use the rose plot for a 2-D one")
    azimuths, tilts = np.meshgrid(np.linspace(0, 2 * np.pi, 121), np.linspace(0, np.pi / 2, 31))
    density = pole_density(survey, tilts, azimuths)
    figure, axes = _compass()
    levels = MaxNLocator(24).tick_values(0, max(density.max(), 2))
    filled = axes.contourf(azimuths, _lambert(tilts), density, levels, cmap="Blues")
    bar = figure.colorbar(filled, shrink=0.7, ticks=MaxNLocator(5, integer=True))
    bar.set_label("multiples of random", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    axes.set_ylim(0, 1)
    axes.set_yticks(_lambert(np.radians([30, 60])), ["60°", "30°"])
    axes.set_title("Pole figure, z at the centre", fontsize=10)
    rows = survey.table.dropna(subset="azimuth")
    for row in rows.itertuples() if len(rows) <= _MOST_MARKS else ():
        azimuth = np.radians(row.azimuth + (180 if row.elevation < 0 else 0))
        place = (azimuth, _lambert(np.radians(90 - abs(row.elevation))))
        dot = {"boxstyle": "circle,pad=0.15", "facecolor": "#c0392b", "edgecolor": "white"}
        axes.text(
            *place, row.label or " ", bbox=dot, color="white", size=7, ha="center", va="center"
        )
    return figure


def depth_profile(survey: Measurement) -> Figure:
    """Plot the tensor's diagonal and the volume fraction along the axis with the most blocks.

    Rows at the same depth are averaged, weighted by their material. Depths that hold only noise are
    left as gaps.

    Parameters
    ----------
    survey : Measurement
        What `layers.measure_layer` returned with `blocks`.

    Returns
    -------
    Figure
        A Matplotlib figure, for `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers, report
    >>> stripes = Image(np.sin(np.indices((40, 40))[0] / 2))
    >>> figure = report.depth_profile(layers.measure_layer(stripes, blocks=(None, 8)))
    >>> figure.axes[1].get_xlabel()
    'depth along x'
    """
    table, grid = survey.table, grid_of(survey.table)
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


def pole_density(survey: Measurement, tilts: Array, azimuths: Array) -> Array:
    """The histogram smoothed over the sphere, at directions given in radians; 1 if uniform."""
    rows, columns = np.nonzero(survey.histogram)
    weights = survey.histogram[rows, columns]
    cosines = _unit_vectors(tilts, azimuths) @ _unit_vectors(TILTS[rows], AZIMUTHS[columns]).T
    sharpness = _SMOOTHING**-2
    kernel = sharpness * np.exp(sharpness * (np.abs(cosines) - 1))
    return kernel @ (weights / weights.sum())


def direction_shares(survey: Measurement) -> pd.DataFrame:
    """The rose plot's bars, and in 3-D those of the elevation. Each set adds up to 1."""
    half, width = len(AZIMUTHS) // 2, np.degrees(AZIMUTHS[1]).round()
    places = np.arange(half) - half // 2
    bars = {"Azimuth (°)": (width * places, _azimuth_shares(survey)[places])}
    if survey.ndim == 3:
        tilts = survey.histogram.sum(axis=1)[::-1] / (survey.histogram.sum() or 1)
        bars["Elevation, unsigned (°)"] = width * (np.arange(len(TILTS)) + 0.5), tilts
    parts = (
        {"quantity": name, "from": middle - width / 2, "to": middle + width / 2, "share": shares}
        for name, (middle, shares) in bars.items()
    )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _azimuth_shares(survey: Measurement) -> Array:
    """At each of `AZIMUTHS`. Opposite ones are equal, and each half adds up to 1."""
    shares = np.sin(TILTS) ** 2 @ survey.histogram if survey.ndim == 3 else survey.histogram[0]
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
