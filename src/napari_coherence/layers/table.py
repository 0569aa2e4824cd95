"""`measure` for layers."""

from typing import Literal, Unpack

import numpy as np
from napari.layers import Image, Labels

from .._typing import AutoScale, ImageLike
from ..analysis.blocks import BlockSides
from ..analysis.material import split_material
from ..analysis.measure import Measurement, Settings, measure_series
from ..core.progress import Progress, ProgressCallback
from ..execution import TimeSeries
from .reading import LayerVolume, Reading


def measure_layer(
    layer: Image,
    labels: Labels | ImageLike | None = None,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    material: str | Labels | ImageLike = "auto",
    blocks: BlockSides = None,
    families: int | Literal["auto"] | None = None,
    eigenvector: str | int = "direction",
    frame: str = "image",
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Measurement:
    """Measure a layer as `measure` does an array, where a Labels layer serves for an array.

    The result's `table` starts with the layer's name, and with the volume's index where there are
    several. Its last column names the `frame` of its angles: the image's own z, y and x, or with
    "world" those of the world, with the layer's rotation and flips applied. `report` draws its
    figures.
    """
    source = LayerVolume(layer, **reading)
    kind, given = split_material(material)
    regions = None if labels is None else source.region("labels", labels)
    given = None if given is None else source.region("material", given)
    series = TimeSeries(source.volume, source.mask, regions, material=given)
    settings = Settings(sigma, rho, kind, blocks, families, eigenvector, frame)
    found = measure_series(series, settings, Progress(progress))
    if len(source.stack) > 1:
        indices = np.unravel_index(found.table.pop("t"), source.stack_shape)
        for place, (axis, index) in enumerate(zip(source.stack, indices, strict=True)):
            found.table.insert(place, f"t{axis}", index)
    found.table.insert(0, "layer", layer.name)
    return found
