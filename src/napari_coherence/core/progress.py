"""Reporting how far work has come, which is also the caller's chance to cancel it."""

import time
from collections.abc import Callable
from typing import TypeAlias

ProgressCallback: TypeAlias = Callable[[float], object]

_PULSE_SECONDS = 0.025  # a preview waits this long for its cores


class Progress:
    """Passes a fraction that never falls to `report`, which cancels the work by raising."""

    def __init__(self, report: ProgressCallback | None = None) -> None:
        if report is not None and not callable(report):
            raise TypeError(f"progress must be a function of one number, or None; got {report!r}")
        self._report = report
        self._fraction = 0.0
        self._reported_at = 0.0

    def __call__(self, fraction: float) -> None:
        self._fraction = min(max(fraction, self._fraction), 1.0)
        self._reported_at = time.monotonic()
        if self._report is not None:
            self._report(self._fraction)

    def pulse(self) -> None:
        """Repeat the last report if it is getting old, so that long stages can be cancelled."""
        if time.monotonic() - self._reported_at > _PULSE_SECONDS:
            self(self._fraction)

    def part(self, start: float, stop: float) -> "Progress":
        """The progress of a stage that takes this one from `start` to `stop`."""
        return Progress(lambda fraction: self(start + fraction * (stop - start)))

    def share(self, index: int, count: int) -> "Progress":
        """The progress of one among `count` equal stages."""
        return self.part(index / count, (index + 1) / count)
