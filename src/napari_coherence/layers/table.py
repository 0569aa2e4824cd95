"""`measure` for layers."""

from typing import Unpack

import numpy as np
from napari.layers import Image, Labels

from .._typing import ImageLike, Scale
from ..analysis.measure import Measurement, measure_series
from ..analysis.scales import RHO, SIGMA
from ..core.progress import Progress, ProgressCallback
from ..execution import TimeSeries
from .reading import LayerVolume, Reading


def measure_layer(
    layer: Image,
    labels: Labels | ImageLike | None = None,
    *,
    sigma: Scale = SIGMA,
    rho: Scale = RHO,
    eigenvector: str | int = "direction",
    frame: str = "image",
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Measurement:
    """Measure a layer as `measure` does an array, with `labels` a Labels layer or an array.

    The result's `table` starts with the layer's name, and with the volume's index where there are
    several. Its last column names the `frame` of its angles: the image's own z, y and x, or with
    "world" those of the world, with the layer's rotation and flips applied. `report` draws its
    figures.
    """
    source = LayerVolume(layer, **reading)
    regions = None if labels is None else source.region("labels", labels)
    series = TimeSeries(source.volume, source.mask, regions)
    settings = {"sigma": sigma, "rho": rho, "eigenvector": eigenvector}
    found = measure_series(series, Progress(progress), frame, **settings)
    if len(source.stack) > 1:
        indices = np.unravel_index(found.table.pop("t"), source.stack_shape)
        for place, (axis, index) in enumerate(zip(source.stack, indices, strict=True)):
            found.table.insert(place, f"t{axis}", index)
    found.table.insert(0, "layer", layer.name)
    return found
