"""`trace` for layers."""

from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Labels, Shapes, Vectors

from .._checks import Spec
from .._docs import documented
from .._typing import ImageLike, Material
from ..core import Progress, ProgressCallback
from ..recording.tables import attach, runs_of
from ..tracing.result import Fibers
from ..tracing.run import fiber_kind, trace_series
from ..volume.units import SYMBOLS
from . import store
from .draw import legend
from .draw.colors import direction_colors
from .draw.lines import by_feature, lines_layer, on_layer_axes
from .framing import Around, Surface, framing_of
from .reading import LayerVolume, Reading
from .records import of_layer

FIBER_COLORINGS = ("direction", "length", "diameter")
_FEATURES = ("id", "length", "diameter", "tortuosity")


@documented
def fiber_layer(
    layer: Image,
    *,
    material: Material | Labels = "auto",
    branches: bool = False,
    diameter: float | None = None,
    min_length: float = 0,
    labels: Labels | Shapes | ImageLike | None = None,
    around: Around = None,
    surface: Surface = None,
    frame: str = "image",
    color_by: str = "direction",
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Vectors:
    """Trace single fibres or a network as `trace` does, and draw their centre lines.

    Parameters
    ----------
    material : {"auto", "bright", "dark"}, Labels layer or array
        Whether the fibres are brighter or darker than their background, or a mask of them.
    branches : bool
        Whether to trace a network, as segments between junctions.
    diameter : float, optional
        A hint at the usual diameter, or for a network at the least, in the unit of the scale.
    min_length : float
        Shorter fibres, or a network's shorter twigs, are left out.
    labels : Labels, Shapes or array, optional
        Regions. Each row gets the `label` that most of its line lies in. Shapes count from 1, and
        where they overlap the later one holds.
    color_by : {"direction", "length", "diameter"}
        What the colours show.

    Returns
    -------
    Vectors
        The lines' segments, of which `tube_layer` makes tubes. The feature `fiber` is a
        segment's row in the table of `metadata["fibers"]`, which is the `Fibers`. The features
        also hold that fibre's `id`, `length`, `diameter` and `tortuosity`, and the
        `local_diameter`. `junction_layer` marks the junctions of a network.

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
    source, kind = LayerVolume(layer, **reading), fiber_kind(material)
    series = source.with_material(material, source.labels("labels", labels))
    settings = kind, diameter, frame, branches, min_length
    framing = framing_of(source, around, surface, frame)
    fibers = trace_series(series, Progress(progress), *settings, framing)
    fibers.table["frame"] = fibers.table.attrs["frame"] = frame
    source.unstack_times(fibers.table)
    given = {**reading, "labels": labels, "material": material, "surface": surface}
    attach(fibers.table, [of_layer(run, source, given) for run in runs_of(fibers.table)])
    return drawn_fibers(source, fibers, color_by)


def drawn_fibers(source: LayerVolume, fibers: Fibers, color_by: str) -> Vectors:
    table, first = fibers.table, source.series.first
    indices = source.time_points(table)
    segments, counts, widths = [np.empty((0, 2, len(source.axes)))], [], [np.empty(0)]
    for points, diameters, index in zip(fibers.points, fibers.diameters, indices, strict=True):
        # Beyond the outer voxels' centres, a vector would shift napari's sliders off the slices.
        points = np.clip(points, 0, np.subtract(first.shape, 1))
        copies = on_layer_axes(source, index, points[:-1], np.diff(points, axis=0))
        segments += copies
        widths += [(diameters[:-1] + diameters[1:]) / 2] * len(copies)
        counts.append(sum(map(len, copies)))
    rows = np.repeat(np.arange(len(table)), np.array(counts, int))
    features = {name: table[name].to_numpy()[rows] for name in _FEATURES}
    directions = table.filter(like="direction_").to_numpy().T
    colors: dict[str, Any] = {"edge_color": direction_colors(directions).T[rows]}
    key = legend.of_directions("direction", source.plane)
    if color_by != "direction" and len(table):
        unit = f" ({SYMBOLS[fibers.unit]})" if fibers.unit else ""
        colors = by_feature(color_by, *np.quantile(features[color_by], [0.01, 0.99]))
        key = legend.of_values(color_by + unit, color_by)
    usual = table.diameter.median() if len(table) else 1
    side = min(source.volume.spacing[axis] for axis in source.series.axes)
    return lines_layer(
        source,
        np.concatenate(segments),
        colors,
        {"side": side},
        name=f"{source.layer.name} {'network' if 'start' in table else 'fibers'}",
        features={"fiber": rows, **features, "local_diameter": np.concatenate(widths)},
        edge_width=usual / side / 3,
        metadata={"fibers": fibers, **key},
    )


@documented
def fiber_label_layer(layer: Image, fibers: Fibers, **reading: Unpack[Reading]) -> Labels:
    """Give traced fibres as labels, as `Fibers.labels` does.

    Parameters
    ----------
    layer : Image
        The layer that was traced.
    fibers : Fibers
        Its fibres, from `metadata["fibers"]` of `fiber_layer`.
    **reading
        The keywords of `Reading` that it was traced with.

    Returns
    -------
    Labels
        Each fibre's `id` on the voxels within its diameter. It is lazy for a lazy layer.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")
    >>> labels = layers.fiber_label_layer(bar, layers.fiber_layer(bar).metadata["fibers"])
    >>> labels.name, int(labels.data[20, 30])
    ('bar fiber labels', 1)
    """
    return labelled_fibers(LayerVolume(layer, **reading), fibers)


def labelled_fibers(source: LayerVolume, fibers: Fibers) -> Labels:
    labels, like = fibers.labels(), source.series.blank(None, np.int32, channels=(), rgb=False)
    if labels.shape != like.data.shape:
        raise ValueError(
            f"the fibres are those of an image of shape {labels.shape}, but {source.layer.name!r} "
            f"is read as {like.data.shape}"
        )
    data, name = source.to_map(labels, rgb=False), f"{source.layer.name} fiber labels"
    made = store.result_layer(source, like.with_data(labels), [data], {}, Labels, name=name)
    made.editable = isinstance(data, np.ndarray) and data.flags.writeable
    return made
