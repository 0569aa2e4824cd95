"""`measure` for layers."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from napari.layers import Image

from napari_coherence.api.analysis import RHO, SIGMA
from napari_coherence.api.measure import Measurement, survey
from napari_coherence.core.progress import Progress, ProgressCallback
from napari_coherence.layers.source import Reading, Source


def measure_layer(
    layer: Image,
    labels: Any = None,
    *,
    sigma: float | Sequence[float] = SIGMA,
    rho: float | Sequence[float] = RHO,
    eigenvector: str | int = "direction",
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Measurement:
    """Measure a layer as `measure` does an array, with `labels` a Labels layer or an array.

    The result's `table` starts with the layer's name, and with the volume's index where there are
    several. `report` draws its figures.
    """
    source = Source(layer, **reading)
    if labels is not None:
        labels = source.stacked_labels(labels, "labels")
    columns = ["t"] if len(source.stack) == 1 else [f"t{axis}" for axis in source.stack]
    tables, histograms = [], []
    for index, scan, share in source.volumes(Progress(progress)):
        part = survey(
            scan,
            source.labels_at(labels, index),
            sigma=sigma,
            rho=rho,
            eigenvector=eigenvector,
            progress=share,
        )
        keys = {"layer": layer.name, **dict(zip(columns, index, strict=True))}
        tables.append(part.table.assign(**keys)[[*keys, *part.table]])
        histograms.append(part.histogram)
    return Measurement(pd.concat(tables, ignore_index=True), np.sum(histograms, axis=0))
