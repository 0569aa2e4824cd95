"""Orientation maps from file to file."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

from ..api.analysis import MAPS, RHO, SIGMA, Orientation
from ..api.orientation import SLAB_BYTES, slab_by_slab
from ..api.recipe import Recipe
from ..api.scan import Scan
from ..chunked.source import Piece
from ..chunked.stores import CheckpointedArray, as_dask, fit
from ..core.grid import Array, Box
from ..core.progress import Progress, ProgressCallback
from ..core.tensor import Scales
from ..core.threads import ThreadPool
from ..io import Volume
from .frames import spatial_axes
from .job import Job, PathLike

VECTORS = ("direction", "normal", "eigenvalues")  # these take one channel an axis


def orientation_file(
    source: Any,
    target: PathLike,
    *,
    sigma: float | Sequence[float] = SIGMA,
    rho: float | Sequence[float] = RHO,
    maps: Sequence[str] = ("coherence",),
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    progress: ProgressCallback | None = None,
) -> Volume:
    """Write attributes of a volume's `orientation` to a file as named channels, and open it.

    `maps` are any of "coherence", "anisotropy", "linearity", "planarity" and "energy", and of
    "direction", "normal" and "eigenvalues", which take a channel for each axis. A lone channel
    gets no channel axis. The rest is as in `diffuse_file`.
    """
    maps = (maps,) if isinstance(maps, str) else tuple(dict.fromkeys(maps))
    if not maps or not set(maps) <= {*MAPS, *VECTORS}:
        raise ValueError(f"maps must be some of {', '.join(MAPS + VECTORS)}; got {maps!r}")
    scales = Recipe.from_dict({"sigma": sigma, "rho": rho})
    job = Job(source, target, spacing, mask, memory, overwrite, squeeze=True)
    volume, first = job.volume, job.scans[0]
    first.check(scales)

    space = spatial_axes(volume, squeeze=True)
    parts = {"direction": space, "normal": space, "eigenvalues": "123"[: len(space)]}
    names = tuple(
        name
        for key in maps
        for name in ([f"{key}_{p}" for p in parts[key]] if key in parts else [key])
    )
    sizes = volume.sizes | {"c": len(names)}
    axes = "t" * ("t" in volume.axes) + "c" * (len(names) > 1) + volume.spatial_axes
    like = volume.with_data(
        da.empty([sizes[axis] for axis in axes], dtype=first.source.result_type),
        axes=axes,
        channels=names if len(names) > 1 else (),
        rgb=False,
        metadata={
            key: value for key, value in volume.metadata.items() if not key.startswith("recipe")
        },
    )
    settings = {key: scales.to_dict()[key] for key in ("sigma", "rho")} | {"maps": list(maps)}
    work = partial(_orient_frame, settings)
    return job.run(work, settings, like, like.data.nbytes // len(job.scans), 0, progress)


def _orient_frame(
    settings: dict[str, Any], scan: Scan, folder: Path, progress: Progress
) -> tuple[Any, dict[str, Any]]:
    pick = partial(_stack_maps, settings["maps"])
    scales = scan.scales(settings["sigma"], settings["rho"])
    return store_map(pick, scales, scan, folder, progress), {"orientation": settings}


def store_map(
    pick: Callable[[Box, Orientation], Array],
    scales: Scales,
    scan: Scan,
    folder: Path,
    progress: Progress,
) -> Any:
    """The rows that `pick` makes of each box's orientation, through a store in `folder`."""
    # One voxel tells how many rows there are, and whether extreme values need float64.
    source, m = scan.source, len(scan.shape)
    voxel = np.zeros((3 * m, *(1,) * m), np.float32)
    scale = scan.survey(progress).scaling.scale
    probe = pick((slice(0, 1),) * m, Orientation(voxel, scale, source.result_type))
    layout = fit(source, scales.reach, SLAB_BYTES + 3 * probe.nbytes)
    task = partial(_piece_maps, pick, scales)
    return as_dask(
        CheckpointedArray(folder / "maps").run(
            source, task, layout, len(probe), progress, probe.dtype
        )
    )


def _piece_maps(
    pick: Callable[[Box, Orientation], Array], scales: Scales, piece: Piece, pool: ThreadPool
) -> Array:
    return np.concatenate(slab_by_slab(pick, scales, piece, pool), axis=1)


def _stack_maps(maps: Sequence[str], box: Box, orientation: Orientation) -> Array:
    arrays = {name: getattr(orientation, name) for name in maps}
    return np.concatenate(
        [arrays[name] if name in VECTORS else arrays[name][None] for name in maps]
    )
