"""Schemes: advance an image under a given tensor field. To add one, list its file in `SCHEMES`."""

from collections.abc import Callable
from dataclasses import dataclass

from ..block import Block
from ..grid import Field
from ..pointwise import extrapolate
from . import aos, aos_4d, explicit, lbr, lbr_lanes, lsas, lsas_4d, nonnegative, stencils

Spacing = tuple[float, ...]
Prepare = Callable[[Block, float, float], Callable[..., None]]


@dataclass(frozen=True)
class Scheme:
    """What the code around a scheme needs to know. Steps are for diffusivities up to 1."""

    # Given a block with its diffusion tensor, the step and the damping, this may overwrite the
    # tensor and keep the first spare field.
    prepare: Prepare
    default_step: Callable[[Spacing], float]
    largest_step: Callable[[Spacing], float] | None  # None: stable at any step
    # Rough nanoseconds a voxel on one core, to prepare and to step: for estimates only.
    cost: tuple[float, float]
    on_cells: bool = False
    longest_link: int = 0  # in voxels, where links reach beyond the neighbours
    extra_bytes: int = 0  # a voxel
    keeps_range: bool = False
    dimensions: tuple[int, ...] = (2, 3)
    # If a step S is symmetric: a bound on I − S, given step, spacing, damping and any walls.
    rate: Callable[[float, Spacing, float, bool], float] | None = None


# The mixed terms of AOS are explicit, so the paper's step of 2 is unstable beyond 2-D.
_AOS_LIMITS = {2: 3.0, 3: 1 / 2, 4: 3 / 16}


def _aos_limit(spacing: Spacing) -> float:
    """Only time points can be less than 1 apart."""
    return _AOS_LIMITS[len(spacing)] * min(spacing) ** 2


def _explicit_limit(spacing: Spacing) -> float:
    return 0.5 / sum(side**-2 for side in spacing)


def _explicit_step(spacing: Spacing) -> float:
    return 0.75 * _explicit_limit(spacing)  # at the limit itself, a checkerboard never fades


def _explicit_rate(step: float, spacing: Spacing, damping: float, has_walls: bool) -> float:
    return 2 * step / _explicit_limit(spacing)


SCHEMES = {
    "aos": Scheme(
        aos.prepare, lambda s: min(_aos_limit(s), 0.5), _aos_limit, (2, 5), dimensions=(2, 3, 4)
    ),
    "explicit": Scheme(
        explicit.prepare, _explicit_step, _explicit_limit, (1, 3), rate=_explicit_rate
    ),
    "lsas": Scheme(
        lsas.prepare,
        lambda s: min(s) ** 2 / 4,
        None,
        (9, 3),
        on_cells=True,
        dimensions=(2, 3, 4),
        rate=lsas.rate,
    ),
    "lbr": Scheme(
        lbr.prepare,
        _explicit_step,
        _explicit_limit,
        (90, 18),
        longest_link=stencils.LONGEST,
        extra_bytes=12,
        keeps_range=True,
        rate=lambda *_: 2.0,  # its limiter sees to that
    ),
    # On square pixels, the paper's step of 1/6. Up to 1/5, no pixel's links sum to more than 1/τ.
    "nonnegative": Scheme(
        nonnegative.prepare,
        lambda spacing: _explicit_limit(spacing) / 1.5,
        lambda spacing: _explicit_limit(spacing) / 1.25,
        (1, 3),
        dimensions=(2,),
    ),
}


def prepared(
    scheme: str, block: Block, model: object, step: float, damping: float
) -> Callable[[Field, Field, float], None]:
    """The function that writes u + weight·(S·u − u), given u, where to write it and the weight."""
    if block.grid.ndim == 4:
        prepare: Prepare = {"aos": aos_4d, "lsas": lsas_4d}[scheme].prepare
    else:
        is_short = scheme == "lbr" and lbr_lanes.suits(block, model)
        prepare = lbr_lanes.prepare if is_short else SCHEMES[scheme].prepare
    advance = prepare(block, step, damping)

    def weighted(u: Field, out: Field, weight: float) -> None:
        advance(u, out)
        if weight != 1:
            block.space.run(extrapolate, out, u, -weight)

    return advance if scheme == "lsas" else weighted  # its kernels take the weight
