"""An image and where it lies in the world."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._typing import AnyArray, Array, ChunkedArray
from . import units
from .details import FileDetails

AXES = "tczyx"

#: Start and step along each axis: a level's voxel i lies on the finest's `start + step * i`.
LevelTransform: TypeAlias = tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True, eq=False)
class Volume:
    """An image with its axes, voxel size and position.

    The centre of voxel ``index`` lies at ``origin + orientation @ (spacing * index)``. All of
    these are in array order (z, y, x). For patient data the world is that of DICOM and ITK in
    reverse order: its axes point to the head, to the back and to the patient's left.

    Parameters
    ----------
    data : array_like
        Any array. `read` gives a lazy Dask array.
    axes : str, optional
        Those of ``"tczyx"`` that `data` has, in that order. Needed beyond three axes.
    spacing : float or sequence of float, optional
        The voxel's side along each spatial axis; 1 if it is not given.
    unit : str, optional
        Of `spacing` and `origin`, such as ``"micrometer"``. ``"µm"`` and the like are understood.
    origin : sequence of float, optional
        The centre of the first voxel, or None if not known.
    orientation : array_like, optional
        A matrix whose columns are the unit directions of the spatial axes, or None if not known.
    metadata : dict, optional
        Anything that JSON can hold. Every format that `write` knows preserves it.
    channels : sequence of str, optional
        A name for each channel, or none.
    rgb : bool, optional
        Whether the channels are red, green, blue and perhaps alpha.
    time_step : float, optional
        Seconds between time points, if known.
    assumed : str, optional
        The spatial axes whose side is not known, and is taken as 1 or as another axis's.
    levels : sequence of array_like, optional
        Coarser copies of `data`, where the file has a pyramid.
    notes : sequence of str, optional
        What the file left open, and how to settle it.
    source : Path or str, optional
        The file, folder or URL that `data` is read from.
    level_transforms : sequence, optional
        For each of `levels`, where its first voxel lies and its voxel's sides, in voxels of `data`.

    Examples
    --------
    >>> import numpy as np
    >>> from napari_coherence import Volume
    >>> volume = Volume(np.zeros((4, 8, 8)), spacing=(2, 0.5, 0.5), unit="µm")
    >>> volume.axes, volume.unit
    ('zyx', 'micrometer')
    """

    data: AnyArray | ChunkedArray
    axes: str = ""
    spacing: tuple[float, ...] = ()
    unit: str | None = None
    origin: tuple[float, ...] | None = None
    orientation: tuple[tuple[float, ...], ...] | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    rgb: bool = False
    time_step: float | None = None
    assumed: str = ""
    levels: tuple[AnyArray | ChunkedArray, ...] = ()
    notes: tuple[str, ...] = ()
    source: Path | str | None = None
    level_transforms: tuple[LevelTransform, ...] = ()
    # This volume before `with_spacing`, for the masks that were drawn on it.
    _uncorrected: Volume | None = field(default=None, repr=False)
    _details: FileDetails = field(default_factory=FileDetails, repr=False)
    # Where its layer keeps the surveys of each time point.
    _surveys: dict[int, Any] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        def settle(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        _check_data(self.data)
        settle("axes", _axes(self.axes, self.data.shape))
        space = self.spatial_axes
        if self.spacing is None or np.size(self.spacing) == 0:
            settle("spacing", (1.0,) * len(space))
            settle("assumed", space)
        settle("spacing", _spacing(self.spacing, space))
        sides = dict(zip(space, self.spacing, strict=True))
        stand_ins = {1, *(side for a, side in sides.items() if a not in self.assumed)}
        settle("assumed", "".join(a for a in space if a in self.assumed and sides[a] in stand_ins))
        settle("unit", _unit(self.unit))
        if self.origin is not None:
            settle("origin", tuple(_numbers("origin", self.origin, (len(space),)).tolist()))
        if self.orientation is not None:
            settle("orientation", _orientation(self.orientation, len(space)))
        if self.time_step is not None:
            settle("time_step", float(_numbers("time_step", self.time_step, ())))
            if self.time_step <= 0:
                raise ValueError(f"time_step must be positive, not {self.time_step}")
        settle("metadata", dict(self.metadata or {}))
        settle("channels", tuple(map(str, self.channels or ())))
        settle("rgb", bool(self.rgb))
        settle("levels", tuple(self.levels))
        shapes = [each.shape[-len(space) :] for each in (self.data, *self.levels)]
        settle("level_transforms", level_transforms(shapes, self.level_transforms))
        settle("notes", tuple(self.notes))
        count = self.sizes.get("c", 0)
        if self.channels and len(self.channels) != count:
            raise ValueError(f"channels has {len(self.channels)} names for {count} channels")
        if self.rgb and count not in (3, 4):
            raise ValueError(f"rgb needs a c axis of length 3 or 4, not {count}")

    @property
    def spatial_axes(self) -> str:
        """``"zyx"`` or ``"yx"``."""
        return self.axes.lstrip("tc")

    @property
    def spatial_shape(self) -> tuple[int, ...]:
        """The length of each spatial axis."""
        return tuple(map(int, self.data.shape[-len(self.spatial_axes) :]))

    @property
    def lone_axis(self) -> int | None:
        """The spatial axis of length 1 that makes this a single slice, if there is one.

        A single slice is worked on as the 2-D image that it is: in 3-D, its least varying
        direction would always lead out of it.
        """
        shape = self.spatial_shape
        return shape.index(1) if len(shape) == 3 and 1 in shape else None

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each axis, by its letter."""
        return dict(zip(self.axes, map(int, self.data.shape), strict=True))

    @property
    def calibrated(self) -> bool:
        """Whether the spacing is known along every spatial axis."""
        return not self.assumed

    @property
    def affine(self) -> Array:
        """The homogeneous matrix from a spatial index to the world."""
        n = len(self.spacing)
        matrix = np.eye(n + 1)
        matrix[:n, :n] = np.array(self.orientation or np.eye(n)) * self.spacing
        matrix[:n, n] = self.origin or 0
        return matrix

    def with_spacing(self, spacing: float | Sequence[float], unit: str | None = None) -> Volume:
        """This volume with another voxel size.

        Parameters
        ----------
        spacing : float or sequence of float
            The voxel's side along each spatial axis.
        unit : str, optional
            Its unit. By default, the one that the volume has.

        Returns
        -------
        Volume
            The same voxels.

        Examples
        --------
        >>> import numpy as np
        >>> from napari_coherence import Volume
        >>> Volume(np.zeros((8, 8))).with_spacing(0.5, "mm").spacing
        (0.5, 0.5)
        """
        unit = _unit(unit) or self.unit
        sides = _spacing(spacing, self.spatial_axes)
        in_voxels = self.assumed == self.spatial_axes and not self.unit
        scale = sides if in_voxels else units.factor(self.unit, unit)
        origin = self.origin and tuple(np.multiply(self.origin, scale))
        stored = self._uncorrected or self
        return replace(
            self, spacing=sides, unit=unit, origin=origin, assumed="", _uncorrected=stored
        )

    def with_data(self, data: AnyArray | ChunkedArray, **changes: Any) -> Volume:
        """Other voxels in the same place, without this file's pyramid, notes and source.

        Parameters
        ----------
        data : array_like
            The new voxels.
        **changes
            Other fields to replace.

        Returns
        -------
        Volume
            With this one's axes, geometry and metadata.

        Examples
        --------
        >>> import numpy as np
        >>> from napari_coherence import Volume
        >>> Volume(np.zeros((8, 8)), spacing=2).with_data(np.ones((8, 8))).spacing
        (2.0, 2.0)
        """
        fresh: dict[str, Any] = {"data": data, "levels": (), "notes": (), "source": None}
        colors = () if "channels" in changes else self._details.colors
        details = FileDetails(
            colors, header=self._details.header, time_unit=self._details.time_unit
        )
        return replace(self, _uncorrected=None, _details=details, _surveys=None, **fresh | changes)


