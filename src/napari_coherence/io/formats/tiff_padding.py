"""Refusing a short strip or tile, which newer tifffile fills with zeros and only logs.

The log's method is wrapped, because a filter or a handler hears nothing once a program mutes it.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_is_ours = ContextVar("is_ours", default=False)  # other readers in the process are left alone
_log = logging.getLogger("tifffile")
_log_error = _log.error


def _refuse(msg: object, *args: object, stacklevel: int = 1, **options: Any) -> None:
    if _is_ours.get() and str(msg).endswith("padded"):
        raise ValueError("it is damaged: a strip or tile holds too few voxels")
    _log_error(msg, *args, stacklevel=stacklevel + 1, **options)


_log.error = _refuse  # type: ignore[method-assign]


@contextmanager
def without_padding() -> Iterator[None]:
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)
