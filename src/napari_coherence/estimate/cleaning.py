"""A scan as it is measured: without its padding, and without the defects of the detector."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..execution import Scan, with_stats
from .border import Border, find_border
from .defects import Defects, find_defects
from .overview import by_boxes


@dataclass(frozen=True, eq=False)
class Cleaning:
    """Padding becomes a wall."""

    border: Border | None
    defects: Defects = field(default_factory=Defects)

    @classmethod
    def of(cls, scan: Scan, progress: Progress) -> Self:
        """For a scan that has its `stats`."""
        scan = replace(scan, labels=None, material=None)
        padded = cls(find_border(scan, progress.part(0, 0.4)))
        inner = padded.apply(scan, progress.part(0.4, 0.6))
        return replace(padded, defects=find_defects(inner, progress.part(0.6, 1)))

    def apply(self, scan: Scan, progress: Progress) -> Scan:
        """The scan itself, or one with other values, which are lazy if its own are."""
        if self.border:
            values = by_boxes(scan, partial(self._walled, scan.result_type), scan.result_type)
            scan = replace(scan, values=values, stats=None, surveys=None)
            scan = with_stats(scan, progress.part(0, 0.5))
        return self.defects.removed_from(scan, progress.part(0.5, 1)) if self.defects else scan

    def _walled(self, dtype: type, part: Scan, box: Box) -> Array:
        assert self.border is not None
        values = np.asarray(part.values)
        walled: Array = values.astype(dtype, order="C")
        walled[:, self.border.covers(values, box)] = np.nan
        return walled