def axes_of(has_time: bool, has_channels: bool, ndim: int) -> str:
    """The letters of a volume with `ndim` spatial axes."""
    return ("t" if has_time else "") + ("c" if has_channels else "") + "zyx"[-ndim:]


def level_transforms(
    shapes: Sequence[Sequence[int]], given: Sequence[Any] = ()
) -> tuple[LevelTransform, ...]:
    """The transform of each level but the first: as `given` if that fits `shapes`, or else guessed.

    The guess is that each level averages whole voxels of the one before, if its shape allows that.
    """
    finest, *coarser = lengths = np.array(shapes, float)
    table = np.array(given, float)
    fits = table.shape == (len(coarser), 2, len(finest)) and np.isfinite(table).all()
    if not (fits and np.all(np.abs(table[:, 1] * lengths[1:] - finest) < 2 * table[:, 1])):
        ratios = lengths[:-1] / lengths[1:]
        whole = np.maximum(np.rint(ratios), 1)
        steps = np.where(np.abs(lengths[:-1] / whole - lengths[1:]) < 1, whole, ratios).cumprod(0)
        table = np.stack([(steps - 1) / 2, steps], axis=1)
    return tuple((tuple(start), tuple(step)) for start, step in table.tolist())


def _check_data(data: Any) -> None:
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        raise TypeError(f"data must be an array, not {type(data).__name__}")
    if np.dtype(data.dtype).kind not in "biuf":
        raise TypeError(f"data must hold real numbers, not {data.dtype}")
    if not all(n > 0 for n in data.shape):
        raise ValueError(f"data is empty: its shape is {tuple(data.shape)}")


