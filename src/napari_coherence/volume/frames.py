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


def turned(vectors: Array, axes: Array, is_normal: bool) -> Array:
    """Unit vectors `(m, n)` in the frame of `axes_in`. A skewed grid turns normals otherwise."""
    found = np.einsum("ij,jn->in", np.linalg.pinv(axes).T if is_normal else axes, vectors)
    return found / np.linalg.norm(found, axis=0)
