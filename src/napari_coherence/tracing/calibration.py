"""Learning the size, roundness and curvature of the fibres from a first tracing of a sample."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..core.tracking import CONTRAST, LEVEL, ON_CREST, ROUGHNESS, SUPPORT, WIDTH
from ..estimate.material import MaterialRule
from ..estimate.noise.white import MAD
from ..estimate.sampler.boxes import scattered
from ..execution import Piece, Scan, map_boxes
from .following import unjoined_lines
from .hollow import tube_radius
from .images import images_of
from .model import FiberModel
from .stretch import cross_sections, made_round, with_blur
from .support import is_supported, on_crest
from .widths import radius_of

_Sample = list[tuple[Array, Array]]  # lines, each with its `cross_sections`

_ROUNDS = 3
_SAMPLE_SIDE = {2: 200, 3: 32}  # radii
_ENOUGH = 2000  # points
_LAG = 8  # steps between the points that give a curvature
_STIFF = 0.03  # per radius: the curvature that is assumed until one is measured
_CRIMP = 0.15  # per radius: a curvature that a stiff model loses, and that noise does not feign
_LEAST_BLUR = 0.7  # voxels


def first_guess(scan: Scan, rule: MaterialRule, radius: float) -> FiberModel:
    """A model that is lenient enough to follow most fibres some of the way."""
    loose = 0.25 * radius, 0.12 * radius, _STIFF / radius  # the spread, roughness and curvature
    contrast, noise = rule.contrast, rule.structure.noise
    grey = rule.polarity, contrast, noise, noise / contrast
    return with_blur(FiberModel(scan.spacing, *grey, radius, *loose), rule.blur)


def calibrate(
    scan: Scan, model: FiberModel, axis: int | None, voxels: int, progress: Progress
) -> FiberModel | None:
    """The model that fits the fibres, or None if there are none.

    It learns the stretch along the blurred `axis`, and reads `voxels` at a time.
    """
    ndim = len(scan.shape)
    sample = (_SAMPLE_SIDE[ndim] * model.radius) ** ndim / np.prod(model.spacing)
    boxes = scattered(scan.shape, int(min(1.2 * sample, voxels)))
    shares = [progress.share(k, _ROUNDS + 1) for k in range(_ROUNDS + 1)]
    found, useful = _learnt(scan, model, axis, boxes, shares[0])
    # A stiff model sees only the straight stretches of a crimp, and never learns its bends.
    radius, boxes = (found or model).radius, useful or boxes[:1]
    supple = replace(model, radius=radius, curvature=_CRIMP / radius)
    crimped = _learnt(scan, supple, axis, boxes[:1], shares[1])[0]
    if crimped and crimped.curvature * crimped.radius > _CRIMP:
        found = crimped
    for share in shares[2:]:
        if found:
            found, boxes = _learnt(scan, found, axis, boxes, share)
    return found


def _learnt(
    scan: Scan, model: FiberModel, axis: int | None, boxes: list[Box], progress: Progress
) -> tuple[FiberModel | None, list[Box]]:
    """A better model from one tracing, and the boxes that are worth another."""
    found, boxes = _traced(scan, partial(_long_lines, model, axis), boxes, progress)
    if found:  # the faint lines count here, or the standard would rise with each round
        model = replace(model, contrast=_usual_contrast([line for line, _ in found]))
    if not (found := [each for each in found if is_supported(each[0], model)]):
        return None, boxes
    model = _fitted(model, [line for line, _ in found])
    if axis is not None:
        model = made_round(model, np.concatenate([each for _, each in found]), axis)
    return model, boxes


def _traced(
    scan: Scan, task: Callable[[Piece], _Sample], boxes: list[Box], progress: Progress
) -> tuple[_Sample, list[Box]]:
    """Lines from as many boxes as it takes, and the boxes without those that proved empty."""
    lines: _Sample = []
    useful = []
    for index, box in enumerate(boxes):
        share = progress.share(index, len(boxes))
        if found := map_boxes(scan, task, [box], (), share)[0]:
            lines += found
            useful.append(box)
        if sum(len(line) for line, _ in lines) >= _ENOUGH and len(useful) >= 2:
            return lines, useful + boxes[index + 1 :]
    return lines, useful


def _long_lines(model: FiberModel, axis: int | None, piece: Piece) -> _Sample:
    images, found = images_of(piece, model), []
    for line in unjoined_lines(images, model, piece.pool):
        part = on_crest(line, images.filled, model)
        is_long = part[:, ON_CREST].sum() * model.step > model.shortest
        if is_long and (not model.tube_radius or tube_radius(part, images.values, model)):
            found.append((part, cross_sections(part, images.filled, model, axis)))
    return found


def _fitted(model: FiberModel, lines: list[Array]) -> FiberModel:
    points = np.concatenate(lines)
    radii = np.repeat([radius_of(line) for line in lines], [len(line) for line in lines])
    # Neighbours only ever make a fibre look thicker and less round, so the lower half is trusted.
    low, radius = np.quantile(radii, [0.16, 0.5])
    radius = max(radius, 0.75)
    free = np.isfinite(points[:, ROUGHNESS])
    around = np.quantile(points[free, ROUGHNESS], 0.4) if free.any() else model.roughness
    seen = [np.where(line[:, SUPPORT, None] > 0.75, line, np.nan) for line in lines]
    changes = [np.abs(line[_LAG:, WIDTH] - line[:-_LAG, WIDTH]) for line in seen]
    fadings = [np.abs(np.log(line[_LAG:, CONTRAST] / line[:-_LAG, CONTRAST])) for line in seen]
    # A 2-D radius is the mean of two edges; a difference of two has the deviation of one edge.
    along = MAD * _quantile(changes, 0.5, 0) / np.sqrt(len(model.spacing) - 1)
    contrast, deviation = model.contrast, np.hypot(around, along)
    # Noise moves an edge by its own size over the edge's slope. The rest is the fibres' shape.
    blur = np.hypot(_LEAST_BLUR, model.smoothing)
    by_noise = model.noise_after(model.smoothing) * np.sqrt(2 * np.pi) * blur / contrast
    least = 0.04 * radius
    curvature = max(_usual_curvature(seen, model), 0.002 / radius)
    irregularity = np.sqrt(max(deviation**2 - max(by_noise, least) ** 2, 0))
    return replace(
        model,
        unevenness=_quantile(fadings, 0.5, 0),
        level=float(np.median(points[:, LEVEL])),
        radius=float(radius),
        spread=float(max(radius - low, 0.02 * radius)),
        # Noise is alike everywhere, but some fibres are far less round than most.
        roughness=float(min(np.hypot(max(deviation, least), 2 * irregularity), 0.3 * radius)),
        irregularity=float(irregularity),
        curvature=curvature,
    )


def _usual_contrast(lines: list[Array]) -> float:
    """Mottle gives many short and faint lines, so long and bright ones count for more."""
    counts = [len(line) for line in lines]
    contrasts = np.concatenate([line[:, CONTRAST] for line in lines])
    weights = np.repeat(counts, counts) * np.sqrt(np.abs(contrasts))
    return float(np.quantile(contrasts, 0.5, weights=weights, method="inverted_cdf"))


def _usual_curvature(lines: list[Array], model: FiberModel) -> float:
    """Noise looks like curvature over a short stretch, but four times less so over twice that."""
    near, middle, far = (_curvature(lines, lag, model) for lag in (_LAG // 2, _LAG, 2 * _LAG))
    # The longest stretch would span a whole wave of a crimp, and miss it.
    return near if near * model.radius > _CRIMP else min(middle, 1.5 * far)


def _curvature(lines: list[Array], lag: int, model: FiberModel) -> float:
    seconds = [
        line[2 * lag :, :3] - 2 * line[lag:-lag, :3] + line[: -2 * lag, :3] for line in lines
    ]
    bends = [np.linalg.norm(second, axis=1) / (lag * model.step) ** 2 for second in seconds]
    return _quantile(bends, 0.75, min(model.curvature, _STIFF / model.radius))


def _quantile(parts: list[Array], share: float, otherwise: float) -> float:
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    return float(np.quantile(values, share)) if len(values) else otherwise
