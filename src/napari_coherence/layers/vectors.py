"""The direction field drawn as short lines."""

from math import prod
from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Labels, Vectors

from .._checks import check_range
from .._docs import documented
from .._typing import Array, AutoScale, Material
from ..core import Progress, ProgressCallback
from ..estimate.material import MIN_CONTRAST, kind_of
from ..estimate.scales import scales_for
from ..estimate.survey import Survey
from ..execution import Scan
from ..orienting.criteria import Criteria
from ..orienting.directions import MIN_ANISOTROPY, eigenvector_index
from .draw import legend
from .draw.colors import direction_colors
from .draw.glyphs import sample_glyphs
from .draw.lines import by_feature, cut_at_border, hint, lines_layer, on_layer_axes
from .draw.specimen import Specimen
from .reading import LayerVolume, Reading
from .records import recorded

MOST_VECTORS = 2_000_000
COLORINGS = ("direction", "anisotropy", "coherence")

_MAPS = ("coherence", "anisotropy", "linearity")
_VECTORS_AN_IMAGE = {2: 4_000, 3: 100_000}
_VECTORS_A_SERIES = 500_000


@documented
@recorded("vectors")
def vector_layer(
    layer: Image,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    material: Material | Labels = "auto",
    eigenvector: str | int = "direction",
    color_by: str = "direction",
    max_vectors: int | None = None,
    min_anisotropy: float = MIN_ANISOTROPY,
    min_contrast: float = MIN_CONTRAST,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Vectors:
    """Draw an eigenvector of the structure tensor as short lines on the material.

    A line is two vectors that leave its voxel in opposite directions, because napari shows a vector
    in the slice where it starts. For the 3-D view, see `tube_layer`.

    Parameters
    ----------
    color_by : {"direction", "anisotropy", "coherence"}
        What the colours show.
    max_vectors : int, optional
        The grid of lines is thinned until the layer has no more vectors than this. The default is
        100,000 per volume or 4,000 per 2-D image, and at most 500,000 in all.
    min_anisotropy : float
        No line is drawn where the anisotropy is below this.

    Returns
    -------
    Vectors
        Its features hold each line's unit direction, coherence, anisotropy and linearity. Its
        metadata holds the `sigma` and `rho` that were used.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> lines = layers.vector_layer(bar)
    >>> round(lines.features.direction_x.abs().median())
    1
    """
    source = LayerVolume(layer, **reading)
    which = eigenvector_index(eigenvector, len(source.plane))
    if color_by not in COLORINGS:
        raise ValueError(f"color_by must be one of {', '.join(COLORINGS)}, not {color_by!r}")
    images = prod(source.layer_shape) // source.series.first.size
    if max_vectors is None:
        max_vectors = min(images * _VECTORS_AN_IMAGE[len(source.plane)], _VECTORS_A_SERIES)
    check_range("max_vectors", max_vectors, 2, MOST_VECTORS)
    series = source.with_material(material)
    criteria = Criteria(kind_of(material), min_anisotropy, min_contrast, sigma, rho)

    first, order = series.first, np.argsort(source.plane).tolist()
    settled, report = Survey(first).settled_scales(sigma, rho, Progress(progress), criteria.kind)
    sides, scales = np.array(first.spacing), scales_for(first, **settled)
    most = int(max_vectors) // (2 * images)
    coarse = Specimen.grid_for(source)

    def draw(scan: Scan, share: Progress) -> tuple[Array, Array, float, Array, float]:
        glyphs = sample_glyphs(scan, scales, which, most, criteria, order, coarse, share)
        distance = glyphs.distance * sides[order[-2:]].min()
        half = 0.45 * distance * glyphs.vectors / sides
        starts = np.concatenate([glyphs.positions] * 2)
        steps = cut_at_border(starts, np.concatenate([half, -half]), np.subtract(scan.shape, 1))
        kept = np.flatnonzero(steps.any(axis=1))
        table = np.column_stack([glyphs.vectors, *(getattr(glyphs, name) for name in _MAPS)])
        copies = on_layer_axes(source, scan.index, starts[kept], steps[kept])
        rows = np.tile(table[kept % len(table)], (len(copies), 1))
        return np.concatenate(copies), rows, distance, glyphs.material, glyphs.sheets

    lines, rows, distances, masks, sheets = zip(*series.map(draw, report), strict=True)
    columns = np.concatenate(rows).T
    names = [*(f"direction_{axis}" for axis in "zyx"[-len(sides) :]), *_MAPS]
    features = dict(zip(names, columns, strict=True))
    colors: dict[str, Any] = {"edge_color": direction_colors(columns[: len(sides)]).T}
    key = legend.of_directions(eigenvector, source.plane)
    if color_by != "direction" and columns.size:
        top = 1 if color_by == "anisotropy" else np.quantile(features[color_by], 0.95)
        colors, key = by_feature(color_by, 0, top), legend.of_values(color_by, color_by)
    return lines_layer(
        source,
        np.concatenate(lines),
        colors,
        {"radius": max(distances), "specimen": Specimen.of(source, masks, coarse.stride)},
        name=f"{layer.name} vectors",
        features=features,
        edge_width=0.2 * max(distances),
        metadata={**settled, "eigenvector": eigenvector, **key, **hint(columns.size, min(sheets))},
    )
