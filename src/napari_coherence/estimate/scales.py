"""The two scales of the structure tensor, as users give them."""

from dataclasses import replace
from typing import Any

from .._checks import Spec
from .._typing import AutoScale, Scale
from .._warnings import warn
from ..core.progress import Progress
from ..core.tensor import Scales
from ..execution import Scan
from ..volume import per_axis
from .material import find_material
from .tophat import STENCIL

SIGMA, RHO = 1.5, 4.0
LARGEST_SCALE = 1000.0
SCALE_FIELDS = {
    "sigma": Spec(
        "Noise scale σ",
        "Details smaller than this many voxels do not steer the smoothing.",
        low=0,
        high=LARGEST_SCALE,
        several="axis",
    ),
    "rho": Spec(
        "Integration scale ρ",
        "Directions are averaged over this many voxels: about the length of the gaps to close.",
        low=0,
        high=LARGEST_SCALE,
        several="axis",
    ),
}


AUTO_FIELDS = {name: replace(spec, choices=("auto",)) for name, spec in SCALE_FIELDS.items()}


def checked_scales(sigma: AutoScale, rho: AutoScale) -> dict[str, Any]:
    """Both by name, each as "auto", a float or a tuple of floats."""
    given = {"sigma": sigma, "rho": rho}
    for name, value in given.items():
        if isinstance(value, str) and value != "auto":
            raise TypeError(f"{name} must be {AUTO_FIELDS[name].allowed}; got {value!r}")
    return {name: AUTO_FIELDS[name].check(name, value) for name, value in given.items()}


def given_scales(scan: Scan, sigma: AutoScale, rho: AutoScale) -> list[tuple[float, ...] | None]:
    """σ and ρ for each axis of a scan, or None for one that is automatic."""
    return [
        None if value == "auto" else per_axis(name, value, len(scan.shape), scan.lone_axis)
        for name, value in checked_scales(sigma, rho).items()
    ]


def settled_scales(
    scan: Scan, sigma: AutoScale, rho: AutoScale, progress: Progress, broad: bool = False
) -> tuple[dict[str, Scale], Progress]:
    """Both by name as numbers, and the progress that is left after finding automatic ones.

    A `broad` ρ gives a field that is smooth enough to follow.
    """
    warn_of_bias(scan, sigma)
    given = checked_scales(sigma, rho)
    if "auto" not in given.values():
        return given, progress
    found = find_material(scan, "auto", progress.part(0, 0.2), *given_scales(scan, sigma, rho))
    automatic = {"sigma": found.sigma[0], "rho": max(found.rho[0], broad * found.broad_rho)}
    settled = {name: automatic[name] if value == "auto" else value for name, value in given.items()}
    return settled, progress.part(0.2, 1)


def scales_for(scan: Scan, sigma: Scale, rho: Scale) -> Scales:
    """The checked scales, with equal channel weights."""
    sigmas, rhos = given_scales(scan, sigma, rho)
    assert sigmas and rhos, "automatic scales are settled first"
    return Scales(sigmas, rhos, scan.spacing, (1 / scan.channels,) * scan.channels)


def warn_of_bias(scan: Scan, sigma: AutoScale) -> None:
    """Warn if a given σ leaves the finer axes sharper than the coarsest."""
    sigmas, coarsest = given_scales(scan, sigma, 0)[0], max(scan.spacing)
    if sigmas and coarsest > 1.2 and min(sigmas) < 0.95 * STENCIL * coarsest:
        warn(
            f"sigma={min(sigmas):g} is too small for voxels {coarsest:.3g} times as long as wide, "
            f"and tilts directions towards the coarse axis; give 'auto', or at least "
            f"{STENCIL * coarsest:.2g}"
        )
