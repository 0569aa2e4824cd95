"""Peak memory, as a user's process would have it."""

import gc
import tracemalloc

_USUAL_THRESHOLD = 700


def peak_of(function):
    """The most bytes that a call held at once.

    The suite collects garbage rarely, which would let Dask's finished graphs pile up.
    """
    thresholds = gc.get_threshold()
    gc.set_threshold(_USUAL_THRESHOLD)
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.set_threshold(*thresholds)
