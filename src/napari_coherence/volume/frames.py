"""The two frames that directions and angles are given in."""

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Spec
from .._typing import Array

FRAMES = ("image", "world")


def axes_in(frame: str, steps: ArrayLike) -> Array:
    """The image's axes as unit columns. The columns of `steps` are a voxel's sides in the world."""
    if Spec(choices=FRAMES).check("frame", frame) == "image":
        return np.eye(np.shape(steps)[1])
    return steps / np.linalg.norm(steps, axis=0)
