"""The two scales of the structure tensor: as users give them, and as they suit the material."""

import math
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

from .._checks import Spec
from .._typing import AutoScale, Scale
from .._warnings import warn
from ..core import Scales
from ..execution import Scan
from ..volume import per_axis
from .material import MaterialRule, Sides, equal_channels
from .structure import Structure
from .tophat import STENCIL

SIGMA, RHO = 1.5, 4.0
_scale = partial(Spec, choices=("auto",), low=0, high=1000.0, several="axis")
AUTO_FIELDS = {
    "sigma": _scale(
        "Noise scale σ", "Details smaller than this many voxels do not steer the smoothing."
    ),
    "rho": _scale(
        "Integration scale ρ",
        "Directions are averaged over this many voxels: about the length of the gaps to close.",
    ),
}
MAP_RHO = Spec(
    "ρ of the maps",
    "The integration scale of coherence, anisotropy, linearity, planarity and energy. By default "
    "it is a given ρ, or else one that spans a fibre.",
    low=0,
    high=1000.0,
    optional=True,
)

# σ and ρ as shares of the radius. Larger ones blend neighbours, and ρ must span a cross-section.
_SIGMA_PER_RADIUS, _RHO_PER_RADIUS = 0.25, 0.55
_SIGMA_PER_SIDE = 0.28  # of the coarsest side, on top of the stencil: hides the voxels' steps
# The least smoothing and ρ that hide the stairs of a binary image, whose steps are longest in 2-D.
_STAIRS = {2: (1.4, 3.5), 3: (1.0, 2.0)}
_RUNG = 2 ** (3 / 8)  # of the ladder for small regions; a coarser one costs accuracy
_CLEAR = 10  # the contrast over the noise that σ is raised to reach


def checked_scales(sigma: Scale | str, rho: Scale | str) -> dict[str, Any]:
    """Both by name, each as "auto", a float or a tuple of floats."""
    given = {"sigma": sigma, "rho": rho}
    for name, value in given.items():
        if isinstance(value, str) and value != "auto":
            raise TypeError(f"{name} must be {AUTO_FIELDS[name].allowed}; got {value!r}")
    return {name: AUTO_FIELDS[name].check(name, value) for name, value in given.items()}


def given_scales(scan: Scan, sigma: Scale | str, rho: Scale | str) -> list[Sides | None]:
    """σ and ρ for each axis of a scan, or None for one that is automatic.

    Time takes the least of those for space.
    """

    def sides(name: str, value: Scale) -> Sides:
        space = per_axis(name, value, len(scan.shape) - scan.has_time, scan.lone_axis)
        return (min(space), *space) if scan.has_time else space

    given = checked_scales(sigma, rho).items()
    return [None if value == "auto" else sides(name, value) for name, value in given]


def scales_for(scan: Scan, sigma: Scale, rho: Scale) -> Scales:
    """The checked scales, with equal channel weights."""
    sigmas, rhos = given_scales(scan, sigma, rho)
    assert sigmas and rhos, "automatic scales are settled first"
    return equal_channels(sigmas, rhos, scan.spacing, scan.channels)


def warn_of_bias(scan: Scan, sigma: AutoScale) -> None:
    """Warn if a given σ leaves the finer axes sharper than the coarsest."""
    sigmas, coarsest = given_scales(scan, sigma, 0)[0], max(scan.spacing)
    if sigmas and coarsest > 1.2 and min(sigmas) < 0.95 * STENCIL * coarsest:
        warn(
            f"sigma={min(sigmas):g} is too small for voxels {coarsest:.3g} times as long as wide, "
            f"and tilts directions towards the coarse axis; give 'auto', or at least "
            f"{STENCIL * coarsest:.2g}"
        )


