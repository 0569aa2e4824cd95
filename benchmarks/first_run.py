"""The first Run in a new viewer, with an empty cache and with a full one. It needs a screen."""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np

from .report import publish, table
from .timing import volume

WAIT = 20  # seconds from opening the widget to the click
REPEATS = 2
CASES = [  # the widget, the layer's axes and type, and the wait
    ("Diffusion", 3, "uint16", WAIT),
    ("Segment", 3, "uint8", WAIT),
    ("Orientation", 2, "float64", WAIT),
    ("Measure", 3, "float32", WAIT),
    ("Diffusion", 2, "uint8", 0),
]


def click(name, ndim, dtype, wait):
    """The seconds of the run, and the window's longest stall before it and during it."""
    import napari
    from qtpy.QtTest import QTest

    def longest_stall(goes_on):
        times = [time.perf_counter()]
        while goes_on():
            QTest.qWait(5)
            times.append(time.perf_counter())
        return float(np.diff(times).max(initial=0))

    image = volume(96) if ndim == 3 else np.pad(volume()[80], (0, 352), mode="symmetric")
    viewer = napari.Viewer()
    viewer.add_image((255 * (image - image.min()) / np.ptp(image)).astype(dtype))
    QTest.qWait(500)
    widget = viewer.window.add_plugin_dock_widget("napari-coherence", name)[1]
    opened = time.perf_counter()
    QTest.qWait(300)  # it is drawn
    before = longest_stall(lambda: time.perf_counter() - opened < wait)
    start = time.perf_counter()
    widget.run_button.click()
    during = longest_stall(lambda: widget.runner.busy)
    seconds = time.perf_counter() - start
    assert widget.status.text().startswith("Done"), widget.status.text()
    viewer.close()
    return seconds, before, during


def in_new_process(case, **environment):
    command = sys.executable, "-m", __spec__.name, json.dumps(case)
    return json.loads(subprocess.check_output(command, env=os.environ | environment))


def both_runs(name, ndim, dtype, wait):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        empty, before, during = in_new_process((name, ndim, dtype, wait), NUMBA_CACHE_DIR=cache)
        # That has left what the run needs, of napari's kernels too.
        off = {"NUMBA_CACHE_DIR": cache, "NAPARI_COHERENCE_COMPILE_AHEAD": "0"}
        full = in_new_process((name, ndim, dtype, min(wait, 2)), **off)[0]
    return empty, full, max(before, during)


def row(name, ndim, dtype, wait):
    runs = [both_runs(name, ndim, dtype, wait) for _ in range(REPEATS)]
    times = (f"{seconds:.2f} s" for seconds in np.min(runs, axis=0))
    return name, f"{'96³' if ndim == 3 else '512²'} {dtype}", f"{wait} s", *times


def main():
    header = "Widget", "Layer", "Click after", "Run, empty cache", "Full cache", "Longest stall"
    publish("performance.md", "first-run", table(header, [row(*case) for case in CASES]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(click(*json.loads(sys.argv[1]))))
    else:
        main()
