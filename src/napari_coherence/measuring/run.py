"""Orientation as numbers: for each labelled region, each block and each family of directions."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from .._checks import Spec, is_count
from .._docs import documented
from .._typing import Array, AutoScale, Blur, ImageLike, Material, Points
from .._warnings import overheard
from ..core import Progress, ProgressCallback
from ..estimate.blur import FWHM
from ..estimate.doubts import Doubt, DoubtWarning
from ..estimate.mask import why_empty
from ..estimate.material import MATERIAL, MaterialRule, kind_of, mask_of
from ..estimate.regions import Region
from ..estimate.scales import MAP_RHO, warn_of_bias
from ..estimate.specimen import region_of
from ..estimate.survey import Survey
from ..execution import Scan, TimeSeries
from ..framing.given import SIDE, Framing, on_side
from ..morphometry.run import finest_side
from ..orienting.directions import eigenvector_index, eigenvector_names
from ..recording.record import RunRecord, Values, choices_of
from ..recording.slices import Slice, joined_slices, slice_boxes
from ..recording.tables import attach
from ..volume import Volume, from_array
from ..volume.frames import FRAMES
from .blocks import BlockGrid, BlockSides
from .bone import BONE_COLUMNS, RowKeys, bone_columns, material_task
from .checks import doubts_in, warn_of_rows, warnings_in, words_in
from .columns import matrices
from .families import MOST_FAMILIES
from .frame_checks import doubts_around, doubts_of_regions
from .histogram import histogram_of
from .partition import SHELLS, Partition
from .result import Measurement, as_table
from .shapes import long_axes, long_axis_columns
from .sums import Question, sums_over
from .table import by_family, table_of


@dataclass(frozen=True)
class Settings:
    """The arguments of `measure` that are not arrays."""

    sigma: AutoScale = "auto"
    rho: AutoScale = "auto"
    material: str = "auto"
    blocks: BlockSides = None
    families: int | Literal["auto"] | None = None
    eigenvector: str | int = "direction"
    frame: str = "image"
    morphometry: bool = False
    shells: float | None = None
    side: str = "both"
    map_rho: float | None = None

    def __post_init__(self) -> None:
        SIDE.check("side", self.side)
        SHELLS.check("shells", self.shells)
        MAP_RHO.check("map_rho", self.map_rho)
        MATERIAL.check("material", self.material)
        Spec(choices=FRAMES).check("frame", self.frame)
        if not isinstance(self.morphometry, bool | np.bool_):
            raise TypeError(f"morphometry must be True or False; got {self.morphometry!r}")
        if not (is_count(self.families, MOST_FAMILIES) or self.families in (None, "auto")):
            raise ValueError(
                f"families must be a whole number from 1 to {MOST_FAMILIES}, 'auto' or None; "
                f"got {self.families!r}"
            )


@documented
def measure(
    image: ImageLike,
    labels: ImageLike | None = None,
    *,
    sigma: AutoScale = "auto",
    rho: AutoScale = "auto",
    map_rho: float | None = None,
    material: Material = "auto",
    blocks: BlockSides = None,
    families: int | Literal["auto"] | None = None,
    morphometry: bool = False,
    around: Points | None = None,
    surface: ImageLike | str | None = None,
    side: str = "both",
    shells: float | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    mask: ImageLike | None = None,
    eigenvector: str | int = "direction",
    frame: str = "image",
    blur: Blur = "auto",
    progress: ProgressCallback | None = None,
) -> pd.DataFrame:
    """Measure the orientation of a 2-D or 3-D image, as a whole or in each labelled region.

    Directions have no sign, so they are averaged as tensors: A = Σ w·ddᵀ / Σ w, over the voxels of
    material. The weight w is 1 where the direction is clear, whatever the brightness. Each region's
    numbers come from that region and its surroundings alone. Lazy input is read block by block.
    The directions d are eigenvectors of the structure tensor [Weickert]_.

    Parameters
    ----------
    labels : array of whole numbers, optional
        One number per voxel. Each number other than 0 gets a row. Without it there is one row,
        with label 0, for the whole image.
    sigma, rho : "auto", a number, or one per axis
        The noise scale and the integration scale, in finest voxel sides. "auto" takes them for
        each region from the structure's thickness, the noise and the voxel's sides.
    blocks : int, or one per axis, optional
        Give a row for each block of this many voxels. None takes the whole axis, so
        ``(8, None, None)`` is a depth profile.
    families : int or "auto", optional
        Give a row for each of so many crossing populations of directions.
    spacing : sequence of float, optional
        The voxel sides.
    channel_axis : int, optional
        The axis of channels. Material is found in their mean.
    mask : array or "specimen", optional
        Voxels outside it, like NaN voxels, are not measured and influence nothing. "specimen" finds
        the outline of a specimen in air.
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
        - ``coherence``, ``anisotropy``, ``linearity``, ``planarity``, ``energy``: means of those
          maps. With an automatic ρ or a `map_rho`, linearity and planarity are means over the
          material.
        - ``is_noise``: 1 for a row that cannot be told from noise. It has alignment 0, and NaN for
          its direction.
        - ``volume_fraction`` of the material, and its ``polarity``: 1 for bright, −1 for dark,
          and 0 for all
        - ``sigma`` and ``rho``, as used
        - ``fabric_zz``, … ``fabric_xx``: the mean of nnᵀ over the material's surface, and its
          ``degree_of_anisotropy``
        - ``eigenvalue_1``, …: those of A, the largest first
        - ``blur_z``, …: the resolution (FWHM) that was allowed for. With "auto" it is how much
          more that axis is blurred than the others.
        - ``warning``: 0 where all is well. ``attrs["warnings"]`` has the words for the others.
        - with `labels`: the region's ``long_axis_z``, …, its ``elongation``, and the
          ``long_axis_angle`` from there to the direction. A round region has no long axis.
        - with `around`: ``tensor_axial``, ``tensor_hoop``, ``tensor_radial``,
          ``tensor_axial_hoop``, …: A in those directions; the signed ``helix_angle`` and
          ``transverse_angle`` of its main axis; its ``local_alignment``; the mean ``radius``
        - with `surface`: the means of the ``surface_angle``, from 0 along the surface to 90, and of
          the ``distance``, which is positive outside
        - with `shells`: ``shell``, its number, and its edges ``shell_from`` and ``shell_to``
        - with `blocks`: ``block_z``, … its place in the grid, and ``center_z``, … in the world
        - with `families`: ``family``, its ``share``, and its ``spread`` in degrees
        - with `morphometry`, in the spacing's unit: the mean `thickness` of the material and its
          ``thickness_sd``; ``separation``, the same mean for the pores; ``surface_density``, the
          area of the surface per volume; ``connectivity_density``, minus the Euler number per
          volume

        A 2-D image or a single slice has no z columns and no elevation. `report` draws the
        table's figures, and saves it.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> y, x = np.indices((96, 96))
    >>> table = nc.measure(np.sin((y - x) / 2))
    >>> round(table.azimuth[0]), round(table.alignment[0])
    (45, 1)
    """
    volume, kind = from_array(image, spacing, channel_axis), kind_of(material)
    series = TimeSeries(volume, region_of(mask), labels, material=mask_of(material), blur=blur)
    settings = Settings(
        sigma, rho, kind, blocks, families, eigenvector, frame, morphometry, shells, side, map_rho
    )
    framing = Framing.of(series, around, surface, frame)
    return as_table(measure_series(series, settings, Progress(progress), framing))


def measure_series(
    series: TimeSeries, settings: Settings, progress: Progress, framing: Framing | None = None
) -> Measurement:
    """`measure_scan` for each time point, in one table that has the run's record."""
    volume = series.volume
    if settings.shells is not None and framing is None:
        raise ValueError("shells lie around an axis or along a surface; give around or surface too")
    if settings.side != "both" and not (framing and framing.has_surface):
        raise ValueError(f"side={settings.side!r} is that of a surface; give surface too")
    with overheard() as heard:
        warn_of_bias(series.first, settings.sigma)
        scans = series.map(partial(_measured, volume, settings, framing), progress)
    parts = [each.found for each in scans]
    for index, part in enumerate(parts if "t" in volume.axes else ()):
        part.table.insert(0, "t", index)
    found = Measurement.joined(parts)
    if "t" in volume.axes and volume.time_step:
        found.table.insert(found.table.shape[1] - 1, "time", found.table["t"] * volume.time_step)
        found.table.attrs["time_unit"] = volume._details.time_unit or "second"
    asked = vars(settings) | ({} if framing is None else framing.given)
    which = eigenvector_index(settings.eigenvector, ndim := len(series.axes))
    asked["eigenvector"] = eigenvector_names(ndim)[which]
    choices = [choice for each in scans for choice in each.choices]
    warnings = [str(each) for each in heard if not isinstance(each, DoubtWarning)]
    warnings += warnings_in(found.table)
    run = RunRecord.of("measure", series, asked, choices, warnings, scans[0].slices)
    attach(found.table, [run])
    return found


