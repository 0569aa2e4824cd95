"""A specimen in air: what lies inside its outline, pores and hollows included."""

from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import ndimage

from .._typing import AnyArray, Array, Box
from ..core import Progress
from ..execution import Piece, Scan
from .border import Border, find_border
from .noise.white import typical_deviation
from .overview import by_boxes, cell_means, cell_of, spread
from .survey import Survey
from .tophat import grey_values

SPECIMEN = "specimen"

_OUTERMOST = 0.05  # the share of the image, farthest from its middle, that is taken for air
_CLEAR = 5, 0.1  # a specimen differs from air by so many deviations, and this share of the most
_PORES = 0.12  # of the image's side: the radius of the largest opening that is bridged
_DUST = 0.02, 0.1  # of the largest part: what is dropped before that, and after
_RIM = 1.5  # finest voxel sides, over which the outline is blurred


def region_of(mask: Any) -> Any:
    """A user's `mask` as `TimeSeries` takes it."""
    return specimen_in if isinstance(mask, str) and mask == SPECIMEN else mask


def specimen_in(scan: Scan, rim: float = _RIM) -> AnyArray:
    """Its mask without the `rim`, lazy if the scan is. The outline is found at once."""
    survey = Survey(scan)
    depths = survey.once(SPECIMEN, _find_depths, survey.read(Progress()))
    return by_boxes(scan, partial(_inside, depths, cell_of(scan), rim), bool)[0]


def _find_depths(scan: Scan) -> Array:
    sums, shares = cell_means(scan, partial(_grey, find_border(scan, Progress())), Progress())
    sides = np.multiply(cell_of(scan), scan.spacing)
    body = _unlike_air(sums, shares, sides)
    if not body.any():
        raise ValueError(
            "mask='specimen' found nothing that differs from the air at the image's border; leave "
            "it out, or give a mask of your own"
        )
    return _depths(_closed(body, sides), sides)


def _grey(border: Border | None, piece: Piece) -> list[Array]:
    is_open = np.ones(piece.scan.shape, bool) if piece.is_open is None else piece.is_open
    if border:
        is_open = is_open & ~border.covers(piece.values, piece.box)
    return [grey_values(piece) * is_open, is_open]


def _unlike_air(sums: Array, shares: Array, sides: Array) -> Array:
    """The cells that are over half-way from the air to the specimen's dimmer parts."""
    if not (is_open := shares > 0.5).any():
        return is_open
    sums, shares = (ndimage.gaussian_filter(each, sides.min() / sides) for each in (sums, shares))
    grey = sums / np.maximum(shares, 1e-6)
    radii = reduce(np.add.outer, (np.linspace(-1, 1, n) ** 2 for n in grey.shape))
    air = grey[is_open & (radii >= np.quantile(radii[is_open], 1 - _OUTERMOST))]
    # Some corners may lie in the specimen. Air is then the darker.
    darker = air[air <= np.median(air)]
    level = np.median(darker)
    distances = np.abs(grey - level) * is_open
    noise = 2 * typical_deviation(darker - level)
    least = max(_CLEAR[0] * noise, _CLEAR[1] * np.quantile(distances[is_open], 0.99))
    if not (clear := distances[distances > least]).size:
        return distances > least
    return distances > max(least, np.quantile(clear, 0.25) / 2)


def _closed(body: Array, sides: Array) -> Array:
    """Without dust, with its pores bridged, and with its hollows filled in every slice."""
    radius = _PORES * np.sort(body.shape * sides)[-2]
    margins = np.minimum(np.ceil(radius / sides).astype(int) + 1, body.shape)
    padded = np.pad(_without(body, _DUST[0]), [(n, n) for n in margins], "edge")
    if (grown := ndimage.distance_transform_edt(~padded, sides) <= radius).all():
        return np.ones_like(body)
    closed = ndimage.distance_transform_edt(grown, sides) > radius
    closed = _without(closed[tuple(slice(n, -n) for n in margins)], _DUST[1])
    planes = closed.reshape(-1, *closed.shape[-2:])
    return np.reshape([ndimage.binary_fill_holes(plane) for plane in planes], closed.shape)


def _without(body: Array, share: float) -> Array:
    parts = ndimage.label(body, np.ones((3,) * body.ndim))[0]
    sizes = np.bincount(parts.ravel())
    sizes[0] = 0
    return (sizes >= share * sizes.max())[parts] & body


def _depths(body: Array, sides: Array) -> Array:
    """How far each cell lies inside the outline."""
    if body.all():
        return np.full(body.shape, 2 * _RIM, np.float32)
    inner, outer = (ndimage.distance_transform_edt(each, sides) for each in (body, ~body))
    depths = np.where(body, inner - sides.min() / 2, sides.min() / 2 - outer).astype(np.float32)
    return ndimage.gaussian_filter(depths, sides.min() / sides)


def _inside(depths: Array, cell: tuple[int, ...], rim: float, part: Scan, box: Box) -> Array:
    return np.broadcast_to(spread(depths, cell, box) > rim, part.values.shape)
