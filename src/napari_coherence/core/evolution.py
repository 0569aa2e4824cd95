"""A diffusion with every number settled, and its rounds: one tensor update and the steps after."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from . import chebyshev
from .block import Block
from .elementary import TINY
from .grid import Array, Box
from .pointwise import copy, extrapolate
from .progress import Progress
from .schemes import SCHEMES, prepared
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
    rounds = [Round(per_round, step)] * full
    if rest:
        rounds.append(Round(rest, step))
    if (short := time - steps * step) > _SLACK * step:
        rounds.append(Round(1, short))
    return rounds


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
    feedback: float = 0.0
    fastest: float = 1.0  # a given field is divided by this, its largest diffusivity
    is_chebyshev: bool = False
    has_walls: bool = False  # anywhere in the volume, so that all its blocks take the same steps
    anchor: tuple[float, ...] = ()  # in voxels: that of a coarse guide's `Halving`

    def within(self, box: Box) -> Self:
        """The same for a part of its volume."""
        anchor = tuple(at - side.start for at, side in zip(self.anchor, box, strict=False))
        return replace(self, anchor=anchor)

    def rounds(self, time: float, step: float, update_every: float) -> list[Round]:
        """Those that diffuse for a time."""
        return schedule(time, step, update_every)

    def weights(self, round: Round, has_walls: bool = False) -> tuple[float, ...]:
        """That of each step that a round takes. A patch may have walls that its volume has not."""
        rate = SCHEMES[self.scheme].rate
        if rate is None or not self.is_chebyshev:
            return (1.0,) * round.steps
        bound = rate(round.step, self.scales.spacing, self.damping, self.has_walls or has_walls)
        return chebyshev.weights(round.steps, bound)

    def step_count(self, round: Round) -> int:
        """How many steps a channel takes in a round."""
        return len(self.weights(round)) * (2 if self.feedback else 1)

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
        """u ← S·u for the round's steps S, or with feedback γ, u ← S·(u + γ·(u − S·u))."""
        advance = prepared(self.scheme, block, self.model, round.step, self.damping)
        channels, spare = block.channels, block.spare
        weights = self.weights(round, block.space.is_open is not None)

        def smooth(index: int, progress: Progress) -> None:
            for done, weight in enumerate(weights, 1):
                advance(channels[index], spare[1], weight)
                channels[index], spare[1] = spare[1], channels[index]
                progress(done / len(weights))

        for index in range(len(channels)):
            share = progress.share(index, len(channels))
            if self.feedback:
                before = block.grid.fields(1)[0]
                block.space.run(copy, channels[index], before)
                smooth(index, share.part(0, 0.5))
                block.space.run(extrapolate, channels[index], before, self.feedback)
                share = share.part(0.5, 1)
            smooth(index, share)

    def halo(self, round: Round) -> tuple[int, ...]:
        """How many voxels of its surroundings a block needs for one round.

        The tensor's reach and the diffusion's do not add up in full, as both fade towards their
        ends. A long link does not fade.
        """
        steps, scheme = round.steps * (2 if self.feedback else 1), SCHEMES[self.scheme]
        spread = _diffusion_reach(Round(steps, round.step), self.scales.spacing)
        if len(spread) == 4 and scheme.on_cells:  # where halos cost most
            bulk = (5 * math.sqrt(2 * steps * round.step) / side for side in self.scales.spacing)
            spread = tuple(min(math.ceil(each) + 1, steps) for each in bulk)
        if self.is_chebyshev and not scheme.longest_link:  # a step reaches one voxel
            spread = tuple(min(each, self.step_count(round)) for each in spread)
        return tuple(
            a + max(b, link) if link else max(a, b) + math.ceil(min(a, b) / 3)
            for a, b, link in zip(self.scales.reach, spread, self._link_reach(), strict=True)
        )

    def _link_reach(self) -> tuple[int, ...]:
        """How far chains of long links carry, if the scheme has any: 2/√α coarse voxels."""
        spacing, longest = self.scales.spacing, SCHEMES[self.scheme].longest_link
        alpha = self.model.alpha if isinstance(self.model, Formula) else 0
        length = 2 * max(spacing) / math.sqrt(max(alpha, TINY))
        return tuple(math.ceil(min(length / side, 1.5 * longest)) for side in spacing)

    def glance_halo(self, time: float) -> tuple[int, ...]:
        """The surroundings for a whole run, if an error of 1% of the range will do."""
        scales, link = self.scales, SCHEMES[self.scheme].longest_link // 2
        spread = math.sqrt(2 * time)
        # The factors are the least that hold on noise, where directions are most easily swayed.
        return tuple(
            math.ceil(max(2 * sigma + 2.6 * rho + 1.6 * spread, 2.5 * spread + 1) / side) + link
            for sigma, rho, side in zip(scales.sigma, scales.rho, scales.spacing, strict=True)
        )
