"""Refusing a short strip or tile, which newer tifffile fills with zeros and only logs.

A program that raises the level of tifffile's log above errors turns this off.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_ours = ContextVar("is_ours", default=False)  # other readers in the process are left alone


def _refuse(entry: logging.LogRecord) -> bool:
    if _is_ours.get() and entry.getMessage().endswith("padded"):
        raise ValueError("it is damaged: a strip or tile holds too few voxels")
    return True


logging.getLogger("tifffile").filters.insert(0, _refuse)  # ahead of any that mutes the log


@contextmanager
def without_padding() -> Iterator[None]:
    token = _is_ours.set(True)
    try:
        yield
    finally:
        _is_ours.reset(token)
