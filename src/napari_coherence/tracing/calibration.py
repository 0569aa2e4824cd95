"""Learning the size, roundness and curvature of the fibres from a first tracing of a sample."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import Array, Box
from ..core import Progress
from ..core.tracking import CONTRAST, LEVEL, ROUGHNESS, SUPPORT, WIDTH
from ..estimate.noise.white import MAD
from ..estimate.sampler.boxes import scattered
from ..execution import Piece, Scan, map_boxes
from .following import follow_fibers
from .model import FiberModel
from .widths import radius_of

_ROUNDS = 3
_SAMPLE_SIDE = {2: 200, 3: 32}  # radii
_ENOUGH = 2000  # points
_LAG = 8  # steps between the points that give a curvature
_LEAST_BLUR = 0.7  # voxels


def first_guess(
    scan: Scan, polarity: int, contrast: float, noise: float, radius: float
) -> FiberModel:
    """A model that is lenient enough to follow most fibres some of the way."""
    loose = {"spread": 0.25 * radius, "roughness": 0.12 * radius, "curvature": 0.03 / radius}
    return FiberModel(scan.spacing, polarity, contrast, noise, noise / contrast, radius, **loose)


def calibrate(scan: Scan, model: FiberModel, voxels: int, progress: Progress) -> FiberModel | None:
    """The model that fits the fibres, or None if there are none. It reads `voxels` at a time."""
    ndim = len(scan.shape)
    sample = (_SAMPLE_SIDE[ndim] * model.radius) ** ndim / np.prod(scan.spacing)
    boxes = scattered(scan.shape, int(min(1.2 * sample, voxels)))
    for number in range(_ROUNDS):
        lines, boxes = _traced(scan, model, boxes, progress.share(number, _ROUNDS))
        if not lines:
            return None
        model = _fitted(model, lines)
    return model


def _traced(
    scan: Scan, model: FiberModel, boxes: list[Box], progress: Progress
) -> tuple[list[Array], list[Box]]:
    """Lines from as many boxes as it takes, and the boxes without those that proved empty."""
    lines: list[Array] = []
    useful, task = [], partial(_long_lines, model)
    for index, box in enumerate(boxes):
        share = progress.share(index, len(boxes))
        if found := map_boxes(scan, task, [box], (), share)[0]:
            lines += found
            useful.append(box)
        if sum(map(len, lines)) >= _ENOUGH and len(useful) >= 2:
            return lines, useful + boxes[index + 1 :]
    return lines, useful


def _long_lines(model: FiberModel, piece: Piece) -> list[Array]:
    lines = follow_fibers(piece, model, join=False)
    return [line for line in lines if len(line) * model.step > model.shortest]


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
    # Noise looks like curvature over a short stretch, but four times less so over twice that.
    bend = min(_curvature(seen, _LAG, model), 1.5 * _curvature(seen, 2 * _LAG, model))
    # A 2-D radius is the mean of two edges; a difference of two has the deviation of one edge.
    along = MAD * _quantile(changes, 0.5, 0) / np.sqrt(len(model.spacing) - 1)
    contrast, deviation = float(np.median(points[:, CONTRAST])), np.hypot(around, along)
    # Noise moves an edge by its own size over the edge's slope. The rest is the fibres' shape.
    blur = np.hypot(_LEAST_BLUR, model.smoothing)
    by_noise = model.noise_after(model.smoothing) * np.sqrt(2 * np.pi) * blur / contrast
    least = 0.04 * radius
    irregularity = np.sqrt(max(deviation**2 - max(by_noise, least) ** 2, 0))
    return replace(
        model,
        contrast=contrast,
        level=float(np.median(points[:, LEVEL])),
        radius=float(radius),
        spread=float(max(radius - low, 0.02 * radius)),
        # Noise is alike everywhere, but some fibres are far less round than most.
        roughness=float(min(np.hypot(max(deviation, least), 2 * irregularity), 0.3 * radius)),
        irregularity=float(irregularity),
        curvature=max(bend, 0.002 / radius),
    )


def _curvature(lines: list[Array], lag: int, model: FiberModel) -> float:
    seconds = [
        line[2 * lag :, :3] - 2 * line[lag:-lag, :3] + line[: -2 * lag, :3] for line in lines
    ]
    bends = [np.linalg.norm(second, axis=1) / (lag * model.step) ** 2 for second in seconds]
    return _quantile(bends, 0.75, model.curvature)


def _quantile(parts: list[Array], share: float, otherwise: float) -> float:
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    return float(np.quantile(values, share)) if len(values) else otherwise
