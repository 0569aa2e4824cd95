"""Coherence-enhancing diffusion and orientation analysis for 2-D and 3-D images.

Importing this package loads neither napari nor Qt; `napari_coherence.layers` works on layers.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api.analysis import Orientation, orientation, structure_tensor
    from .api.diffusion import diffuse, scale_space, settle
    from .api.linear import diffuse_linear
    from .api.measure import measure
    from .api.recipe import Recipe
    from .api.shrinkage import haar_shrink
    from .io import Volume, read, write
    from .jobs import diffuse_file, orientation_file

__all__ = [
    "Orientation",
    "Recipe",
    "Volume",
    "diffuse",
    "diffuse_file",
    "diffuse_linear",
    "haar_shrink",
    "measure",
    "orientation",
    "orientation_file",
    "read",
    "scale_space",
    "settle",
    "structure_tensor",
    "write",
]

# A name's module is imported on first use, so that filtering an array waits for no file library.
_HOMES = {
    "api.analysis": ("Orientation", "orientation", "structure_tensor"),
    "api.diffusion": ("diffuse", "scale_space", "settle"),
    "api.linear": ("diffuse_linear",),
    "api.measure": ("measure",),
    "api.recipe": ("Recipe",),
    "api.shrinkage": ("haar_shrink",),
    "io": ("Volume", "read", "write"),
    "jobs": ("diffuse_file", "orientation_file"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{home}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
