"""Orientation as images: coherence, colours, and the angle to an axis."""

from collections.abc import Sequence
from dataclasses import astuple
from functools import partial
from math import prod
from pathlib import Path
from typing import Any, Unpack

import numpy as np
from dask.base import tokenize
from napari.layers import Image, Labels
from napari.utils.colormaps import Colormap, ensure_colormap
from numpy.typing import NDArray

from .._docs import documented
from .._typing import Array, AutoScale, Material
from ..core import Progress, ProgressCallback
from ..estimate.material import MIN_CONTRAST, kind_of
from ..estimate.survey import Survey
from ..execution import Piece
from ..framing.given import Framing, angle_name
from ..framing.local import LocalFrame, points_in
from ..io.job import write_job
from ..measuring.run import Settings, measure_scan
from ..orienting.criteria import Criteria
from ..orienting.directions import (
    MIN_ANISOTROPY,
    MIN_LINEARITY,
    eigenvector_index,
    is_defined,
    vectors_of,
)
from ..orienting.orientation import MAPS, SHAPES, Orientation
from ..orienting.tasks import map_job
from ..segmenting.run import Segmentation
from ..volume import Volume
from . import store
from .draw import legend
from .draw.brightness import Ramp
from .draw.colors import direction_colors
from .draw.lines import SOLID, hint
from .framing import Around, Surface, framing_of
from .reading import LayerVolume, Reading

BRIGHTNESSES = ("image", "anisotropy", "whole image")
#: The maps that run from 0 to 1.
BOUNDED = ("anisotropy", "linearity", "planarity")

#: For angles from −90° to 90°.
SIGNED_COLORS = "turbo"

_LEAST_ANGLE = 1e-3  # less than float32 resolves; 0 itself would be transparent
_LARGEST = 1e30  # the surface of a map holds float32, which extreme coherences exceed
_GREY = 0.55  # where the direction is unclear
_DIMMEST = 0.8  # the brightness of the faintest material
_DARKEST = 6  # the surface in 3-D view lies at this luminance, which the dimmest blue is above


