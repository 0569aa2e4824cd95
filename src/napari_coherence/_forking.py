"""A forked process inherits pools and clients without their threads, and would wait for ever."""

import os
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_inherited_clients: list[Any] = []


def after_fork(function: Callable[[], object]) -> None:
    """Have each forked child call `function` first."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)


def active_client() -> Any:
    """This process's own Dask client, if any. There is none unless `distributed` is imported."""
    try:
        client = sys.modules["distributed"].default_client()
    except (KeyError, AttributeError, ValueError):
        return None
    return None if client in _inherited_clients else client


def _renew_dask() -> None:
    if client := active_client():
        _inherited_clients.append(client)
        sys.modules["dask"].config.set(scheduler="threads")
    with suppress(KeyError, AttributeError):  # Dask is not in use, or keeps its pools otherwise
        threaded: Any = sys.modules["dask.threaded"]
        threaded.pools.clear()
        threaded.default_pool, threaded.pools_lock = None, threading.Lock()


after_fork(_renew_dask)
