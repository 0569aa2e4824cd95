"""An Image layer as the volumes to work on, and the way back from results to a layer."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod
from typing import Any, TypedDict, Unpack

import dask.array as da
import numpy as np
from napari.layers import Image, Shapes

from napari_coherence.api.scan import Scan
from napari_coherence.core.progress import Progress
from napari_coherence.layers.axes import check_axes, guess_axes, spatial_axes, voxel_size
from napari_coherence.layers.placement import Placement
from napari_coherence.layers.region import box_around, labels_array, levels_of

Index = tuple[int, ...]


class Reading(TypedDict, total=False):
    """How to read a layer. Every function of `layers` takes these keywords.

    axes
        One letter a layer axis: `z`, `y`, `x` for space, `c` for channels, and `t` for an axis to
        take one volume at a time. By default the axis labels and units decide.
    spacing
        The voxel's sides at the finest level, in place of those of the layer's transform.
    mask
        A Labels layer or an array: voxels where it is 0 are walls. Or a Shapes layer: the image
        is cropped to the box around its shapes.
    level
        The level of a multiscale layer; 0, the default, is the finest.
    channels
        More Image layers of the same shape, to treat as further channels.
    """

    axes: str | None
    spacing: Sequence[float] | None
    mask: Any
    level: int
    channels: Sequence[Image]


class Source:
    """A stack of 2-D or 3-D volumes. Making one reads no voxels.

    Arrays are *stacked* here: first the `t` axes, then the channels if there are any, then space.
    """

    def __init__(self, layer: Image, **reading: Unpack[Reading]) -> None:
        if unknown := sorted(set(reading) - set(Reading.__annotations__)):
            known = ", ".join(Reading.__annotations__)
            raise TypeError(f"unknown keyword {unknown[0]!r}; a layer is read with {known}")
        self.layer = layer
        self.layers = [layer, *reading.get("channels", ())]
        for each in self.layers:
            if not isinstance(each, Image):
                raise TypeError(f"layer must be a napari Image layer, not {type(each).__name__}")
        given_axes = reading.get("axes")
        self.axes = guess_axes(layer) if given_axes is None else given_axes
        check_axes(self.axes, layer)
        self.space = spatial_axes(self.axes)
        self.stack = [axis for axis, letter in enumerate(self.axes) if letter == "t"]
        self._own_channels = [
            a for a, kind in enumerate(self.axes + "c" * layer.rgb) if kind == "c"
        ]
        self._order = [*self.stack, *self._own_channels, *self.space]
        self.has_channels = bool(self._own_channels) or len(self.layers) > 1

        self._level = level = reading.get("level", 0)
        arrays = self._arrays_at(level)
        self._level_shape = tuple(arrays[0].shape[: layer.ndim])
        factors = np.array(layer.downsample_factors[level], float)
        whole = Placement.of(layer).resampled((factors - 1) / 2, factors)
        self.spacing, self.unit = voxel_size(whole, self.axes)
        if (spacing := reading.get("spacing")) is not None:
            self.spacing = _scaled_spacing(spacing, factors[self.space])

        mask = reading.get("mask")
        self._box = tuple(slice(0, length) for length in self._level_shape)
        if isinstance(mask, Shapes):
            self._box, mask = box_around(mask, whole, self._level_shape, self.space), None
        self.placement = whole.resampled([side.start for side in self._box])
        #: The shape along the layer's own axes.
        self.layer_shape = tuple(side.stop - side.start for side in self._box)
        self.shape = tuple(self.layer_shape[axis] for axis in self.space)
        self.stack_shape = tuple(self.layer_shape[axis] for axis in self.stack)
        self._arrays = [_as_array(array)[self._box].transpose(self._order) for array in arrays]
        self.mask = None if mask is None else self.stacked_labels(mask, "mask")

    @property
    def volume_count(self) -> int:
        return prod(self.stack_shape)

    @property
    def channel_count(self) -> int:
        return prod(self.stacked_shape[len(self.stack) : -len(self.space)])

    @property
    def stacked_shape(self) -> tuple[int, ...]:
        if len(self.layers) > 1:
            return (*self.stack_shape, len(self.layers), *self.shape)
        return tuple(self._arrays[0].shape)

    @property
    def result_bytes(self) -> int:
        """The size of the filtered stack."""
        double = any(array.dtype.kind == "f" and array.dtype.itemsize > 4 for array in self._arrays)
        return prod(self.stacked_shape) * (8 if double else 4)

    @property
    def is_lazy(self) -> bool:
        return not all(isinstance(array, np.ndarray) for array in self._arrays)

    def data(self, index: Index = (), lazy: bool = False) -> Any:
        """The stacked array, or its volume at `index`."""
        parts = [array[index] if index else array for array in self._arrays]
        if len(parts) == 1:
            return parts[0]
        stack = da.stack if lazy or self.is_lazy else np.stack
        return stack(parts, axis=len(self.stack) - len(index))

    @cached_property
    def first_scan(self) -> Scan:
        """The first volume, kept: on very many chunks, even making a scan takes a second."""
        return self.scan((0,) * len(self.stack))

    def scan(self, index: Index) -> Scan:
        """The volume at `index`."""
        return Scan(
            self.data(index),
            spacing=self.spacing,
            channel_axis=0 if self.has_channels else None,
            mask=self.labels_at(self.mask, index),
        )

    def volumes(self, progress: Progress) -> Iterator[tuple[Index, Scan, Progress]]:
        """Each volume's index, its scan, and its share of `progress`."""
        for number, index in enumerate(np.ndindex(self.stack_shape)):
            yield index, self.scan(index), progress.share(number, self.volume_count)

    def stacked_labels(self, labels: Any, name: str) -> Any:
        """A Labels layer or an array on this source's grid, stacked but without channels."""
        plain = sorted(self.stack + self.space)
        layouts = [self.space, plain, list(range(len(self.axes)))]
        finest = tuple(int(length) for length in self.layer.level_shapes[0])
        options = [(grid, axes) for grid in (self._level_shape, finest) for axes in layouts]
        shapes = [tuple(grid[axis] for axis in axes) for grid, axes in options]
        array = labels_array(labels, name, shapes)
        grid, axes = options[shapes.index(tuple(array.shape))]

        array = _as_array(array)
        for place, axis in enumerate(axes):
            side: Any = self._box[axis]
            if grid[axis] != self._level_shape[axis]:  # the nearest of the finer voxels
                centres = np.arange(side.start, side.stop) + 0.5
                side = (centres * grid[axis] / self._level_shape[axis]).astype(np.intp)
            array = array[(slice(None),) * place + (side,)]
        array = array.transpose([axes.index(axis) for axis in self._order if axis in axes])
        # New Labels layers span a channel axis too; what is painted on any channel counts.
        return array.max(axis=len(self.stack)) if len(axes) > len(plain) else array

    def labels_at(self, labels: Any, index: Index) -> Any:
        """The part of `stacked_labels` that goes with the volume at `index`."""
        return labels if labels is None or labels.ndim == len(self.space) else labels[index]

    def gather(self, volumes: list[Any]) -> Any:
        """The stacked array of one NumPy array a volume. The list is emptied to save memory."""
        if len(volumes) == 1:
            return volumes.pop()[(None,) * len(self.stack)]
        stacked = np.empty((len(volumes), *volumes[0].shape), np.result_type(*volumes))
        for number in reversed(range(len(volumes))):
            stacked[number] = volumes.pop()
        return stacked.reshape(*self.stack_shape, *stacked.shape[1:])

    def unstack(self, array: Any) -> list[Any]:
        """A stacked array as one array for each of `layers`, in the order of its axes.

        Further axes at the front stay there.
        """
        extra = array.ndim - len(self.stacked_shape)
        if len(self.layers) > 1:
            before = (slice(None),) * (extra + len(self.stack))
            arrays = [array[(*before, channel)] for channel in range(len(self.layers))]
        else:
            arrays = [array]
        order = [*range(extra), *(extra + np.argsort(self._order)).tolist()]
        return [each.transpose(order) for each in arrays]

    def unstack_map(self, array: Any, rgb: bool) -> Any:
        """A stacked map on the layer's axes, the same on each channel and with its colours last."""
        first = len(self.stack)
        order = list(self._order[:first])
        if rgb:
            order.append(len(self.axes))
        order += self.space
        array = array.transpose(np.argsort(order).tolist())
        if "c" in self.axes:
            axis = self.axes.index("c")
            shape = (*array.shape[:axis], self.layer_shape[axis], *array.shape[axis:])
            array = np.broadcast_to(array[(slice(None),) * axis + (None,)], shape)
        return array

    def _arrays_at(self, level: int) -> list[Any]:
        count = min(len(levels_of(each)) for each in self.layers)
        if not isinstance(level, int | np.integer) or not 0 <= level < count:
            raise ValueError(f"level must be from 0 to {count - 1} for this layer, not {level!r}")
        arrays = [levels_of(each)[level] for each in self.layers]
        if len(arrays) > 1 and self._own_channels:
            raise ValueError(
                f"{self.layer.name!r} has channels of its own, so no other layer can join it as one"
            )
        for other, array in zip(self.layers[1:], arrays[1:], strict=True):
            if array.shape != arrays[0].shape or other.rgb:
                raise ValueError(
                    f"layers that are channels must have one shape, but {self.layer.name!r} is "
                    f"{arrays[0].shape} and {other.name!r} is {array.shape}"
                )
        return arrays


def _scaled_spacing(spacing: Sequence[float], factors: Any) -> tuple[float, ...]:
    try:
        sides = np.array(spacing, float)
    except (TypeError, ValueError):
        sides = np.array(np.nan)
    if sides.shape != factors.shape or not np.all(np.isfinite(sides) & (sides > 0)):
        raise ValueError(
            f"spacing must be {len(factors)} positive numbers, one a spatial axis, not {spacing!r}"
        )
    return tuple(float(side) for side in sides * factors)


def _as_array(array: Any) -> Any:
    """An array that slices and transposes without reading, as those of NumPy and Dask do."""
    if isinstance(array, np.ndarray | da.Array):
        return array
    return da.from_array(array, getattr(array, "chunks", None) or "auto", name=False)