def measure_scan(volume: Volume, settings: Settings, scan: Scan, progress: Progress) -> Measurement:
    """What `measure` does, for one scan of a volume. The last column names the table's frame."""
    return _measured(volume, settings, None, scan, progress).found


class _MeasuredScan(NamedTuple):
    found: Measurement
    choices: list[Values]  # for each region
    slices: Sequence[Slice]


def _measured(
    volume: Volume, settings: Settings, framing: Framing | None, scan: Scan, progress: Progress
) -> _MeasuredScan:
    ndim, grid = len(scan.shape), BlockGrid.of(settings.blocks, volume)
    turn = grid.axes_in("world") if settings.frame == "world" else None
    which = eigenvector_index(settings.eigenvector, ndim)
    frame, inside = (None, None) if framing is None else framing.at(scan, progress.part(0, 0.03))
    if inside is not None and settings.side != "both":
        scan = on_side(scan, inside, settings.side)
    partition = Partition.of(grid, frame, settings.shells)

    survey, kind = Survey(scan).cleaned(progress.part(0.03, 0.1)), settings.material
    found = survey.rules(kind, settings.sigma, settings.rho, progress.part(0.1, 0.45))
    regions, clean = survey.regions(progress), replace(survey.scan, inside=inside)
    names, has_scales = [region.label for region in regions], not isinstance(settings.rho, str)
    if settings.map_rho is not None:
        found = [replace(rule, broad_rho=(float(settings.map_rho),) * ndim) for rule in found]
    boxes = [] if scan.index else slice_boxes(scan.shape, [region.box for region in regions])
    of_material = not has_scales or settings.map_rho is not None
    question = Question(which, turn, partition, of_material, settings.families is not None, boxes)
    bone = None
    if settings.morphometry and regions:  # first, as it may refuse for lack of memory
        around = _rule_around(survey.scan, regions, found, settings, progress.part(0.45, 0.5))
        task = material_task(survey.scan, regions, found, around)
        rows = RowKeys(names, partition)
        bone = bone_columns(clean, task, rows, finest_side(volume), progress.part(0.5, 0.9))
    rest = progress.part(0.45 if bone is None else 0.9, 1)
    sums = sums_over(clean, regions, found, question, rest)
    if scan.material is not None and len(sums.rows) and not sums.rows["material"].any():
        raise ValueError(why_empty(survey.scan))

    places = sums.rows.index.to_numpy(np.int64) // partition.count
    rules = [found[place] for place in places]
    table = table_of(sums, rules, ndim, frame).assign(**_blur_columns(scan, rules, volume))
    if settings.morphometry:
        table[list(BONE_COLUMNS)] = np.nan if bone is None else bone[list(BONE_COLUMNS)]
    doubts = np.array([survey.doubts(rule, kind) for rule in found], np.int64)
    is_guess = kind == "auto" and scan.material is None
    by_region = sums.rows.groupby(places).sum()
    doubts |= doubts_in(by_region, found, is_guess, not of_material)
    if frame is not None:
        doubts |= doubts_of_regions(by_region, frame, is_of_fibers=which == 2)
    table["warning"] = doubts[places] | int(Doubt.NOISE) * table["is_noise"].to_numpy()
    if bone is not None:
        table["warning"] |= bone["warning"].reindex(table.index, fill_value=0)
    if settings.families is not None:
        count = None if settings.families == "auto" else int(settings.families)
        table = by_family(table, sums.bins, count, ndim, frame)
    if frame is not None and frame.axis is not None:
        table["warning"] |= doubts_around(table, ndim)
    if scan.labels is not None:
        steps = grid.axes_in(settings.frame) * scan.spacing
        axes, elongation = long_axes(scan.labels, names, steps, progress.part(1, 1))
        places = table.index.to_numpy(np.int64) // partition.count
        table = table.assign(**long_axis_columns(axes[places], elongation[places], table))
    table = _with_keys(table, names, partition, settings)
    table.attrs["warnings"] = words_in(table)
    warn_of_rows(table)
    return _MeasuredScan(
        Measurement(table, histogram_of(sums.histogram, len(matrices(table).T))),
        [_choices(rule, clean, finest_side(volume), of_material) for rule in found],
        joined_slices(boxes, sums.cuttings),
    )


