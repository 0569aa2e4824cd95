"""Work off the GUI thread."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from qtpy.QtCore import QObject, QTimer, Signal

from napari_coherence.core.progress import ProgressCallback

Work = Callable[[ProgressCallback], Any]

_POLL_MILLISECONDS = 10
_PATIENCE_SECONDS = 3

logger = logging.getLogger(__name__)


class CancelledError(Exception):
    """Raised inside work, at its next report of progress, once nobody wants its result."""


class _Task(threading.Thread):
    """A thread that never touches Qt, so that it can outlive any widget."""

    def __init__(self, work: Work, previous: "_Task | None") -> None:
        super().__init__(name="napari-coherence task")
        self._work, self._previous = work, previous
        self.cancelled = False
        self.fraction = 0.0
        self.result: Any = None
        self.error: Exception | None = None

    def run(self) -> None:
        if self._previous is not None:
            self._previous.join()  # it is cancelled, but may still be compiling or clearing up
        try:
            self._report(0.0)
            self.result = self._work(self._report)
        except CancelledError:
            pass
        except Exception as error:
            self.error = error
        finally:
            del self._work, self._previous

    def _report(self, fraction: float) -> None:
        if self.cancelled:
            raise CancelledError
        self.fraction = fraction


class Runner(QObject):
    """Runs one piece of work at a time. Nothing is heard again of work that was cancelled."""

    progressed = Signal(float)
    failed = Signal(str)

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._task: _Task | None = None
        self._deliver: Callable[[Any], object] | None = None
        self._started = 0.0
        self._timer = QTimer(self)
        self._timer.setInterval(_POLL_MILLISECONDS)
        self._timer.timeout.connect(self._poll)

    @property
    def busy(self) -> bool:
        return self._deliver is not None

    @property
    def seconds(self) -> float:
        """The time since the latest work was started."""
        return time.monotonic() - self._started

    def start(self, work: Work, deliver: Callable[[Any], object]) -> None:
        """Drop any earlier work, run `work(progress)`, and `deliver` its result on this thread."""
        self.cancel()
        self._task, self._deliver = _Task(work, self._task), deliver
        self._started = time.monotonic()
        self._task.start()
        self._timer.start()

    def cancel(self) -> None:
        """Return at once; the thread ends at its next report of progress."""
        self._deliver = None
        if self._task is not None:
            self._task.cancelled = True

    def shut_down(self) -> None:
        """Cancel, and wait for the thread to end. Safe after Qt has deleted this object."""
        self.cancel()
        if self._task is not None:
            self._task.join(_PATIENCE_SECONDS)

    def _poll(self) -> None:
        task, deliver = self._task, self._deliver
        if task is not None and task.is_alive():
            if deliver is not None:
                self.progressed.emit(task.fraction)
            return
        self._timer.stop()
        self._task = self._deliver = None
        if task is None or deliver is None:
            return
        if task.error is None:
            deliver(task.result)
        else:
            self.failed.emit(explain(task.error))


def explain(error: Exception) -> str:
    """One readable message. What is not a refusal of the user's input is logged too."""
    if isinstance(error, MemoryError):
        return "Out of memory. Save the result to a folder, or restrict the run to a rectangle."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    logger.error("Unexpected failure", exc_info=error)
    return f"{type(error).__name__}: {error}"
