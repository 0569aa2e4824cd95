"""Work off the GUI thread, on napari's workers."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any

from napari.qt.threading import FunctionWorker
from qtpy.QtCore import QObject, QTimer, Signal

from ..core import Progress, jit
from ..execution.budget import BudgetError

Work = Callable[[Progress], Any]

COMPILING = "Compiling… Only the first run waits for this."
_TICK_MILLISECONDS = 100
_PATIENCE_SECONDS = 3
_BETWEEN_KERNELS_SECONDS = 0.5  # the message would flicker in shorter pauses

logger = logging.getLogger(__name__)


class _Worker(FunctionWorker[Any]):
    """Returns itself, with the `result` or the `error` of its work."""

    def __init__(self, work: Work, turn: threading.Lock) -> None:
        super().__init__(self._attempt, work, turn)
        self.fraction = 0.0
        self.result: Any = None
        self.error: Exception | None = None

    def _attempt(self, work: Work, turn: threading.Lock) -> "_Worker":
        with turn:  # earlier work is cancelled, but may still be compiling or clearing up
            try:
                self._report(0.0)
                self.result = work(Progress(self._report))
            except Exception as error:  # napari would show it once more, in a traceback
                self.error = error
        return self

    def _report(self, fraction: float) -> None:
        if self.abort_requested:
            raise CancelledError
        self.fraction = fraction


class Runner(QObject):
    """Runs one piece of work at a time. Nothing is heard again of work that was cancelled."""

    progressed = Signal(float)
    compiling = Signal(str)  # what to say, in place of progress
    failed = Signal(str)

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        self._worker: _Worker | None = None
        self._turn, self._side_turn, self._started = threading.Lock(), threading.Lock(), 0.0
        self._compiled_at = 0.0
        self._timer = QTimer(self)
        self._timer.timeout.connect(self._tick)

    @property
    def busy(self) -> bool:
        return self._worker is not None

    @property
    def seconds(self) -> float:
        """The time since the latest work was started."""
        return time.monotonic() - self._started

    def start(self, work: Work, deliver: Callable[[Any], object], aside: bool = False) -> None:
        """Drop any earlier work, run `work(progress)`, and `deliver` its result on this thread.

        Work `aside` does not wait for dropped work to end, so it must share no state with it.
        """
        self.cancel()
        turn = self._side_turn if aside else self._turn
        self._worker, self._deliver = _Worker(work, turn), deliver
        self._worker.returned.connect(self._finish)
        self._started = time.monotonic()
        self._worker.start()
        self._timer.start(_TICK_MILLISECONDS)

    def cancel(self) -> None:
        """Return at once; the work ends at its next report of progress."""
        if self._worker is not None:
            self._worker.quit()
        self._worker = None

    def shut_down(self) -> None:
        """Cancel, and wait for the work to end. Safe after Qt has deleted this object."""
        self.cancel()
        for turn in self._turn, self._side_turn:
            if turn.acquire(timeout=_PATIENCE_SECONDS):
                turn.release()

    def _tick(self) -> None:
        if self._worker is None:
            self._timer.stop()
        elif jit.is_compiling():
            self._compiled_at = time.monotonic()
            self.compiling.emit(COMPILING)
        elif time.monotonic() - self._compiled_at > _BETWEEN_KERNELS_SECONDS:
            self.progressed.emit(self._worker.fraction)

    def _finish(self, worker: _Worker) -> None:
        # A worker lives until the next garbage collection, and must not hold a large result.
        result, worker.result = worker.result, None
        if worker is self._worker:
            self._worker = None
            if worker.error is None:
                self._deliver(result)
            else:
                self.failed.emit(explain(worker.error))


def explain(error: Exception) -> str:
    """One readable message. What is not a refusal of the user's input is logged too."""
    if isinstance(error, MemoryError) and not isinstance(error, BudgetError):
        return "Out of memory. Save the result to a folder, or restrict the run to a rectangle."
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    logger.error("Unexpected failure", exc_info=error)
    return f"{type(error).__name__}: {error}"
