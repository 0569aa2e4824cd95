"""Lines as shaded tubes, for the 3-D view. napari draws Vectors unlit, so they show no depth."""

from typing import Any

import numpy as np
from napari.layers import Surface, Vectors

from ..._typing import Array
from ..placement import Placement
from .colors import paler
from .legend import LEGEND
from .lines import SOLID, cut_at_border, owner_of, polylines, relative_sides
from .spreading import spread_points

_RODS = 1500
_ROD_LENGTH, _ROD_RADIUS = 1.15, 0.16  # as shares of the distance between rods
_SIDES = 8
_MOST_RINGS = 60_000


def tube_layer(lines: Vectors) -> Surface:
    """Draw the vectors, streamlines or fibres of a volume as shaded tubes, in the same colours.

    Fibres taper with their measured diameter. Of vectors, about 1,500 are drawn, spread evenly over
    the material's surface.

    Parameters
    ----------
    lines : Vectors
        From `vector_layer`, `streamline_layer` or `fiber_layer`.

    Returns
    -------
    Surface
        It lies on the lines.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> z, y, x = np.indices((20, 20, 40))
    >>> rod = Image(1.0 * (np.hypot(z - 10, y - 10) < 3), name="rod")
    >>> layers.tube_layer(layers.fiber_layer(rod)).name
    'rod fibers 3-D'
    """
    if not has_tubes(lines):
        raise ValueError(
            "lines must be the vectors, streamlines or fibres of a 3-D image, and not be empty"
        )
    known, place = lines.metadata[SOLID], Placement.of(lines)
    space, sides = known["space"], relative_sides(lines)
    if (owner := owner_of(lines)) is None:
        points, vectors, counts, radius = _rods(lines, space, sides, known["radius"])
        radii = np.full(len(points), radius)
    else:
        points, vectors, counts = _thinned(*polylines(lines))
        if owner == "fiber":
            radii = lines.features.local_diameter.to_numpy()[vectors] / known["side"] / 2
        else:
            radii = np.full(len(points), known["radius"])

    surface, faces, rings = _mesh((points * sides)[:, space], counts, radii)
    vertices, vectors = points[rings], vectors[rings]
    # Beyond the outer voxels' centres, a vertex would shift napari's sliders off the slices.
    vertices[:, space] = np.clip(surface / sides[space], 0, np.subtract(known["shape"], 1))
    options: dict[str, Any] = {"name": f"{lines.name} 3-D", "shading": "smooth", **place.options()}
    options["metadata"] = {LEGEND: lines.metadata[LEGEND], SOLID: {"world": known["world"]}}
    feature = lines.metadata[LEGEND].get("feature")
    if feature is None:
        colors = paler(lines.edge_color[vectors])
        return Surface((vertices, faces), vertex_colors=colors, **options)
    tubes = Surface(
        (vertices, faces, lines.features[feature].to_numpy()[vectors]),
        colormap=lines.edge_colormap,
        contrast_limits=lines.edge_contrast_limits,
        **options,
    )
    tubes.colorbar.visible = True
    return tubes


def has_tubes(layer: Any) -> bool:
    """Whether `tube_layer` takes it."""
    known = layer.metadata.get(SOLID) if isinstance(layer, Vectors) else None
    return bool(known and len(known["space"]) == 3 and len(layer.data))


def _rods(
    lines: Vectors, space: list[int], sides: Array, least: float
) -> tuple[Array, Array, Array, float]:
    """Straight lines for some glyphs: in each cell of a grid, the clearest at the surface."""
    starts, features = lines.data[:, 0], lines.features
    is_normal = lines.metadata["eigenvector"] in ("normal", 0, -3)
    merits = (features.anisotropy if is_normal else features.linearity).to_numpy()
    # Deeper within the material, a rod would be hidden.
    merits = merits * lines.metadata[SOLID]["specimen"].exposure(starts, space)
    volumes = np.unique(np.delete(starts, space, axis=1), axis=0, return_inverse=True)[1]
    parts, distances = [], []
    for volume in range(volumes.max() + 1):
        here = np.flatnonzero(volumes == volume)
        chosen, side = spread_points((starts[here] * sides)[:, space], merits[here], _RODS, least)
        parts.append(here[chosen])
        distances.append(side)
    kept, distance = np.concatenate(parts), max(distances)
    half = np.zeros((len(kept), lines.ndim))
    half[:, space] = features.filter(like="direction_").to_numpy()[kept]
    half *= _ROD_LENGTH * distance / 2 / sides
    # A rod that the border cuts is shortened, or clipping would bend it.
    top = np.full(lines.ndim, np.inf)
    top[space] = np.subtract(lines.metadata[SOLID]["shape"], 1)
    ends = [starts[kept] + cut_at_border(starts[kept], step, top) for step in (-half, half)]
    points = np.stack(ends, axis=1).reshape(-1, lines.ndim)
    return points, np.repeat(kept, 2), np.full(len(kept), 2), _ROD_RADIUS * distance


def _thinned(points: Array, vectors: Array, counts: Array) -> tuple[Array, ...]:
    """Every few points of each line, and its last."""
    every = max(2, -(-len(points) // _MOST_RINGS))
    places = np.arange(len(points)) - np.repeat(np.cumsum(counts) - counts, counts)
    kept = (places % every == 0) | (places == np.repeat(counts - 1, counts))
    return points[kept], vectors[kept], np.add.reduceat(kept, np.cumsum(counts) - counts, dtype=int)


def _mesh(points: Array, counts: Array, radii: Array) -> tuple[Array, Array, Array]:
    """The vertices and faces of closed tubes, and the point that each vertex belongs to."""
    last = np.cumsum(counts) - 1
    first, index = last - counts + 1, np.arange(len(points))
    ahead = np.minimum(index + 1, np.repeat(last, counts))
    along = _unit(points[ahead] - points[np.maximum(index - 1, np.repeat(first, counts))])
    across = np.empty_like(along)
    across[first] = _unit(np.cross(along[first], np.eye(3)[np.abs(along[first]).argmin(axis=1)]))
    for step in range(1, counts.max()):  # carried along each line, so that no tube twists
        here = first[counts > step] + step
        before = across[here - 1]
        across[here] = _unit(before - along[here] * np.sum(before * along[here], 1, keepdims=True))

    turn = np.linspace(0, 2 * np.pi, _SIDES, endpoint=False)[:, None]
    offsets = np.cos(turn) * across[:, None] + np.sin(turn) * np.cross(along, across)[:, None]
    walls = (points[:, None] + radii[:, None, None] * offsets).reshape(-1, 3)
    ends = np.r_[first, last]
    tips = points[ends] + np.r_[-along[first], along[last]] * radii[ends, None] / 2

    ring = index[:, None] * _SIDES + np.arange(_SIDES)
    beside, inner = np.roll(ring, -1, axis=1), np.flatnonzero(ahead > index)
    tip = np.broadcast_to(len(walls) + np.arange(len(ends))[:, None], (len(ends), _SIDES))
    corners = [
        (ring[inner], beside[inner], ring[inner + 1]),
        (beside[inner], beside[inner + 1], ring[inner + 1]),
        (beside[first], ring[first], tip[: len(first)]),
        (ring[last], beside[last], tip[len(first) :]),
    ]
    faces = np.concatenate([np.stack(each, axis=-1).reshape(-1, 3) for each in corners])
    return np.r_[walls, tips], faces, np.r_[np.repeat(index, _SIDES), ends]


def _unit(vectors: Array) -> Array:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12)
