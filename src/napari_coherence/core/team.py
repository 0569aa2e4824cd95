"""Threads that share out the pieces of one pass over a block."""

import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

import numba

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """The cores that this process may use, or NUMBA_NUM_THREADS where that is set."""
    return int(numba.config.NUMBA_NUM_THREADS)


class Team:
    """The calling thread and its helpers, which live until the `with` block ends.

    The calling thread runs `pulse` between pieces; an exception from it stops the pass.
    """

    def __init__(self, pulse: Callable[[], object] = lambda: None, size: int | None = None) -> None:
        self.size = size or thread_count()
        self.local = threading.local()
        self._pulse = pulse
        self._helpers = ThreadPoolExecutor(max(self.size - 1, 1), "napari-coherence")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._helpers.shutdown()

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`function` of each item, in their order."""
        waiting = deque(enumerate(items))
        results: list[Any] = [None] * len(items)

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
