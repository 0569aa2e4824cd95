"""Lines that follow the direction field."""

from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Labels, Points, Vectors
from numpy.typing import ArrayLike, NDArray

from .._checks import check_range
from .._docs import documented
from .._typing import AutoScale, Material
from ..core import Progress, ProgressCallback
from ..estimate.material import MIN_CONTRAST, kind_of
from ..estimate.scales import scales_for
from ..estimate.survey import Survey
from ..execution import Scan
from ..orienting.criteria import Criteria
from ..orienting.directions import MIN_ANISOTROPY
from .draw import legend
from .draw.colors import direction_colors
from .draw.lines import hint, lines_layer, on_layer_axes
from .draw.specimen import Specimen
from .draw.streamlines import Streamlines, streamlines
from .placement import Placement, conversions
from .reading import LayerVolume, Reading
from .records import recorded

SEEDS, MOST_SEEDS = 200, 20_000
MAX_TURN = 10.0


@documented
@recorded("streamlines")
def streamline_layer(
    layer: Image,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    material: Material | Labels = "auto",
    seeds: int | Points | ArrayLike = SEEDS,
    min_anisotropy: float = MIN_ANISOTROPY,
    min_contrast: float = MIN_CONTRAST,
    max_turn: float = MAX_TURN,
    max_length: float | None = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Vectors:
    """Draw lines that follow the direction of the structure, both ways from each seed.

    Parameters
    ----------
    sigma, rho : float, one per axis, or "auto"
        The noise scale and the integration scale, in finest voxel sides. An automatic ρ is larger
        than that of `measure`, so that lines cross gaps.
    seeds : int, Points or array
        The most lines to spread evenly over each volume. Or where to start: a Points layer, or
        positions of shape `(n, layer.ndim)` in the layer's data coordinates.
    min_anisotropy, min_contrast : float
        A line ends where `vector_layer` would draw nothing for more than 2ρ.
    max_turn : float
        It also ends where it bends by more degrees than this in one voxel's length.
    max_length : float, optional
        The longest way from the seed, in finest voxel sides. The default is twice the diagonal.

    Returns
    -------
    Vectors
        The segments of the lines, coloured by direction. The feature `streamline` numbers the
        lines. `metadata["streamlines"]` lists each line's points in data coordinates.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> (line,) = layers.streamline_layer(bar, seeds=[[20, 30]]).metadata["streamlines"]
    >>> round(line[:, 0].mean()), bool(np.ptp(line[:, 1]) > 50)
    (20, True)
    """
    source = LayerVolume(layer, **reading)
    series = source.with_material(material)
    criteria = Criteria(kind_of(material), min_anisotropy, min_contrast, sigma, rho)
    check_range("max_turn", max_turn, 0, 90)
    if max_length is not None:
        check_range("max_length", max_length, 0, 1e6)
    if counted := isinstance(seeds, int | np.integer):
        check_range("seeds", seeds, 1, MOST_SEEDS)
    given: Any = seeds if counted else _seed_positions(source, seeds)
    first = series.first
    settled, report = Survey(first).settled_scales(
        sigma, rho, Progress(progress), criteria.kind, broad=True
    )
    scales = scales_for(first, **settled)
    coarse = Specimen.grid_for(source)

    def follow(scan: Scan, share: Progress) -> Streamlines:
        if not counted:
            index = np.unravel_index(scan.index, source.stack_shape)
            here = np.all(np.rint(given[:, source.stack]) == index, axis=1)
        starts = int(given) if counted else given[here][:, source.plane]
        found = streamlines(scan, scales, starts, criteria, max_turn, max_length, coarse, share)
        copies = (on_layer_axes(source, scan.index, line, line) for line in found.lines)
        return found._replace(lines=[copy[:, 0] for each in copies for copy in each])

    found, masks, sheets = zip(*series.map(follow, report), strict=True)
    paths = [path for each in found for path in each]
    segments = [np.stack([path[:-1], np.diff(path, axis=0)], axis=1) for path in paths]
    data = np.concatenate([np.empty((0, 2, layer.ndim)), *segments])
    steps = data[:, 1, source.plane] * first.spacing
    diagonal = float(np.linalg.norm(np.multiply(first.shape, first.spacing)))
    return lines_layer(
        source,
        data,
        {"edge_color": direction_colors(steps.T / np.linalg.norm(steps, axis=1)).T},
        {"radius": diagonal / 250, "specimen": Specimen.of(source, masks, coarse.stride)},
        name=f"{layer.name} streamlines",
        features={"streamline": np.repeat(np.arange(len(paths)), [len(s) for s in segments])},
        edge_width=max(first.shape) / 250 + 0.1,
        metadata={
            **settled,
            "streamlines": paths,
            **legend.of_directions("direction", source.plane),
            **hint(len(paths), min(sheets)),
        },
    )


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
