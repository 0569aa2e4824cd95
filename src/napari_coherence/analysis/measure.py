"""Orientation as numbers: mean direction, alignment and mean maps, for each labelled region."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .._checks import Spec
from .._typing import Array, ImageLike, Scale
from ..core.progress import Progress, ProgressCallback
from ..execution import Frame, Piece, TimeSeries, with_stats
from ..volume import from_array
from .directions import FRAMES, Structure, eigenvector_index, vectors_of, weights_of
from .orientation import MAPS, Orientation
from .scales import RHO, SIGMA, scales_for
from .tasks import collect

_MOST_SAMPLES, _LEAST_SAMPLES = 2**19, 100
_BIN = np.radians(5)
#: Centres of the histogram's columns: the angle from +x towards +y, in radians.
AZIMUTHS = _BIN * np.arange(72)
#: Centres of its rows in 3-D: the angle from z, in radians.
TILTS = _BIN * (np.arange(18) + 0.5)


@dataclass(frozen=True)
class Measurement:
    """The `table` of `measure`, and a `histogram` of the directions in all its rows together.

    The histogram holds weights, `TILTS` by `AZIMUTHS`; for a 2-D image it has one row.
    """

    table: pd.DataFrame
    histogram: NDArray[np.float64]

    @property
    def ndim(self) -> int:
        return 2 if len(self.histogram) == 1 else 3

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """All rows in one table, and the histogram of those with the first one's dimensions."""
        alike = [part.histogram for part in parts if part.ndim == parts[0].ndim]
        return cls(pd.concat([part.table for part in parts], ignore_index=True), np.sum(alike, 0))


def measure(
    image: ImageLike,
    labels: ImageLike | None = None,
    *,
    sigma: Scale = SIGMA,
    rho: Scale = RHO,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    eigenvector: str | int = "direction",
    frame: str = "image",
    progress: ProgressCallback | None = None,
) -> pd.DataFrame:
    """Measure the orientation of a 2-D or 3-D image, as a whole or in each labelled region.

    Directions have no sign, so they are averaged as tensors: A = Σ w·ddᵀ / Σ w. A voxel's weight
    w = (μₘ₋₁ − μₘ)² / μₘ₋₁ vanishes on flat background, and is set to 0 where the contrast is that
    of the region's noise. Lazy input is read chunk by chunk.

    Parameters
    ----------
    image, sigma, rho, spacing, channel_axis, mask, progress
        As for `orientation`.
    labels : array of whole numbers, optional
        One number a voxel. Each number other than 0 gets a row. Without it there is one row,
        with label 0, for the whole image.
    eigenvector : {"direction", "normal", "middle"}
        What to average: the direction of fibres, or the normal of sheets.
    frame : {"image", "world"}
        The axes of directions and angles, which `attrs["frame"]` of the table names. An array is
        not rotated, so its world has the image's own z, y and x.

    Returns
    -------
    DataFrame
        - ``label`` and ``voxels``
        - ``direction_z``, ``direction_y``, ``direction_x``: A's main axis, a unit vector in
          physical space, with x ≥ 0
        - ``azimuth``: degrees from +x towards +y; ``elevation``: degrees from the y–x plane
          towards +z; both from −90 to 90
        - ``alignment``: (m·a₁ − 1)/(m − 1) for A's largest eigenvalue a₁; 1 for parallel and 0
          for random directions
        - ``tensor_zz``, ``tensor_zy``, … ``tensor_xx``: A
        - ``coherence``, ``anisotropy``, ``linearity``, ``planarity``, ``energy``: plain means

        A 2-D image or a single slice has no z columns and no elevation. A region without any
        structure has alignment 0, and NaN for its direction.

    Examples
    --------
    >>> y, x = np.indices((96, 96))
    >>> table = measure(np.sin((y - x) / 2))
    >>> round(table.azimuth[0]), round(table.alignment[0])
    (45, 1)
    """
    series = TimeSeries(from_array(image, spacing, channel_axis), mask, labels)
    settings = {"sigma": sigma, "rho": rho, "eigenvector": eigenvector}
    found = measure_series(series, Progress(progress), frame, **settings)
    return found.table.drop(columns="frame")  # so that it holds only numbers