def _choices(rule: MaterialRule, scan: Scan, side: float, has_map_rho: bool) -> Values:
    if found := choices_of(rule, scan, side):
        found |= {"sigma": max(rule.sigma), "rho": max(rule.rho)}
        found |= {"map_rho": max(rule.broad_rho)} if has_map_rho else {}
    return found


def _with_keys(
    table: pd.DataFrame, labels: list[int], partition: Partition, settings: Settings
) -> pd.DataFrame:
    """With the columns and the `attrs` that say where each row lies, in place of its key."""
    places, parts = np.divmod(table.index.to_numpy(np.int64), partition.count)
    keys, grid = {"label": np.array(labels, object)[places].tolist()}, partition.grid
    keys |= {} if settings.blocks is None else grid.columns(partition.blocks(parts))
    keys |= partition.shell_columns(parts)
    table = pd.concat([pd.DataFrame(keys), table.reset_index(drop=True)], axis=1)
    table["frame"] = table.attrs["frame"] = settings.frame
    if settings.blocks is not None:
        table.attrs["grid"] = asdict(grid)
    if partition.frame is not None and partition.width is not None:
        name, middles = partition.frame.depth_name, (table["shell_from"] + table["shell_to"]) / 2
        table[name] = table[name].fillna(middles)  # of a shell without material
        table.attrs["shells"] = {"width": partition.width, "unit": grid.unit}
    return table


def _rule_around(
    scan: Scan,
    regions: Sequence[Region],
    rules: Sequence[MaterialRule],
    settings: Settings,
    progress: Progress,
) -> MaterialRule:
    """For the voxels of no region: that of the whole image, for the kind that most regions have."""
    if scan.labels is None or scan.material is not None:
        return rules[0]
    voxels = np.bincount([rule.polarity + 1 for rule in rules], [each.voxels for each in regions])
    kind = ("dark", "all", "bright")[voxels.argmax()]
    whole = Survey(replace(scan, labels=None, surveys=None))
    return whole.rules(kind, settings.sigma, settings.rho, progress)[0]


def _blur_columns(scan: Scan, rules: Sequence[MaterialRule], volume: Volume) -> dict[str, Array]:
    """The FWHM in the spacing's unit: as given, or by how much an axis is worse than the others."""
    widths = [scan.blur or FWHM * np.array(rule.blur) for rule in rules]
    side = finest_side(volume)
    names = [f"blur_{axis}" for axis in "zyx"[-len(scan.shape) :]]
    return dict(zip(names, side * np.reshape(widths, (-1, len(names))).T, strict=True))
