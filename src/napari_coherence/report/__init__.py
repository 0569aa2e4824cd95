"""Measurements as files and figures. Needs neither pyplot nor Qt."""

import pandas as pd

from ..io.tables import save_csv
from ..measuring.result import Measurement
from ..tracing.result import Fibers
from .figures import depth_profile, direction_shares, pole_figure, rose_plot, save_figure
from .histograms import fiber_counts, fiber_histograms
from .vtk import save_vtk

__all__ = [
    "depth_profile",
    "fiber_histograms",
    "histogram_table",
    "pole_figure",
    "rose_plot",
    "save_csv",
    "save_figure",
    "save_vtk",
]


def histogram_table(found: Measurement | Fibers) -> pd.DataFrame:
    """The histograms of a measurement or of traced fibres, for `save_csv`.

    Parameters
    ----------
    found : Measurement or Fibers
        What `layers.measure_layer` or `trace` returned.

    Returns
    -------
    DataFrame
        A row for each bin, with its `quantity` and its edges `from` and `to`. Directions have their
        `share`. Fibres have two counts, `inside` and `touches_border`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers, report
    >>> stripes = Image(np.sin(np.indices((40, 40))[0] / 2))
    >>> table = report.histogram_table(layers.measure_layer(stripes))
    >>> table.loc[table.share.idxmax(), ["from", "to"]].astype(float).tolist()
    [-2.5, 2.5]
    """
    return fiber_counts(found) if isinstance(found, Fibers) else direction_shares(found)
