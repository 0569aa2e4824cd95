"""`trace` for layers."""

from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Labels, Vectors

from .._checks import Spec
from .._docs import documented
from .._typing import Material
from ..core import Progress, ProgressCallback
from ..tracing.run import fiber_kind, trace_series
from ..volume.units import SYMBOLS
from .draw import legend
from .draw.colors import direction_colors
from .draw.lines import by_feature, lines_layer, on_layer_axes
from .reading import LayerVolume, Reading

FIBER_COLORINGS = ("direction", "length", "diameter")


@documented
def fiber_layer(
    layer: Image,
    *,
    material: Material | Labels = "auto",
    diameter: float | None = None,
    frame: str = "image",
    color_by: str = "direction",
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Vectors:
    """Trace single fibres as `trace` does, and draw their centre lines.

    Parameters
    ----------
    material : {"auto", "bright", "dark"}, Labels layer or array
        Whether the fibres are brighter or darker than their background, or a mask of them.
    diameter : float, optional
        A hint at the usual diameter, in the unit of the layer's scale.
    color_by : {"direction", "length", "diameter"}
        What the colours show.

    Returns
    -------
    Vectors
        The lines' segments, of which `tube_layer` makes tubes. The feature `fiber` is a
        segment's row in the table of `metadata["fibers"]`, which is the `Fibers`. The features
        also hold that fibre's `length`, `diameter` and `tortuosity`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> y, x = np.indices((40, 60))
    >>> lines = layers.fiber_layer(Image(1.0 * (abs(y - 20) < 3), scale=(2, 2)))
    >>> lines.metadata["fibers"].table.diameter.round().tolist()
    [10.0]
    """
    Spec(choices=FIBER_COLORINGS).check("color_by", color_by)
    source = LayerVolume(layer, **reading)
    kind, series = fiber_kind(material), source.with_material(material)
    fibers = trace_series(series, Progress(progress), kind, diameter, frame)
    table, first = fibers.table, series.first

    segments, counts = [np.empty((0, 2, layer.ndim))], []
    for points, index in zip(fibers.points, table.get("t", [0] * len(table)), strict=True):
        # Beyond the outer voxels' centres, a vector would shift napari's sliders off the slices.
        points = np.clip(points, 0, np.subtract(first.shape, 1))
        copies = on_layer_axes(source, index, points[:-1], np.diff(points, axis=0))
        segments += copies
        counts.append(sum(map(len, copies)))
    rows = np.repeat(np.arange(len(table)), np.array(counts, int))
    features = {name: table[name].to_numpy()[rows] for name in ("length", "diameter", "tortuosity")}
    directions = table.filter(like="direction_").to_numpy().T
    colors: dict[str, Any] = {"edge_color": direction_colors(directions).T[rows]}
    key = legend.of_directions("direction", len(directions))
    if color_by != "direction" and len(table):
        unit = f" ({SYMBOLS[fibers.unit]})" if fibers.unit else ""
        colors = by_feature(color_by, *np.quantile(features[color_by], [0.01, 0.99]))
        key = legend.of_values(color_by + unit, color_by)
    usual = table.diameter.median() if len(table) else 1
    side = min(source.volume.spacing[axis] for axis in series.axes)

    table["frame"] = table.attrs["frame"] = frame
    source.unstack_times(table)
    return lines_layer(
        source,
        np.concatenate(segments),
        colors,
        {"side": side},
        name=f"{layer.name} fibers",
        features={"fiber": rows, **features},
        edge_width=usual / side / 3,
        metadata={"fibers": fibers, **key},
    )
