"""An Image layer as a `Volume`, and the way back from results to layers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from math import prod
from typing import Any, TypedDict, Unpack
from weakref import WeakKeyDictionary

import dask.array as da
import numpy as np
from napari.layers import Image, Labels, Layer, Shapes

from .._typing import AnyArray, Array, Blur, ImageLike
from .._warnings import warn
from ..estimate.material import mask_of
from ..estimate.specimen import region_of
from ..execution import TimeSeries
from ..volume import as_array, as_dask, numpy_or_dask
from ..volume.details import FileDetails
from ..volume.model import Volume, axes_of, level_transforms
from ..volume.regions import SubGrid, place
from ..volume.units import seconds, time_unit
from .axes import checked_axes, guess_axes, spatial_axes
from .placement import Placement
from .shapes import box_around, shape_labels

#: The key in a layer's metadata for what napari cannot hold of its geometry. "levels" has each
#: level's transform. "upright" says that the world has z, y and x in that order, though the axis
#: labels, which name the image's own axes, are in another. "time unit" is that of its file.
GEOMETRY = "napari-coherence geometry"

_SURVEYS: WeakKeyDictionary[Image, dict[int, Any]] = WeakKeyDictionary()


class Reading(TypedDict, total=False):
    """The keywords that say how to read a layer. Every function of an Image layer takes them.

    Parameters
    ----------
    axes : str, optional
        One letter per layer axis, such as "tzyx": `z`, `y` and `x` for space, `c` for channels, and
        `t` for an axis to take one volume at a time. By default the axis labels and units decide.
    spacing : sequence of float, optional
        The voxel sides at the finest level, in the order of the layer's axes. They replace the
        layer's own, and the result has them too.
    mask : Labels, Shapes, array or "specimen", optional
        Voxels where it is 0 keep their value and influence nothing. With a Shapes layer, the image
        is cropped to the box around the shapes. "specimen" finds the outline of a specimen in air.
    level : int, optional
        The level of a multiscale layer. The default is 0, the finest.
    channels : sequence of Image, optional
        More layers of the same shape, to treat as further channels. To filter them, use
        `diffuse_layers`.
    blur : "auto", None, or sequence of float
        The microscope's resolution (FWHM), as for `measure`, in the order of the layer's axes. The
        filter does not use it.
    """

    axes: str | None
    spacing: Sequence[float] | None
    mask: Labels | Shapes | ImageLike | None
    level: int
    channels: Sequence[Image]
    blur: Blur


class Guides(TypedDict, total=False):
    """What shows the noise to `denoise`, where the image alone does not.

    background
        A Labels layer or an array that marks a region with nothing but noise.
    repeat
        An Image layer or an array with an independent scan of the same specimen; or a list with
        one for each layer, where several are channels.
    """

    background: Labels | ImageLike | None
    repeat: Image | ImageLike | Sequence[Image] | None


class LayerVolume:
    """The `volume` that a layer holds, and the `placement` of results. It reads no voxels.

    `space` lists the layer's axes that are the volume's z, y and x, and `stack` those that
    together are its t. `world` lists the world's z, y and x.
    """

    def __init__(self, layer: Image, **reading: Unpack[Reading]) -> None:
        if unknown := sorted(set(reading) - set(Reading.__annotations__)):
            known = ", ".join(Reading.__annotations__)
            raise TypeError(f"unknown keyword {unknown[0]!r}; a layer is read with {known}")
        self.layer, self.layers = layer, [layer, *reading.get("channels", ())]
        self._level_number = reading.get("level", 0)
        level, axes = self._level_number, reading.get("axes")
        arrays = _arrays_at(self.layers, level)
        self.axes = guess_axes(layer) if axes is None else checked_axes(axes, layer)
        self.space = spatial_axes(self.axes)
        self.stack = [axis for axis, letter in enumerate(self.axes) if letter == "t"]
        letters = self.axes + "c" if layer.rgb else self.axes
        self._channels = [a for a, kind in enumerate(letters) if kind == "c"]
        if self._channels and len(arrays) > 1:
            raise ValueError(
                f"{layer.name!r} has channels of its own, so no other layer can join it as one"
            )
        geometry = layer.metadata.get(GEOMETRY, {})
        self._upright, self._time_unit = bool(geometry.get("upright")), geometry.get("time unit")
        self.world = sorted(self.space) if self._upright else self.space
        self.is_lazy = not all(isinstance(array, np.ndarray) for array in arrays)

        self._shown = self._finest = Placement.of(layer)
        if (spacing := reading.get("spacing")) is not None:
            self._finest = self._shown.calibrated(self.sides_by_axis(spacing))
        transforms = level_transforms(layer.level_shapes, geometry.get("levels", ()))
        start, step = np.array(transforms[level - 1] if level else [[0], [1]] * np.ones(layer.ndim))
        self._level = SubGrid(start, step, arrays[0].shape[: layer.ndim])
        mask, box = reading.get("mask"), tuple(slice(0, n) for n in self._level.shape)
        if isinstance(mask, Shapes):
            whole = self._shown.resampled(start, step)
            box, mask = box_around(mask, whole, self._level.shape, self.space), None
        self.is_cropped = box != tuple(slice(0, n) for n in self._level.shape)
        self.corner = np.array([side.start for side in box])
        #: The shape along the layer's own axes.
        self.layer_shape = tuple(side.stop - side.start for side in box)
        self.placement = self._finest.resampled(start + step * self.corner, step)
        #: Where the volume is on screen, which differs from `placement` by a given spacing.
        self.shown = self._shown.resampled(start + step * self.corner, step)

        data = self._joined([self._part(array) for array in arrays])
        has_channels, kept = bool(self._channels or arrays[1:]), _SURVEYS.setdefault(layer, {})
        self.volume = self._volume(data, has_channels, self.placement, _surveys=kept)
        self.mask = self._region_or_finder("mask", region_of(mask))
        self._blur = self.on_space(reading.get("blur", "auto"))

    @cached_property
    def series(self) -> TimeSeries:
        """The volume's time points, with the mask."""
        return TimeSeries(self.volume, self.mask, blur=self._blur)

    def with_material(self, material: object, labels: Any = None, lazy: bool = False) -> TimeSeries:
        """The time points, with the mask of the material if that is given."""
        given = self._region_or_finder("material", mask_of(material))
        return TimeSeries(
            self.volume, self.mask, labels, lazy=lazy, material=given, blur=self._blur
        )

    def _region_or_finder(self, name: str, given: Any) -> Any:
        return given if given is None or callable(given) else self.region(name, given)

    def on_space(self, blur: Any) -> Any:
        """A blur in the order of the layer's axes, on the volume's."""
        if np.shape(blur) != (len(self.space),):
            return blur
        return tuple(blur[sorted(self.space).index(axis)] for axis in self.space)

    def off_space(self, blur: Any) -> Any:
        """Undo `on_space`."""
        if np.shape(blur) != (len(self.space),):
            return blur
        return tuple(blur[self.space.index(axis)] for axis in sorted(self.space))

    def unstack_times(self, table: Any) -> None:
        """Where several axes are `stack`, replace a table's column t by one for each."""
        if len(self.stack) > 1:
            indices = np.unravel_index(table.pop("t").to_numpy(int), self.stack_shape)
            for column, (axis, index) in enumerate(zip(self.stack, indices, strict=True)):
                table.insert(column, f"t{axis}", index)

    def time_points(self, table: Any) -> Array:
        """Undo `unstack_times`: the index of each row's volume."""
        times = table.filter(regex=r"^t\d*$").to_numpy(int).T
        return (
            np.ravel_multi_index(times, self.stack_shape)
            if len(times)
            else np.zeros(len(table), int)
        )

    def guides(self, **given: Unpack[Guides]) -> dict[str, Any]:
        """Those that are given, on the volume's grid."""
        found: dict[str, Any] = {}
        if (background := given.get("background")) is not None:
            found["background"] = self.region("background", background)
        if (repeat := given.get("repeat")) is not None:
            several = repeat if isinstance(repeat, list | tuple) else [repeat]
            if len(several) != len(self.layers):
                raise ValueError(f"repeat needs one layer for each of {len(self.layers)} channels")
            parts = [self._part(each) for each in map(self._repeat_of, self.layers, several)]
            found["repeat"] = self.volume.with_data(self._joined(parts))
        return found

    def _repeat_of(self, layer: Image, repeat: Any) -> Any:
        if isinstance(repeat, Layer) and not isinstance(repeat, Image):
            raise TypeError(f"repeat must be an Image layer or an array, not {repeat!r}")
        shape = _levels(layer)[self._level_number].shape
        levels = _levels(repeat) if isinstance(repeat, Image) else [as_array("repeat", repeat)]
        if (array := next((each for each in levels if each.shape == shape), None)) is None:
            raise ValueError(f"repeat must have the image's shape {shape}; got {levels[0].shape}")
        if isinstance(repeat, Image) and not Placement.of(repeat).is_like(Placement.of(layer)):
            warn(f"{repeat.name!r} lies elsewhere than {layer.name!r}, but is matched by index")
        return array

    def _part(self, array: Any) -> Any:
        box = tuple(slice(k, k + n) for k, n in zip(self.corner, self.layer_shape, strict=True))
        return self._arranged(numpy_or_dask(array)[box], list(range(array.ndim)))

    def _joined(self, parts: list[Any]) -> Any:
        if len(parts) == 1:
            return parts[0]
        return da.stack([as_dask(part) for part in parts], min(len(self.stack), 1))

    @property
    def plane(self) -> list[int]:
        """The layer's axes that are worked along: `space`, but for a single slice's lone one."""
        return [self.space[axis] for axis in self.series.axes]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        return tuple(self.layer_shape[axis] for axis in self.stack)

    @property
    def time_axes(self) -> int:
        """How many of the `stack` have more than one volume."""
        return sum(length > 1 for length in self.stack_shape)

    @property
    def result_bytes(self) -> int:
        """The size of the filtered volume."""
        return prod(self.volume.data.shape) * np.dtype(self.series.first.result_type).itemsize

    def region(self, name: str, given: Labels | ImageLike) -> AnyArray:
        """A Labels layer or an array on the volume's grid."""
        if isinstance(given, Layer) and not isinstance(given, Labels):
            raise TypeError(f"{name} must be a Labels layer or an array, not {given!r}")
        data = as_array(name, _levels(given)[0] if isinstance(given, Labels) else given)
        finest = self.layer.level_shapes[0].tolist()
        layouts = (self.space, self.space + self.stack, range(len(finest)), self._thick_axes())
        spanned = next((sorted(axes) for axes in layouts if len(axes) == data.ndim), None)
        if spanned is None or any(
            length != self._level.shape[axis]
            for axis, length in zip(spanned, data.shape, strict=True)
            if axis in self.stack
        ):
            raise ValueError(
                f"{name} must have the image's shape {tuple(finest)}; got {data.shape}"
            )
        data = self._arranged(data, spanned)
        timed = bool(set(self.stack) & set(spanned))
        if set(self._channels) & set(spanned):  # what is painted on any channel counts
            data = data.max(axis=int(timed))
        region: Volume | AnyArray = data
        if isinstance(given, Labels):
            space = [spanned.index(axis) for axis in self.space if axis in spanned]
            world = [spanned.index(axis) for axis in self.world if axis in spanned]
            drawn, times = Placement.of(given), [spanned.index(a) for a in self.stack if timed]
            shift = drawn.origin[times]
            if shift.any() and any(shift != self.shown.origin[self.stack]):
                raise ValueError(f"{name} is shifted in time, but time points are matched by index")
            if any(drawn.scale != 1) and not drawn.geometry(space, world)["unit"]:
                drawn = replace(drawn, units=tuple(self.shown.units[axis] for axis in spanned))
            geometry = drawn.geometry(space, world)
            region = Volume(data, axes_of(timed, False, len(space)), **geometry)

        # A region without a geometry is matched by index, with the level or else with the finest.
        corner, (start, step, shape) = self.corner, self._level
        if data.shape[timed:] == tuple(shape[axis] for axis in self.space if axis in spanned):
            return self._placed(name, region, self._level, corner, step / step)
        whole = SubGrid(0 * start, step / step, tuple(finest))
        return self._placed(name, region, whole, start + step * corner, step)

    def labels(self, name: str, given: Labels | Shapes | ImageLike | None) -> AnyArray | None:
        """As `region`, and also for Shapes. They count from 1, and the later one holds."""
        if not isinstance(given, Shapes):
            return None if given is None else self.region(name, given)
        planes: list[Any] = shape_labels(given, self.shown, self.volume.spatial_shape, self.space)
        return reduce(np.maximum, [as_dask(each) for each in planes] if self.is_lazy else planes)

    def to_layers(self, data: Any, front: int = 0, stack: Sequence[int] | None = None) -> list[Any]:
        """Data on the volume's axes as one array for each of `layers`, on the axes of that.

        The first `front` axes are further ones, and stay there.
        """
        data = self._unstacked(data, front, self.stack_shape if stack is None else stack)
        order = [*range(front), *(front + np.argsort(self.stack + self._channels + self.space))]
        if self._channels:
            return [data.transpose(order)]
        channels = np.moveaxis(data, front + len(self.stack), 0)
        return [channel.transpose(order) for channel in channels]

    def to_map(self, data: Any, rgb: bool) -> Any:
        """A map on the layer's axes, the same on each channel and with its colours last."""
        data = np.moveaxis(self._unstacked(data, 0, self.stack_shape), len(self.stack), -1)
        data = data.transpose([*np.argsort(self.stack + self.space), data.ndim - 1])
        if "c" in self.axes:
            axis = self.axes.index("c")
            shape = (*data.shape[:axis], self.layer_shape[axis], *data.shape[axis:])
            data = np.broadcast_to(data[(slice(None),) * axis + (None,)], shape)
        return data if rgb else data[..., 0]

    def metadata(self, result: Volume | None = None) -> dict[str, Any]:
        """What a new layer needs of this one's geometry, and of the pyramid of its `result`."""
        transforms = result.level_transforms if result else ()
        ndim = len(self.axes)
        return geometry_metadata(self._upright, self.space, ndim, transforms, self._time_unit)

    def _placed(self, name: str, region: Any, level: SubGrid, start: Any, step: Any) -> AnyArray:
        """A region matched with a whole `level`, on the grid at `start` and `step` within that."""
        sizes = [level.shape[axis] for axis in self.space]
        sizes = [prod(self.stack_shape), *sizes] if self.stack else sizes
        describe = partial(self._volume, np.broadcast_to(0, sizes), False)
        stored = describe(self._shown.resampled(*level[:2]))
        image = describe(self._finest.resampled(*level[:2]), _uncorrected=stored)
        grid = SubGrid(start[self.space], step[self.space], self.volume.spatial_shape)
        return place(name, region, image, grid)

    def _thick_axes(self) -> list[int]:
        """Of the layer's spatial axes, those that a single slice keeps."""
        lone = [axis for axis in self.space if self.layer.level_shapes[0][axis] == 1]
        return [axis for axis in self.space if len(self.space) == 2 or axis not in lone[:1]]

    def sides_by_axis(self, spacing: Sequence[float]) -> dict[int, float]:
        """The checked sides by the layer's axis."""
        try:
            sides = np.array(spacing, float)
        except (TypeError, ValueError):
            sides = np.array(np.nan)
        for axes in self.space, self._thick_axes():
            if sides.shape == (len(axes),) and np.all(np.isfinite(sides) & (sides > 0)):
                return dict(zip(sorted(axes), sides.tolist(), strict=True))
        raise ValueError(
            f"spacing must be {len(self.space)} positive numbers, one a spatial axis, "
            f"not {spacing!r}"
        )

    def _arranged(self, array: Any, spanned: list[int]) -> Any:
        """An array that spans some of the layer's axes, with those in a volume's order."""
        order = [axis for axis in self.stack + self._channels + self.space if axis in spanned]
        array = array.transpose([spanned.index(axis) for axis in order])
        depth = len(set(self.stack) & set(spanned))
        return as_dask(array).reshape(-1, *array.shape[depth:]) if depth > 1 else array

    def _unstacked(self, data: Any, front: int, stack: Sequence[int]) -> Any:
        """With each of the layer's t axes, and always one of channels."""
        return data.reshape(*data.shape[:front], *stack, -1, *data.shape[-len(self.space) :])

    def _volume(self, data: Any, channels: bool, placement: Placement, **fields: Any) -> Volume:
        axes = axes_of(bool(self.stack), channels, len(self.space))
        steps = [seconds(abs(placement.linear[t, t]), str(placement.units[t])) for t in self.stack]
        geometry = placement.geometry(self.space, self.world)
        rgb = channels and self.layer.rgb
        step = steps[0] if len(steps) == 1 else None
        unit = time_unit(str(placement.units[self.stack[0]])) if step else None
        details = FileDetails(time_unit=time_unit(self._time_unit) if unit == "second" else unit)
        return Volume(data, axes, rgb=rgb, time_step=step, _details=details, **geometry, **fields)


