"""The layers that take the place of a result, in a view where napari would draw it badly."""

from napari.layers import Image, Layer

from .lines import SOLID, owner_of
from .sections import section_layer
from .skin import skin_of
from .specimen import color_solid
from .tubes import has_tubes, tube_layer


def needs_stand_ins(result: Layer, ndisplay: int) -> bool:
    if ndisplay == 2:
        return has_tubes(result) and owner_of(result) == "fiber"
    return has_tubes(result) or (isinstance(result, Image) and SOLID in result.metadata)


def stand_ins(result: Layer, ndisplay: int) -> list[Layer]:
    """The last is the picture, and any before it are its background."""
    if not needs_stand_ins(result, ndisplay):
        return []
    if ndisplay == 2:
        return [section_layer(result)]
    if isinstance(result, Image):
        solid = color_solid(result) if result.rgb else skin_of(result)
        return [] if solid is None else [solid]
    specimen = result.metadata[SOLID].get("specimen")
    behind = [] if specimen is None else [specimen.layer(result, owner_of(result) is not None)]
    return [*behind, tube_layer(result)]