@documented
def coherence_layer(
    layer: Image,
    *,
    measure: str = "coherence",
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    material: Material | Labels | None = None,
    min_contrast: float = MIN_CONTRAST,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """Show one of the maps of `Orientation` as a layer, with a colour bar.

    Parameters
    ----------
    measure : {"coherence", "anisotropy", "linearity", "planarity", "energy"}
        The map.
    material : {"auto", "bright", "dark", "all"}, Labels or array, optional
        What counts as structure, as for `measure`. The map is NaN elsewhere. By default it has a
        value everywhere.

    Returns
    -------
    Image
        The map. Its metadata holds the `sigma` and `rho` that were used. With a `material` and
        `show`, a shaded surface takes its place in 3-D view.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> float(layers.coherence_layer(bar, measure="anisotropy").data[18, 30].round(2))
    1.0
    """
    if measure not in MAPS:
        raise ValueError(f"measure must be one of {', '.join(MAPS)}, not {measure!r}")
    source, paint = LayerVolume(layer, **reading), partial(_values, measure)
    criteria = Criteria(kind_of(material), MIN_ANISOTROPY, min_contrast, sigma, rho)
    result = _map_layer(source, measure, paint, material, criteria, folder, Progress(progress))
    colormap, top = ("viridis", 1.0) if measure in BOUNDED else ("magma", _typical_top(result))
    with_scale(result, measure, colormap, top)
    result.gamma = 0.5 if measure == "coherence" else 1  # it goes with the contrast's fourth power
    if not 1 / _LARGEST < top < _LARGEST:
        result.metadata.pop(SOLID, None)
    if material is None:  # it has a value everywhere, and would hide the image and lines within it
        result.colormap, result.rendering = colormap, "mip"
        result.opacity, result.blending = 0.55, "translucent_no_depth"
    return result


@documented
def color_layer(
    layer: Image,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    material: Material | Labels = "auto",
    eigenvector: str | int = "direction",
    brightness: str = "image",
    min_contrast: float = MIN_CONTRAST,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """Show the direction of the material as colour. In 3-D, x is red, y green and z blue.

    Parameters
    ----------
    brightness : {"image", "anisotropy", "whole image"}
        With "image", the colour is brighter where the material stands out more, and grey where the
        direction is unclear. With "anisotropy", it is dark where the direction is unclear.
        "whole image" tints the image itself, so that faint fibres show too: no material is left
        out, unless that is given as a mask or as grey values. Dark material is shown bright, and
        an automatic ρ is the larger one of `streamline_layer`.

    Returns
    -------
    Image
        An RGB layer, which is black outside the material. In 3-D view it is a shaded solid. The
        whole image has colours everywhere, and is a maximum projection in 3-D view.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> colors = layers.color_layer(bar).data
    >>> colors.shape, bool(colors[20, 30].any()), bool(colors[0, 30].any())
    ((40, 60, 3), True, False)
    """
    if brightness not in BRIGHTNESSES:
        raise ValueError(f"brightness must be one of {', '.join(BRIGHTNESSES)}, not {brightness!r}")
    source = LayerVolume(layer, **reading)
    which = eigenvector_index(eigenvector, len(source.plane))
    criteria = Criteria(kind_of(material), MIN_ANISOTROPY, min_contrast, sigma, rho)
    report = Progress(progress)
    drawn: Material | Labels | None = material
    if brightness == "whole image":
        first = source.with_material(material).first
        survey = Survey(first).cleaned(report.part(0, 0.05))
        (rule,) = survey.rules(criteria.kind, sigma, rho, report.part(0.05, 0.2))
        paint = partial(_tinted, which, Ramp.of_channels(first, is_dark=rule.polarity < 0))
        report, drawn = report.part(0.2, 1), None if isinstance(material, str) else material
    else:
        limits = np.array([each.contrast_limits for each in source.layers], float)
        paint = partial(_colors, which, limits if brightness == "image" else None)
    result = _map_layer(source, "colours", paint, drawn, criteria, folder, report)
    result.rendering, result.iso_threshold = "mip" if drawn is None else "iso", _DARKEST
    result.metadata.update(legend.of_directions(eigenvector, source.plane))
    return result


@documented
def angle_layer(
    layer: Image,
    *,
    reference: str | Sequence[float] = "mean",
    around: Around = None,
    surface: Surface = None,
    frame: str = "image",
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    material: Material | Labels = "auto",
    eigenvector: str | int = "direction",
    min_anisotropy: float = MIN_ANISOTROPY,
    min_contrast: float = MIN_CONTRAST,
    folder: store.Folder = None,
    progress: ProgressCallback | None = None,
    **reading: Unpack[Reading],
) -> Image:
    """Show the angle between the direction of the material and an axis or a surface.

    Parameters
    ----------
    reference : {"mean", "z", "y", "x", "helix", "transverse", "surface"} or sequence of float
        An axis, or a direction in physical space as z, y, x. "mean" is the direction that `measure`
        gives for the first volume. The last three are the angles of `measure` with `around` or
        `surface`; the default is then the first of them that there is.
    frame : {"image", "world"}
        The axes that decide the sign of a helix angle. They differ for a mirrored layer.
    min_anisotropy : float
        The map is NaN where the anisotropy is below this.

    Returns
    -------
    Image
        Degrees from 0 to 90, or from −90 for the helix and transverse angles, and NaN outside the
        material. `metadata["reference"]` is the axis, or the angle's name.

    Examples
    --------
    >>> import numpy as np
    >>> from napari.layers import Image
    >>> from napari_coherence import layers
    >>> bar = Image(1.0 * (abs(np.indices((40, 60))[0] - 20) < 3), name="bar")  # along x
    >>> round(layers.angle_layer(bar, reference="y").data[20, 30])
    90
    """
    source, report = LayerVolume(layer, **reading), Progress(progress)
    ndim = len(source.plane)
    which = eigenvector_index(eigenvector, ndim)
    criteria = Criteria(kind_of(material), min_anisotropy, min_contrast, sigma, rho)
    framing = framing_of(source, around, surface, frame)
    if (name := angle_name(reference, framing)) is not None:
        paint = partial(_local_angles, name, which, min_anisotropy)
        result = _map_layer(
            source, f"{name} angle", paint, material, criteria, folder, report, framing
        )
        if name == "surface":
            with_scale(result, "angle to the surface (°)", "plasma", 90)
        else:
            with_scale(result, f"{name} angle, −90° to 90°", SIGNED_COLORS, 90, -90)
        result.metadata["reference"] = name
        return result
    if isinstance(reference, str) and reference == "mean":
        first = source.with_material(material).first
        settings = Settings(sigma, rho, criteria.kind, eigenvector=eigenvector)
        mean = measure_scan(source.volume, settings, first, report.part(0, 0.4))
        axis, report = mean.table.filter(like="direction_").to_numpy()[0], report.part(0.4, 1)
    else:
        axis = _unit_axis(reference, ndim)
    paint = partial(_angles, which, axis, min_anisotropy)
    result = _map_layer(source, "angle", paint, material, criteria, folder, report)
    to = reference if isinstance(reference, str) else ", ".join(f"{part:g}" for part in reference)
    with_scale(result, f"angle to {to} (°)", "plasma", 90)
    result.metadata["reference"] = tuple(axis.tolist())
    return result


def _values(name: str, piece: Piece, orientation: Orientation) -> Array:
    values, material = getattr(orientation, name)[None], piece.scan.material
    return values if material is None else np.where(material, values, np.nan)


def _colors(
    which: int, limits: Array | None, piece: Piece, orientation: Orientation
) -> NDArray[np.uint8]:
    colors = direction_colors(vectors_of(orientation, which))
    if limits is None:
        colors *= orientation.anisotropy
    else:
        channels, (low, high) = np.moveaxis(piece.values, 0, -1), limits.T
        usual = np.multiply(piece.scan.scaling.offsets, 1.0)  # the median, so the background
        away = np.abs(channels - usual) / np.maximum(np.abs(high - usual), np.abs(usual - low))
        light = _DIMMEST + (1 - _DIMMEST) * np.nan_to_num(np.minimum(away, 1).max(axis=-1))
        saturation = np.clip(3 * (orientation.anisotropy - MIN_ANISOTROPY) + 0.5, 0, 1)
        saturation *= is_defined(orientation, which, MIN_LINEARITY)
        colors = light.astype(np.float32) * (_GREY + saturation * (colors - _GREY))
    return np.rint(255 * colors * piece.scan.material).astype(np.uint8)


def _tinted(
    which: int, ramps: list[Ramp], piece: Piece, orientation: Orientation
) -> NDArray[np.uint8]:
    """The hue is the direction, the saturation its clarity, and the brightness the image."""
    light = np.max([each.light(v) for each, v in zip(ramps, piece.values, strict=True)], axis=0)
    for kept in piece.scan.mask, piece.scan.material:
        light = light if kept is None else light * (kept != 0)
    # This is (μ₁ − μₘ)/(μ₁ + μₘ), which leaves noise greyer than the anisotropy would.
    saturation = np.nan_to_num(orientation.anisotropy / (2 - orientation.anisotropy))
    saturation *= is_defined(orientation, which, MIN_LINEARITY)
    colors = np.nan_to_num(direction_colors(vectors_of(orientation, which)))
    return np.rint(255 * light * (1 + saturation * (colors - 1))).astype(np.uint8)


def _angles(
    which: int, axis: Array, least: float, piece: Piece, orientation: Orientation
) -> NDArray[np.float32]:
    cosines = np.abs(np.einsum("i,i...", axis.astype(np.float32), vectors_of(orientation, which)))
    degrees = np.maximum(np.degrees(np.arccos(np.minimum(cosines, 1))), _LEAST_ANGLE)
    shown = piece.scan.material & is_defined(orientation, which, least)
    return np.where(shown, degrees, np.nan).astype(np.float32)[None]


def _local_angles(
    name: str, which: int, least: float, frame: LocalFrame, piece: Piece, orientation: Orientation
) -> NDArray[np.float32]:
    shown = piece.scan.material & is_defined(orientation, which, least)
    vectors = frame.turned(vectors_of(orientation, which)[:, shown], is_normal=not which)
    degrees = np.full(shown.shape, np.nan, np.float32)
    lowest = _LEAST_ANGLE - (0 if name == "surface" else 90)
    degrees[shown] = np.maximum(frame.angles(name, points_in(piece.box, shown), vectors), lowest)
    return degrees[None]


def with_scale(result: Image, title: str, colormap: str, top: float, bottom: float = 0) -> None:
    """In 3-D view napari draws NaN as the lowest value, so that one is made transparent."""
    colors = ensure_colormap(colormap).colors
    result.colormap = Colormap(colors, name=f"{colormap}-on-material", low_color=(0, 0, 0, 0))
    result.rendering = "translucent"
    result.contrast_limits = result.contrast_limits_range = (bottom, top)
    result.colorbar.visible = True
    result.metadata.update(legend.of_values(title))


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
    return float(np.quantile(sample[sample > 0], 0.999)) if np.any(sample > 0) else 1.0


def _map_layer(
    source: LayerVolume,
    kind: str,
    paint: partial[Array],
    material: Material | Labels | None,
    criteria: Criteria,
    folder: store.Folder,
    report: Progress,
    framing: Framing | None = None,
) -> Image:
    """With a `framing`, each time point's frame is one more argument of `paint`."""
    name, rgb = f"{source.layer.name} {kind}", paint.func in (_colors, _tinted)
    survey = Survey(source.series.first)
    # Shapes need a ρ that spans a cross-section, and so does one colour for a whole fibre.
    is_broad = kind in SHAPES or paint.func is _tinted
    scales, report = survey.settled_scales(
        criteria.sigma, criteria.rho, report, criteria.kind, is_broad
    )

    def run(path: Path | None) -> Volume:
        series = source.with_material(material, lazy=path is not None)
        like = series.blank(3 if rgb else None, np.uint8 if rgb else np.float32, rgb=rgb)
        frames = None if framing is None else lambda scan, share: framing.at(scan, share).frame
        job = map_job(series, paint, scales, like, None if material is None else criteria, frames)
        if path is None:
            return job.run("array", report)
        # All that decides the values, so that only the same run resumes this one.
        masks = series.map(lambda scan, _: scan.material, Progress())
        facts = [kind, paint.args, astuple(criteria)[:3], material is None, masks]
        facts += [] if framing is None else framing.facts
        if isinstance(material, str):
            facts.append(Segmentation.of(survey.scan, material, report.part(0, 0)).facts)
        return write_job(job, path, {"recipe": {**scales, "map": tokenize(*facts)}}, report)

    result = store.compute(source, folder, name, run)
    levels = [source.to_map(level, rgb) for level in (result.data, *result.levels)]
    metadata: dict[str, Any] = {store.MAP: kind, **scales}
    if material is not None and not result.source:  # a stored one is not read again for this
        metadata |= hint(int(np.any(np.abs(np.asarray(result.data)) > 0)), 0)
    if material is not None and len(source.plane) == 3:
        metadata[SOLID] = {"space": source.plane}
    options = {"name": name, "rgb": rgb, "contrast_limits": (0, 255)}
    return store.result_layer(source, result, levels, metadata, **options)
