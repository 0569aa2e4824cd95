"""Threads that share out the pieces of one pass over a block."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

import numba
import numpy as np
from numpy.typing import NDArray

from .._machine import cpu_limit

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS where that is set."""
    count = int(numba.config.NUMBA_NUM_THREADS)
    return count if "NUMBA_NUM_THREADS" in os.environ else min(count, cpu_limit() or count)


class ThreadPool:
    """The calling thread and its helpers, which live until the `with` block ends.

    The calling thread runs `pulse` between pieces; an exception from it stops the pass.
    """

    def __init__(self, pulse: Callable[[], object] = lambda: None, size: int | None = None) -> None:
        self.size = size or thread_count()
        self.local = threading.local()
        self._pulse = pulse
        self._lent: dict[str, NDArray[np.float32]] = {}
        self._helpers = ThreadPoolExecutor(max(self.size - 1, 1), "napari-coherence")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._helpers.shutdown()
        self._lent.clear()

    def borrow(self, purpose: str, size: int) -> NDArray[np.float32]:
        """Zeros that are good until the next call for the same purpose.

        Block after block reuses them, as fresh pages can cost as much as a whole stage.
        """
        if len(self._lent.get(purpose, ())) < size:
            self._lent.pop(purpose, None)
            self._lent[purpose] = np.zeros(size, np.float32)
            return self._lent[purpose]
        memory = self._lent[purpose][:size]
        self.map(lambda part: part.fill(0), np.array_split(memory, size // 2**20 + 1))
        return memory

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, in their order."""
        results: list[Any] = [None] * len(items)
        if min(self.size, len(items)) == 1:  # the many passes over a small patch
            for index, item in enumerate(items):
                self._pulse()
                results[index] = function(item)
            return results
        waiting = deque(enumerate(items))

        def work(pulse: Callable[[], object]) -> None:
            try:
                while True:
                    pulse()
                    try:
                        index, item = waiting.popleft()
                    except IndexError:
                        return
                    results[index] = function(item)
            finally:
                waiting.clear()

        helping = [
            self._helpers.submit(work, lambda: None) for _ in range(min(self.size, len(items)) - 1)
        ]
        try:
            work(self._pulse)
        finally:
            wait(helping)
        for helper in helping:
            helper.result()
        return results
