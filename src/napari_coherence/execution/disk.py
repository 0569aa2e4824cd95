"""Work for the disk that goes on beside the computing, and in a fixed order."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self, TypeVar

Result = TypeVar("Result")


def result_of(future: "Future[Result]", pulse: Callable[[], object]) -> Result:
    """Wait for it, and call `pulse` meanwhile, which may raise to cancel."""
    while not wait([future], 0.05).done:
        pulse()
    return future.result()


class DiskQueue:
    """One thread that writes, syncs and deletes. After a failure it does nothing more.

    So an old state is deleted only once the new one is safe. Leaving the `with` block waits for it.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "napari-coherence-disk")
        self._failure: BaseException | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._thread.shutdown()
        if self._failure is not None and kind is None:
            raise self._failure

    def later(self, function: Callable[..., Result], *arguments: Any) -> "Future[Result]":
        return self._thread.submit(self._call, function, *arguments)

    def finish(self, pulse: Callable[[], object] = lambda: None) -> None:
        """Wait for all that is queued."""
        result_of(self.later(lambda: None), pulse)

    def _call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        if self._failure is not None:
            raise self._failure
        try:
            return function(*arguments)
        except BaseException as error:
            self._failure = error
            raise
