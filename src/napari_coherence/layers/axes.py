"""What each axis of a layer means, as one letter an axis.

`z`, `y` and `x` are space. `c` holds channels, which are filtered together. Along a `t` axis, be it
time or anything else, volumes are taken one at a time.
"""

from collections.abc import Sequence

from napari.layers import Image

SPACE = "zyx"

_LETTER_OF_LABEL = {
    **dict.fromkeys(("t", "time", "frame", "diffusion time"), "t"),
    **dict.fromkeys(("c", "ch", "channel", "channels"), "c"),
    **{name: name for name in SPACE},
}


def named_axes(layer: Image) -> list[str]:
    """The letter that each axis's label or unit gives it, or a blank."""
    return [
        "t" if unit.is_compatible_with("second") else _LETTER_OF_LABEL.get(label.lower(), "")
        for label, unit in zip(layer.axis_labels, layer.units, strict=True)
    ]


def guess_axes(layer: Image) -> str:
    """Go by the axis labels and units. Of the axes that they leave open, the last are space."""
    letters = named_axes(layer)
    letters = ["t" if a == "c" and "c" in letters[k + 1 :] else a for k, a in enumerate(letters)]
    letters = ["" if a in set(SPACE) and letters.count(a) > 1 else a for a in letters]
    if sum(letter in ("", *SPACE) for letter in letters) < 2:
        letters[-2:] = "", ""
    free = [name for name in SPACE if name not in letters]
    return spell([a or (free.pop() if free else "t") for a in letters[::-1]][::-1])


def spell(letters: Sequence[str]) -> str:
    """Join `letters`, naming the spatial ones (z,) y, x: by their names, or else in order."""
    space = spatial_axes(letters)
    names = dict(zip(space[::-1], SPACE[::-1], strict=False))
    return "".join(names.get(axis, letter) for axis, letter in enumerate(letters))


def spatial_axes(letters: Sequence[str]) -> list[int]:
    """The places of z, y and x; in their own order if one letter comes twice."""
    space = [axis for axis, letter in enumerate(letters) if letter in SPACE]
    is_named = len({letters[axis] for axis in space}) == len(space)
    return sorted(space, key=lambda axis: SPACE.index(letters[axis])) if is_named else space


def checked_axes(axes: str, layer: Image) -> str:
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
    return spell(axes)
