"""The states of one diffusion at several times, each computed from the nearest one before it."""

from typing import Any, TypeAlias

import numpy as np

from ..core.evolution import Evolution, Round
from ..core.grid import Array
from ..core.progress import Progress
from ..core.threads import ThreadPool
from .assemble import fill
from .rounds import Advance, lazy_state, restore, run
from .source import Source

Rounds: TypeAlias = tuple[Round, ...]


def moments(state: Array) -> Array:
    """Count, sum and sum of squares of each channel's open voxels."""
    total = np.zeros((len(state), 3))
    for row, channel in zip(total, state, strict=True):
        for plane in np.array_split(channel, channel.size // 2**18 + 1):
            values = plane[~np.isnan(plane)].astype(np.float64)
            row += values.size, values.sum(), np.square(values).sum()
    return total


class History:
    """States in memory, or as Dask graphs for a lazy source."""

    def __init__(self, source: Source, evolution: Evolution) -> None:
        self.source, self.evolution = source, evolution
        self._states: dict[Rounds, Any] = {}

    def state(self, rounds: Rounds, progress: Progress) -> Any:
        """The state after some rounds."""
        if not rounds:
            return self._compute(rounds, self.source, progress)
        start = next((k for k in range(len(rounds), 0, -1) if self._has(rounds[:k])), 0)
        state = self._recall(rounds[:start]) if start else None
        for k in range(start + 1, len(rounds) + 1):
            # Later times branch off after the whole rounds, or go on from the last state.
            whole = rounds[: min(rounds.count(rounds[0]), k - 1)]
            self.keep_only({whole, rounds[: k - 1], rounds[:k]} - {()})
            parent = self.source if state is None else self.source.after(state)
            state = self._compute(rounds[:k], parent, progress.share(k - 1, len(rounds)))
        return state

    def result(self, rounds: Rounds, progress: Progress) -> Any:
        """The image after some rounds, in its own units."""
        if not rounds:
            return run(self.source, self.evolution, [], progress)
        return restore(self.source, self._readable(self.state(rounds, progress)))

    def variance(self, rounds: Rounds, progress: Progress) -> float:
        """The mean of the channels' variances after some rounds (colour paper, eq. 21)."""
        count, total, squares = self._moments(rounds, progress).T
        count = np.maximum(count, 1)
        return float(np.mean(squares / count - (total / count) ** 2))

    def _task(self, rounds: Rounds) -> Advance:
        return Advance(self.evolution, rounds[-1] if rounds else None)

    def _moments(self, rounds: Rounds, progress: Progress) -> Array:
        return moments(self.state(rounds, progress))

    def _readable(self, state: Any) -> Any:
        return state

    def _has(self, rounds: Rounds) -> bool:
        return rounds in self._states

    def _recall(self, rounds: Rounds) -> Any:
        return self._states[rounds]

    def keep_only(self, wanted: set[Rounds]) -> None:
        """Forget all other states."""
        self._states = {key: state for key, state in self._states.items() if key in wanted}

    def _compute(self, rounds: Rounds, parent: Source, progress: Progress) -> Any:
        task = self._task(rounds)
        if parent.is_lazy:
            self._states[rounds] = lazy_state(parent, task)
        else:
            out = np.empty(parent.values.shape, np.float32)
            with ThreadPool(progress.pulse) as pool:
                self._states[rounds] = fill(
                    parent, task, task.tiling(self.source), out, progress, pool
                )
        return self._states[rounds]
