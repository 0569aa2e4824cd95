"""A place in the output itself, where a scan's last task writes without a store in between."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from .._typing import Array
from ..core import Progress
from .scan import Scan
from .workers import Task

#: From a part of one row of a task's result, and the row's number, to the final values.
Convert: TypeAlias = Callable[[Array, int], Array]


class Sink(Protocol):
    """One time point of an output."""

    @property
    def is_whole(self) -> bool:
        """Whether all of it is written."""

    def clear(self) -> None:
        """Forget what is written."""

    def fill(
        self, scan: Scan, task: Task, progress: Progress, convert: Convert | None = None
    ) -> bool:
        """Run the task into it. False, if that would take more memory or time than a store."""
