"""The evolution of the models `fiber` and `sheet`, which measure two tensors a round."""

import math
from dataclasses import dataclass, replace

from .._typing import Array
from ..core import MODELS, SCHEMES, Block, Evolution, Progress, Round, Scales, schedule
from ..core.guide import GUIDE_BYTES, steer_twice
from ..core.guide.sides import FIBER_REACH, SHEET_REACH
from ..core.models import SHEET
from ..core.steering import Formula, UserFunction
from ..execution import Scan
from .recipe import Recipe

_TIME_TOGETHER = 6.0  # for which `SeriesBridging` diffuses along time
_BEYOND_SIDES = 1.7  # ρ, from which a cut no longer bears on a side among dense fibres


def bridges(recipe: Recipe) -> bool:
    """Whether the recipe's model is one of the two."""
    return isinstance(recipe.model, str) and MODELS[recipe.model].bridges


def near_scales(scales: Scales) -> Scales:
    """The near tensor's. Its ρ spans a cross-section, and reaches a gap's middle from its ends."""
    rho = (min(max(r / 4, 1.2 * s), r) for s, r in zip(scales.sigma, scales.rho, strict=True))
    return replace(scales, rho=tuple(rho))


def sampled_scales(scales: Scales, scheme: str) -> Scales:
    """Those at which a sample at the voxels sees the noise of the scheme's near tensor."""
    blur = 0.5 if SCHEMES[scheme].on_cells else 0  # of a gradient at a cell's centre, in voxels
    sigma = (math.hypot(s, blur * h) for s, h in zip(scales.sigma, scales.spacing, strict=True))
    return replace(near_scales(scales), sigma=tuple(sigma))


@dataclass(frozen=True)
class Bridging(Evolution):
    """Its `scales` are those of the wide tensor."""

    def run(
        self, block: Block, rounds: list[Round], progress: Progress, given: Array | None = None
    ) -> None:
        """Advance the block."""
        assert isinstance(self.model, Formula)
        near = near_scales(self.scales)
        for index, round in enumerate(rounds):
            margin = self._step_reach(round) if index == len(rounds) - 1 else None
            steer_twice(self.model, block, near, self.scales, self.anchor, margin)
            self._take_steps(block, round, progress.share(index, len(rounds)).part(0.4, 1))

    def _step_reach(self, round: Round) -> int | None:
        """That of a round's Chebyshev steps, if each reaches one voxel."""
        is_short = self.is_chebyshev and not SCHEMES[self.scheme].longest_link
        return self.step_count(round) if is_short else None

    def halo(self, round: Round) -> tuple[int, ...]:
        """A gap's sides lie far off, and have a wide tensor of their own.

        They do not fade with the distance, so the few voxels of Chebyshev steps count in full.
        """
        is_sheet = isinstance(self.model, Formula) and self.model.code == SHEET
        reach = SHEET_REACH if is_sheet and len(self.scales.rho) == 3 else FIBER_REACH
        rho = tuple(each * (reach + _BEYOND_SIDES) / 3 for each in self.scales.rho)
        wider = replace(self.scales, rho=rho)
        halo = Evolution.halo(replace(self, scales=wider, is_chebyshev=False), round)
        if (steps := self._step_reach(round)) is None:
            return halo
        return tuple(map(min, halo, (each + steps for each in wider.reach)))

    def glance_halo(self, time: float) -> tuple[int, ...]:
        """Among dense fibres, what lies beyond a gap's sides still decides whether it closes."""
        sides = zip(super().glance_halo(time), self.scales.rho, self.scales.spacing, strict=True)
        return tuple(halo + math.ceil(1.5 * rho / side) for halo, rho, side in sides)


class RoundInSpace(Round):
    """One that leaves the time points of a series apart."""


@dataclass(frozen=True)
class SeriesBridging(Evolution):
    """First the near tensor alone smooths along space and time. Then each time point is bridged.

    The level is that of one time point. Both parts lower it as averaging in time lowers the noise.
    """

    def _parts(self) -> tuple[Evolution, Bridging]:
        whole, model = self.scales, self.model
        space = replace(whole, sigma=whole.sigma[1:], rho=whole.rho[1:], spacing=whole.spacing[1:])
        if isinstance(model, Formula):
            seen = (max(sampled_scales(each, self.scheme).white_noise) for each in (whole, space))
            model = replace(model, level=model.level * min(next(seen) / next(seen), 1))
        together = Evolution(**vars(replace(self, scales=near_scales(whole), model=model)))
        return together, Bridging(**vars(replace(together, scales=space, anchor=self.anchor[1:])))

    def rounds(self, time: float, step: float, update_every: float) -> list[Round]:
        together = schedule(min(time, _TIME_TOGETHER), step, min(update_every, _TIME_TOGETHER / 2))
        return together + [RoundInSpace(*each) for each in schedule(time, step, update_every)]

    def run(
        self, block: Block, rounds: list[Round], progress: Progress, given: Array | None = None
    ) -> None:
        """Advance the block."""
        together, apart = self._parts()
        later: list[Round] = [each for each in rounds if isinstance(each, RoundInSpace)]
        split = 1 - len(later) / max(len(rounds), 1)
        together.run(block, rounds[: len(rounds) - len(later)], progress.part(0, split))
        for index in range(count := block.grid.shape[0] if later else 0):
            with block.time_point(index) as part:
                apart.run(part, later, progress.part(split, 1).share(index, count))

    def halo(self, round: Round) -> tuple[int, ...]:
        together, apart = self._parts()
        return (0, *apart.halo(round)) if isinstance(round, RoundInSpace) else together.halo(round)

    def glance_halo(self, time: float) -> tuple[int, ...]:
        together, apart = self._parts()
        return together.glance_halo(min(time, _TIME_TOGETHER))[0], *apart.glance_halo(time)


def evolution_of(
    recipe: Recipe, scales: Scales, model: Formula | UserFunction | None, scan: Scan
) -> Evolution:
    """The kind of evolution that the recipe's model needs."""
    kind = (SeriesBridging if scan.has_time else Bridging) if bridges(recipe) else Evolution
    anchor = tuple((n - 1) / 2 for n in scan.shape) if recipe.guide == "coarse" else ()
    plain = kind(scales, model, recipe.scheme, recipe.damping, recipe.feedback, anchor=anchor)
    return replace(plain, is_chebyshev=recipe.is_chebyshev, has_walls=scan.scaling.has_walls)


def guide_bytes(recipe: Recipe) -> int:
    """What the recipe's guide takes for each voxel, if it has one."""
    return GUIDE_BYTES[recipe.guide] if bridges(recipe) else 0


def with_room_for_guide(scan: Scan, recipe: Recipe) -> Scan:
    """The scan, with the share of its memory budget that the guide takes set aside."""
    if not bridges(recipe):
        return scan
    block = scan.bytes_per_voxel(SCHEMES[recipe.scheme].extra_bytes)
    # A block may be one time point, with a layer of cells beside it, and a block of its own.
    needed = block * (3 if scan.has_time else 1) + guide_bytes(recipe)
    return replace(scan, memory=-(-scan.memory * block // needed))
