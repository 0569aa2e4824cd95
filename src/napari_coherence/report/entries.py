"""The scans of a report, each with its result, its record and its key numbers."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePath
from typing import Any

import pandas as pd

from ..measuring.result import Measurement
from ..recording.record import RunRecord
from ..recording.tables import runs_of
from ..tracing.result import Fibers
from .profiles import pooled

#: The key numbers in their order, each with its title.
KEY_NUMBERS = {
    "share_of_image": "Material",
    "fibers": "Fibres",
    "segments": "Segments",
    "junctions": "Junctions",
    "pieces": "Pieces",
    "loops": "Loops",
    "total_length": "Total length",
    "length_density": "Length density",
    "mean_length": "Mean length",
    "mean_length_error": "Its standard error",
    "weighted_mean_length": "Weighted mean length",
    "mean_diameter": "Mean diameter",
    "aspect_ratio": "Aspect ratio",
    "volume_fraction": "Volume fraction",
    "thickness": "Thickness",
    "separation": "Separation",
    "surface_density": "Surface density",
    "connectivity_density": "Connectivity density",
    "helix_angle": "Helix angle",
    "transverse_angle": "Transverse angle",
    "local_alignment": "Alignment around the axis",
    "surface_angle": "Angle to the surface",
    "alignment": "Alignment",
    "azimuth": "Azimuth",
    "elevation": "Elevation",
    "tensor_xx": "Tensor xx",
    "tensor_yy": "Tensor yy",
    "tensor_zz": "Tensor zz",
    "degree_of_anisotropy": "Degree of anisotropy",
}


@dataclass(frozen=True, eq=False)
class ReportEntry:
    name: str
    found: pd.DataFrame | Measurement | Fibers
    run: RunRecord

    @property
    def table(self) -> pd.DataFrame:
        return self.found if isinstance(self.found, pd.DataFrame) else self.found.table

    @cached_property
    def overall(self) -> pd.Series:
        """The numbers of the scan as a whole."""
        if isinstance(self.found, Fibers):
            return self.found.summary
        if self.run.task == "segment":
            return self.table[["share_of_image"]].mean()
        if len(self.table) == 1:
            return self.table.iloc[0]
        can_be_pooled = len(self.table) and not self.run.input.get("regions_overlap")
        return pooled(self.table) if can_be_pooled else pd.Series(dtype=float)

    @property
    def key_numbers(self) -> dict[str, float]:
        overall = self.overall
        return {name: float(overall[name]) for name in KEY_NUMBERS if name in overall}


def entries_of(result: Any) -> list[ReportEntry]:
    """For what `save_html` takes."""
    named: list[tuple[Any, Any]] = [(None, result)]
    if isinstance(result, Mapping):
        named = list(result.items())
    elif isinstance(result, list | tuple):
        named = [(None, each) for each in result]
    if not named:
        raise ValueError("there are no results to report")
    return [
        _entry(found, name, f"Scan {number}" if len(named) > 1 else "Report")
        for number, (name, found) in enumerate(named, 1)
    ]


def _entry(found: Any, name: Any, nameless: str) -> ReportEntry:
    if not isinstance(found, pd.DataFrame | Measurement | Fibers):
        raise TypeError(
            "give what measure, trace or measure_layer returned, or a list or a dict of those; "
            f"got {type(found).__name__}"
        )
    runs = runs_of(table := found if isinstance(found, pd.DataFrame) else found.table)
    if not runs:
        raise ValueError(
            "this table has no record of its run. Give what measure or trace returned, with its "
            "numbers as they were"
        )
    if len(runs) > 1:
        raise ValueError("this table joins several runs; give their own tables in a list or a dict")
    (run,) = runs
    if run.task == "trace" and not isinstance(found, Fibers):
        raise TypeError("give the Fibers that trace returned, not one of its tables")
    if run.task == "measure" and not {"tensor_xx", "voxels", "is_noise"} <= set(table):
        raise ValueError("give the table that measure returned, with all its columns")
    if name is None:
        name = run.input.get("layer") or PurePath(run.input.get("file", nameless)).name
    return ReportEntry(str(name), found, run)
