"""A specimen in air: what lies inside its outline."""

from typing import Any

from .._typing import AnyArray
from ..execution import Scan

SPECIMEN = "specimen"


def region_of(mask: Any) -> Any:
    """A user's `mask` as `TimeSeries` takes it."""
    return specimen_in if isinstance(mask, str) and mask == SPECIMEN else mask


def specimen_in(scan: Scan) -> AnyArray:
    return scan.values[0] == scan.values[0]
