"""Diffusion from file to file."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .._docs import documented
from .._typing import Array, PathLike
from ..core import Progress, ProgressCallback
from ..estimate.specimen import region_of
from ..execution import Scan
from ..execution.checkpoint import fit
from ..execution.series import relative
from ..io import dtypes
from ..io.job import Input, open_series, write_job
from ..io.unfinished import WorkFolder
from ..io.writing import NEWEST_OME
from ..volume import Volume
from .forecast import first_round
from .noise_planner import check_noise_settings
from .planner import check_recipe
from .presets import as_recipe, former_versions
from .recipe import Recipe
from .series import diffusion_job, joined_for
from .series_planner import spaced


@documented
def diffuse_file(
    source: Input,
    target: PathLike,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    mask: Input | None = None,
    background: Input | None = None,
    repeat: Input | None = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    ome_version: str = NEWEST_OME,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Volume:
    """Filter a volume of any size into a file, as `diffuse` filters an array.

    Work in progress is kept in the folder `target + ".unfinished"`, and removed at the end. If the
    run is interrupted, the same call resumes it. An active `dask.distributed.Client` does the work,
    if there is one. Channels are filtered together, and time points too if the recipe has a
    `time_spacing`.

    Parameters
    ----------
    target : path
        The output. Its suffix chooses the format, as for `write`.
    spacing : sequence of float, optional
        The voxel size, in place of the source's.
    mask : path, Volume or array, optional
        Voxels outside it influence nothing. A mask with a voxel size and a position of its own is
        placed by them.
    background, repeat : path, Volume or array, optional
        Guides to the noise, as for `diffuse`.

    Returns
    -------
    Volume
        The output, opened. `metadata["recipe"]` holds the settings that were used.

    Examples
    --------
    >>> import numpy as np
    >>> import napari_coherence as nc
    >>> nc.write(nc.Volume(np.eye(20), spacing=(2, 1), unit="µm"), "scan.tif")
    >>> nc.diffuse_file("scan.tif", "smooth.tif", time=2).spacing
    (2.0, 1.0)
    """
    recipe = _recipe_for(Path(target).expanduser(), recipe, settings)
    series = open_series(source, target, spacing, region_of(mask), memory, background, repeat)
    first = spaced(joined_for(series, recipe).first, recipe)
    step = check_recipe(recipe, first)
    check_noise_settings(recipe, first)
    # Refuse now what any round would: the first reads the input, and the others a state.
    heavier = max(first, first.after(first.values.astype(np.float32)), key=Scan.bytes_per_voxel)
    fit(heavier, first_round(heavier, recipe)[0])
    job = diffusion_job(series, recipe, None if dtype is None else dtypes.number_type(dtype).name)
    spacing = relative(series.volume.spacing)
    identity: dict[str, Any] = {"recipe": recipe.to_dict(), "spacing": spacing}
    if callable(recipe.model):
        identity["model"] = _digest(recipe.model, len(first.shape))
    # A search for the stop, or a short last step, branches off a state that is kept meanwhile.
    is_plain = not recipe.snr and (recipe.time or math.nan) * recipe.strength % step == 0
    spare = 1 if is_plain else 2
    return write_job(
        job,
        target,
        identity,
        Progress(progress),
        overwrite,
        spare,
        convert=True,
        ome_version=ome_version,
    )


def _recipe_for(target: Path, given: Recipe | str | None, settings: dict[str, Any]) -> Recipe:
    """A preset as it was when an unfinished run towards `target` began."""
    for version in former_versions(given) if isinstance(given, str) and target.name else []:
        former = as_recipe(version, **settings)
        if WorkFolder(target).holds({"recipe": former.to_dict()}):
            return former
    return as_recipe(given, **settings)


def _digest(model: Callable[[Array], Any], ndim: int) -> str:
    """A user's model by its answers, which change when it is edited though its name does not."""
    rng = np.random.default_rng(0)
    shape = (64,) * ndim
    eigenvalues = 10 ** (rng.uniform(-24, 24, shape) + rng.uniform(-3, 0, (ndim, *shape)))
    digest = hashlib.sha256()
    # Values far from the image's may be more than the model was written for.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        for row in model(np.sort(eigenvalues, axis=0)[::-1]):
            digest.update(np.asarray(row, np.float32).tobytes())
    return digest.hexdigest()
