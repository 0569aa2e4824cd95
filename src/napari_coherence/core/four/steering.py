"""From the 4-D structure tensor to the diffusion tensor, in place and in voxel units."""

from ..eigen import TIE
from ..elementary import TINY, exp
from ..grid import Field
from ..jit import inline, kernel
from ..models import CED, PERONA_MALIK, diffusivities
from ..simd import LANES, Floats, larger, load, spread
from .eigen import Four, analyse, compose


@inline
def _diffusivities(model: int, mu: Four, level: float, alpha: float, m: float) -> Four:
    """Most models judge a direction by its own eigenvalue, the largest and the smallest."""
    a, b, c, d = mu
    if model == CED:
        coherence = spread(0)
        for gap in a - b, a - c, a - d, b - c, b - d, c - d:
            coherence += (gap / level) * (gap / level)
        least = spread(alpha)
        return least, least, least, alpha + (1 - alpha) * exp(-1 / coherence)
    if model == PERONA_MALIK:  # which goes by the trace
        b = c = b + c
    first, second, last = diffusivities(model, (a, b, d), True, level, alpha, m)
    return first, second, diffusivities(model, (a, c, d), True, level, alpha, m)[1], last


@inline
def _tied(values: Four, mu: Four, own: Floats) -> Floats:
    """The mean of the values whose eigenvalue is about `own`; rounding decides their vectors."""
    unit, total, weights = 1 / larger(2 * TIE * mu[0], TINY), spread(0), spread(0)
    for k in range(4):
        weight = larger(1 - abs(mu[k] - own) * unit, 0)
        total, weights = total + weight * values[k], weights + weight
    return total / weights


@kernel
def steer(
    start: int,
    stop: int,
    tensor: tuple[Field, ...],
    per_voxel: tuple[float, ...],
    model: int,
    level: float,
    alpha: float,
    exponent: float,
    given: tuple[Field, ...],
) -> None:
    """D = Σ λᵢ·eᵢeᵢᵀ, with the λᵢ of a model, or the `given` ones if its code is negative."""
    for p in range(start, stop, LANES):
        mu, basis = analyse(tensor, p)
        if model < 0:
            v = load(given[0], p), load(given[1], p), load(given[2], p), load(given[3], p)
        else:
            v = _diffusivities(model, mu, level, alpha, exponent)
        v = _tied(v, mu, mu[0]), _tied(v, mu, mu[1]), _tied(v, mu, mu[2]), _tied(v, mu, mu[3])
        compose(tensor, p, v, basis, per_voxel)
