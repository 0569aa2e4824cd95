"""Orientation as images: coherence, colours, and the angle to an axis."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, Unpack

import dask.array as da
import numpy as np
from napari.layers import Image, Layer
from numpy.typing import NDArray

from napari_coherence.api.analysis import MAPS, RHO, SIGMA, Orientation
from napari_coherence.api.directions import (
    MIN_ANISOTROPY,
    check_range,
    eigenvector_index,
    vectors_of,
)
from napari_coherence.api.measure import survey
from napari_coherence.api.recipe import Recipe
from napari_coherence.api.scan import Scan
from napari_coherence.core.grid import Box
from napari_coherence.core.progress import Progress, ProgressCallback
from napari_coherence.jobs.job import Job
from napari_coherence.jobs.orientation import store_map
from napari_coherence.layers import store
from napari_coherence.layers.colors import direction_colors
from napari_coherence.layers.source import Reading, Source

BRIGHTNESSES = ("image", "anisotropy")

Scale = float | Sequence[float]
#: The values of a map in one box of a volume, with a leading axis for its 1 or 3 components.
Painter = Callable[[Scan, Box, Orientation], NDArray[Any]]


def coherence_layer(
    layer: Image,
    *,
    measure: str = "coherence",
    sigma: Scale = SIGMA,
    rho: Scale = RHO,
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
    source = Source(layer, **reading)
    result = _map_layer(source, measure, partial(_measure, measure), sigma, rho, folder, progress)
    result.colormap, result.opacity = "magma", 0.55
    result.blending = "translucent_no_depth"  # or in 3-D view it hides the vectors within it
    result.gamma = 0.5 if measure == "coherence" else 1  # it goes with the contrast's fourth power
    top = _typical_top(result) if measure in ("coherence", "energy") else 1
    result.contrast_limits = result.contrast_limits_range = (0, top)
    return result


def color_layer(
    layer: Image,
    *,
    sigma: Scale = SIGMA,
    rho: Scale = RHO,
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
    source = Source(layer, **reading)
    which = eigenvector_index(eigenvector, len(source.space))
    limits = np.array([each.contrast_limits for each in source.layers], float)
    paint = partial(_colors, which, limits if brightness == "image" else None)
    return _map_layer(source, "colours", paint, sigma, rho, folder, progress, rgb=True)


def angle_layer(
    layer: Image,
    *,
    reference: str | Sequence[float] = "mean",
    sigma: Scale = SIGMA,
    rho: Scale = RHO,
    eigenvector: str | int = "direction",
    min_anisotropy: float = MIN_ANISOTROPY,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """The misalignment: degrees, from 0 to 90, between the direction and a reference axis.

    `reference` is "z", "y" or "x"; a physical direction in array order; or "mean", the mean
    direction that `measure` gives for the first volume. It is kept in `metadata["reference"]`.
    The map is NaN where the anisotropy is below `min_anisotropy`.
    """
    source, report = Source(layer, **reading), Progress(progress)
    ndim = len(source.space)
    which = eigenvector_index(eigenvector, ndim)
    check_range("min_anisotropy", min_anisotropy, 0, 1)
    if isinstance(reference, str) and reference == "mean":
        mean = survey(
            source.first_scan, sigma=sigma, rho=rho, eigenvector=which, progress=report.part(0, 0.4)
        )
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


def _measure(name: str, scan: Scan, box: Box, orientation: Orientation) -> NDArray[Any]:
    return getattr(orientation, name)[None]


def _colors(
    which: int, limits: NDArray[Any] | None, scan: Scan, box: Box, orientation: Orientation
) -> NDArray[np.uint8]:
    colors = direction_colors(vectors_of(orientation, which))
    if limits is None:
        colors *= orientation.anisotropy
    else:
        channels = np.moveaxis(np.asarray(scan.source.values[:, *box]), 0, -1)
        low, high = limits.T
        light = np.nan_to_num(np.clip((channels - low) / (high - low), 0, 1).max(axis=-1))
        saturation = np.clip(3 * (orientation.anisotropy - MIN_ANISOTROPY) + 0.5, 0, 1)
        colors = light.astype(np.float32) * (1 + saturation * (colors - 1))
    return np.rint(255 * colors).astype(np.uint8)


def _angles(
    which: int, axis: NDArray[Any], least: float, scan: Scan, box: Box, orientation: Orientation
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
    source: Source,
    kind: str,
    paint: Painter,
    sigma: Scale,
    rho: Scale,
    folder: store.Folder,
    progress: ProgressCallback | None,
    rgb: bool = False,
) -> Image:
    name, report = f"{source.layer.name} {kind}", Progress(progress)
    checked = Recipe.from_dict({"sigma": sigma, "rho": rho}).to_dict()
    scales = {key: checked[key] for key in ("sigma", "rho")}
    metadata = {"orientation map": kind, **scales}
    if (folder := store.choose_folder(source, folder)) is None:
        levels = [
            source.gather([_painted(paint, scales, s, p) for _, s, p in source.volumes(report)])
        ]
    else:
        with store.new_store(folder, name) as path:
            levels, metadata["store"] = _stored(source, paint, scales, rgb, path, report), str(path)
    levels = [source.unstack_map(level, rgb) for level in levels]
    return Image(
        levels[0] if folder is None else levels,
        multiscale=folder is not None,
        name=name,
        rgb=rgb,
        contrast_limits=(0, 255),
        metadata=metadata,
        **source.placement.options(),
    )


def _paint_box(paint: Painter, scan: Scan, box: Box, orientation: Orientation) -> tuple[Box, Any]:
    return box, paint(scan, box, orientation)


def _painted(paint: Painter, scales: dict[str, Any], scan: Scan, progress: Progress) -> Any:
    parts = scan.map_orientation(partial(_paint_box, paint, scan), **scales, progress=progress)
    first = parts[0][1]
    painted = np.empty((len(first), *scan.shape), first.dtype)
    while parts:
        box, values = parts.pop()
        painted[:, *box] = values
    return painted if len(painted) > 1 else painted[0]


def _stored(
    source: Source, paint: Painter, scales: dict[str, Any], rgb: bool, path: Path, report: Progress
) -> list[Any]:
    def work(scan: Scan, folder: Path, progress: Progress) -> tuple[Any, dict[str, Any]]:
        painted = store_map(partial(paint, scan), scan.scales(**scales), scan, folder, progress)
        return painted, {"orientation": scales}

    shape = (*source.stack_shape, *[3] * rgb, *source.shape)
    like = store.as_volume(source, da.empty(shape, dtype=np.uint8 if rgb else np.float32), rgb=rgb)
    volume = store.as_volume(source, source.data(lazy=True))
    job = Job(volume, path, None, store.one_mask_a_frame(source), None, False)
    frame_bytes = like.data.nbytes // source.volume_count
    return store.stacked_levels(source, job.run(work, scales, like, frame_bytes, 0, report))
