"""A column of a table, shown on the regions of its rows."""

from functools import partial
from typing import Any, Unpack

import dask.array as da
import numpy as np
import pandas as pd
from napari.layers import Image, Labels, Shapes

from .._docs import documented
from .._typing import AnyArray, Array, ImageLike
from ..core import Progress
from ..estimate.regions import whole_numbers
from ..execution import Scan, shape_of
from ..framing.given import Framing
from ..measuring.blocks import BlockGrid, grid_of
from ..measuring.partition import Partition
from ..measuring.result import Measurement
from ..volume import as_dask
from . import store
from .draw.legend import LEGEND
from .framing import Around, Surface, framing_of
from .maps import SIGNED_COLORS, with_scale
from .reading import LayerVolume, Reading

_SIGNED = ("azimuth", "elevation", "helix_angle", "transverse_angle")
_CHUNK = {2: 1024, 3: (16, 256, 256)}


@documented
def region_layer(
    layer: Image,
    table: pd.DataFrame | Measurement,
    column: str,
    labels: Labels | Shapes | ImageLike | None = None,
    *,
    around: Around = None,
    surface: Surface = None,
    **reading: Unpack[Reading],
) -> Image:
    """Colour each label, block or shell by a column of its row.

    Parameters
    ----------
    layer : Image
        The layer that was measured.
    table : DataFrame or Measurement
        What `measure_layer` returned, or some rows of its table, perhaps with columns of your own.
        Of several families, the first counts.
    column : str
        The name of a column of numbers.
    labels : Labels, Shapes or array, optional
        The regions that were measured.
    around, surface : optional
        For a table of shells, what they were measured with.
    **reading
        The keywords of `Reading` that it was measured with.

    Returns
    -------
    Image
        The values, and NaN where there is no row. It is lazy for a lazy layer.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> y, x = np.indices((40, 80))
    >>> image, halves = Image(np.sin(np.where(x < 40, y, y - x) / 2)), 1 + x // 40
    >>> table = layers.measure_layer(image, halves).table
    >>> angles = layers.region_layer(image, table, "azimuth", halves).data
    >>> round(angles[20, 10], -1).item(), round(angles[20, 70] / 5) * 5
    (0.0, 45)
    """
    table = table.table if isinstance(table, Measurement) else table
    if column not in table.select_dtypes(["number", "bool"]):
        raise ValueError(f"the table has no column of numbers that is called {column!r}")
    if (labels is None) == table["label"].any():
        raise ValueError("labels must be given if the table was measured with them, and only then")
    source = LayerVolume(layer, **reading)
    given = around is not None, surface is not None
    if "shells" in table.attrs and given != ("radius" in table, "distance" in table):
        raise ValueError("the table has shells; give the around and surface that it was made with")
    framing = framing_of(source, around, surface, table.attrs.get("frame", "image"))
    return colored_regions(source, source.labels("labels", labels), framing, table, column)


def colored_regions(
    source: LayerVolume,
    labels: AnyArray | None,
    framing: Framing | None,
    table: pd.DataFrame,
    column: str,
) -> Image:
    layer, framing = source.layer, framing if "shells" in table.attrs else None
    grid = grid_of(table) if "grid" in table.attrs else BlockGrid.of(None, source.volume)
    series = source.with_material("auto", labels)
    if grid.shape != series.first.shape:
        raise ValueError(f"the table is of an image of shape {grid.shape}, not of {layer.name!r}")
    times = source.time_points(table)

    def painted(scan: Scan, progress: Progress) -> Any:
        rows = table[times == scan.index]
        lazy = _painted(scan, rows, column, grid, framing, progress)
        return lazy if source.is_lazy else lazy.compute(scheduler="threads")

    values = series.stack(series.map(painted, Progress()))
    like = series.blank(None, np.float32, channels=(), rgb=False)
    data, name = source.to_map(values, rgb=False), f"{layer.name} {column}"
    options = {"name": name, "rgb": False, "contrast_limits": (0, 1)}
    result = store.result_layer(source, like, [data], {store.MAP: column}, **options)
    _add_scale(result, column, table[column].to_numpy(float, na_value=np.nan))
    if column == "azimuth" and table.attrs.get("frame", "image") == "image":
        result.metadata[LEGEND]["plane"] = source.plane[-2:]
    return result


def _painted(
    scan: Scan,
    rows: pd.DataFrame,
    column: str,
    grid: BlockGrid,
    framing: Framing | None,
    progress: Progress,
) -> Any:
    frame, inside = (None, None) if framing is None else framing.at(scan, progress)
    partition = Partition.of(grid, frame, rows.attrs.get("shells", {}).get("width"))
    places, names = pd.factorize(rows["label"])
    keys = places * partition.count + partition.numbers_of(rows)
    values = pd.Series(rows[column].to_numpy(np.float32, na_value=np.nan), keys)
    paint = partial(_paint, partition, names, values[~values.index.duplicated()])
    chunks = _CHUNK[len(scan.shape)]
    arrays = (
        da.full(scan.shape, blank, chunks=chunks) if each is None else as_dask(each).rechunk(chunks)
        for each, blank in ((scan.labels, 0), (inside, False), (scan.mask, True))
    )
    return da.map_blocks(paint, *arrays, meta=np.empty((0,) * len(scan.shape), np.float32))


def _paint(
    partition: Partition,
    names: pd.Index,
    values: pd.Series,
    labels: Array,
    inside: Array,
    mask: Array,
    block_info: Any = None,
) -> Array:
    box = tuple(slice(*span) for span in block_info[None]["array-location"])
    labels = whole_numbers(labels)
    places = names.get_indexer(labels.astype(labels.dtype.newbyteorder("=")).ravel())
    keys = partition.keys(places.reshape(labels.shape), box, partition.depths(box, inside != 0))
    rows = values.index.get_indexer(keys.ravel())
    found = np.append(values.to_numpy(), np.float32(np.nan))[rows].reshape(shape_of(box))
    return np.where(mask, found, np.float32(np.nan))


def _add_scale(result: Image, column: str, values: Array) -> None:
    """Angles have their whole range, and other numbers that of the rows."""
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    if is_angle := column in _SIGNED or column.endswith("_angle"):
        low, high = -90 if column in _SIGNED else 0, 90
    margin = 1e-3 * ((high - low) or abs(high) or 1)  # the lowest value itself is transparent
    colormap = SIGNED_COLORS if column in _SIGNED else "plasma" if is_angle else "viridis"
    title = column.replace("_", " ") + (f", {low}° to 90°".replace("-", "−") if is_angle else "")
    with_scale(result, title, colormap, high + margin, low - margin)
    result.opacity = 0.7
