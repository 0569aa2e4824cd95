"""`trace`: from an image to its fibres."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Spec
from .._typing import Array, Blur, ImageLike, Material
from ..core import Progress, ProgressCallback
from ..estimate.material import FIBER_MATERIALS, kind_of, mask_of
from ..estimate.specimen import region_of
from ..execution import Scan, TimeSeries, with_stats
from ..volume import from_array
from ..volume.frames import axes_in
from .lines import length_of
from .result import Fibers
from .single import single_fibers
from .table import tabulate

DIAMETER = Spec("Diameter", low=0, above=True, optional=True)


def trace(
    image: ImageLike,
    *,
    spacing: Sequence[float] | None = None,
    material: Material = "auto",
    diameter: float | None = None,
    blur: Blur = "auto",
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
    blur : "auto", None, a number, or one per axis
        The microscope's resolution (FWHM), in the unit of the spacing. It matters where it differs
        between the axes. "auto" estimates that difference, and None assumes none.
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
    series = TimeSeries(volume, region_of(mask), material=mask_of(material), blur=blur)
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
        kind, index = material, each.index
        if each.material is not None:
            each, kind = _of_mask(each, where, share.part(0, 0.02)), "bright"
        lines = single_fibers(each, kind, radius, where, share)
        lines.sort(key=lambda line: -length_of(line.points))
        table = tabulate(lines, side, turn)
        if "t" in volume.axes:
            table.insert(0, "t", index)
        last = np.subtract(each.shape, 0.5)
        return [np.clip(line.points / each.spacing, -0.5, last) for line in lines], table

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