def measure_series(
    series: TimeSeries, progress: Progress, frame: str = "image", **settings: Any
) -> Measurement:
    """`measure_frame` for each time point, in one table whose last column names the `frame`."""
    volume, turn = series.volume, None
    if Spec(choices=FRAMES).check("frame", frame) == "world":
        turn = (volume.affine[:-1, :-1] / volume.spacing)[:, series.axes]
    parts = series.map(partial(measure_frame, turn=turn, **settings), progress)
    for index, part in enumerate(parts):
        part.table["frame"] = part.table.attrs["frame"] = frame
        if "t" in volume.axes:
            part.table.insert(0, "t", index)
    return Measurement.joined(parts)


def measure_frame(
    frame: Frame,
    progress: Progress,
    sigma: Scale = SIGMA,
    rho: Scale = RHO,
    eigenvector: str | int = "direction",
    turn: Array | None = None,
) -> Measurement:
    """What `measure` does. The columns of `turn` are the frame's axes in the table's."""
    ndim = len(frame.shape)
    which, scales = eigenvector_index(eigenvector, ndim), scales_for(frame, sigma, rho)
    if turn is not None and which == 0:  # a skewed grid turns normals otherwise than directions
        turn = np.linalg.pinv(turn).T
    frame = with_stats(frame, progress.part(0, 0.03))
    step = ceil((frame.size / _MOST_SAMPLES) ** (1 / ndim))
    samples = collect(frame, partial(_sample, step), scales, progress.part(0.03, 0.3))
    floors = _noise_floors(*map(np.concatenate, zip(*samples, strict=True)))
    parts = collect(frame, partial(_sums, which, turn, floors), scales, progress.part(0.3, 1))
    table = _table(pd.concat(sums for sums, _ in parts).groupby(level=0).sum(), ndim)
    return Measurement(table, np.sum([histogram for _, histogram in parts], axis=0))


def _whole_numbers(labels: Array) -> Array:
    if labels.dtype.kind == "f":
        wrong = labels[~np.isfinite(labels) | (labels != np.rint(labels))]
        if wrong.size:
            raise ValueError(f"labels must be whole numbers, not {wrong[0]:g}")
    return labels.astype(np.uint64 if labels.dtype.kind == "u" else np.int64)


def _counted(piece: Piece) -> tuple[NDArray[np.bool_], Array]:
    """Which voxels of a piece are measured, and each voxel's label."""
    counted = np.ones(piece.frame.shape, bool) if piece.is_open is None else piece.is_open
    if piece.frame.labels is None:
        return counted, np.broadcast_to(0, counted.shape)
    here = _whole_numbers(np.asarray(piece.frame.labels))
    return counted & (here != 0), here


def _sample(step: int, piece: Piece, orientation: Orientation) -> list[Array]:
    """Label, μ₁ and μₘ of the piece's measured voxels on one even grid through the whole image."""
    grid = tuple(slice(-side.start % step, None, step) for side in piece.box)
    counted, here = _counted(piece)
    values = orientation.eigenvalues
    return [field[grid][counted[grid]] for field in (here, values[0], values[-1])]


def _noise_floors(labels: Array, largest: Array, smallest: Array) -> dict[int, float]:
    """The contrast of the noise in each region that is large enough to tell."""
    order = np.argsort(labels)
    regions = np.split(order, np.unique(labels[order], return_index=True)[1][1:])
    return {
        int(labels[voxels[0]]): Structure().floors(largest[voxels], smallest[voxels])[1]
        for voxels in regions
        if len(voxels) >= _LEAST_SAMPLES
    }


