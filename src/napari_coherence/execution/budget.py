"""How much memory a run may work in."""

import math

from .._machine import memory_limit
from .workers import worker_memory

#: Where more would bring little: in a Dask graph, and on workers that have yet to join.
MODEST_MEMORY = 2 * 2**30

_AMPLE_MEMORY = 16 * 2**30  # with more, halos are next to nothing anyway
_PYTHON_ITSELF = 350 * 2**20  # with Numba and Dask
_SAFE_SHARE = 0.8  # from here on, Dask pauses a worker


def budget(asked: int | None, is_lazy: bool) -> int:
    """What is asked for, as far as the limit allows; by default, a share of the limit.

    It follows the limit and not what is free, so that a resumed run has the same blocks.
    """
    workers = worker_memory() if is_lazy else None
    limit = workers or memory_limit()
    if workers == 0:
        default = min(limit // 4, MODEST_MEMORY)
    else:  # a worker is there for this alone
        default = min(limit // (2 if workers else 4), _AMPLE_MEMORY)
    most = max(int(_SAFE_SHARE * limit) - _PYTHON_ITSELF, limit // 16)
    return (asked or default) if workers == 0 else min(asked or default, most)


class BudgetError(MemoryError, ValueError):
    """A step is refused before it starts, as its input is too large for the budget."""


def check_room(subject: str, needed: float, memory: int, remedy: str) -> None:
    """Refuse a step that must hold more than the budget at once."""
    if needed > memory:
        from dask.utils import format_bytes

        raise BudgetError(
            f"{subject} needs {format_bytes(math.ceil(needed))} of memory, and the budget is "
            f"{format_bytes(memory)}. {remedy}, take a coarser level, or use the command with a "
            "larger --memory"
        )
