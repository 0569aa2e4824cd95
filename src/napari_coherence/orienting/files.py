"""Orientation maps from file to file."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .._docs import documented
from .._typing import Array, AutoScale, PathLike
from .._warnings import warn
from ..core import Progress, ProgressCallback
from ..estimate.scales import AUTO_FIELDS, RHO, SIGMA, checked_scales
from ..estimate.specimen import region_of
from ..estimate.survey import Survey
from ..execution import Piece
from ..io.job import Input, open_series, write_job
from ..io.unfinished import WorkFolder
from ..io.writing import NEWEST_OME
from ..volume import Volume
from .orientation import MAPS, Orientation
from .tasks import map_job

VECTORS = ("direction", "normal", "eigenvalues")  # these take one channel an axis


@documented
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
    ome_version: str = NEWEST_OME,
    progress: ProgressCallback | None = None,
) -> Volume:
    """Write maps of a volume's `orientation` to a file, as named channels.

    It works in bounded memory, and resumes after an interruption, as `diffuse_file` does.

    Parameters
    ----------
    target : path
        The output. Its suffix chooses the format, as for `write`.
    maps : sequence of str
        Attributes of `Orientation`. "coherence", "anisotropy", "linearity", "planarity" and
        "energy" take one channel each. "direction", "normal" and "eigenvalues" take one per axis.
    spacing : sequence of float, optional
        The voxel size, in place of the source's.
    mask : path, Volume or array, optional
        Voxels outside it influence nothing. A mask with a voxel size and a position of its own is
        placed by them.

    Returns
    -------
    Volume
        The output, opened. With a single channel it has no channel axis.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> nc.write(nc.Volume(np.eye(20), spacing=(2, 1), unit="µm"), "scan.tif")
    >>> nc.orientation_file("scan.tif", "maps.tif", maps=["anisotropy", "direction"]).channels
    ('anisotropy', 'direction_y', 'direction_x')
    """
    maps = (maps,) if isinstance(maps, str) else tuple(dict.fromkeys(maps))
    if not maps or not set(maps) <= {*MAPS, *VECTORS}:
        raise ValueError(f"maps must be some of {', '.join(MAPS + VECTORS)}; got {maps!r}")
    series = open_series(source, target, spacing, region_of(mask), memory)
    scales, report = Survey(series.first).settled_scales(sigma, rho, Progress(progress))
    settings = {**scales, "maps": maps}
    if not overwrite:
        settings = _as_begun(target, settings, checked_scales(sigma, rho))
    space = "zyx"[-len(series.axes) :]
    parts = {"direction": space, "normal": space, "eigenvalues": "123"[: len(space)]}
    rows = {key: [f"{key}_{part}" for part in each] for key, each in parts.items()}
    names = tuple(name for key in maps for name in rows.get(key, [key]))
    kept = {k: v for k, v in series.volume.metadata.items() if not k.startswith("recipe")}
    names = names if len(names) > 1 else ()
    like = series.blank(
        len(names) or None, series.first.result_type, channels=names, rgb=False, metadata=kept
    )
    job = map_job(series, partial(stack_maps, maps), settings, like)
    return write_job(job, target, {"recipe": settings}, report, overwrite, ome_version=ome_version)


def _as_begun(target: PathLike, settings: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """With the automatic scales of an unfinished run, which another release may have chosen."""
    path = Path(target).expanduser()
    begun = WorkFolder(path).identity().get("recipe", {}) if path.name else {}
    for name, value in given.items():
        if value == "auto" and "maps" in begun and begun[name] != settings[name]:
            warn(f"the unfinished run has {name}={begun[name]}; overwrite it to choose {name} anew")
            settings = settings | {name: AUTO_FIELDS[name].check(name, begun[name])}
    return settings


def stack_maps(maps: Sequence[str], piece: Piece, orientation: Orientation) -> Array:
    """The attributes of an orientation that `maps` name, as rows."""
    arrays = [getattr(orientation, name) for name in maps]
    return np.concatenate([each.reshape(-1, *piece.scan.shape) for each in arrays])
