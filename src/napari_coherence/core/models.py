"""Models: from the structure tensor's eigenvalues μ₁ ≥ μ₂ ≥ μ₃ to diffusivities.

Each takes its threshold as a *level* T in the units of an eigenvalue. In 2-D, μ₂ = μ₃ and the
middle diffusivity is unused. To add a model, write its function, and list it in `diffusivities`
and in `MODELS`.
"""

from dataclasses import dataclass
from typing import Literal

from .eigen import Triple
from .elementary import TINY, exp, power
from .jit import inline
from .simd import Floats, larger, spread, sqrt

CED, EED, HYBRID, PERONA_MALIK, LINEAR, ITK_CED, ITK_CCED, ITK_EED, ITK_CEED, ITK_ISOTROPIC = range(
    10
)
FIBER, SHEET = 10, 11


@dataclass(frozen=True)
class Model:
    """What the code around a model's formula needs to know."""

    code: int
    # Its paper's threshold is a gradient (λ = √T), a coherence (C = T²), or a share of the
    # volume's largest trace.
    unit: Literal["gradient", "coherence", "share"] | None
    # The automatic level over `automatic.edge_level`, to the power of the model's exponent if it
    # has one. None goes by `coverage`.
    above_noise: float | None = None
    alpha: float | None = None
    has_exponent: bool = False

    @property
    def enhances_coherence(self) -> bool:
        """Whether it diffuses along structure, and `coverage` says how much of that there is."""
        return self.unit is not None and self.above_noise is None

    @property
    def bridges(self) -> bool:
        """Whether it has a second, wider tensor that closes gaps: see `guide.steer_twice`."""
        return self.code in (FIBER, SHEET)


MODELS = {
    "ced": Model(CED, "coherence", alpha=0.001),
    "eed": Model(EED, "gradient", above_noise=2),
    "hybrid": Model(HYBRID, "gradient", above_noise=0.275, alpha=0.001, has_exponent=True),
    "perona-malik": Model(PERONA_MALIK, "gradient", above_noise=0.12),
    "linear": Model(LINEAR, None),
    "itk-ced": Model(ITK_CED, "share", alpha=0.01, has_exponent=True),
    "itk-cced": Model(ITK_CCED, "share", alpha=0.01, has_exponent=True),
    "itk-eed": Model(ITK_EED, "share", above_noise=0.25, alpha=0.01, has_exponent=True),
    "itk-ceed": Model(ITK_CEED, "share", above_noise=1, alpha=0.01, has_exponent=True),
    "itk-isotropic": Model(ITK_ISOTROPIC, "share", above_noise=4, alpha=0.01, has_exponent=True),
    "fiber": Model(FIBER, "gradient", alpha=0.0002, has_exponent=True),
    "sheet": Model(SHEET, "gradient", alpha=0.0002, has_exponent=True),
}


@inline
def diffusivities(
    model: int, mu: Triple, solid: bool, level: float, alpha: float, m: float
) -> Triple:
    """The diffusivity along each eigenvector."""
    if model == CED:
        return ced(mu, solid, level, alpha)
    if model == EED:
        return eed(mu, level)
    if model == HYBRID:
        return hybrid(mu, level, alpha, m)
    if model == PERONA_MALIK:
        return perona_malik(mu, solid, level)
    if model in (ITK_CED, ITK_CCED):
        return itk_ced(mu, level, alpha, m, model == ITK_CCED)
    if model in (ITK_EED, ITK_CEED):
        return itk_eed(mu, level, alpha, m, model == ITK_CEED)
    if model == ITK_ISOTROPIC:
        return itk_isotropic(mu, level, alpha, m)
    if model in (FIBER, SHEET):
        return above_noise(mu, level, alpha, m)
    return spread(1), spread(1), spread(1)


