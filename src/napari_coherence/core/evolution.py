"""A diffusion with every number settled, and its rounds: one tensor update and the steps after."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .block import Block
from .grid import Array
from .progress import Progress
from .schemes import SCHEMES
from .steering import Formula, UserFunction, adopt
from .tensor import Scales

_SLACK = 1e-6  # of a step: so that 250/(1/6) is 1500 steps


class Round(NamedTuple):
    """`steps` steps of length `step` under one tensor."""

    steps: int
    step: float

    @property
    def time(self) -> float:
        """The diffusion time that it covers."""
        return self.steps * self.step


def schedule(time: float, step: float, update_every: float) -> list[Round]:
    """Whole steps, as many a round as fit, and then a short one that lands on `time`.

    A shorter time's rounds are a longer one's, cut off. So results depend continuously on the time,
    and one run can serve several times.
    """
    steps = int(time / step + _SLACK)
    per_round = max(1, int(min(update_every, 2 * time) / step + _SLACK))
    full, rest = divmod(steps, per_round)
    rounds = [Round(per_round, step)] * full + [Round(rest, step)] * (rest > 0)
    short = time - steps * step
    return rounds + [Round(1, short)] * (short > _SLACK * step)


def _diffusion_reach(round: Round, spacing: tuple[float, ...]) -> tuple[int, ...]:
    """Voxels along each axis beyond which a round moves less than about 1e-5 of a contrast."""
    # A Gaussian bulk, and the exponential tail of an implicit line solve.
    tail = math.sqrt(len(spacing) * round.step)
    distance = math.hypot(5 * math.sqrt(2 * round.time), 9 * tail)
    return tuple(math.ceil(distance / side) + 3 for side in spacing)


@dataclass(frozen=True)
class Evolution:
    """A model, its structure tensor and a scheme. Without a model, the tensor field is given."""

    scales: Scales
    model: Formula | UserFunction | None
    scheme: str
    damping: float
    fastest: float = 1.0  # a given field is divided by this, its largest diffusivity

    def run(
        self, block: Block, rounds: list[Round], progress: Progress, given: Array | None = None
    ) -> None:
        """Advance the block."""
        for index, round in enumerate(rounds):
            if self.model is not None:
                self.model.steer(block.space, block.take_tensor(self.scales))
            elif given is not None:
                adopt(block.space, given, self.fastest, block.tensor)
            self._take_steps(block, round, progress.share(index, len(rounds)).part(0.4, 1))

    def _take_steps(self, block: Block, round: Round, progress: Progress) -> None:
        advance = SCHEMES[self.scheme].prepare(block, round.step, self.damping)
        for done in range(round.steps):
            for index, u in enumerate(block.channels):
                advance(u, block.spare[1])
                block.channels[index], block.spare[1] = block.spare[1], u
            progress((done + 1) / round.steps)

    def halo(self, round: Round) -> tuple[int, ...]:
        """How many voxels of its surroundings a block needs for one round.

        The tensor's reach and the diffusion's do not add up in full, as both fade towards their
        ends. A long link does not fade.
        """
        link = SCHEMES[self.scheme].longest_link
        reaches = zip(self.scales.reach, _diffusion_reach(round, self.scales.spacing), strict=True)
        return tuple(
            a + max(b, link) if link else max(a, b) + math.ceil(min(a, b) / 3) for a, b in reaches
        )

    def glance_halo(self, time: float) -> tuple[int, ...]:
        """The surroundings for a whole run, if an error of 1% of the range will do."""
        scales = self.scales
        return tuple(
            math.ceil((2 * sigma + 1.5 * rho + 2.5 * math.sqrt(2 * time)) / side) + 1
            for sigma, rho, side in zip(scales.sigma, scales.rho, scales.spacing, strict=True)
        )
