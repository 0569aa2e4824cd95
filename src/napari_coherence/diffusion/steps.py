"""Choosing the time step, and refusing endless work."""

import math

from .._warnings import warn
from ..core import MODELS, SCHEMES
from ..core.elementary import TINY
from .recipe import Recipe

MOST_STEPS = 1_000_000


def choose_step(
    scheme: str, step: float | None, spacing: tuple[float, ...], interval: float, fastest: float = 1
) -> float:
    """The user's step, or a stable one that divides `interval`, for diffusivities to `fastest`."""
    if (ndim := len(spacing)) not in SCHEMES[scheme].dimensions:
        others = ", ".join(repr(name) for name in SCHEMES if ndim in SCHEMES[name].dimensions)
        own = " and ".join(f"{each}-D" for each in SCHEMES[scheme].dimensions)
        raise ValueError(
            f"scheme {scheme!r} is for {own} images only, and this one is {ndim}-D"
            f"{' with its time' if ndim == 4 else ''}; take one of {others}"
        )
    if step is None:
        count = min(interval * fastest / SCHEMES[scheme].default_step(spacing), 1e308)
        return interval / max(math.ceil(count - 1e-9), 1)
    largest = SCHEMES[scheme].largest_step
    if largest is not None and step * fastest > largest(spacing) * (1 + 1e-5):
        effect = "diffuse less than asked" if SCHEMES[scheme].keeps_range else "amplify noise"
        warn(
            f"step={step:g} is above {largest(spacing) / fastest:.3g}, the stable limit of "
            f"{scheme} in {len(spacing)}-D, and may {effect}"
        )
    return step


def recipe_step(recipe: Recipe, spacing: tuple[float, ...]) -> float:
    """`choose_step` for a recipe.

    CED never diffuses across the structure, so LBR can take a step for one direction less. Where
    neighbours disagree on that direction, its limiter keeps the step safe.
    """
    model = MODELS[recipe.model] if isinstance(recipe.model, str) else None
    is_ced = model is not None and model.enhances_coherence and not model.bridges
    if SCHEMES[recipe.scheme].keeps_range and model is not None and is_ced:
        alpha = model.alpha if recipe.alpha is None else recipe.alpha
        *finer, coarsest = sorted(spacing)
        spacing = (*finer, coarsest / math.sqrt(alpha or TINY))
    return choose_step(recipe.scheme, recipe.step, spacing, recipe.update_every)


def warn_of_rough_tensor(
    recipe: Recipe, rhos: tuple[float, ...], spacing: tuple[float, ...]
) -> None:
    """Negative links make `nonnegative` unstable where the direction jumps from pixel to pixel."""
    is_rough = any(rho < side for rho, side in zip(rhos, spacing, strict=True))
    is_isotropic = recipe.model in ("linear", "perona-malik", "itk-isotropic")
    if recipe.scheme == "nonnegative" and is_rough and not is_isotropic:
        warn(
            "with rho below one pixel, the nonnegative scheme may amplify noise at any step; "
            f"raise rho to {max(spacing):g}, or take another scheme"
        )


def check_step_count(time: float, step: float) -> None:
    """Refuse a run that would never end."""
    if time > step * MOST_STEPS:
        raise ValueError(
            f"time={time:g} with step={step:g} takes {time / step:.3g} steps, and the limit is "
            f"{MOST_STEPS:,}; lower time, or raise step or update_every"
        )