@inline
def ced(mu: Triple, solid: bool, level: float, alpha: float) -> Triple:
    """α across, α + (1 − α)·exp(−C/κ) along (Weickert 1999, eq. 9, 13 and 14)."""
    unit = 1 / level
    outer, upper, lower = (mu[0] - mu[2]) * unit, (mu[0] - mu[1]) * unit, (mu[1] - mu[2]) * unit
    coherence = outer * outer + upper * upper + lower * lower if solid else outer * outer
    return spread(alpha), spread(alpha), alpha + (1 - alpha) * exp(-1 / coherence)


@inline
def eed(mu: Triple, level: float) -> Triple:
    """1 − exp(−3.31488·λ⁸/μ₁⁴) across the edge, 1 along it (Welk 2006, section 4)."""
    ratio = level / larger(mu[0], TINY)
    return 1 - exp(-3.31488 * (ratio * ratio) * (ratio * ratio)), spread(1), spread(1)


@inline
def hybrid(mu: Triple, level: float, alpha: float, m: float) -> Triple:
    """1 − (1 − α)·exp(−(T/(μᵢ − 0.8·μ₃))ᵐ): a direction closes as it stands out from the quietest.

    None does in background, one on a sheet, two on a fibre. The rest of μ₃ closes all at a corner.
    """
    return _closing(mu, 0.8 * mu[2], level, alpha, m)


@inline
def above_noise(mu: Triple, level: float, alpha: float, m: float) -> Triple:
    """1 − (1 − α)·exp(−(T/μᵢ)²ᵐ): a direction is open unless it stands out from the noise.

    It is steep because it has to hold for the long time that closing a gap takes.
    """
    return (
        _unless_above(mu[0], level, alpha, m),
        _unless_above(mu[1], level, alpha, m),
        _unless_above(mu[2], level, alpha, m),
    )


@inline
def _unless_above(value: Floats, level: float, alpha: float, m: float) -> Floats:
    ratio = level / larger(value, 0)
    return 1 - (1 - alpha) * exp(-power(ratio * ratio, m))


@inline
def perona_malik(mu: Triple, solid: bool, level: float) -> Triple:
    """1/√(1 + |∇u|²/λ²) in every direction (Mirebeau 2015, eq. 4), with the trace for |∇u|²."""
    trace = mu[0] + mu[1] + mu[2] if solid else mu[0] + mu[2]
    conductivity = 1 / sqrt(1 + trace / level)
    return conductivity, conductivity, conductivity


@inline
def _onset(level: Floats, contrast: Floats, alpha: float, m: float) -> Floats:
    """(1 − α)·exp(−(level/contrast)ᵐ): from 0 without contrast to 1 − α far above the level."""
    return (1 - alpha) * exp(-power(level / larger(contrast, 0), m))


@inline
def itk_ced(mu: Triple, level: float, alpha: float, m: float, conservative: bool) -> Triple:
    """Mirebeau 2015, eq. 11, or eq. 12 if conservative."""
    own = 1 if conservative else 0
    middle = alpha + _onset(level + own * mu[1], mu[0] - mu[1], alpha, m)
    return spread(alpha), middle, alpha + _onset(level + own * mu[2], mu[0] - mu[2], alpha, m)


@inline
def itk_eed(mu: Triple, level: float, alpha: float, m: float, conservative: bool) -> Triple:
    """Mirebeau 2015, eq. 8, or eq. 9 if conservative."""
    return _closing(mu, spread(0) if conservative else mu[2], level, alpha, m)


@inline
def _closing(mu: Triple, base: Floats, level: float, alpha: float, m: float) -> Triple:
    return (
        1 - _onset(spread(level), mu[0] - base, alpha, m),
        1 - _onset(spread(level), mu[1] - base, alpha, m),
        1 - _onset(spread(level), mu[2] - base, alpha, m),
    )


@inline
def itk_isotropic(mu: Triple, level: float, alpha: float, m: float) -> Triple:
    """Mirebeau 2015, eq. 10."""
    conductivity = 1 - _onset(spread(level), mu[0], alpha, m)
    return conductivity, conductivity, conductivity
