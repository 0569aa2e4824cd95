"""`trace`: from an image to its fibres."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Spec
from .._typing import Array, ImageLike, Material
from .._warnings import warn
from ..core import Progress, ProgressCallback
from ..estimate.doubts import Doubt, warn_of
from ..estimate.material import FIBER_MATERIALS, MaterialRule, kind_of, mask_of
from ..estimate.specimen import region_of
from ..estimate.survey import Survey
from ..execution import Scan, TimeSeries, with_stats
from ..volume import from_array
from ..volume.frames import axes_in
from .blocks import centre_lines, voxels_at_once
from .calibration import calibrate, first_guess
from .model import FiberModel
from .result import Fibers
from .table import centre_line, length_of, tabulate
from .widths import radius_of

DIAMETER = Spec("Diameter", low=0, above=True, optional=True)

_THINNEST = 1.5  # radius, in finest voxel sides, below which the blur sets the width
_ROUND = 3  # radii; a line that is shorter than so many of its own runs through a blob
_ROUGHEST = 0.15  # of the radius


def trace(
    image: ImageLike,
    *,
    spacing: Sequence[float] | None = None,
    material: Material = "auto",
    diameter: float | None = None,
    mask: ImageLike | None = None,
    channel_axis: int | None = None,
    progress: ProgressCallback | None = None,
) -> Fibers:
    """Follow single fibres from end to end, through crossings and along touching neighbours.

    The fibres should be solid, roughly round, and at least three voxels thick. Their size,
    roundness and curvature are learnt from the image. Lazy input is read block by block.

    Parameters
    ----------
    image : array
        A 2-D or 3-D NumPy, Dask or Zarr array. A single slice counts as 2-D.
    spacing : sequence of float, optional
        The voxel's sides. Lengths and diameters are in their unit.
    material : {"auto", "bright", "dark"} or array
        Whether the fibres are brighter or darker than their background. Or a mask of the fibres,
        which is then traced in place of the grey values.
    diameter : float, optional
        A hint at the usual diameter, in the unit of `spacing`. Each fibre's own is still measured.
    mask : array, optional
        Voxels outside it, like NaN voxels, take no part. Fibres end there as at the border.
    channel_axis : int, optional
        The axis of channels, whose mean is traced.
    progress : callable, optional
        Called with the fraction that is done. An exception from it cancels the work.

    Returns
    -------
    Fibers
        Its `points` are the centre lines, in voxel indices. Its `table` has a row for each,
        the longest first:

        - ``length`` of the centre line
        - ``diameter``: the median full width at half the contrast
        - ``tortuosity``: the length over the distance between the ends
        - ``direction_z``, ``direction_y``, ``direction_x``: the mean direction, a unit vector in
          physical space, with x ≥ 0. A 2-D image has no z column.
        - ``touches_border``: whether it reaches the border of the image or of the mask, so that
          it may be longer than it appears

    Warns
    -----
    UserWarning
        If there are no fibres, or if they are too thin or too irregular to trust the table.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> y, x = np.indices((80, 80))
    >>> cross = (abs(y - 40) < 3) | (abs(x - 30) < 3) & (abs(y - 40) < 25)
    >>> table = nc.trace(1.0 * cross, spacing=(2, 2)).table
    >>> table.length.round(-1).tolist(), table.diameter.round().tolist()
    ([160.0, 100.0], [10.0, 10.0])
    >>> table.touches_border.tolist()
    [True, False]
    """
    volume, kind = from_array(image, spacing, channel_axis), fiber_kind(material)
    series = TimeSeries(volume, region_of(mask), material=mask_of(material))
    return trace_series(series, Progress(progress), kind, diameter)


def fiber_kind(material: object) -> str:
    """The checked kind of material."""
    if material is None or (kind := kind_of(material)) not in FIBER_MATERIALS:
        reason = ", as fibres need a background" if material == "all" else ""
        raise ValueError(
            f"material must be 'auto', 'bright', 'dark' or a mask of the fibres{reason}; "
            f"got {material!r}"
        )
    return kind


def trace_series(
    series: TimeSeries,
    progress: Progress,
    material: str = "auto",
    diameter: float | None = None,
    frame: str = "image",
) -> Fibers:
    """The fibres of all time points. `frame` names the axes of their directions."""
    volume = series.volume
    side = min(volume.spacing[axis] for axis in series.axes)
    radius = _radius(DIAMETER.check("diameter", diameter), side, series.first)
    turn = axes_in(frame, volume.affine[:-1, series.axes])

    def one(each: Scan, share: Progress) -> tuple[list[Array], pd.DataFrame]:
        where = f"time point {each.index}" if len(series) > 1 else "the image"
        lines, centres = _trace_scan(each, material, radius, where, share)
        table = tabulate(lines, centres, side, turn)
        if "t" in volume.axes:
            table.insert(0, "t", each.index)
        last = np.subtract(each.shape, 0.5)
        return [np.clip(points / each.spacing, -0.5, last) for points in centres], table

    points, tables = zip(*series.map(one, progress), strict=True)
    table, affine = pd.concat(tables, ignore_index=True), volume.affine[:, [*series.axes, -1]]
    return Fibers([line for lines in points for line in lines], table, affine, volume.unit)


def _radius(diameter: float | None, side: float, scan: Scan) -> float | None:
    """The hint as a radius in finest voxel sides."""
    if diameter is None:
        return None
    largest = side * np.multiply(scan.shape, scan.spacing).max() / 2
    if not side <= diameter <= largest:
        raise ValueError(
            f"diameter must be from one voxel ({side:g}) to half the image ({largest:g}), in the "
            f"unit of the spacing; got {diameter:g}"
        )
    return max(diameter / side / 2, 1)


def _trace_scan(
    scan: Scan, material: str, radius: float | None, where: str, progress: Progress
) -> tuple[list[Array], list[Array]]:
    """The tracker's lines and their smooth centre lines, the longest first."""
    if scan.material is not None:
        scan, material = _of_mask(scan, where, progress.part(0, 0.02)), "bright"
    survey = Survey(replace(scan, blur=(0.0,) * len(scan.shape))).cleaned(progress.part(0.02, 0.02))
    found, scan = survey.rule(progress.part(0.02, 0.1), material), survey.scan
    model = _model_for(survey, found, material, radius, progress.part(0.1, 0.3))
    lines = centre_lines(scan, model, progress.part(0.3, 1)) if model else []
    centres = [centre_line(line, model) for line in lines] if model else []
    lengths = np.array([length_of(points) for points in centres])
    if model is None or not np.any(lengths >= model.shortest):
        advice = "it is blank or holds only noise"
        if not found.structure.is_noise and found.structure.amplitude > 0:
            advice = "if there are some, give their diameter, and material 'bright' or 'dark'"
        elif scan.mask is not None and not scan.mask.any():
            advice = "the mask is 0 everywhere on it"
        warn(f"no fibres were found in {where}: {advice}")
        return [], []
    warn_of(survey.doubts(found, material) & Doubt.RINGS, where)
    _warn_of_doubts(model, radius, where)
    shortest = np.maximum(model.shortest, _ROUND * np.array([*map(radius_of, lines)]))
    order = [k for k in np.argsort(-lengths, kind="stable") if lengths[k] >= shortest[k]]
    return [lines[k] for k in order], [centres[k] for k in order]


