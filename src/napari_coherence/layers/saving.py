"""An image result in a file, with its voxel size and its recipe, in a chosen number type."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import dask
import dask.array as da
import numpy as np
from napari.layers import Image, Labels
from numpy.typing import DTypeLike

from ..core import Progress
from ..io import Volume, dtypes, write
from ..io.writing import NEWEST_OME
from ..volume import as_dask
from .files import to_volume


def save_image(
    layer: Image | Labels,
    path: Path,
    dtype: DTypeLike | None,
    stretch: bool,
    progress: Progress,
    ome_version: str = NEWEST_OME,
    channels: Mapping[Image, str] | None = None,
) -> None:
    """Write over any file at `path`. Values are rounded and clipped to `dtype`, or stretched.

    If the layer is one of several `channels`, all are written under the names that those give.
    """
    if channels:
        first, *others = channels
        volume = replace(to_volume(first, others), channels=tuple(channels.values()))
    else:
        volume = to_volume(layer)
    if dtype is not None:
        kind = dtypes.number_type(dtype)
        volume = _stretched(volume, int(np.iinfo(kind).max)) if stretch else volume
        volume = replace(volume, data=dtypes.converted(as_dask(volume.data), kind))
    write(volume, path, overwrite=True, ome_version=ome_version, progress=progress)


def _stretched(volume: Volume, top: int) -> Volume:
    """Its range on 0 to `top`, or on 1 to `top` where 0 must stand for NaN."""
    data = as_dask(volume.data).astype(np.float64)
    missing = da.isnan(data)
    ends = da.where(missing, np.inf, data).min(), da.where(missing, -np.inf, data).max()
    low, high, has_nan = dask.compute(*ends, missing.any())
    if not low <= high:
        raise ValueError("the layer has no values to stretch; save it as it is")
    slope = float(high - low) / (top - int(has_nan)) or 1.0
    intercept = float(low - slope if has_nan else low)
    record = {"slope": slope, "intercept": intercept, "zero_is_nan": bool(has_nan)}
    data = (data - intercept) / slope
    return replace(volume, data=data, metadata=volume.metadata | {"stretch": record})
