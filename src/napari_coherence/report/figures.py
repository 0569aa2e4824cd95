"""The directions of a measurement as figures."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._docs import documented
from .._typing import Array
from ..measuring.histogram import AZIMUTHS, TILTS
from ..measuring.result import Measurement, as_measurement
from .planes import PlaneLike, ViewPlane, plane_for, unit_vectors

_SMOOTHING = np.radians(6)
_MOST_MARKS = 20


@documented
def rose_plot(survey: pd.DataFrame | Measurement, plane: PlaneLike = "auto") -> Figure:
    """Draw the share of the structure at each angle within a plane, as napari shows that plane.

    In 3-D, a direction counts by the squared length of its projection onto the plane.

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
    seen = plane_for(found := as_measurement(survey), plane)
    shares = 100 * _azimuth_shares(seen.histogram(found))
    figure, axes = _compass(seen)
    axes.bar(AZIMUTHS, shares, width=AZIMUTHS[1], color="#2a7ab9", edgecolor="white", lw=0.3)
    axes.set_ylim(0, 1.05 * shares.max() or 1)
    axes.yaxis.get_major_locator().base.set_params(nbins=3)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_rlabel_position(np.degrees(AZIMUTHS[shares.argmin()]))
    axes.set_title(seen.title, fontsize=10)
    return figure


@documented
def pole_figure(survey: pd.DataFrame | Measurement, plane: PlaneLike = "auto") -> Figure:
    """Draw the density of directions in Lambert's equal-area projection, with a plane as its rim.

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
    seen = plane_for(found, plane)
    density = pole_density(found, tilts, azimuths, seen.axes)
    figure, axes = _compass(seen)
    levels = MaxNLocator(24).tick_values(0, max(density.max(), 2))
    filled = axes.contourf(azimuths, _lambert(tilts), density, levels, cmap="Blues")
    bar = figure.colorbar(filled, shrink=0.7, ticks=MaxNLocator(5, integer=True))
    bar.set_label("multiples of random", fontsize=8)
    bar.ax.tick_params(labelsize=8)
    axes.set_ylim(0, 1)
    axes.set_yticks(_lambert(np.radians([30, 60])), ["60°", "30°"])
    axes.set_title(f"Pole figure, {seen.names[0]} at the centre", fontsize=10)
    rows = found.table.dropna(subset="azimuth")
    for row in rows.itertuples() if len(rows) <= _MOST_MARKS else ():
        turned = seen.axes @ [row.direction_z, row.direction_y, row.direction_x]
        up, down, right = turned if turned[0] >= 0 else -turned
        place = (np.arctan2(down, right), _lambert(np.arccos(min(up, 1))))
        dot = {"boxstyle": "circle,pad=0.15", "facecolor": "#c0392b", "edgecolor": "white"}
        axes.text(
            *place, row.label or " ", bbox=dot, color="white", size=7, ha="center", va="center"
        )
    return figure


def pole_density(
    found: Measurement, tilts: Array, azimuths: Array, axes: Array | None = None
) -> Array:
    """The histogram smoothed over the sphere, at directions given in radians; 1 if uniform.

    The directions are in the `axes` of a plane, if those are given.
    """
    rows, columns = np.nonzero(found.histogram)
    weights = found.histogram[rows, columns]
    directions = unit_vectors(tilts, azimuths) @ (np.eye(3) if axes is None else axes)
    cosines = directions @ unit_vectors(TILTS[rows], AZIMUTHS[columns]).T
    sharpness = _SMOOTHING**-2
    kernel = sharpness * np.exp(sharpness * (np.abs(cosines) - 1))
    return kernel @ (weights / weights.sum())


def direction_shares(found: Measurement, plane: PlaneLike) -> pd.DataFrame:
    """The rose plot's bars, and in 3-D those of the elevation. Each set adds up to 1."""
    half, width = len(AZIMUTHS) // 2, np.degrees(AZIMUTHS[1]).round()
    places = np.arange(half) - half // 2
    histogram = (seen := plane_for(found, plane)).histogram(found)
    bars = {f"{seen.title} (°)": (width * places, _azimuth_shares(histogram)[places])}
    if found.ndim == 3:
        tilts = histogram.sum(axis=1)[::-1] / (histogram.sum() or 1)
        bars["Elevation, unsigned (°)"] = width * (np.arange(len(TILTS)) + 0.5), tilts
    parts = (
        {"quantity": name, "from": middle - width / 2, "to": middle + width / 2, "share": shares}
        for name, (middle, shares) in bars.items()
    )
    return pd.concat(map(pd.DataFrame, parts), ignore_index=True)


def _azimuth_shares(histogram: Array) -> Array:
    """At each of `AZIMUTHS`. Opposite ones are equal, and each half adds up to 1."""
    shares = np.sin(TILTS) ** 2 @ histogram if len(histogram) > 1 else histogram[0]
    return (shares + np.roll(shares, len(shares) // 2)) / (shares.sum() or 1)


def _lambert(tilt: Any) -> Any:
    """The radius at which a direction `tilt` radians from z is drawn."""
    return np.sqrt(2) * np.sin(tilt / 2)


def _compass(plane: ViewPlane) -> tuple[Figure, Any]:
    """Polar axes with the plane's last axis to the right and its first down, as in napari."""
    _, down, right = plane.names
    figure = Figure(figsize=(3.6, 3.1), layout="constrained")
    axes: Any = figure.add_subplot(projection="polar")
    axes.set_theta_direction(-1)
    axes.set_thetagrids(range(0, 360, 45), [right, "45°", down, "", "", "", "−90°", "−45°"])
    axes.tick_params(labelsize=8, pad=2)
    axes.grid(alpha=0.4)
    return figure, axes
