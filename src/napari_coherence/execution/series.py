"""A `Volume` as one `Scan` per time point, and the one loop over them."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._checks import Spec
from .._typing import AnyArray, Blur, ImageLike
from ..core import Progress
from ..volume import Volume, as_array, as_dask, per_axis
from ..volume.arrays import with_channel_axis
from ..volume.model import axes_of
from ..volume.regions import place
from .budget import MODEST_MEMORY, budget
from .executor import Output
from .scan import Scan
from .sink import Sink
from .workers import computed, runs_on_cluster

Result = TypeVar("Result")
#: Makes a region of each scan from the scan itself.
Finder: TypeAlias = Callable[[Scan], AnyArray]

BLUR = Spec(
    "Blur",
    "The microscope's resolution (FWHM) along each axis, in the unit of the voxel size.",
    choices=("auto",),
    low=0,
    several="axis",
    optional=True,
)
_KEPT_SHARE = 1 / 7
_LONGEST_VOXEL = 1000  # in finest sides; automatic scales follow it, and would outgrow any image
_LONGEST_IN_FLOAT32 = 1e38


def check_aspect(spacing: Sequence[float], most: float = _LONGEST_VOXEL) -> None:
    """Refuse voxels that are more than `most` times as long as wide."""
    if max(spacing) > most * min(spacing):
        sides = " × ".join(f"{side:.3g}" for side in spacing)
        raise ValueError(
            f"the voxel's sides, {sides}, differ more than {most:g}-fold; give the true spacing, "
            "with every side in the same unit"
        )


def relative(spacing: Sequence[float]) -> tuple[float, ...]:
    """Voxel sides in units of the finest, rounded so that the choice of unit leaves no trace."""
    check_aspect(spacing, _LONGEST_IN_FLOAT32)
    return tuple(float(f"{side / min(spacing):.7g}") for side in spacing)


def _long_sizes(volume: Volume) -> list[int]:
    sizes = volume.sizes
    return [sizes.get("t", 1), sizes.get("c", 1), *(n for n in volume.spatial_shape if n > 1)]


class TimeSeries:
    """The time points of a volume, each with its mask and labels. Making one reads no voxels.

    `axes` are the volume's spatial axes that its scans keep: all but a single slice's lone one.
    """

    is_joined = False

    def __init__(
        self,
        volume: Volume,
        mask: Volume | ImageLike | Finder | None = None,
        labels: Volume | ImageLike | None = None,
        memory: int | None = None,
        lazy: bool = False,
        material: Volume | ImageLike | Finder | None = None,
        background: Volume | ImageLike | None = None,
        repeat: Volume | None = None,
        blur: Blur = "auto",
    ) -> None:
        data = as_array("image", volume.data)
        is_graph = not (lazy or isinstance(data, np.ndarray))
        self.volume, self.memory = volume, budget(memory, lazy or is_graph)
        self.own_memory = budget(memory, False)  # for a step that holds all of a scan, here
        if is_graph and memory is None:
            self.memory = min(self.memory, MODEST_MEMORY)
        self.axes = [axis for axis in range(len(volume.spacing)) if axis != volume.lone_axis]
        self._data = as_dask(data) if lazy else data
        regions = {"mask": mask, "labels": labels, "material": material, "background": background}
        given: dict[str, Any] = {name: each for name, each in regions.items() if each is not None}
        self.given = given | {"blur": 0 if blur is None else blur}  # for the record of a run
        self._finders = {name: given.pop(name) for name in list(given) if callable(given[name])}
        self._blur = self._in_voxel_sides(BLUR.check("blur", blur))
        self._regions = {name: place(name, region, volume) for name, region in given.items()}
        self._repeat = None if repeat is None else TimeSeries(repeat, lazy=lazy)
        if repeat is not None and _long_sizes(repeat) != _long_sizes(volume):
            raise ValueError(
                f"repeat must have the image's shape {volume.data.shape}; got {repeat.data.shape}"
            )

    def __len__(self) -> int:
        return 1 if self.is_joined else self.volume.sizes.get("t", 1)

    def joined(self) -> Self:
        """The series as a single scan that `has_time`. Its time points are 1 apart."""
        series = copy.copy(self)
        series.is_joined = True
        vars(series).pop("first", None)
        return series

    @cached_property
    def first(self) -> Scan:
        """The first scan, kept: on very many chunks, even making one takes a second."""
        return self._whole() if self.is_joined else self._scan(0)

    def scan(self, index: int) -> Scan:
        """One time point."""
        return self._scan(index) if index else self.first

    def keep_in_memory(self, progress: Progress) -> bool:
        """Read the volume once for all passes, if a small share of the budget holds it."""
        size = int(self._data.nbytes)
        if size > _KEPT_SHARE * self.memory:
            return False
        self.memory -= size  # on a cluster too, so that its blocks are the same
        if not runs_on_cluster(self.first):
            self._data = as_dask(computed(self._data, progress.pulse))
        del self.first
        return True

    def map(self, work: Callable[[Scan, Progress], Result], progress: Progress) -> list[Result]:
        """`work` of each scan and its share of `progress`."""
        results = []
        for index in range(len(self)):
            progress(index / len(self))
            results.append(work(self.scan(index), progress.share(index, len(self))))
        progress(1)
        return results

    def expand(self, result: AnyArray) -> AnyArray:
        """A scan's result with all spatial axes of the volume."""
        return result if self.volume.lone_axis is None else result[..., *self._space(None)]

    def stack(self, results: list[AnyArray]) -> AnyArray:
        """The scans' results along a new first axis. The list is emptied to save memory."""
        if self.is_joined:
            whole: Any = results.pop()
            return self.expand(np.moveaxis(whole, -1 - len(self.axes), 0))
        if len(results) == 1:
            return self.expand(results.pop())[None]
        if not isinstance(results[0], np.ndarray):
            return self.expand(np.stack(results))
        stacked = np.empty((len(results), *results[0].shape), np.result_type(*results))
        for index in reversed(range(len(results))):
            stacked[index] = results.pop()
        return self.expand(stacked)

    def blank(self, rows: int | None, dtype: DTypeLike, **changes: Any) -> Volume:
        """A volume in this one's place that describes a result with `rows` channels, or none."""
        volume = self.volume
        sizes = volume.sizes | {"c": rows or 1}
        axes = axes_of("t" in volume.axes, rows is not None, len(volume.spacing))
        data = np.broadcast_to(np.zeros((), dtype), [sizes[axis] for axis in axes])
        return volume.with_data(data, axes=axes, **changes)

    def _in_voxel_sides(self, blur: Any) -> tuple[float, ...] | None:
        if blur == "auto":
            return None
        sides = np.take(self.volume.spacing, self.axes)
        widths = np.array(per_axis("blur", blur or 0.0, len(sides), self.volume.lone_axis))
        if widths.max() > (
            largest := (sides * np.take(self.volume.spatial_shape, self.axes)).max()
        ):
            raise ValueError(
                f"blur={blur} is wider than the image ({largest:g}); give it in the unit of the "
                "spacing"
            )
        return tuple((widths / sides.min()).tolist())

    def _space(self, lone: int | None) -> list[slice | int | None]:
        return [slice(None) if k in self.axes else lone for k in range(len(self.volume.spacing))]

    def _whole(self) -> Scan:
        first, count, space = self._scan(0), self.volume.sizes["t"], self._space(0)
        values = self._data[..., *space]
        regions: dict[str, Any] = {
            name: np.broadcast_to(each[:, *space], (count, *first.shape))
            for name, each in self._regions.items()
        }
        for name in self._finders:
            scans = first, *map(self._scan, range(1, count))
            regions[name] = np.stack([getattr(scan, name) for scan in scans])
        return replace(
            first,
            values=values.swapaxes(0, 1) if "c" in self.volume.axes else with_channel_axis(values),
            spacing=(1.0, *first.spacing),
            repeat=None if self._repeat is None else self._repeat._whole().values,
            surveys=None,
            blur=None,
            has_time=True,
            **regions,
        )

    def _scan(self, index: int) -> Scan:
        volume, space = self.volume, self._space(0)
        values = self._data[(index, ..., *space) if "t" in volume.axes else (..., *space)]
        regions: dict[str, Any] = {
            name: each[index % len(each), *space] for name, each in self._regions.items()
        }
        is_guided = self._repeat is not None or "background" in regions  # which changes its noise
        kept = None if is_guided else volume._surveys
        scan = Scan(
            values if "c" in volume.axes else with_channel_axis(values),
            relative([volume.spacing[axis] for axis in self.axes]),
            repeat=None if self._repeat is None else self._repeat.scan(index).values,
            surveys=None if kept is None else kept.setdefault(index, {}),
            memory=self.memory,
            index=index,
            lone_axis=volume.lone_axis,
            blur=self._blur,
            **regions,
        )
        for name, find in self._finders.items():
            scan = replace(scan, **{name: find(scan)})
        return scan


@dataclass(frozen=True)
class Job:
    """Work that makes a new volume, which is `like` but for its voxels, of each scan in turn.

    `work` gives a scan's result with its channels first, or None if it has put that in the
    sink; and a note on how it was made.
    `describe` turns all those notes into metadata.
    """

    series: TimeSeries
    work: Callable[[Scan, Output, Sink | None, Progress], tuple[AnyArray | None, Any]]
    like: Volume
    describe: Callable[[list[Any]], dict[str, Any]]

    def run(self, output: Output, progress: Progress) -> Volume:
        """The result in memory or as a Dask graph. For a file, see `io.job`."""
        done = self.series.map(lambda scan, share: self.work(scan, output, None, share), progress)
        return self.gather(done)

    def gather(self, done: list[tuple[AnyArray | None, Any]]) -> Volume:
        """One volume of what `work` gave. The list is emptied to save memory."""
        results, notes = map(list, zip(*done, strict=True))
        done.clear()
        index = tuple(slice(None) if axis in self.like.axes else 0 for axis in "tc")
        return replace(self.described(notes), data=self.series.stack(results)[index])

    def described(self, notes: list[Any]) -> Volume:
        """The result but for its voxels."""
        return replace(self.like, metadata=self.like.metadata | self.describe(notes))
