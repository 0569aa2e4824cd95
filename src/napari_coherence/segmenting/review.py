"""A finished segmentation as a result that a report can show."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core import Progress
from ..estimate.specimen import region_of
from ..execution import Piece, Scan, TimeSeries, map_tiles
from ..recording.record import RECORD, RunRecord
from ..recording.slices import read_slices
from ..recording.tables import attach
from ..volume import Volume


def reviewed(series: TimeSeries, run: RunRecord, progress: Progress) -> pd.DataFrame:
    """A row for each time point of a series whose material is the mask that `run` has made."""
    counts = series.map(_material_voxels, progress.part(0, 0.8))
    table = pd.DataFrame({"material_voxels": counts})
    table["share_of_image"] = table["material_voxels"] / series.first.size
    if "t" in series.volume.axes:
        table.insert(0, "t", table.index)
    return attach(table, [replace(run, slices=read_slices(series.first, progress.part(0.8, 1)))])


def review_of(
    volume: Volume, made: Volume, mask: Any, memory: int | None, progress: Progress
) -> pd.DataFrame:
    """`reviewed` for the mask that was `made` of a volume, as it is read from its file."""
    if RECORD not in made.metadata:
        raise ValueError(f"{made.source} has no record for a report; segment its image again")
    series = TimeSeries(volume, region_of(mask), memory=memory, material=made.data)
    return reviewed(series, RunRecord.from_dict(made.metadata[RECORD]), progress)


def _material_voxels(scan: Scan, progress: Progress) -> int:
    assert scan.material is not None
    alone = Scan(scan.material[None], scan.spacing, memory=scan.memory)
    return sum(map_tiles(alone, _count, alone.voxels_at_once(), progress))


def _count(piece: Piece) -> int:
    return int(np.count_nonzero(piece.values))