def _sums(
    which: int, turn: Array | None, floors: dict[int, float], piece: Piece, orientation: Orientation
) -> tuple[pd.DataFrame, Array]:
    """The sums of one piece, a row for each label in it, and its histogram."""
    counted, here = _counted(piece)
    if piece.frame.labels is None:
        rows, names = np.zeros(np.count_nonzero(counted), np.intp), np.zeros(1, np.int64)
    else:
        rows, names = pd.factorize(here[counted])
    vectors = [component[counted] for component in vectors_of(orientation, which)]
    if turn is not None:
        turned = np.einsum("ij,jn->in", turn.astype(np.float32), vectors)
        vectors = list(turned / np.linalg.norm(turned, axis=0))
    values = np.asarray(orientation.eigenvalues)
    floor = np.array([floors.get(name, 0) for name in names.tolist()])[rows]
    weight = weights_of(values, which)[counted] * ((values[0] - values[-1])[counted] > floor)
    total = partial(np.bincount, rows, minlength=len(names))
    sums = {"voxels": total()}
    for name, (i, j) in _tensor_columns(len(vectors)).items():
        sums[name] = total(weights=weight * vectors[i] * vectors[j])
    for name in MAPS:
        sums[name] = total(weights=getattr(orientation, name)[counted])
    return pd.DataFrame(sums, index=names), _histogram(vectors, weight)


def _histogram(vectors: list[Array], weight: Array) -> Array:
    columns = len(AZIMUTHS)
    bins = np.rint(np.arctan2(vectors[-2], vectors[-1]) / _BIN).astype(np.intp)
    if len(vectors) == 2:
        return np.bincount(bins % columns, weight, columns).reshape(1, columns)
    bins = (bins + columns // 2 * (vectors[0] < 0)) % columns  # into the hemisphere of +z
    tilts = np.arccos(np.minimum(np.abs(vectors[0]), 1))
    bins += columns * np.minimum((tilts / _BIN).astype(np.intp), len(TILTS) - 1)
    return np.bincount(bins, weight, len(TILTS) * columns).reshape(-1, columns)


def _tensor_columns(ndim: int) -> dict[str, tuple[int, int]]:
    axes = "zyx"[-ndim:]
    return {f"tensor_{axes[i]}{axes[j]}": (i, j) for i in range(ndim) for j in range(i, ndim)}


def _table(sums: pd.DataFrame, freedom: int) -> pd.DataFrame:
    """`freedom` is the image's number of axes; a single slice has one more in the world."""
    ndim = 3 if "tensor_zz" in sums else 2
    tensor = np.zeros((len(sums), ndim, ndim))
    for name, (i, j) in _tensor_columns(ndim).items():
        tensor[:, i, j] = tensor[:, j, i] = sums[name]
    weight = np.trace(tensor, axis1=1, axis2=2)
    blank = weight == 0
    tensor[blank] = np.eye(ndim) / ndim
    tensor[~blank] /= weight[~blank, None, None]
    values, vectors = np.linalg.eigh(tensor)
    direction = vectors[:, :, -1] * np.where(vectors[:, -1:, -1] < 0, -1, 1) + 0.0  # no −0
    direction[blank] = np.nan

    table = {"label": sums.index.to_numpy(), "voxels": sums["voxels"].to_numpy()}
    table |= {f"direction_{axis}": direction[:, i] for i, axis in enumerate("zyx"[-ndim:])}
    table["azimuth"] = np.degrees(np.arctan2(direction[:, -2], direction[:, -1]))
    if ndim == 3:
        table["elevation"] = np.degrees(np.arcsin(np.clip(direction[:, 0], -1, 1)))
    table["alignment"] = np.clip((freedom * values[:, -1] - 1) / (freedom - 1), 0, 1)
    table |= {name: tensor[:, i, j] for name, (i, j) in _tensor_columns(ndim).items()}
    table |= {name: sums[name].to_numpy() / np.maximum(table["voxels"], 1) for name in MAPS}
    return pd.DataFrame(table)
