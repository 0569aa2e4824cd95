"""Diffusion from file to file."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from ..api.recipe import Recipe, as_recipe
from ..api.scan import Scan
from ..chunked.source import Source
from ..chunked.stored_history import StoredHistory
from ..chunked.stores import replace_text, round_layout
from ..core.grid import Array
from ..core.progress import Progress, ProgressCallback
from ..io import Volume
from .job import Job, PathLike


def diffuse_file(
    source: Any,
    target: PathLike,
    recipe: Recipe | str | None = None,
    *,
    spacing: Sequence[float] | None = None,
    mask: Any = None,
    dtype: DTypeLike | None = None,
    memory: int | str | None = None,
    overwrite: bool = False,
    progress: ProgressCallback | None = None,
    **settings: Any,
) -> Volume:
    """`diffuse` a volume of any size into a file, and return that file opened.

    Every round goes through a Zarr store in the folder `target + ".unfinished"`, which is removed
    at the end. After a kill, the same call resumes. An active `dask.distributed.Client` does the
    work if there is one. Time points are filtered one by one, and channels together.

    Parameters
    ----------
    source, mask
        A path, a `Volume` or an array.
    target
        A path for `write`.
    spacing
        The voxel size, in place of the source's.
    dtype
        Of the output. Values are rounded and clipped to an integer type, and NaN becomes 0.
    memory
        The working memory of a process, in bytes or as "2GiB", which is the default.
    overwrite
        Whether to replace an existing output, and the unfinished work of a different run.
    """
    recipe = as_recipe(recipe, **settings)
    job = Job(source, target, spacing, mask, memory, overwrite)
    first = job.scans[0]
    step = first.check(recipe)
    _check_budget(first, recipe)
    kind = _as_dtype(first.source.result_type if dtype is None else dtype)
    kept = {key: value for key, value in job.volume.metadata.items() if key != "recipes"}
    like = job.volume.with_data(da.empty(job.volume.data.shape, dtype=kind), metadata=kept)
    # A search for the stop, or a short last step, branches off a state that is kept meanwhile.
    is_plain = (
        recipe.snr is None and recipe.time is not None and recipe.time * recipe.strength % step == 0
    )
    work = partial(_diffuse_frame, recipe, kind)
    state_bytes = 4 * first.source.values.size
    model = _digest(recipe.model, len(first.diffusing().shape)) if callable(recipe.model) else None
    return job.run(work, recipe.to_dict(), like, state_bytes, 1 if is_plain else 2, progress, model)


def _check_budget(scan: Scan, recipe: Recipe) -> None:
    """Refuse now what any round would: the first reads the input, and the others a state."""
    source = scan.diffusing()
    state = source.after(source.values.astype(np.float32))
    round_layout(max(source, state, key=Source.bytes_per_voxel), scan.first_round(recipe))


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


def _diffuse_frame(
    recipe: Recipe, dtype: np.dtype[Any], scan: Scan, folder: Path, progress: Progress
) -> tuple[Any, dict[str, Any]]:
    saved, split = folder / "recipe.json", 0.9 if recipe.snr else 0.05
    is_storable = isinstance(recipe.model, str)
    if is_storable and saved.exists():
        recipe = Recipe.load(saved)
    plan = scan.settle(recipe, progress.part(0, split), folder)
    if is_storable:
        replace_text(saved, plan.recipe.to_json())

    source, rounds = scan.diffusing(recipe.scheme), tuple(plan.rounds())
    history = StoredHistory(source, plan.evolution, folder)
    result = history.result(rounds, progress.part(split, 1))
    history.keep_only({rounds})
    if result.dtype != dtype:
        result = result.map_blocks(_convert, dtype, meta=np.empty((0,) * result.ndim, dtype))
    return result, {"recipe": plan.recipe.to_dict()}


def _as_dtype(dtype: DTypeLike) -> np.dtype[Any]:
    try:
        if (kind := np.dtype(dtype)).kind in "iuf":
            return kind
    except TypeError:
        pass
    raise ValueError(f"dtype must be an integer or a float type, such as 'uint16'; got {dtype!r}")


def _convert(values: Array, dtype: np.dtype[Any]) -> Array:
    """Round and clip."""
    wide = values.astype(np.float64)
    if dtype.kind == "f":
        return np.clip(wide, np.finfo(dtype).min, np.finfo(dtype).max).astype(dtype)
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    wide = np.clip(np.rint(np.nan_to_num(wide)), low, None)
    too_high = wide >= high  # the top of a 64-bit type has no float of its own
    return np.where(too_high, dtype.type(high), np.where(too_high, 0, wide).astype(dtype))
