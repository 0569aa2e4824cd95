"""`napari-coherence compile`."""

from argparse import Namespace

from ..compiling import jobs
from ..core import Progress, cache, jit
from .console import say

_ADVICE = """\
They serve this release, with these versions of Python and Numba, on this model of processor.
On a cluster, set NUMBA_CACHE_DIR to one shared folder, here and on the workers, and run this once
on each kind of node. Workers need only read the folder, so it can be part of a container image.
For an image that runs on many kinds, set NUMBA_CPU_NAME=x86-64-v3 and NUMBA_CPU_FEATURES= (empty)
in it first. That needs AVX2, and leaves AVX-512 unused."""


def run(options: Namespace) -> int:
    if cache.writable_folder() is None and not jobs.is_complete():
        raise OSError("no folder for the kernels is writable; name one in NUMBA_CACHE_DIR")
    for number, name in enumerate(jobs.JOBS, 1):
        if not options.quiet:
            say(f"[{number}/{len(jobs.JOBS)}] compiling for {name}")
        jobs.do(name, Progress())
    jobs.mark_complete()
    folders = sorted({str(next(cache.find(name)).parent) for name in jit.used})
    print(f"The kernels for {cache.processor()} are in {' and '.join(folders)}")
    if not options.quiet:
        print(_ADVICE)
    return 0
