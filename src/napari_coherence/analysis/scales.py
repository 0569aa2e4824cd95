"""The two scales of the structure tensor, as users give them."""

from .._checks import Spec
from .._typing import Scale
from ..core.tensor import Scales
from ..execution import Frame
from ..volume import per_axis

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


def checked_scales(sigma: Scale, rho: Scale) -> dict[str, Scale]:
    """Both by name, each as a float or a tuple of floats."""
    given = {"sigma": sigma, "rho": rho}
    return {name: SCALE_FIELDS[name].check(name, value) for name, value in given.items()}


def scales_for(frame: Frame, sigma: Scale, rho: Scale) -> Scales:
    """The checked scales for each axis of a frame, with equal channel weights."""
    sigmas, rhos = (
        per_axis(name, value, len(frame.shape), frame.lone_axis)
        for name, value in checked_scales(sigma, rho).items()
    )
    return Scales(sigmas, rhos, frame.spacing, (1 / frame.channels,) * frame.channels)