def _axes(axes: str | None, shape: tuple[int, ...]) -> str:
    if not axes:
        if len(shape) not in (2, 3):
            raise ValueError(f"data of shape {shape} needs axes: those of {AXES!r} that it has")
        return AXES[-len(shape) :]
    if axes != "".join(a for a in AXES if a in axes) or not axes.endswith("yx"):
        raise ValueError(f"axes must be some of {AXES!r} in that order, with y and x, not {axes!r}")
    if len(axes) != len(shape):
        raise ValueError(f"axes {axes!r} do not fit data of shape {shape}")
    return axes


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> Array:
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, not {value!r}") from None
    if array.shape != shape or not np.isfinite(array).all():
        count = "×".join(map(str, shape or (1,)))
        raise ValueError(f"{name} must be {count} finite numbers, not {value!r}")
    return array + 0.0  # no negative zeros


def _spacing(spacing: Any, axes: str) -> tuple[float, ...]:
    each = np.repeat(spacing, len(axes)).tolist() if np.size(spacing) == 1 else spacing
    sides = _numbers(f"spacing ({', '.join(axes)})", each, (len(axes),))
    if (sides <= 0).any():
        raise ValueError(f"spacing must be positive, not {spacing!r}")
    return tuple(sides.tolist())


def _orientation(orientation: Any, n: int) -> tuple[tuple[float, ...], ...]:
    matrix = _numbers("orientation", orientation, (n, n))
    unit_columns = np.allclose(np.linalg.norm(matrix, axis=0), 1, atol=1e-3)
    if not unit_columns or abs(np.linalg.det(matrix)) < 1e-6:
        raise ValueError(
            f"orientation must have independent columns of length 1, not {matrix.tolist()}"
        )
    return tuple(map(tuple, matrix.tolist()))


def _unit(unit: object) -> str | None:
    if unit is None or str(unit).strip().lower() in units.NO_UNIT:
        return None
    if name := units.length_unit(str(unit)):
        return name
    raise ValueError(f"unit must be one of {', '.join(units.METERS)}, not {unit!r}")
