"""From a user's axis and surface to the frame of each time point."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import Spec
from .._typing import AnyArray
from .._warnings import warn
from ..core import Progress
from ..estimate.specimen import SPECIMEN, specimen_in
from ..execution import Scan, TimeSeries
from ..volume import as_dask
from ..volume.frames import axes_in
from ..volume.regions import place
from .axis import CentralAxis, axis_points
from .facets import find_facets
from .lattice import STEP, DistanceLattice, cell_for
from .local import ANGLES, LocalFrame
from .wall import outer_side

SIDE = Spec(
    "Side",
    "Which side of the surface to measure. The other then influences nothing.",
    choices=("both", "outside", "inside"),
)

_CROWDED = 0.5  # facets per node, from which much of an image lies within a step of the surface


class Framed(NamedTuple):
    """A scan's frame, and the mask that gives a distance its sign. Only the frame is small."""

    frame: LocalFrame
    inside: AnyArray | None


class Framing:
    """The checked `around` and `surface` of a series. Making one reads no voxels.

    `frame` names the axes that directions are given in.
    """

    def __init__(self, series: TimeSeries, around: Any, surface: Any, frame: str = "image") -> None:
        volume, self._is_series = series.volume, len(series) > 1
        turn = axes_in(frame, volume.affine[:-1, series.axes])
        self._steps = turn * series.first.spacing
        self._side = min(volume.spacing[axis] for axis in series.axes)
        self.points = None if around is None else axis_points(around, volume)
        self._is_specimen = isinstance(surface, str)
        if self._is_specimen and surface != SPECIMEN:
            raise ValueError(f"surface must be a mask, labels or {SPECIMEN!r}; got {surface!r}")
        is_array = surface is not None and not self._is_specimen
        self._masks = place("surface", surface, volume) if is_array else None
        points = None if self.points is None else self.points.tolist()
        self.given = {"around": points, "surface": surface}  # for the record of a run
        self._latest: tuple[int, Framed] | None = None

    @classmethod
    def of(
        cls, series: TimeSeries, around: Any, surface: Any, frame: str = "image"
    ) -> "Framing | None":
        """None if neither is given."""
        return None if around is None and surface is None else cls(series, around, surface, frame)

    @property
    def has_surface(self) -> bool:
        return self._is_specimen or self._masks is not None

    @property
    def angle_names(self) -> list[str]:
        """Those of the `ANGLES` that it gives."""
        return angle_names(self._steps.shape[1], self.points is not None, self.has_surface)

    @property
    def varies_in_time(self) -> bool:
        return self._is_specimen or (self._masks is not None and len(self._masks) > 1)

    @property
    def facts(self) -> list[Any]:
        """All that decides its frames, besides the image."""
        return [self.points, self._steps, self._is_specimen, self._masks]

    def at(self, scan: Scan, progress: Progress) -> Framed:
        """For a scan of the series. Time points that share their surface share their frame."""
        key = scan.index if self.varies_in_time else 0
        if self._latest is None or self._latest[0] != key:
            self._latest = key, self._found(scan, key, progress)
        return self._latest[1]

    def _found(self, scan: Scan, key: int, progress: Progress) -> Framed:
        axis = None if self.points is None else CentralAxis.of(self.points, self._steps)
        if self._masks is not None:
            inside = self._masks[key].reshape(scan.shape)
        elif self._is_specimen:  # it is told from the air, which a mask may have taken away
            inside = specimen_in(replace(scan, mask=None, labels=None, material=None), rim=0)
        else:
            return Framed(LocalFrame(self._steps, self._side, axis, None), None)

        cell = cell_for(scan.shape, scan.spacing, scan.memory)
        facets = find_facets(inside, self._steps, cell, axis is not None, progress.part(0, 0.8))
        if not len(facets.points):
            where = f"time point {key}" if self.varies_in_time and self._is_series else "the image"
            merged = "" if axis is None else ". With around, all its labels count as one wall"
            raise ValueError(
                f"surface has no border within {where}: it is empty, covers all of the image, or "
                f"lies outside it{merged}"
            )
        if axis is not None:
            facets = outer_side(facets, axis, self._steps, max(np.multiply(cell, scan.spacing)))
        lattice = DistanceLattice.of(
            facets, scan.shape, cell, self._steps, axis is not None, progress.part(0.8, 1)
        )
        is_crowded = len(facets.points) > _CROWDED * math.prod(lattice.nodes.shape[:3])
        if is_crowded and max(cell) > STEP:
            warn(
                f"for lack of memory the surface is followed in steps of {max(cell)} voxels, which "
                "misses much of its detail; crop the image, or allow more memory"
            )
        return Framed(LocalFrame(self._steps, self._side, axis, lattice), inside)


def angle_names(ndim: int, has_axis: bool, has_surface: bool) -> list[str]:
    given = {"helix": has_axis and ndim == 3, "transverse": has_axis, "surface": has_surface}
    return [name for name in ANGLES if given[name]]


def angle_name(reference: Any, framing: Framing | None) -> str | None:
    """Which of the `ANGLES` a map is to show. None for the angle to a fixed direction."""
    names = [] if framing is None else framing.angle_names
    word = reference if isinstance(reference, str) else None
    if word in ANGLES and word not in names:
        raise ValueError(f"reference={word!r} needs {ANGLES[word]}")
    if names and word not in ("mean", *names):
        raise ValueError(
            f"with around or surface, reference must be {' or '.join(names)}; got {reference!r}"
        )
    return (word if word in names else names[0]) if names else None


def on_side(scan: Scan, inside: AnyArray, side: str) -> Scan:
    """The scan with the other side of its surface masked."""
    inside = as_dask(inside) if scan.is_lazy else inside
    mask: Any = inside == 0 if side == "outside" else inside != 0
    return replace(scan, mask=mask if scan.mask is None else mask & (scan.mask != 0))
