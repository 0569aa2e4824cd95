"""Warnings that point at the user's own line, however deep in the package they arise."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_PACKAGE = __name__.partition(".")[0]
_LISTENER: ContextVar[Callable[[Warning], object] | None] = ContextVar("listener", default=None)
_OVERHEARD: ContextVar[list[Warning] | None] = ContextVar("overheard", default=None)


def warn(message: str | Warning, category: type[Warning] = UserWarning) -> None:
    """`warnings.warn` on behalf of the nearest caller outside the package."""
    warning = message if isinstance(message, Warning) else category(message)
    if (heard := _OVERHEARD.get()) is not None:
        heard.append(warning)
    if (listener := _LISTENER.get()) is not None:
        listener(warning)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def redirected(listener: Callable[[Warning], object]) -> Iterator[None]:
    """Hand this thread's warnings to `listener`. `catch_warnings` would take every thread's."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


@contextmanager
def overheard() -> Iterator[list[Warning]]:
    """A list of this thread's warnings, which are given all the same."""
    heard: list[Warning] = []
    token = _OVERHEARD.set(heard)
    try:
        yield heard
    finally:
        _OVERHEARD.reset(token)
