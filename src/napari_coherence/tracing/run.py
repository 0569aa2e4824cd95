"""`trace`: from an image to its fibres."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import Spec
from .._typing import Array, Blur, ImageLike, Material, Points
from .._warnings import overheard
from ..core import Progress, ProgressCallback
from ..estimate.material import FIBER_MATERIALS, kind_of, mask_of
from ..estimate.regions import members
from ..estimate.specimen import region_of
from ..estimate.survey import Survey
from ..execution import Piece, Scan, TimeSeries, map_tiles, with_stats
from ..execution.budget import check_room
from ..framing.given import Framing
from ..recording.record import RunRecord, Values, choices_of
from ..recording.slices import Slice, read_slices
from ..recording.tables import attach
from ..volume import from_array
from ..volume.frames import axes_in
from .framed import frame_table
from .lines import CentreLine, length_of
from .network.run import network_bytes, network_lines
from .result import Fibers, Traced
from .single import single_fibers
from .table import links_of, regions_of, tabulate

DIAMETER = Spec("Diameter", low=0, above=True, optional=True)
MIN_LENGTH = Spec("Least length", low=0, optional=True)

_CHOICES = ("material", "blur", "white_noise")  # the tracers have thresholds of their own


def trace(
    image: ImageLike,
    *,
    spacing: Sequence[float] | None = None,
    material: Material = "auto",
    branches: bool = False,
    diameter: float | None = None,
    min_length: float = 0,
    blur: Blur = "auto",
    mask: ImageLike | str | None = None,
    labels: ImageLike | None = None,
    around: Points | None = None,
    surface: ImageLike | str | None = None,
    channel_axis: int | None = None,
    progress: ProgressCallback | None = None,
) -> Fibers:
    """Find the centre lines of single fibres, or of a network such as vessels.

    Single fibres are followed from end to end, through crossings and along touching neighbours.
    They should be roughly round, alike in thickness, and at least three voxels thick. A network
    may mix thick and thin. Lazy input is read block by block.

    Parameters
    ----------
    image : array
        A 2-D or 3-D NumPy, Dask or Zarr array. A single slice counts as 2-D.
    spacing : sequence of float, optional
        The voxel's sides. Lengths and diameters are in their unit.
    material : {"auto", "bright", "dark"} or array
        Whether the fibres are brighter or darker than their background. Or a mask of the fibres,
        which is then traced in place of the grey values.
    branches : bool
        Whether to trace a network, as segments between junctions. This holds the mask of the whole
        image, and needs eight bytes per voxel.
    diameter : float, optional
        A hint at the usual diameter, or for a network at the least, in the unit of `spacing`. Each
        fibre's own is still measured. Hollow fibres need it.
    min_length : float
        Shorter fibres are left out. A network loses its shorter twigs, but keeps its connections.
    blur : "auto", None, a number, or one per axis
        The microscope's resolution (FWHM), in the unit of the spacing. It matters where it differs
        between the axes. "auto" estimates that difference, and None assumes none.
    mask : array or "specimen", optional
        Voxels outside it, like NaN voxels, take no part. Fibres end there as at the border.
    labels : array, optional
        Regions. Each row gets the `label` that most of its line lies in.
    around : two points, or one in 2-D, optional
        An axis in voxel indices, as for `measure`.
    surface : array or "specimen", optional
        A mask or labels, whose borders are a surface, as for `measure`.
    channel_axis : int, optional
        The axis of channels, whose mean is traced.
    progress : callable, optional
        Called with the fraction that is done. An exception from it cancels the work.

    Returns
    -------
    Fibers
        Its `points` are the centre lines, in voxel indices. Its `table` has a row for each,
        the longest first. It also has their `diameters`, a `summary`, `junctions` and `labels()`.
        The columns are:

        - ``length`` of the centre line
        - ``diameter``: the median full width at half the contrast
        - ``tortuosity``: the length over the distance between the ends
        - ``direction_z``, ``direction_y``, ``direction_x``: the mean direction, a unit vector in
          physical space, with x ≥ 0. A 2-D image has no z column.
        - ``touches_border``: whether it reaches the border of the image or of the mask, so that
          it may be longer than it appears
        - ``free_ends``: how many of its ends lie neither at a border nor at a junction
        - ``is_loop``: whether it is closed. Then it has no tortuosity.
        - ``aspect_ratio``: the length over the diameter
        - ``azimuth``, ``elevation``: the direction in degrees, as in `measure`
        - ``center_z``, ``center_y``, ``center_x``: the middle of the line, in the world
        - ``id``: its number, from 1
        - with `branches`: ``start`` and ``end``, the numbers of its junctions, or negative ones
          for other ends; and ``piece``, the number of the connected network that it is part of
        - with `around`: ``helix_angle``, ``transverse_angle`` and ``radius``; with `surface`:
          ``surface_angle`` and ``distance``. All are means along the line.

    Raises
    ------
    MemoryError
        Before it starts, if a network needs more than the memory budget.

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
    >>> network = nc.trace(1.0 * cross, branches=True)
    >>> len(network), network.junctions.degree.tolist()
    (4, [4])
    """
    volume, kind = from_array(image, spacing, channel_axis), fiber_kind(material)
    series = TimeSeries(volume, region_of(mask), labels, material=mask_of(material), blur=blur)
    settings = kind, diameter, "image", branches, min_length
    return trace_series(series, Progress(progress), *settings, Framing.of(series, around, surface))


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
    branches: bool = False,
    min_length: float = 0,
    framing: Framing | None = None,
) -> Fibers:
    """The fibres of all time points. `frame` names the axes of their directions."""
    if not isinstance(branches, bool | np.bool_):
        raise TypeError(f"branches must be True or False; got {branches!r}")
    volume, first = series.volume, series.first
    sides = np.take(volume.spacing, series.axes)
    side, affine = sides.min(), volume.affine[:, [*series.axes, -1]]
    radius = _radius(DIAMETER.check("diameter", diameter), side, first)
    shortest = (MIN_LENGTH.check("min_length", min_length) or 0) / side
    turn = axes_in(frame, affine[:-1, :-1])
    if branches:
        check_room("the network", network_bytes(first.shape), series.own_memory, "Crop the image")

    def one(scan: Scan, share: Progress) -> _Lines:
        where = f"time point {scan.index}" if len(series) > 1 else "the image"
        kind, rest = material, share.part(0.05, 1)
        framed = None if framing is None else framing.at(scan, share.part(0, 0))
        if scan.material is None:
            survey = Survey(replace(scan, labels=None)).cleaned(share.part(0, 0.05))
        else:  # the zeros around it may look like padding, if the image was multiplied by it
            given = _of_mask(scan, where, share.part(0, 0.05))
            survey = Survey(replace(given, material=scan.material) if branches else given)
            kind = "bright"
        if branches:
            found = network_lines(survey, kind, radius, shortest, series.own_memory, where, rest)
        else:
            found = single_fibers(survey, kind, radius, where, rest)
        lines = [line for line in found.lines if branches or length_of(line.points) >= shortest]
        lines.sort(key=lambda line: -length_of(line.points))
        last = np.subtract(scan.shape, 0.5)
        points = [np.clip(line.points / scan.spacing, -0.5, last) for line in lines]
        labels = None if scan.labels is None else regions_of(points, scan.labels)
        angles = None if framed is None else frame_table(points, framed)
        voxels, choices = _open_voxels(survey.scan, end := share.part(1, 1)), {}
        if found.rule is not None and found.radius is not None:
            of_rule = choices_of(found.rule, survey.scan, side)
            choices = {k: of_rule[k] for k in _CHOICES if k in of_rule and scan.material is None}
            # A network is traced at that diameter. Single fibres only turn out to have it.
            choices["diameter" if branches else "usual_diameter"] = 2 * side * found.radius
        shown = survey.scan if scan.material is None else replace(scan, labels=None)
        slices = () if scan.index else read_slices(shown, end)
        return _Lines(lines, points, labels, angles, voxels, choices, slices)

    with overheard() as heard:
        found = series.map(one, progress)
    lines = [line for each in found for line in each.lines]
    times = np.repeat(np.arange(len(found)), [len(each.lines) for each in found])
    table = tabulate(lines, side, turn, affine / [*first.spacing, 1])
    table["id"] = np.arange(len(table)) + 1
    if branches:
        table = table.assign(**links_of(lines, times))
    if first.labels is not None:
        table["label"] = np.concatenate([each.labels for each in found])
    if framing is not None:
        table = table.join(pd.concat([each.angles for each in found], ignore_index=True))
    if "t" in volume.axes:
        table.insert(0, "t", times)
    if "t" in volume.axes and volume.time_step:
        table["time"] = times * volume.time_step
    asked = {"material": material, "branches": branches, "diameter": diameter, "frame": frame}
    asked |= {"min_length": min_length} | ({} if framing is None else framing.given)
    choices, warnings = [each.choices for each in found], list(map(str, heard))
    attach(table, [RunRecord.of("trace", series, asked, choices, warnings, found[0].slices)])
    traced = Traced(
        shape=first.shape,
        full_shape=series.blank(None, np.int32, channels=(), rgb=False).data.shape,
        sides=sides,
        volumes=sides.prod() * np.array([each.voxels for each in found]),
        is_lazy=first.is_lazy,
        times=times,
        diameters=[2 * side * line.radii for line in lines],
    )
    points = [line for each in found for line in each.points]
    return Fibers(points, table, affine, volume.unit, _traced=traced)


class _Lines(NamedTuple):
    """In one scan."""

    lines: list[CentreLine]
    points: list[Array]  # in voxel indices
    labels: Any
    angles: Any  # in the specimen's frame
    voxels: int
    choices: Values
    slices: Sequence[Slice]


def _open_voxels(scan: Scan, progress: Progress) -> int:
    if not scan.scaling.has_walls:
        return scan.size
    return sum(map_tiles(scan, _open_in, scan.voxels_at_once(), progress))


def _open_in(piece: Piece) -> int:
    return int(np.count_nonzero(members(piece, None, piece.inner)))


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
    given = Scan(values, scan.spacing, mask, blur=scan.blur, memory=scan.memory)
    scan = with_stats(given, progress)
    assert scan.stats is not None
    lowest, highest = scan.stats.bounds[0]
    if not highest:
        raise ValueError(f"material is empty: its mask is 0 on every open voxel of {where}")
    if lowest:
        raise ValueError(f"material covers all of {where}; it must be 0 between the fibres")
    return scan
