"""Clocks, and the volume that everything is timed on."""

import contextlib
import time
from functools import cache

import numba
import numpy as np

from . import phantoms

SIDE = 160
SCALES = {"sigma": 1, "rho": 4}


@cache
def volume(side=SIDE):
    """Noisy tubes in float32; a larger volume is the 160³ one mirrored."""
    if side > SIDE:
        return np.pad(volume(), (0, side - SIDE), mode="symmetric")
    return phantoms.with_noise(phantoms.tubes((side,) * 3, count=100), 0.25).astype(np.float32)


def best(*functions, repeats=9):
    """The best seconds of each function. They take turns, so that a slow spell hits them alike."""
    seconds = np.empty((repeats, len(functions)))
    for repeat, index in np.ndindex(seconds.shape):
        start = time.perf_counter()
        functions[index]()
        seconds[repeat, index] = time.perf_counter() - start
    return seconds.min(axis=0).tolist()


def a_voxel(seconds, side=SIDE):
    """Nanoseconds a voxel, as text."""
    value = 1e9 * seconds / side**3
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}"


@contextlib.contextmanager
def threads(count):
    before, numba.config.NUMBA_NUM_THREADS = numba.config.NUMBA_NUM_THREADS, count
    try:
        yield
    finally:
        numba.config.NUMBA_NUM_THREADS = before
