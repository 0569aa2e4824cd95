"""Ready-made recipes, by name."""

import dataclasses
from typing import Any

from .recipe import Recipe, known_settings

#: The presets of the second release, so that a run that it left unfinished can resume.
_SECOND_PRESETS = {
    # Closing gaps takes long diffusion, over which only LSAS keeps close neighbours apart.
    "fibers": Recipe(
        model="fiber",
        scheme="lsas",
        damping=0.015,
        time=None,
        sigma="auto",
        rho="auto",
        coverage=1,
        update_every=9,
        noise_slope="auto",
        noise_range="auto",
    ),
    "sheets": Recipe(
        model="sheet",
        scheme="lsas",
        damping=0.03,
        time=None,
        sigma="auto",
        rho="auto",
        coverage=1,
        update_every=9,
        noise_slope="auto",
        noise_range="auto",
    ),
    "edges": Recipe(
        model="hybrid", scheme="lsas", sigma=1, rho=1.5, noise_slope="auto", noise_range="auto"
    ),
    "denoise": Recipe(
        model="hybrid",
        scheme="lsas",
        damping=0.06,
        time=None,
        sigma="auto",
        rho="auto",
        exponent=1.5,
        update_every=8,
        channel_weights="local",
        tuning="error",
        noise_slope="auto",
        noise_range="auto",
    ),
}

PRESETS = {
    name: dataclasses.replace(
        recipe,
        stepping="auto",
        guide="coarse" if recipe.applies("guide") else "fine",
        defects="remove",
        overshoot="auto",
    )
    for name, recipe in _SECOND_PRESETS.items()
}

#: What some presets were in the first release, so that a run that it left unfinished can resume.
FORMER_PRESETS = {
    "edges": Recipe(model="hybrid", scheme="lsas", sigma=1, rho=1.5),
    "fibers": Recipe(scheme="lsas", damping=0.025, time=24, rho=5, update_every=6),
    "sheets": Recipe(
        model="itk-ced", scheme="lsas", damping=0.04, time=12, sigma=1, update_every=4
    ),
    "denoise": Recipe(
        model="hybrid", time=None, sigma=0.9, rho=1.65, exponent=0.88, update_every=7, feedback=1
    ),
}


def former_versions(name: str) -> list[Recipe]:
    """What a preset was in earlier releases."""
    return [presets[name] for presets in (_SECOND_PRESETS, FORMER_PRESETS) if name in presets]


def as_recipe(recipe: Recipe | str | None = None, /, **settings: Any) -> Recipe:
    """A recipe, a preset or the defaults, with some fields replaced."""
    if isinstance(recipe, str) and recipe in PRESETS:
        recipe = PRESETS[recipe]
    if not isinstance(recipe, Recipe | None):
        kind = ValueError if isinstance(recipe, str) else TypeError
        names = ", ".join(map(repr, PRESETS))
        raise kind(f"recipe must be a Recipe or a preset ({names}); got {recipe!r:.80}")
    return dataclasses.replace(recipe or Recipe(), **known_settings(settings))
