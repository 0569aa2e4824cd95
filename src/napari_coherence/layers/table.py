"""`measure` for layers."""

from typing import Any, Literal, Unpack

from napari.layers import Image, Labels, Shapes

from .._docs import documented
from .._typing import AutoScale, ImageLike, Material
from ..core import Progress, ProgressCallback
from ..estimate.material import kind_of
from ..execution import TimeSeries
from ..measuring.blocks import BlockSides
from ..measuring.result import Measurement
from ..measuring.run import Settings, measure_series
from ..recording.record import merged
from ..recording.tables import attach, runs_of
from .framing import Around, Surface, framing_of
from .reading import LayerVolume, Reading
from .records import of_layer
from .shapes import shape_labels


@documented
def measure_layer(
    layer: Image,
    labels: Labels | Shapes | ImageLike | None = None,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    map_rho: float | None = None,
    material: Material | Labels = "auto",
    blocks: BlockSides = None,
    families: int | Literal["auto"] | None = None,
    morphometry: bool = False,
    around: Around = None,
    surface: Surface = None,
    side: str = "both",
    shells: float | None = None,
    eigenvector: str | int = "direction",
    frame: str = "image",
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Measurement:
    """Measure a layer as `measure` measures an array.

    Parameters
    ----------
    labels : Labels, Shapes or array, optional
        The regions, each of which gets a row. A shape is a region through all slices. Shapes are
        numbered from 1 in the layer's order, and may overlap.
    blocks : int, or one per axis, optional
        Give a row for each block of this many voxels. None takes the whole axis.
    families : int or "auto", optional
        Give a row for each of so many crossing populations of directions.

    Returns
    -------
    Measurement
        Its `table` starts with the layer's name, and for a series with the volume's index. The last
        column names the `frame`. A series with a known time step also has its ``time`` in seconds.
        `report` draws its figures.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> table = layers.measure_layer(bar).table
    >>> table.layer[0], round(table.azimuth[0]), round(table.alignment[0])
    ('bar', 0, 1)
    """
    source = LayerVolume(layer, **reading)
    kind = kind_of(material)
    settings = Settings(
        sigma, rho, kind, blocks, families, eigenvector, frame, morphometry, shells, side, map_rho
    )
    framing = framing_of(source, around, surface, frame)
    passes, report = regions_of(source, labels, material), Progress(progress)
    shares = (report.share(k, len(passes)) for k in range(len(passes)))
    parts = [measure_series(each, settings, next(shares), framing) for each in passes]
    found = parts[0]
    if len(parts) > 1:
        found = Measurement.joined(parts)
        order = list(found.table.filter(["t", "label"]))
        found.table.sort_values(order, kind="stable", ignore_index=True, inplace=True)
    source.unstack_times(found.table)
    found.table.insert(0, "layer", layer.name)
    run = merged([run for part in parts for run in runs_of(part.table)])
    given = {"labels": labels, "material": material, "surface": surface}
    attach(found.table, [of_layer(run, source, reading | given)])
    return found


def regions_of(
    source: LayerVolume,
    labels: Labels | Shapes | ImageLike | None,
    material: Material | Labels = "auto",
) -> list[TimeSeries]:
    """The time points with their labels: several times over, where shapes overlap."""
    regions: list[Any] = [None]
    if isinstance(labels, Shapes):
        regions = shape_labels(labels, source.shown, source.volume.spatial_shape, source.space)
    elif labels is not None:
        regions = [source.region("labels", labels)]
    return [source.with_material(material, each) for each in regions]
