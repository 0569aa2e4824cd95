"""The direction field drawn as lines: short glyphs, or streamlines."""

from collections.abc import Sequence
from math import prod
from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Points, Vectors
from numpy.typing import ArrayLike, NDArray

from .._checks import check_range
from .._typing import Array, AutoScale
from ..analysis.directions import MIN_ANISOTROPY, MIN_CONTRAST, Structure, eigenvector_index
from ..analysis.glyphs import sample_glyphs
from ..analysis.scales import scales_for, settled_scales
from ..analysis.streamlines import streamlines
from ..core.progress import Progress, ProgressCallback
from ..execution import Frame
from .colors import direction_colors
from .placement import Placement, conversions
from .reading import LayerVolume, Reading

MOST_VECTORS = 2_000_000
SEEDS, MOST_SEEDS = 200, 20_000
MAX_TURN = 10.0
COLORINGS = ("direction", "coherence", "anisotropy")

_VECTORS_AN_IMAGE = {2: 4_000, 3: 100_000}
_VECTORS_A_SERIES = 500_000


def vector_layer(
    layer: Image,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    eigenvector: str | int = "direction",
    color_by: str = "direction",
    max_vectors: int | None = None,
    min_anisotropy: float = MIN_ANISOTROPY,
    min_contrast: float = MIN_CONTRAST,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Vectors:
    """Draw an eigenvector of the structure tensor as short lines, wherever there is structure.

    A line is two vectors that leave its voxel in opposite ways, because napari shows a vector in
    the slice where it starts. The features hold its unit direction, coherence and anisotropy.

    Parameters
    ----------
    eigenvector : {"direction", "normal", "middle"} or int
        Along fibres, across sheets, or at right angles to both; or a place in `eigenvectors`.
    color_by : {"direction", "coherence", "anisotropy"}
    max_vectors : int, optional
        The grid of lines is thinned until the layer has no more vectors than this. By default that
        is 100,000 a volume or 4,000 a 2-D image, and at most 500,000 in all.
    min_anisotropy : float
        No line is drawn where the anisotropy is below this,
    min_contrast : float
        nor where μ₁ − μₘ is below this share of the strong structure's. In a noisy image that limit
        rises to clear the noise.
    """
    source = LayerVolume(layer, **reading)
    which = eigenvector_index(eigenvector, len(source.plane))
    if color_by not in COLORINGS:
        raise ValueError(f"color_by must be one of {', '.join(COLORINGS)}, not {color_by!r}")
    images = prod(source.layer_shape) // source.series.first.size
    if max_vectors is None:
        max_vectors = min(images * _VECTORS_AN_IMAGE[len(source.plane)], _VECTORS_A_SERIES)
    check_range("max_vectors", max_vectors, 2, MOST_VECTORS)
    structure = Structure(min_anisotropy, min_contrast)

    first, order = source.series.first, np.argsort(source.plane).tolist()
    settled, report = settled_scales(source.series.first, sigma, rho, Progress(progress))
    sides, scales = np.array(first.spacing), scales_for(first, **settled)
    most = int(max_vectors) // (2 * images)

    def draw(frame: Frame, share: Progress) -> tuple[Array, Array, float]:
        glyphs = sample_glyphs(frame, scales, which, most, structure, order, share)
        distance = glyphs.distance * sides[order[-2:]].min()
        half = 0.45 * distance * glyphs.vectors / sides
        starts = np.concatenate([glyphs.positions] * 2)
        steps = _cut_at_border(starts, np.concatenate([half, -half]), frame.shape)
        kept = np.flatnonzero(steps.any(axis=1))
        table = np.column_stack([glyphs.vectors, glyphs.coherence, glyphs.anisotropy])
        copies = on_layer_axes(source, frame.index, starts[kept], steps[kept])
        return np.concatenate(copies), np.tile(table[kept % len(table)], (len(copies), 1)), distance

    lines, rows, distances = zip(*source.series.map(draw, report), strict=True)
    columns = np.concatenate(rows).T
    names = [*(f"direction_{axis}" for axis in "zyx"[-len(sides) :]), "coherence", "anisotropy"]
    features = dict(zip(names, columns, strict=True))
    colors: dict[str, Any] = {"edge_color": direction_colors(columns[:-2]).T}
    if color_by != "direction" and columns.size:
        limits = (0, np.quantile(features[color_by], 0.95))
        colors = {"edge_color": color_by, "edge_colormap": "plasma", "edge_contrast_limits": limits}
    return lines_layer(
        source,
        np.concatenate(lines),
        colors,
        name=f"{layer.name} vectors",
        features=features,
        edge_width=0.1 * max(distances),
        metadata={**settled, "eigenvector": eigenvector},
    )


def streamline_layer(
    layer: Image,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    seeds: int | Points | ArrayLike = SEEDS,
    min_anisotropy: float = MIN_ANISOTROPY,
    min_contrast: float = MIN_CONTRAST,
    max_turn: float = MAX_TURN,
    max_length: float | None = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Vectors:
    """Trace fibres through the direction field, both ways from each seed.

    The result holds the lines' segments, coloured by direction, with the feature `streamline`
    saying whose they are. `metadata["streamlines"]` lists each line's points in data coordinates.
    An automatic ρ is larger than that of the other functions, so that lines cross gaps.

    Parameters
    ----------
    seeds : int, Points layer or array
        The most seeds to spread over each volume's structure, or where to start: a Points layer,
        or positions `(n, layer.ndim)` in the layer's data coordinates.
    min_anisotropy, min_contrast : float
        A line ends where `vector_layer` would draw nothing.
    max_turn : float
        It also ends where it bends by more degrees than this in one voxel's length.
    max_length : float, optional
        The longest way from the seed, in finest voxel sides; by default twice the diagonal.
    """
    source = LayerVolume(layer, **reading)
    structure = Structure(min_anisotropy, min_contrast)
    check_range("max_turn", max_turn, 0, 90)
    if max_length is not None:
        check_range("max_length", max_length, 0, 1e6)
    if counted := isinstance(seeds, int | np.integer):
        check_range("seeds", seeds, 1, MOST_SEEDS)
    given: Any = seeds if counted else _seed_positions(source, seeds)
    first = source.series.first
    settled, report = settled_scales(
        source.series.first, sigma, rho, Progress(progress), broad=True
    )
    scales = scales_for(first, **settled)

    def follow(frame: Frame, share: Progress) -> list[Array]:
        if not counted:
            index = np.unravel_index(frame.index, source.stack_shape)
            here = np.all(np.rint(given[:, source.stack]) == index, axis=1)
        starts = int(given) if counted else given[here][:, source.plane]
        lines = streamlines(frame, scales, starts, structure, max_turn, max_length, share)
        return [c[:, 0] for line in lines for c in on_layer_axes(source, frame.index, line, line)]

    paths = [path for each in source.series.map(follow, report) for path in each]
    segments = [np.stack([path[:-1], np.diff(path, axis=0)], axis=1) for path in paths]
    data = np.concatenate([np.empty((0, 2, layer.ndim)), *segments])
    steps = data[:, 1, source.plane] * first.spacing
    return lines_layer(
        source,
        data,
        {"edge_color": direction_colors(steps.T / np.linalg.norm(steps, axis=1)).T},
        name=f"{layer.name} streamlines",
        features={"streamline": np.repeat(np.arange(len(paths)), [len(s) for s in segments])},
        edge_width=max(first.shape) / 400 + 0.1,
        metadata={**settled, "streamlines": paths},
    )


def _cut_at_border(starts: Array, steps: Array, shape: Sequence[int]) -> Array:
    """Shorten vectors that leave the volume, which would shift napari's sliders off its slices."""
    room = np.where(steps > 0, np.subtract(shape, 1) - starts, starts)
    shares = np.divide(room, np.abs(steps), out=np.ones(steps.shape), where=np.abs(steps) > room)
    return steps * shares.min(axis=1, keepdims=True)


def _seed_positions(source: LayerVolume, seeds: Any) -> NDArray[np.float64]:
    """Seeds in the voxels of `source`, which may be a crop or a coarser level of its layer."""
    ndim = source.layer.ndim
    placement = Placement.of(seeds if isinstance(seeds, Points) else source.layer)
    positions = np.asarray(seeds.data if isinstance(seeds, Points) else seeds, float)
    if positions.ndim != 2 or positions.shape[1] != ndim or not np.isfinite(positions).all():
        raise ValueError(
            f"seeds must be a count, or finite positions of shape (n, {ndim}), "
            f"not an array of shape {positions.shape}"
        )
    check_range("the number of seed points", len(positions), 1, MOST_SEEDS)
    world = placement.to_world(positions) * conversions(placement.units, source.shown.units)
    return source.shown.to_voxels(world)


def on_layer_axes(
    source: LayerVolume, index: int, starts: Array, steps: Array
) -> list[NDArray[np.float64]]:
    """Vectors `(n, 2, layer.ndim)` in the volume at `index`, once for each place on a `c` axis."""
    vectors = np.zeros((len(starts), 2, len(source.axes)))
    vectors[:, 0, source.stack] = np.unravel_index(index, source.stack_shape)
    vectors[:, 0, source.plane], vectors[:, 1, source.plane] = starts, steps
    if "c" not in source.axes:
        return [vectors]
    axis = source.axes.index("c")
    copies = [vectors.copy() for _ in range(source.layer_shape[axis])]
    for channel, copy in enumerate(copies):
        copy[:, 0, axis] = channel
    return copies


def lines_layer(
    source: LayerVolume, data: Array, colors: dict[str, Any], **options: Any
) -> Vectors:
    return Vectors(
        data,
        ndim=len(source.axes),
        vector_style="line",
        opacity=1,
        **(colors if len(data) else {}),  # napari refuses an empty array of colours
        **source.placement.options(),
        **options,
    )
