"""The columns of `morphometry`. Balls and surfaces are found first, and shared among rows then."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from ..core import Progress
from ..estimate.doubts import Doubt
from ..estimate.material import MaterialRule
from ..estimate.regions import Region, whole_numbers
from ..execution import Output, Piece, Scan, Task, map_tiles, overlap
from ..morphometry.phases import MATERIAL, PORES, WALL, Phases, below
from ..morphometry.surface import SPECK, crofton_steps, euler_shares, speck_marks, surface_shares
from ..segmenting.run import Segmentation
from .fields import Fields, RegionPlan
from .grouping import by_key
from .partition import Partition, inside_in
from .sums import LABELLED_BYTES

BONE_COLUMNS = "thickness", "thickness_sd", "separation", "surface_density", "connectivity_density"

_HELD_BYTES = 13  # per voxel: the phases, the balls and the thickness
_SPECKLED = 0.1  # the share of the Euler number from which specks matter
_SUM_BYTES = 48  # per voxel beyond a block's own fields, for keys, shells and shares


class RowKeys(NamedTuple):
    """What a voxel's row follows from, as for `sums_over`."""

    labels: list[int]
    partition: Partition

    def sums(self, piece: Piece, chosen: Array, columns: dict[str, Array]) -> pd.DataFrame:
        """Of columns over a piece's box, at the chosen voxels."""
        depths = self.partition.depths(piece.box, inside_in(piece, piece.box))
        places = np.zeros((1,) * chosen.ndim, np.int64)
        if piece.scan.labels is not None:
            here = whole_numbers(np.asarray(piece.scan.labels)[piece.inner])
            here = here.astype(here.dtype.newbyteorder("="), copy=False)
            places = pd.Index(self.labels, here.dtype).get_indexer(here.ravel()).reshape(here.shape)
            chosen = chosen & (places >= 0)
        keys = self.partition.keys(places, piece.box, depths)
        keys = keys.ravel() if keys.size == 1 else np.broadcast_to(keys, chosen.shape)[chosen]
        return by_key(keys, {name: values[chosen] for name, values in columns.items()})


def material_task(
    scan: Scan, regions: Sequence[Region], rules: Sequence[MaterialRule], around: MaterialRule
) -> Task:
    """The material of each region by its own rule, and that `around` them by another."""
    task = Segmentation(scan, around, Doubt(0)).task
    if scan.labels is None or scan.material is not None:
        return task
    plans = [RegionPlan.of(region, rule, scan) for region, rule in zip(regions, rules, strict=True)]
    halos = [task.halo, *(request.halo for plan in plans for request in plan.requests)]
    halo = tuple(np.max(halos, axis=0).tolist())
    return Task(partial(_material, plans, task), halo, 1, LABELLED_BYTES, np.uint8)


def _material(plans: Sequence[RegionPlan], around: Task, piece: Piece) -> Array:
    material = around.function(replace(piece, scan=replace(piece.scan, labels=None)))
    if here := [plan for plan in plans if overlap(plan.region.box, piece.box)]:
        fields = Fields(piece, here)
        np.copyto(material[0], fields.material, where=fields.counted)
    return material


def bone_columns(
    scan: Scan, material: Task, keys: RowKeys, side: float, progress: Progress
) -> pd.DataFrame:
    """By the key of each row, for a finest voxel `side`. A last column has its `warning`."""
    with _room(scan) as (output, memory):
        phases = Phases.of(replace(scan, memory=memory), material, output, progress.part(0, 0.15))
        halos = {phase: phases.halo(phase, output) for phase in (MATERIAL, PORES)}
        labelled, moments = replace(phases.scan, labels=scan.labels, inside=scan.inside), {}
        for phase, share in (MATERIAL, progress.part(0.15, 0.5)), (PORES, progress.part(0.5, 0.9)):
            values = phases.thickness(
                phase, halos[phase], 1, below(output, str(phase)), share.part(0, 0.9)
            )
            of_map = replace(labelled, values=values)
            sums = _summed(of_map, partial(_moments, keys), (), share.part(0.9, 1))
            moments[phase] = sums.div(sums["voxels"], axis=0)
            del values, of_map
        steps, weights = crofton_steps(scan.spacing, scan.shape)
        halo = tuple(np.maximum(np.abs(steps).max(axis=0), SPECK + 1).tolist())
        sums = _summed(
            labelled, partial(_shares, keys, steps, weights), halo, progress.part(0.9, 1)
        )

    own, voxel = moments[MATERIAL], np.prod(np.multiply(scan.spacing, side))
    columns = {
        "thickness": side * own["first"],
        "thickness_sd": side * np.sqrt((own["second"] - own["first"] ** 2).clip(lower=0)),
        "separation": side * moments[PORES]["first"],
        "surface_density": sums["surface"] / sums["voxels"] / side,
        "connectivity_density": (0 - sums["euler"]) / sums["voxels"] / voxel,
    }
    # Judged by region, as a small block has too few of either to tell.
    totals = sums.groupby(sums.index // keys.partition.count).transform("sum")
    is_speckled = totals["specks"] > _SPECKLED * totals["euler"].abs()
    return pd.DataFrame(columns | {"warning": int(Doubt.SPECKS) * is_speckled})


@contextmanager
def _room(scan: Scan) -> Iterator[tuple[Output, int]]:
    """Where the maps go, and the memory that is left for blocks."""
    if (held := _HELD_BYTES * scan.size) <= scan.memory / 4:
        yield "array", scan.memory - held
        return
    import dask

    home = dask.config.get("temporary-directory", None)
    with tempfile.TemporaryDirectory(prefix="napari-coherence-", dir=home) as folder:
        yield Path(folder), scan.memory


def _summed(
    scan: Scan, function: partial[pd.DataFrame], halo: tuple[int, ...], progress: Progress
) -> pd.DataFrame:
    parts = map_tiles(scan, function, scan.voxels_at_once(_SUM_BYTES), progress, halo)
    return pd.concat(parts).groupby(level=0).sum()


def _moments(keys: RowKeys, piece: Piece) -> pd.DataFrame:
    values = piece.values[0].astype(float)
    columns = {"voxels": np.broadcast_to(1, values.shape), "first": values, "second": values**2}
    return keys.sums(piece, values > 0, columns)


def _shares(keys: RowKeys, steps: Array, weights: Array, piece: Piece) -> pd.DataFrame:
    phases, inner = piece.values[0], piece.inner
    is_known = phases[inner] != WALL
    surface, euler = surface_shares(phases, steps, weights)[inner], euler_shares(phases)[inner]
    columns = {"voxels": is_known, "surface": surface, "euler": euler}
    return keys.sums(piece, is_known, columns | {"specks": speck_marks(phases)[inner]})
