"""Ending a process without a chance to clear up, on any system.

`python -m tests.kills SOURCE TARGET SETTINGS` filters again and again until one run lives. Each is
killed at a random one of its uses of the disk.
"""

import itertools
import json
import multiprocessing
import random
import sys
import warnings
from pathlib import Path

import numpy as np
import psutil

import napari_coherence as nc
from napari_coherence.diffusion import files, run

KILLED = 15 if sys.platform == "win32" else -9  # the exit status
ROOT = Path(__file__).parents[1]


def _unlucky_run(source, target, settings, uses):
    left = iter(range(uses))

    def hear(event, arguments):
        is_change = event.startswith("os.") or (event == "open" and arguments[2] & 3)
        if is_change and target in str(arguments[0]) and next(left, None) is None:
            psutil.Process().kill()

    warnings.simplefilter("ignore")
    run._WORTH_RESUMING = 0
    sys.addaudithook(hear)
    files.diffuse_file(source, target, overwrite=True, **json.loads(settings))


if __name__ == "__main__":
    nc.diffuse(np.eye(9))
    random.seed(0)
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    for kills in itertools.count():
        uses = random.randrange(40 + 25 * kills)
        child = context.Process(target=_unlucky_run, args=(*sys.argv[1:], uses))
        child.start()
        child.join()
        if child.exitcode != KILLED:
            print(kills, child.exitcode)
            break
