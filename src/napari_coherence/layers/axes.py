"""What each axis of a layer means, as one letter an axis.

`z`, `y` and `x` are space. `c` holds channels, which are filtered together. Along a `t` axis, be it
time or anything else, volumes are taken one at a time.
"""

from collections.abc import Sequence

import numpy as np
from napari.layers import Image

from napari_coherence.io.units import SECONDS
from napari_coherence.layers.placement import Placement, conversions

SPACE = "zyx"

_LETTER_OF_LABEL = {
    **dict.fromkeys(("t", "time", "frame", "diffusion time"), "t"),
    **dict.fromkeys(("c", "ch", "channel", "channels"), "c"),
}


def guess_axes(layer: Image) -> str:
    """Go by the axis labels and units. Of the axes that they leave open, the last three are space.

    A volume that is one voxel thick is taken for the 2-D image that it is.
    """
    letters = [
        "t" if unit.is_compatible_with("second") else _LETTER_OF_LABEL.get(label.lower(), "")
        for label, unit in zip(layer.axis_labels, layer.units, strict=True)
    ]
    if letters.count("") < 2:
        letters[-2:] = "", ""
    space = [axis for axis, letter in enumerate(letters) if not letter][-3:]
    flat = [axis for axis in space if layer.level_shapes[0][axis] == 1]
    if len(space) == 3 and flat:
        space.remove(flat[0])
    return spell(["x" if axis in space else letter or "t" for axis, letter in enumerate(letters)])


def saved_axes(labels: Sequence[str], unit_names: Sequence[str], rgb: bool) -> str:
    """The letter that each axis of a layer gets in a file, where none can come twice.

    Labels and units decide. Of the axes that they leave open, the last are space, the first time.
    """
    said = [
        "t" if unit in SECONDS else _LETTER_OF_LABEL.get(label.lower(), label.lower())
        for label, unit in zip(labels, unit_names, strict=True)
    ]
    said = [a if a in set("tczyx") and said.count(a) == 1 else "" for a in said]
    free = [a for a in "xyztc"[: 5 - rgb] if a not in said][: said.count("")]
    if len(free) < said.count(""):
        raise ValueError(f"a file holds t, c, z, y and x, but the layer has {len(said) + rgb} axes")
    rest = iter(sorted(free, key="tczyx".index))
    return "".join(a or next(rest) for a in said)


def spell(letters: Sequence[str]) -> str:
    """Join `letters`, naming the spatial ones z, y, x in order."""
    names = list(SPACE)
    backwards = [names.pop() if letter in SPACE and names else letter for letter in letters[::-1]]
    return "".join(backwards[::-1])


def check_axes(axes: str, layer: Image) -> None:
    if not isinstance(axes, str) or len(axes) != layer.ndim or set(axes) - set("tczyx"):
        raise ValueError(
            f"axes must be one of the letters t, c, z, y, x for each of the layer's {layer.ndim} "
            f"axes, not {axes!r}"
        )
    if (count := len(spatial_axes(axes))) not in (2, 3):
        raise ValueError(f"two or three axes must be space, but axes {axes!r} has {count}")
    if axes.count("c") + layer.rgb > 1:
        colors = ", beside the layer's own colours" if layer.rgb else ""
        raise ValueError(f"only one axis can hold channels, but axes is {axes!r}{colors}")


def spatial_axes(axes: str) -> list[int]:
    return [axis for axis, letter in enumerate(axes) if letter in SPACE]


def voxel_size(placement: Placement, axes: str) -> tuple[tuple[float, ...], str | None]:
    """The voxel's sides along the spatial axes, and their common unit if there is one."""
    space = spatial_axes(axes)
    unit = placement.units[space[-1]]
    steps = placement.linear * conversions(placement.units, (unit,) * len(axes))[:, None]
    sides = tuple(float(side) for side in np.linalg.norm(steps[:, space], axis=0))
    symbol = f"{unit:~}".replace("μ", "µ")  # Pint's releases differ on Greek mu or the micro sign
    return sides, symbol if unit.is_compatible_with("meter") else None
