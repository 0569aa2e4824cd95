"""Orientation maps from file to file."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from .._typing import Array, AutoScale, PathLike
from ..core.progress import Progress, ProgressCallback
from ..execution import Piece
from ..io.job import Input, open_series, write_job
from ..volume import Volume
from .orientation import MAPS, Orientation
from .scales import RHO, SIGMA, settled_scales
from .tasks import map_job

VECTORS = ("direction", "normal", "eigenvalues")  # these take one channel an axis


def orientation_file(
    source: Input,
    target: PathLike,
    *,
    sigma: AutoScale = SIGMA,
    rho: AutoScale = RHO,
    maps: Sequence[str] = ("coherence",),
    spacing: Sequence[float] | None = None,
    mask: Input | None = None,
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
    series = open_series(source, target, spacing, mask, memory)
    scales, report = settled_scales(series.first, sigma, rho, Progress(progress))
    settings = {**scales, "maps": maps}
    space = "zyx"[-len(series.axes) :]
    parts = {"direction": space, "normal": space, "eigenvalues": "123"[: len(space)]}
    names = tuple(
        name
        for key in maps
        for name in ([f"{key}_{p}" for p in parts[key]] if key in parts else [key])
    )
    kept = {k: v for k, v in series.volume.metadata.items() if not k.startswith("recipe")}
    names = names if len(names) > 1 else ()
    like = series.blank(
        len(names) or None, series.first.result_type, channels=names, rgb=False, metadata=kept
    )
    job = map_job(series, partial(stack_maps, maps), settings, like)
    return write_job(job, target, {"recipe": settings}, report, overwrite)


def stack_maps(maps: Sequence[str], piece: Piece, orientation: Orientation) -> Array:
    """The attributes of an orientation that `maps` name, as rows."""
    arrays = {name: getattr(orientation, name) for name in maps}
    return np.concatenate(
        [arrays[name] if name in VECTORS else arrays[name][None] for name in maps]
    )