def _model_for(
    survey: Survey, found: MaterialRule, material: str, radius: float | None, progress: Progress
) -> FiberModel | None:
    """What the fibres are like. Where they may be bright or dark, the rounder ones are meant."""
    scan, structure = survey.scan, found.structure

    def of(each: MaterialRule, share: Progress) -> FiberModel | None:
        if not (each.polarity and each.contrast > 0):
            return None
        first = radius or max(structure.radius, 1)
        guess = first_guess(scan, each.polarity, each.contrast, structure.noise, first)
        return calibrate(scan, guess, voxels_at_once(scan), share)

    if structure.is_noise or found.is_grain:
        return None
    model = of(found, progress.share(0, 3))
    # Unless the median is the background, what looks like fibres may be the pores between them.
    is_clear = not model.is_packed if model else found.polarity != 0
    if material != "auto" or is_clear:
        return model
    for index, (kind, polarity) in enumerate([("bright", 1), ("dark", -1)], 1):
        if polarity != found.polarity:
            share = progress.share(index, 3)
            other = of(survey.rule(share.part(0, 0.3), kind), share.part(0.3, 1))
            limit = 0.8 * model.roughness / model.radius if model else _ROUGHEST
            if other and other.roughness / other.radius < limit:
                model = other
    return model


def _of_mask(scan: Scan, where: str, progress: Progress) -> Scan:
    """The scan with its mask of the material for values, and with the same walls."""
    assert scan.material is not None
    values, mask = (scan.material != 0)[None], scan.mask
    if scan.values.dtype.kind == "f":
        known: Any = ~np.isnan(scan.values).any(axis=0)
        mask = known if mask is None else known & (mask != 0)
    scan = with_stats(Scan(values, scan.spacing, mask, memory=scan.memory), progress)
    assert scan.stats is not None
    lowest, highest = scan.stats.bounds[0]
    if not highest:
        raise ValueError(f"material is empty: its mask is 0 on every open voxel of {where}")
    if lowest:
        raise ValueError(f"material covers all of {where}; it must be 0 between the fibres")
    return scan


def _warn_of_doubts(model: FiberModel, hint: float | None, where: str) -> None:
    if hint and not 0.5 < model.radius / hint < 2:
        warn(
            f"the fibres in {where} are {model.radius / hint:.2g} times as thick as the given "
            "diameter; check it, and the unit of the spacing"
        )
    if model.radius < max(_THINNEST, 0.75 * max(model.spacing)):
        warn(
            f"the fibres in {where} are only a voxel or two thick, so their diameters show the "
            "blur more than the fibres, and neighbours may be merged"
        )
    if model.irregularity > _ROUGHEST * model.radius:
        warn(
            f"the structures in {where} are too irregular or too noisy to be traced reliably as "
            "round fibres; look at the lines before you use the table"
        )
