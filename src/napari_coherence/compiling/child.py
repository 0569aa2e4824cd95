"""The process that compiles in the background. It ends when its standard input does.

Each line of that names a job that is wanted next.
"""

import gc
import os
import threading
from concurrent.futures import CancelledError
from contextlib import suppress

import psutil

from . import jobs

_LOW_PRIORITY = getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10)  # Windows has classes
_GC_THRESHOLD = 100_000  # at Python's own, a tenth of the time goes to looking for garbage


def main(first: str) -> None:
    gc.set_threshold(_GC_THRESHOLD)
    wishes, left = [first], list(jobs.JOBS)
    # Windows cannot load some libraries while a thread is reading the standard input itself.
    pipe = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_listen, args=(pipe, wishes), daemon=True).start()

    def likeliest() -> str:
        return next(name for name in (*reversed(wishes), *left) if name in left)

    def give_way(_fraction: float) -> None:
        if likeliest() != job:
            raise CancelledError

    while left:
        job = likeliest()
        with suppress(CancelledError):
            jobs.do(job, give_way)
            left.remove(job)
            with suppress(psutil.Error):  # the user's run may need the cores from now on
                psutil.Process().nice(_LOW_PRIORITY)
    jobs.mark_complete()


def _listen(pipe: int, wishes: list[str]) -> None:
    with os.fdopen(pipe) as lines:
        for line in lines:
            wishes.append(line.strip())
    os._exit(0)
