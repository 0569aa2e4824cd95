"""Orientation as numbers: mean direction, alignment and mean maps, for each labelled region."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, prod
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from napari_coherence.api.analysis import MAPS, RHO, SIGMA, Orientation
from napari_coherence.api.directions import Structure, eigenvector_index, vectors_of, weights_of
from napari_coherence.api.scan import Scan
from napari_coherence.core.grid import Box
from napari_coherence.core.progress import Progress, ProgressCallback

if TYPE_CHECKING:
    import pandas as pd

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


def measure(
    image: Any,
    labels: Any = None,
    *,
    sigma: float | Sequence[float] = SIGMA,
    rho: float | Sequence[float] = RHO,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: Any = None,
    eigenvector: str | int = "direction",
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

        A 2-D image has no z columns and no elevation. A region without any structure has
        alignment 0, and NaN for its direction.

    Examples
    --------
    >>> y, x = np.indices((96, 96))
    >>> table = measure(np.sin((y - x) / 2))
    >>> round(table.azimuth[0]), round(table.alignment[0])
    (45, 1)
    """
    scan = Scan(image, spacing=spacing, channel_axis=channel_axis, mask=mask)
    return survey(
        scan, labels, sigma=sigma, rho=rho, eigenvector=eigenvector, progress=progress
    ).table


def survey(
    scan: Scan,
    labels: Any = None,
    *,
    sigma: float | Sequence[float] = SIGMA,
    rho: float | Sequence[float] = RHO,
    eigenvector: str | int = "direction",
    progress: ProgressCallback | None = None,
) -> Measurement:
    """Do what `measure` does, and keep the histogram that the figures are drawn from."""
    import pandas as pd  # slow to load, and nothing else in the package's import needs it

    ndim = len(scan.shape)
    which = eigenvector_index(eigenvector, ndim)
    if labels is not None:
        labels = _checked_labels(labels, scan.shape)
    report = Progress(progress)
    samples = scan.map_orientation(
        partial(_sample_box, scan, labels), sigma, rho, report.part(0, 0.3)
    )
    floors = _noise_floors(*map(np.concatenate, zip(*samples, strict=True)))
    parts = scan.map_orientation(
        partial(_sum_box, scan, labels, which, floors), sigma, rho, report.part(0.3, 1)
    )
    sums = pd.concat(sums for sums, _ in parts).groupby(level=0).sum()
    return Measurement(_table(sums, ndim), np.sum([histogram for _, histogram in parts], axis=0))


def _checked_labels(labels: Any, shape: tuple[int, ...]) -> Any:
    if not hasattr(labels, "dtype"):
        labels = np.asarray(labels)
    if tuple(labels.shape) != shape:
        raise ValueError(f"labels must have the image's shape {shape}, not {tuple(labels.shape)}")
    if labels.dtype.kind not in "biuf":
        raise TypeError(f"labels must be whole numbers, not of type {labels.dtype}")
    return labels


def _whole_numbers(labels: NDArray[Any]) -> NDArray[Any]:
    if labels.dtype.kind == "f":
        wrong = labels[~np.isfinite(labels) | (labels != np.rint(labels))]
        if wrong.size:
            raise ValueError(f"labels must be whole numbers, not {wrong[0]:g}")
    return labels.astype(np.uint64 if labels.dtype.kind == "u" else np.int64)


def _counted(scan: Scan, labels: Any, box: Box) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Which voxels of a box are measured, and each voxel's label."""
    counted = ~scan.walls(box)
    if labels is None:
        return counted, np.broadcast_to(0, counted.shape)
    here = _whole_numbers(np.asarray(labels[box]))
    return counted & (here != 0), here


def _sample_box(scan: Scan, labels: Any, box: Box, orientation: Orientation) -> list[NDArray[Any]]:
    """Label, μ₁ and μₘ of the box's measured voxels on one even grid through the whole image."""
    step = ceil((prod(scan.shape) / _MOST_SAMPLES) ** (1 / len(box)))
    grid = tuple(slice(-side.start % step, None, step) for side in box)
    counted, here = _counted(scan, labels, box)
    values = orientation.eigenvalues
    return [field[grid][counted[grid]] for field in (here, values[0], values[-1])]


def _noise_floors(
    labels: NDArray[Any], largest: NDArray[Any], smallest: NDArray[Any]
) -> dict[int, float]:
    """The contrast of the noise in each region that is large enough to tell."""
    order = np.argsort(labels)
    regions = np.split(order, np.unique(labels[order], return_index=True)[1][1:])
    return {
        int(labels[voxels[0]]): Structure().floors(largest[voxels], smallest[voxels])[1]
        for voxels in regions
        if len(voxels) >= _LEAST_SAMPLES
    }


def _sum_box(
    scan: Scan,
    labels: Any,
    which: int,
    floors: dict[int, float],
    box: Box,
    orientation: Orientation,
) -> tuple[pd.DataFrame, NDArray[np.float64]]:
    """The sums of one box, a row for each label in it, and its histogram."""
    import pandas as pd

    counted, here = _counted(scan, labels, box)
    if labels is None:
        rows, names = np.zeros(np.count_nonzero(counted), np.intp), np.zeros(1, np.int64)
    else:
        rows, names = pd.factorize(here[counted])
    vectors = [component[counted] for component in vectors_of(orientation, which)]
    values = orientation.eigenvalues
    floor = np.array([floors.get(name, 0) for name in names.tolist()])[rows]
    weight = weights_of(values, which)[counted] * ((values[0] - values[-1])[counted] > floor)
    total = partial(np.bincount, rows, minlength=len(names))
    sums = {"voxels": total()}
    for name, (i, j) in _tensor_columns(len(vectors)).items():
        sums[name] = total(weights=weight * vectors[i] * vectors[j])
    for name in MAPS:
        sums[name] = total(weights=getattr(orientation, name)[counted])
    return pd.DataFrame(sums, index=names), _histogram(vectors, weight)


def _histogram(vectors: list[NDArray[Any]], weight: NDArray[Any]) -> NDArray[Any]:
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


def _table(sums: pd.DataFrame, ndim: int) -> pd.DataFrame:
    import pandas as pd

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
    table["alignment"] = np.clip((ndim * values[:, -1] - 1) / (ndim - 1), 0, 1)
    table |= {name: tensor[:, i, j] for name, (i, j) in _tensor_columns(ndim).items()}
    table |= {name: sums[name].to_numpy() / np.maximum(table["voxels"], 1) for name in MAPS}
    return pd.DataFrame(table)