def first_sigma(structure: Structure, spacing: Sides, is_small: bool) -> Sides:
    """White noise is smoothed until its gradients are about those of the structure's band."""
    smoothing = _SIGMA_PER_RADIUS * structure.radius
    while structure.slope and smoothing < 0.7 * structure.radius:
        if (
            _noise_gain(_sigma(smoothing, spacing), spacing) * structure.noise
            <= 1.3 * structure.slope
        ):
            break
        smoothing *= 1.09
    least = _STAIRS[len(spacing)][0] * bool(structure.ends)
    sigma = _sigma(max(smoothing, least), spacing)
    return (_on_rung(sigma[0], _sigma(least, spacing)[0]),) * len(sigma) if is_small else sigma


def with_wider_sigma(rule: MaterialRule, scan: Scan) -> MaterialRule:
    """The next σ to try if the background is too rough, as far as the radius allows."""
    limit = _sigma(0.8 * rule.structure.radius, scan.spacing)[0]
    wider = min(_rounded(1.25 * rule.sigma[0]), limit)
    wider = _on_rung(wider, rule.sigma[0]) if rule.is_small else wider
    is_rough = rule.contrast < 0.8 * _CLEAR * rule.roughness
    is_better = is_rough and wider > rule.sigma[0]
    return replace(rule, sigma=(wider,) * len(rule.sigma)) if is_better else rule


def with_rho(rule: MaterialRule) -> MaterialRule:
    """A fibre needs gradients from all round it, and a texture from several fibres."""
    sigma = max(rule.sigma)
    if rule.structure.is_noise:
        rho = 5 * sigma  # so that maps of it show no direction either
    elif rule.polarity:
        unclear = _CLEAR * rule.roughness / rule.contrast if rule.contrast else 1
        rho = max(_RHO_PER_RADIUS * rule.structure.radius, 0.9 * sigma, 1) * min(max(unclear, 1), 3)
    else:
        rho = _over_neighbours(rule)
    least = _STAIRS[len(rule.sigma)][1] if rule.structure.ends else 1
    rho = _rounded(max(rho, least * bool(rule.structure.ends)))
    broad = max(rho, _over_neighbours(rule))
    if rule.is_small:
        rho, broad = _on_rung(rho, least), _on_rung(broad, least)
    return replace(rule, rho=(rho,) * len(rule.sigma), broad_rho=(broad,) * len(rule.sigma))


def filter_scales(rule: MaterialRule, bridges: bool, sigma: float | None) -> tuple[float, float]:
    """σ and ρ for a filter that `bridges` gaps, or another. `sigma` is the largest of a given σ."""
    if not bridges:
        sigma = rule.sigma[0] if sigma is None else sigma
        return sigma, max(rule.broad_rho[0], 2 * sigma)
    # Cells smooth a little themselves. Below 1, the noise hides a lone spot.
    sigma = round(max(0.8 * rule.sigma[0], 1), 2) if sigma is None else sigma
    # From what reaches over a gap of 5 voxels, up to what a preview can afford.
    return sigma, max(min(_rounded(max(2 * rule.structure.radius, 3 * sigma)), 8), 5, 2 * sigma)


@lru_cache(maxsize=256)
def _noise_gain(sigma: Sides, spacing: Sides) -> float:
    return math.sqrt(max(equal_channels(sigma, sigma, spacing, 1).white_noise))


def _over_neighbours(rule: MaterialRule) -> float:
    return _rounded(max(1.3 * rule.structure.radius, 2 * max(rule.sigma)))


def _sigma(smoothing: float, spacing: Sides) -> Sides:
    """σ for so much smoothing before the gradient."""
    coarsest = max(spacing)
    sigma = math.hypot(max(smoothing, 0.45, _SIGMA_PER_SIDE * coarsest), STENCIL * coarsest)
    return (_rounded(sigma),) * len(spacing)


def _on_rung(scale: float, lowest: float) -> float:
    """The nearest on a ladder that is so short that small regions share a few passes."""
    return _rounded(lowest * _RUNG ** max(round(math.log(scale / lowest, _RUNG)), 0))


def _rounded(scale: float) -> float:
    """In steps of 9%, so that regions can share their scales."""
    return round(2 ** (round(8 * math.log2(scale)) / 8), 2)