def reading_in(settings: Mapping[str, Any]) -> Any:
    """Those of a function's keywords that make its `Reading`."""
    return {name: value for name, value in settings.items() if name in Reading.__annotations__}


def geometry_metadata(
    upright: bool, space: list[int], ndim: int, transforms: Sequence[Any], unit: str | None
) -> dict[str, Any]:
    """The entry under `GEOMETRY`, if one is needed, for a volume along `space` of a layer."""
    levels = np.tile([[0.0], [1.0]], (len(transforms), 1, ndim))
    levels[..., space] = np.reshape(transforms, (-1, 2, len(space)))
    entry = {"upright": upright, "levels": levels.tolist()}
    if unit not in (None, "second"):
        return {GEOMETRY: entry | {"time unit": unit}}
    return {GEOMETRY: entry} if upright or transforms else {}


def _levels(layer: Layer) -> list[Any]:
    return list(layer.data) if layer.multiscale else [layer.data]


def _arrays_at(layers: list[Image], level: int) -> list[Any]:
    for each in layers:
        if not isinstance(each, Image):
            raise TypeError(f"layer must be a napari Image layer, not {type(each).__name__}")
    count = min(len(_levels(each)) for each in layers)
    if not isinstance(level, int | np.integer) or not 0 <= level < count:
        raise ValueError(f"level must be from 0 to {count - 1} for this layer, not {level!r}")
    arrays = [_levels(each)[level] for each in layers]
    for other, array in zip(layers[1:], arrays[1:], strict=True):
        if array.shape != arrays[0].shape or other.rgb:
            raise ValueError(
                f"layers that are channels must have one shape, but {layers[0].name!r} is "
                f"{arrays[0].shape} and {other.name!r} is {array.shape}"
            )
        if not Placement.of(other).is_like(Placement.of(layers[0])):
            warn(f"{other.name!r} lies elsewhere than {layers[0].name!r}, but is matched by index")
    return arrays
