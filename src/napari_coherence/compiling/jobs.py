"""Small real calls that between them reach every kernel. Images of any type share the kernels."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import napari_coherence as nc

from .._typing import Array
from ..core import MODELS, SCHEMES, ProgressCallback, cache, jit
from ..diffusion.presets import PRESETS

Job = Callable[[ProgressCallback], object]

_COMPLETE, _DONE = "complete", "done"


def _fibers(ndim: int) -> Array:
    """Noisy fibres along the last axis. With four axes, the first is time."""
    shape = {2: (64, 64), 3: (24, 24, 32), 4: (4, 12, 12, 16)}[ndim]
    across = np.indices(shape)[-min(ndim, 3) : -1] % 12 - 6
    clean = np.exp(-np.sum(across**2, axis=0) / 8)
    return (clean + np.random.default_rng(0).normal(0, 0.1, shape)).astype(np.float32)


def _corner(ndim: int) -> Array:
    return _fibers(ndim)[(slice(10),) * ndim]


def _call(name: str, progress: ProgressCallback) -> None:
    for ndim in 3, 2:
        getattr(nc, name)(_fibers(ndim), progress=progress)


def _filter(preset: str | None, progress: ProgressCallback) -> None:
    """With white noise, and with that of photons inside a mask."""
    nc.diffuse(_fibers(3), preset, progress=progress)
    counts = np.random.default_rng(0).poisson(100 * _fibers(2) ** 2 + 5)
    nc.diffuse(counts, preset, mask=~np.eye(len(counts), dtype=bool), progress=progress)


def _orient(progress: ProgressCallback) -> None:
    for ndim in 3, 2:
        nc.orientation(_fibers(ndim), sigma="auto", rho="auto")
    _call("segment", progress)


def _measure(progress: ProgressCallback) -> None:
    _call("measure", progress)
    for image in _fibers(3), _fibers(2):
        nc.measure(image, labels=np.indices(image.shape)[-1] // 16 + 1, progress=progress)
    for surface in None, np.indices(image.shape)[0] > 20:
        nc.measure(image, around=(0, 32), surface=surface, shells=4, progress=progress)


def _trace(progress: ProgressCallback) -> None:
    _call("trace", progress)
    for ndim in 3, 2:
        nc.trace(_fibers(ndim), branches=True, progress=progress).labels()


def _thickness(progress: ProgressCallback) -> None:
    nc.thickness(_fibers(3) > 0.5, progress=progress)


def _along_time(progress: ProgressCallback) -> None:
    for ndim in 3, 4:
        for recipe in *PRESETS, None:
            nc.diffuse(_corner(ndim), recipe, time_axis=0, time_spacing=1, progress=progress)


def _schemes(progress: ProgressCallback) -> None:
    for scheme, traits in SCHEMES.items():
        for ndim in traits.dimensions:
            series: dict[str, Any] = {"time_axis": 0, "time_spacing": 1} if ndim == 4 else {}
            # The step is so long that "lbr" has to limit its weights.
            run = partial(nc.diffuse, _corner(ndim), scheme=scheme, time=1, step=1)
            for model in MODELS if ndim < 4 else ["ced"]:
                run(model=model, progress=progress, **series)


def _others(progress: ProgressCallback) -> None:
    for ndim in 3, 2:
        image = _fibers(ndim)
        nc.diffuse(image, model=np.ones_like, time=1, feedback=1, progress=progress)
        nc.curvature_flow(image, time=1)


#: By name, the likeliest first.
JOBS: dict[str, Job] = {
    "denoise": partial(_filter, "denoise"),
    "segment": partial(_call, "segment"),
    "orient": _orient,
    "measure": _measure,
    **{name: partial(_filter, name) for name in PRESETS},
    "default": partial(_filter, None),
    "trace": _trace,
    "thickness": _thickness,
    "along time": _along_time,
    "schemes": _schemes,
    "others": _others,
}


def do(name: str, progress: ProgressCallback) -> None:
    """Do a job, and raise OSError unless all its kernels are in the cache then."""
    with warnings.catch_warnings(action="ignore"):
        JOBS[name](progress)
    if not all(any(cache.find(each)) for each in jit.used):
        raise OSError(f"cannot store the kernels in {cache.writable_folder() or 'any folder'}")
    cache.write(cache.name_for(_DONE, name), b"")


def is_done(name: str) -> bool:
    """Whether any process has done that job."""
    return any(cache.find(cache.name_for(_DONE, name)))


def mark_complete() -> None:
    cache.write(cache.name_for(_COMPLETE), b"")


def is_complete() -> bool:
    """Whether all jobs have been done, by this release and for this processor."""
    return any(cache.find(cache.name_for(_COMPLETE)))
