"""Progress with the time left: a bar on a terminal, and a few lines in a log."""

import bisect
import shutil
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from time import monotonic
from typing import Self

from tqdm import tqdm

from ..core import jit
from .console import say

_BAR = "{desc} {percentage:3.0f}% |{bar}| {elapsed} gone, {remaining} left"
_LINE = "{desc} {percentage:3.0f}%, {elapsed} gone, {remaining} left"
_COMPILING = "compiling… Only the first run waits for this."
_BAR_SECONDS, _LINE_SECONDS, _LINE_FRACTION = 0.2, 60.0, 0.1


class Meter:
    """A `progress` callback. `notes` wait until work is under way, so a refusal stands alone."""

    def __init__(self, label: str, notes: Sequence[str] = (), quiet: bool = False) -> None:
        self._label, self._notes, self._quiet = label, list(notes), quiet
        self._terminal = sys.stderr.isatty()
        self._history = [(monotonic(), 0.0)]
        self._drawn = 0  # the width of the bar on the terminal
        self._tells_of_compiling, self._listening = not quiet, ExitStack()

    def __enter__(self) -> Self:
        self._listening.enter_context(jit.on_compiling(self._tell_of_compiling))
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._listening.close()
        if self._drawn:
            print("\r" + " " * self._drawn, end="\r", file=sys.stderr, flush=True)
        if kind is None:
            self._give_notes()

    def __call__(self, fraction: float) -> None:
        now, (then, before) = monotonic(), self._history[-1]
        if self._terminal:
            due = now - then >= _BAR_SECONDS
        else:
            due = now - then >= _LINE_SECONDS or fraction - before >= _LINE_FRACTION
        if not due:
            return
        self._give_notes()
        if not self._quiet:
            self._show(now, fraction)
        self._history.append((now, fraction))

    @property
    def elapsed(self) -> str:
        return tqdm.format_interval(monotonic() - self._history[0][0])

    def _give_notes(self) -> None:
        while self._notes:
            say(f"warning: {self._notes.pop(0)}")

    def _tell_of_compiling(self) -> None:
        """In the bar's place each time, and once in a log."""
        if self._tells_of_compiling:
            self._tells_of_compiling = self._terminal
            self._draw(f"{self._label} {_COMPILING}")

    def _show(self, now: float, fraction: float) -> None:
        # The pace of the latest half leaves out compilation, and the leap of a resumed run.
        start = self._history[0][0]
        halfway = bisect.bisect(self._history, ((start + now) / 2, 1.0))
        then, before = self._history[min(halfway, len(self._history) - 1)]
        text = tqdm.format_meter(
            fraction,
            1,
            now - start,
            ncols=shutil.get_terminal_size().columns - 1 if self._terminal else None,
            prefix=self._label,
            rate=(fraction - before) / max(now - then, 1e-9) or None,
            bar_format=_BAR if self._terminal else _LINE,
        )
        self._draw(text)

    def _draw(self, text: str) -> None:
        if self._terminal:
            self._drawn = width = shutil.get_terminal_size().columns - 1
            print("\r" + text[:width].ljust(width), end="", file=sys.stderr, flush=True)
        else:
            print(text, file=sys.stderr, flush=True)
