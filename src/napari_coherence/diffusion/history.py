"""The states of one diffusion at several times, each computed from the nearest one before it."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from .._typing import AnyArray, Array
from ..core import Evolution, Progress, Round
from ..execution import CheckpointedArray, Scan, Task, execute
from .rounds import restore, round_task, run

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
    """States in memory or as Dask graphs; or as stores in a `folder`, for a later process too."""

    def __init__(
        self,
        scan: Scan,
        evolution: Evolution,
        folder: Path | None = None,
        with_moments: bool = False,
    ) -> None:
        self._scan, self._evolution = scan, evolution
        self._folder, self._with_moments = folder and folder.absolute(), with_moments
        self._states: dict[Rounds, Any] = {}

    def result(self, rounds: Rounds, progress: Progress) -> AnyArray:
        """The image after some rounds, in its own units."""
        if not rounds:
            return run(self._scan, self._evolution, [], progress)
        return restore(self._scan, self.state(rounds, progress))

    def state(self, rounds: Rounds, progress: Progress) -> Any:
        """The same, still normalised."""
        state = self._state(rounds, progress)
        return self._store(rounds).as_dask() if self._folder else state

    def last_round(self, rounds: Rounds, progress: Progress) -> tuple[Scan, Task] | None:
        """The scan before the last round and that round's task, unless its store is begun."""
        if self._on_disk(rounds).is_begun:
            return None
        before = rounds[:-1]
        parent = self._scan.after(self._state(before, progress)) if before else self._scan
        self.keep_only({before} - {()})
        return parent, round_task(parent, self._evolution, rounds[-1])

    def variance(self, rounds: Rounds, progress: Progress) -> float:
        """The mean of the channels' variances after some rounds (colour paper, eq. 21)."""
        if self._folder is None:
            sums = moments(self._state(rounds, progress))
        else:
            assert self._with_moments
            while (found := (store := self._on_disk(rounds)).summary) is None:
                if self._states.pop(rounds, None) is not None or store.is_whole:
                    store.discard()  # its summary is lost
                self._state(rounds, progress)
            sums = found
        count, total, squares = np.maximum(sums[:, 0], 1), sums[:, 1], sums[:, 2]
        return float(np.mean(squares / count - (total / count) ** 2))

    def keep_only(self, wanted: set[Rounds]) -> None:
        """Forget all other states, and delete their stores."""
        self._states = {key: state for key, state in self._states.items() if key in wanted}
        if self._folder is not None:
            kept = {self._store(rounds).folder for rounds in wanted}
            for folder in set(self._folder.glob("round-*")) - kept:
                discard, disk = CheckpointedArray(folder).discard, self._scan.disk
                discard() if disk is None else disk.later(discard)

    def _state(self, rounds: Rounds, progress: Progress) -> Any:
        if not rounds:
            return self._compute(rounds, self._scan, progress)
        start, state = len(rounds), None
        while start and (state := self._find(rounds[:start])) is None:
            start -= 1
        for k in range(start + 1, len(rounds) + 1):
            # Later times branch off after the whole rounds, or go on from the last state.
            whole = rounds[: min(rounds.count(rounds[0]), k - 1)]
            self.keep_only({whole, rounds[: k - 1], rounds[:k]} - {()})
            parent = self._scan if state is None else self._scan.after(state)
            state = self._compute(rounds[:k], parent, progress.share(k - 1, len(rounds)))
        return state

    def _store(self, rounds: Rounds) -> CheckpointedArray:
        assert self._folder is not None
        digest = hashlib.sha256(json.dumps(rounds).encode()).hexdigest()[:12]
        return CheckpointedArray(self._folder / f"round-{len(rounds)}-{digest}")

    def _on_disk(self, rounds: Rounds) -> CheckpointedArray:
        """The store, once all that is queued has been done to it."""
        if self._scan.disk is not None:
            self._scan.disk.finish()
        return self._store(rounds)

    def _find(self, rounds: Rounds) -> Any:
        if self._folder is None or rounds in self._states:
            return self._states.get(rounds)
        return store.open() if (store := self._on_disk(rounds)).is_whole else None

    def _compute(self, rounds: Rounds, parent: Scan, progress: Progress) -> Any:
        task = round_task(parent, self._evolution, rounds[-1] if rounds else None)
        task = replace(task, summary=moments if self._with_moments else None)
        output = self._store(rounds).folder if self._folder else None
        state = execute(parent, task, output, progress)
        self._states[rounds] = self._store(rounds).open() if self._folder else state
        return self._states[rounds]
