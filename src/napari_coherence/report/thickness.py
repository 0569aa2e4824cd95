"""The histogram of a map of thickness."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._typing import Array, ImageLike
from ..core import Progress
from ..morphometry.distribution import Distribution
from ..recording.record import RunRecord, Values
from ..recording.tables import attach
from .files import save_csv, save_figure

_BINS = 40  # at most


def thickness_histogram(thickness: ImageLike | Distribution, label: str = "Thickness") -> Figure:
    """Draw the share of the volume that has each thickness, with the mean and the deviation.

    Parameters
    ----------
    thickness : array
        What `thickness` returned, or the data of `layers.thickness_layer`.
    label : str
        The text of the horizontal axis, such as "Pore size (µm)".

    Returns
    -------
    Figure
        For `save_figure`.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> from napari_coherence import report
    >>> bar = abs(np.indices((40, 60))[0] - 20) < 3
    >>> report.thickness_histogram(nc.thickness(bar)).axes[0].get_title()
    'Mean 5, standard deviation 0'
    """
    found = _distribution(thickness)
    bars = thickness_shares(found, label)
    figure = Figure(figsize=(3.6, 2.4), layout="constrained")
    axes, widths = figure.add_subplot(), bars["to"] - bars["from"]
    looks: dict[str, Any] = {"color": "#2a7ab9", "edgecolor": "white", "lw": 0.3}
    axes.bar(bars["from"], 100 * bars["share"], widths, align="edge", **looks)
    title = "No voxel has a thickness"
    if len(bars):
        axes.axvline(found.mean, color="#c0392b", lw=1)
        title = f"Mean {found.mean:.4g}, standard deviation {found.deviation:.4g}"
    axes.set_title(title, fontsize=9)
    axes.set_xlim(left=0)
    axes.set_xlabel(label, fontsize=8)
    axes.set_ylabel("Share of the volume (%)", fontsize=8)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)
    return figure


def thickness_shares(thickness: ImageLike | Distribution, label: str = "Thickness") -> pd.DataFrame:
    """The bars of `thickness_histogram`. Each includes its lower edge."""
    found = _distribution(thickness)
    edges: Array = np.zeros(1)
    if len(found.values):
        # Just above the largest value, or that would share the last bar with the ones below it.
        top = found.values[-1] * 1.001
        edges = np.array(MaxNLocator(_BINS, steps=[1, 2, 5, 10]).tick_values(0, top))
    # A whole number of voxels often lies on an edge, where float32 must not decide.
    places = np.searchsorted(edges, found.values * (1 + 1e-6)) - 1
    voxels = np.bincount(places, found.counts, len(edges) - 1)
    bars = {"from": edges[:-1], "to": edges[1:], "share": voxels / max(voxels.sum(), 1)}
    return pd.DataFrame({"quantity": label, **bars, "voxels": voxels.astype(np.int64)})


def save_histogram(found: Distribution, label: str, record: Values, path: Path) -> None:
    """The bars as CSV with the `record` of the map, or else the figure."""
    if path.suffix.lower() == ".csv":
        save_csv(attach(thickness_shares(found, label), [RunRecord.from_dict(record)]), path)
    else:
        save_figure(thickness_histogram(found, label), path)


def _distribution(thickness: ImageLike | Distribution) -> Distribution:
    if isinstance(thickness, Distribution):
        return thickness
    return Distribution.of(thickness, Progress())
