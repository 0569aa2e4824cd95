"""A `History` on disk, for volumes beyond the memory budget and for runs that must resume."""

import hashlib
import json
from pathlib import Path
from typing import Any

from ..core.evolution import Evolution
from ..core.grid import Array
from ..core.progress import Progress
from .history import History, Rounds
from .source import Source
from .stores import CheckpointedArray, as_dask, round_layout


class StoredHistory(History):
    """States as Zarr stores in a folder, which a later process can pick up."""

    def __init__(
        self, source: Source, evolution: Evolution, folder: Path, with_moments: bool = False
    ) -> None:
        super().__init__(source, evolution)
        self._folder, self._with_moments = folder.absolute(), with_moments

    def _sweep(self, rounds: Rounds) -> CheckpointedArray:
        digest = hashlib.sha256(json.dumps(rounds).encode()).hexdigest()[:12]
        return CheckpointedArray(self._folder / f"round-{len(rounds)}-{digest}")

    def _moments(self, rounds: Rounds, progress: Progress) -> Array:
        while (found := self._sweep(rounds).moments) is None:
            assert self._with_moments
            self.state(rounds, progress)
        return found

    def _readable(self, state: Any) -> Any:
        return as_dask(state)

    def _has(self, rounds: Rounds) -> bool:
        return self._sweep(rounds).is_whole

    def _recall(self, rounds: Rounds) -> Any:
        return self._sweep(rounds).open()

    def keep_only(self, wanted: set[Rounds]) -> None:
        """Delete all other stores."""
        kept = {self._sweep(rounds).folder for rounds in wanted}
        for folder in set(self._folder.glob("round-*")) - kept:
            CheckpointedArray(folder).discard()

    def _compute(self, rounds: Rounds, parent: Source, progress: Progress) -> Any:
        task = self._task(rounds)
        layout = round_layout(parent, task)
        return self._sweep(rounds).run(
            parent, task, layout, parent.channels, progress, with_moments=self._with_moments
        )
