"""Histograms of traced fibres, and the numbers of any histogram."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._typing import Array, ImageLike
from ..measuring.result import Measurement, as_measurement
from ..recording.tables import attach, runs_of
from ..tracing.result import Fibers
from ..volume.units import SYMBOLS
from .figures import direction_shares
from .planes import PlaneLike
from .thickness import thickness_shares

_BINS = 24
_ANGLES = np.linspace(-90, 90, 19)
_COLORS, _LABELS = ["#2a7ab9", "#b8c4ce"], ["inside", "touches the border"]


def fiber_histograms(fibers: Fibers) -> Figure:
    """Histograms of the length, diameter, tortuosity and direction of traced fibres.

    Fibres that touch the border are drawn apart, because their true length is not known.

    Parameters
    ----------
    fibers : Fibers
        What `trace` returned.

    Returns
    -------
    Figure
        For `save_figure`. The angles are those of `measure`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> y, x = np.indices((40, 60))
    >>> figure = report.fiber_histograms(nc.trace(1.0 * (abs(y - 20) < 3)))
    >>> [axes.get_xlabel() for axes in figure.axes]
    ['Length', 'Diameter', 'Tortuosity', 'Azimuth (°)']
    """
    rows = (len(_panels(fibers)) + 1) // 2
    return _histograms(fibers, Figure(figsize=(3.6, 0.3 + 1.05 * rows), layout="constrained"), rows)


def histograms_in_a_row(fibers: Fibers) -> Figure:
    return _histograms(fibers, Figure(figsize=(10, 2.2), layout="constrained"), 1)


def _histograms(fibers: Fibers, figure: Figure, rows: int) -> Figure:
    panels = _panels(fibers)
    columns = math.ceil(len(panels) / rows)
    row: Any = [figure.add_subplot(rows, columns, place + 1) for place in range(len(panels))]
    cut = fibers.table.touches_border.to_numpy(bool)
    for axes, (label, (values, bins)) in zip(row, panels.items(), strict=True):
        axes.hist([values[~cut], values[cut]], bins, stacked=True, color=_COLORS, label=_LABELS)
        axes.set_xlabel(label, fontsize=8)
        axes.tick_params(labelsize=8)
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        if bins is _ANGLES:
            axes.set_xticks([-90, 0, 90])
    figure.supylabel("Segments" if "start" in fibers.table else "Fibres", fontsize=8)
    legend = row[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return figure


def _fiber_counts(fibers: Fibers) -> pd.DataFrame:
    """The numbers in `fiber_histograms`, with a row for each bar."""
    cut, parts = fibers.table.touches_border.to_numpy(bool), []
    for label, (values, bins) in _panels(fibers).items():
        inside, touching = (np.histogram(values[chosen], bins)[0] for chosen in (~cut, cut))
        columns = {"from": bins[:-1], "to": bins[1:], "inside": inside, "touches_border": touching}
        parts.append(pd.DataFrame({"quantity": label, **columns}))
    return pd.concat(parts, ignore_index=True)


def _panels(fibers: Fibers) -> dict[str, tuple[Array, Array]]:
    """Each quantity's values, and the edges of its bins."""
    table, unit = fibers.table, f" ({SYMBOLS[fibers.unit]})" if fibers.unit else ""
    panels = {
        f"Length{unit}": (table.length, _bins(table.length, 0, 0)),
        f"Diameter{unit}": (table.diameter, _bins(table.diameter, 0, 0)),
        "Tortuosity": (table.tortuosity, _bins(table.tortuosity, 1, 1.05)),
        "Azimuth (°)": (np.degrees(np.arctan2(table.direction_y, table.direction_x)), _ANGLES),
    }
    if "direction_z" in table:
        panels["Elevation (°)"] = np.degrees(np.arcsin(table.direction_z.clip(-1, 1))), _ANGLES
    return {k: (np.clip(np.asarray(v), b[0], b[-1]), b) for k, (v, b) in panels.items()}


def _bins(values: Any, start: float, least_stop: float) -> Array:
    stop = np.asarray(values)[np.isfinite(values)].max(initial=least_stop)
    return np.linspace(start, stop or 1, _BINS + 1)


def histogram_table(
    found: pd.DataFrame | Measurement | Fibers | ImageLike, plane: PlaneLike = "yx"
) -> pd.DataFrame:
    """The histograms of a measurement, of traced fibres or of a thickness, for `save_csv`.

    Parameters
    ----------
    found : DataFrame, Measurement, Fibers or array
        What `measure`, `layers.measure_layer`, `trace` or `thickness` returned.
    plane : {"yx", "zx", "zy", "auto"} or sequence of float
        For a measurement, the plane of the angles, as for `rose_plot`.

    Returns
    -------
    DataFrame
        A row for each bin, with its `quantity` and its edges `from` and `to`. Directions have their
        `share`. Fibres have two counts, `inside` and `touches_border`. A thickness has its `share`
        and its `voxels`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> stripes = np.sin(np.indices((40, 40))[0] / 2)
    >>> table = report.histogram_table(nc.measure(stripes))
    >>> table.loc[table.share.idxmax(), ["from", "to"]].astype(float).tolist()
    [-2.5, 2.5]
    """
    if isinstance(found, Fibers):
        return attach(_fiber_counts(found), runs_of(found.table))
    if not isinstance(found, Measurement) and hasattr(found, "dtype"):
        return thickness_shares(found)
    whole = as_measurement(found)
    return attach(direction_shares(whole, plane), runs_of(whole.table))
