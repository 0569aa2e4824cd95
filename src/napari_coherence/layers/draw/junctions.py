"""The junctions of a traced network, as points."""

from typing import Any

import numpy as np
from napari.layers import Points, Vectors

from ..placement import Placement
from .lines import SOLID, polylines

_SIZE = 0.6  # of the usual diameter. Larger points would hide a dense network


def junction_layer(lines: Vectors) -> Points:
    """Mark the junctions of a network.

    Parameters
    ----------
    lines : Vectors
        From `fiber_layer` with `branches=True`.

    Returns
    -------
    Points
        Their features are the rows of `Fibers.junctions`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> y, x = np.indices((60, 60))
    >>> cross = Image(1.0 * ((abs(y - 20) < 3) | (abs(x - 30) < 3)))
    >>> layers.junction_layer(layers.fiber_layer(cross, branches=True)).data.round().tolist()
    [[20.0, 30.0]]
    """
    if not is_network(lines):
        raise ValueError("lines must be those of fiber_layer with branches=True, and not be empty")
    fibers, known = lines.metadata["fibers"], lines.metadata[SOLID]
    points, vectors, counts = polylines(lines)
    ends = np.cumsum(counts)[:, None] - np.c_[counts, np.ones_like(counts)]
    nodes = fibers.table[["start", "end"]].to_numpy()[lines.features.fiber[vectors[ends[:, 0]]]]
    points, nodes, junctions = points[ends.ravel()], nodes.ravel(), fibers.junctions
    # Along an axis of channels, the lines are repeated.
    keys = np.c_[nodes, np.delete(points, known["space"], axis=1)]
    kept = np.unique(keys, axis=0, return_index=True)[1]
    kept = kept[np.isin(nodes[kept], junctions.junction)]
    features = junctions.loc[nodes[kept]].reset_index(drop=True)
    return Points(
        points[kept],
        ndim=lines.ndim,
        name=f"{lines.name} junctions",
        features=features,
        size=max(_SIZE * fibers.table.diameter.median() / known["side"], 2),
        canvas_size_limits=(3, 8),
        face_color="white",
        border_color="black",
        border_width=0.15,
        blending="translucent_no_depth",  # they lie within the tubes
        **Placement.of(lines).options(),
    )


def is_network(layer: Any) -> bool:
    """Whether `junction_layer` takes it."""
    fibers = layer.metadata.get("fibers") if isinstance(layer, Vectors) else None
    return fibers is not None and "start" in fibers.table and len(layer.data) > 0
