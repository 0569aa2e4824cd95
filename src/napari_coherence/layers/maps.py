"""Orientation as images: coherence, colours, and the angle to an axis."""

from collections.abc import Sequence
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from .._checks import check_range
from .._typing import Array, AutoScale
from ..analysis.directions import MIN_ANISOTROPY, eigenvector_index, vectors_of
from ..analysis.files import stack_maps
from ..analysis.measure import Settings, measure_frame
from ..analysis.orientation import MAPS, Orientation
from ..analysis.scales import settled_scales
from ..analysis.tasks import Analysis, map_job
from ..core.progress import Progress, ProgressCallback
from ..execution import Piece, TimeSeries
from ..io.job import write_job
from ..volume import Volume
from . import store
from .colors import direction_colors
from .reading import LayerVolume, Reading

BRIGHTNESSES = ("image", "anisotropy")


def coherence_layer(
    layer: Image,
    *,
    measure: str = "coherence",
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """One of `Orientation`'s maps as a layer.

    `measure` is "coherence", "anisotropy", "linearity", "planarity" or "energy". For `folder`, see
    `diffuse_layer`.
    """
    if measure not in MAPS:
        raise ValueError(f"measure must be one of {', '.join(MAPS)}, not {measure!r}")
    source = LayerVolume(layer, **reading)
    paint = partial(stack_maps, [measure])
    result = _map_layer(source, measure, paint, sigma, rho, folder, progress)
    result.colormap, result.opacity = "magma", 0.55
    result.blending = "translucent_no_depth"  # or in 3-D view it hides the vectors within it
    result.gamma = 0.5 if measure == "coherence" else 1  # it goes with the contrast's fourth power
    top = _typical_top(result) if measure in ("coherence", "energy") else 1
    result.contrast_limits = result.contrast_limits_range = (0, top)
    return result


def color_layer(
    layer: Image,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    eigenvector: str | int = "direction",
    brightness: str = "image",
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """An RGB layer whose hue is the direction. In 3-D, x is red, y green and z blue.

    With `brightness="image"` it is as bright as the layer is shown, and grey where the direction
    is unclear. With `"anisotropy"`, which also suits dark structures, it is black there.
    """
    if brightness not in BRIGHTNESSES:
        raise ValueError(f"brightness must be one of {', '.join(BRIGHTNESSES)}, not {brightness!r}")
    source = LayerVolume(layer, **reading)
    which = eigenvector_index(eigenvector, len(source.plane))
    limits = np.array([each.contrast_limits for each in source.layers], float)
    paint = partial(_colors, which, limits if brightness == "image" else None)
    return _map_layer(source, "colours", paint, sigma, rho, folder, progress, rgb=True)


def angle_layer(
    layer: Image,
    *,
    reference: str | Sequence[float] = "mean",
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    eigenvector: str | int = "direction",
    min_anisotropy: float = MIN_ANISOTROPY,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """The misalignment: degrees, from 0 to 90, between the direction and a reference axis.

    `reference` is "z", "y" or "x"; a physical direction as z, y, x; or "mean", the mean
    direction that `measure` gives for the first volume. It is kept in `metadata["reference"]`.
    The map is NaN where the anisotropy is below `min_anisotropy`.
    """
    source, report = LayerVolume(layer, **reading), Progress(progress)
    ndim = len(source.plane)
    which = eigenvector_index(eigenvector, ndim)
    check_range("min_anisotropy", min_anisotropy, 0, 1)
    if isinstance(reference, str) and reference == "mean":
        settings = Settings(sigma, rho, eigenvector=eigenvector)
        mean = measure_frame(source.volume, settings, source.series.first, report.part(0, 0.4))
        axis, report = mean.table.filter(like="direction_").to_numpy()[0], report.part(0.4, 1)
    else:
        axis = _unit_axis(reference, ndim)
    paint = partial(_angles, which, axis, min_anisotropy)
    result = _map_layer(source, "angle", paint, sigma, rho, folder, report)
    result.colormap = "viridis"
    result.contrast_limits = result.contrast_limits_range = (0, 90)
    result.metadata["reference"] = tuple(axis.tolist())
    return result


def is_map(layer: Layer) -> bool:
    """Whether one of the functions here made `layer`."""
    return "orientation map" in layer.metadata


def _colors(
    which: int, limits: Array | None, piece: Piece, orientation: Orientation
) -> NDArray[np.uint8]:
    colors = direction_colors(vectors_of(orientation, which))
    if limits is None:
        colors *= orientation.anisotropy
    else:
        channels = np.moveaxis(piece.values, 0, -1)
        low, high = limits.T
        light = np.nan_to_num(np.clip((channels - low) / (high - low), 0, 1).max(axis=-1))
        saturation = np.clip(3 * (orientation.anisotropy - MIN_ANISOTROPY) + 0.5, 0, 1)
        colors = light.astype(np.float32) * (1 + saturation * (colors - 1))
    return np.rint(255 * colors).astype(np.uint8)


def _angles(
    which: int, axis: Array, least: float, piece: Piece, orientation: Orientation
) -> NDArray[np.float32]:
    cosines = np.abs(np.einsum("i,i...", axis.astype(np.float32), vectors_of(orientation, which)))
    degrees = np.degrees(np.arccos(np.minimum(cosines, 1)))
    return np.where(orientation.anisotropy > least, degrees, np.nan).astype(np.float32)[None]


def _unit_axis(reference: Any, ndim: int) -> NDArray[np.float64]:
    names = tuple("zyx"[-ndim:])
    if isinstance(reference, str) and reference in names:
        return np.eye(ndim)[names.index(reference)]
    axis = np.asarray(reference)
    if axis.dtype.kind not in "iuf" or axis.shape != (ndim,) or not 0 < np.abs(axis).max() < np.inf:
        raise ValueError(
            f"reference must be mean, {', '.join(names)}, or {ndim} numbers that are not all 0, "
            f"not {reference!r}"
        )
    return axis / np.linalg.norm(axis)


def _typical_top(layer: Image) -> float:
    """A high value of a map, from an even sample, that a few outliers do not decide."""
    data = layer.data[-1] if layer.multiscale else layer.data
    step = max(1, round((prod(data.shape) / 2**18) ** (1 / data.ndim)))
    sample = np.asarray(data[(slice(None, None, step),) * data.ndim])
    return float(np.quantile(sample[sample > 0], 0.999)) if sample.any() else 1.0


def _map_layer(
    source: LayerVolume,
    kind: str,
    paint: Analysis[Array],
    sigma: AutoScale,
    rho: AutoScale,
    folder: store.Folder,
    progress: ProgressCallback | None,
    rgb: bool = False,
) -> Image:
    name, report = f"{source.layer.name} {kind}", Progress(progress)
    scales, report = settled_scales(source.series.first, sigma, rho, report)

    def run(path: Path | None) -> Volume:
        series = TimeSeries(source.volume, source.mask, lazy=path is not None)
        like = series.blank(3 if rgb else None, np.uint8 if rgb else np.float32, rgb=rgb)
        job = map_job(series, paint, scales, like)
        return job.run("array", report) if path is None else write_job(job, path, scales, report)

    result = store.compute(source, folder, name, run)
    levels = [source.to_map(level, rgb) for level in (result.data, *result.levels)]
    metadata = {"orientation map": kind, **scales}
    options = {"name": name, "rgb": rgb, "contrast_limits": (0, 255)}
    return store.result_layer(source, result, levels, metadata, **options)
