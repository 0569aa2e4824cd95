"""The fibres of one block, followed from its seeds one after another."""

from functools import partial

import numpy as np
from scipy import ndimage

from .._typing import Array
from ..core import tracking
from ..core.tracking import (
    ALONG,
    BACKGROUND,
    BEND,
    CONTRAST,
    COVARIANCE,
    LEVEL,
    OWN,
    PEAK,
    PLACE,
    RADIUS,
    U,
)
from ..execution import Piece
from .joining import bridge_gaps, cut_at_kinks, drop_duplicates, once_round, settle_overlaps
from .model import FiberModel
from .seeds import Seeds, find_seeds, smoothed
from .widths import radius_of, remeasure

_RUN_IN = 12  # steps in which the direction and the radius of a seed settle
_SEEDS_A_PULSE = 256
_CHANCE = 0.2  # of an outline: the corners between fibres look like edges of another
_LEAST_EVIDENCE = 3


def follow_fibers(piece: Piece, model: FiberModel, join: bool = True) -> list[Array]:
    """Lines with the columns of `core.tracking`, placed from the corner of the piece's halo."""
    values = _bright(piece, model)
    image, filled = _prepared(values, piece, model)
    seeds = find_seeds(image, filled, model, piece.pool)
    follower, lines = _Follower(image, model), []
    for start in range(0, len(seeds.states), _SEEDS_A_PULSE):
        batch = Seeds(*(each[start : start + _SEEDS_A_PULSE] for each in seeds))
        # Through the pool, which gives the caller its chance to cancel.
        lines += piece.pool.map(follower.lines, [batch])[0]
    if not join:
        return lines
    lines = [part for line in lines for part in cut_at_kinks(line, model, follower.extended)]
    is_material = partial(_is_material, image, model)
    lines = bridge_gaps(settle_overlaps(lines, model), model, is_material)
    # What is left of a duplicate may be the missing piece of another line.
    lines = bridge_gaps(drop_duplicates(lines, model), model, is_material)
    piece.pool.map(lambda line: remeasure(line, values, filled, model), lines)
    return lines


def _is_material(image: Array, model: FiberModel, line: Array) -> bool:
    return all(tracking.sample(image, model.sides, tuple(row[:3])) > row[LEVEL] for row in line)


def _bright(piece: Piece, model: FiberModel) -> Array:
    """The mean of the channels as a 3-D image with bright fibres. It is 0 on walls."""
    scan, is_open = piece.scan, piece.is_open
    values, channel = np.zeros(scan.shape, np.float32), np.empty(scan.shape, np.float32)
    for index in range(scan.channels):
        scan.scaling.normalise(piece.values[index], index, channel)
        if is_open is not None:
            channel[~is_open] = 0
        values += channel
    values *= model.polarity / scan.channels
    return values.reshape((1, *scan.shape)[-3:])


def _prepared(values: Array, piece: Piece, model: FiberModel) -> tuple[Array, Array]:
    """The smoothed image twice: with NaN on its walls, and with the usual grey value there."""
    scan, is_open, shape = piece.scan, piece.is_open, values.shape
    image = smoothed(values, model.smoothing, model, piece.pool)
    if is_open is None:
        return image, image
    weight = smoothed(is_open.reshape(shape), model.smoothing, model, piece.pool)
    image /= np.maximum(weight, 1e-6, out=weight)
    # A dead voxel here and there is no wall: its neighbours say what it held.
    walls = ~is_open & (ndimage.uniform_filter(is_open, 3, weight.reshape(scan.shape)) < 0.75)
    filled = np.where(walls, np.float32(0), image)
    image[walls.reshape(shape)] = np.nan
    return image, filled


class _Follower:
    """Keeps what the fibres found so far have explained."""

    def __init__(self, image: Array, model: FiberModel) -> None:
        self._image, self._model, self._tracker = image, model, model.tracker
        self._clearance = np.full(image.shape, 1e3 * model.radius, np.float32)
        self._scratch = np.empty(tracking.SCRATCH + tracking.STATE)
        # Room to go once round the block.
        steps = 2 * np.dot(image.shape, model.sides) / model.step
        self._line = np.empty((int(steps) + _RUN_IN, tracking.COLUMNS))

    def lines(self, seeds: Seeds) -> list[Array]:
        """The new fibres that these seeds lead to."""
        model, sides, found = self._model, self._model.sides, []
        margin = model.separation + 1.5 * max(sides)
        for state, is_lone, witness in zip(*seeds, strict=True):
            clearance = tracking.sample(self._clearance, sides, tuple(witness))
            is_new = clearance > (-state[RADIUS] / 2 if is_lone else model.separation / 2)
            if is_new and (line := self._from(state, is_lone)) is not None:
                tracking.claim(self._clearance, sides, line, radius_of(line), margin)
                found.append(line)
        return found

    def _from(self, seed: Array, is_lone: bool) -> Array | None:
        model = self._model
        radius = 0.1 * seed[RADIUS] if is_lone else model.spread
        slope, bend = 0.15, max(model.curvature, 0.03 / model.radius)
        unsure = [0.2 * model.radius] * 2 + [radius] + [slope] * 2 + [bend] * 2
        seed[COVARIANCE:] = np.diag(np.square(unsure)).ravel()
        for start in seed, _reversed(seed):
            state = start.copy()
            run_in = self._follow(state, _RUN_IN, settling=True)
            if np.count_nonzero(run_in[:, OWN] >= 0.25) > _RUN_IN / 3:
                break
        else:
            return None
        # Back over the seed to one end, and from well along that way to the other.
        state = _reversed(state)
        self._follow(state, len(run_in) // 2 + 1)
        behind, ahead = self._to_end(_reversed(state)), self._to_end(state)
        line = once_round(np.concatenate([behind[::-1], ahead[1:]]), model)
        if _evidence(line) < _LEAST_EVIDENCE:
            return None
        # Background between dark fringes is a faint ridge too, but no brighter than the median.
        level, contrast = np.median(line[:, [LEVEL, CONTRAST]], axis=0)
        if contrast < model.contrast / 2 and level + contrast / 2 < 0.1 * model.contrast:
            return None
        radius = radius_of(line)
        if radius > 1.25 * model.radius + 2 * model.spread:
            # The outer edges of fibres side by side can pass for one thick fibre around them.
            room = [tracking.sample(self._clearance, model.sides, tuple(p)) for p in line[:, :3]]
            if np.median(room) < radius / 2 or line[:, OWN].mean() < 2 * _CHANCE:
                return None
        return line

    def _follow(self, state: Array, most: int | None = None, settling: bool = False) -> Array:
        line = self._line[:most]
        arguments = (
            self._image,
            self._clearance,
            self._tracker,
            state,
            settling,
            line,
            self._scratch,
        )
        return line[: tracking.follow(*arguments)].copy()

    def _to_end(self, state: Array) -> Array:
        line = self._follow(state)
        once = once_round(line, self._model)
        return self._finished(line, state) if 0 < len(line) == len(once) else once

    def extended(self, line: Array, direction: Array) -> Array:
        """A line that goes straight on for as long as its fibre fits into the material."""
        state, last = np.zeros(tracking.STATE), line[-1]
        across = np.cross(direction, np.eye(3)[np.abs(direction).argmin()])
        if len(self._image) == 1:
            across = np.cross(direction, [1, 0, 0])
        state[PLACE : PLACE + 3], state[ALONG : ALONG + 3] = last[:3], direction
        state[U : U + 3], state[RADIUS] = across / np.linalg.norm(across), radius_of(line)
        state[[PEAK, BACKGROUND]] = last[LEVEL] + last[CONTRAST] * np.array([0.5, -0.5])
        return self._finished(line, state)

    def _finished(self, line: Array, state: Array) -> Array:
        end = line[-1].copy()
        tracking.finish(self._image, self._tracker, state, end)
        steps = int(np.ceil(np.linalg.norm(end[:3] - line[-1, :3]) / self._model.step))
        tail = np.tile(end, (steps, 1))
        tail[:, :3] = np.linspace(line[-1, :3], end[:3], steps + 1)[1:]
        return np.concatenate([line, tail])


def _evidence(line: Array) -> float:
    """How many whole outlines the line's best stretch explains, beyond what chance would."""
    sums = np.cumsum([0, *line[:, OWN] - _CHANCE])
    return float(np.max(sums - np.minimum.accumulate(sums)))


def _reversed(state: Array) -> Array:
    """The same fibre, facing the other way. V turns round with it, and so do the slopes."""
    state, signs = state.copy(), np.array([1, -1, 1, -1, 1, 1, -1])
    state[ALONG : ALONG + 3] *= -1
    state[BEND + 1] *= -1
    state[COVARIANCE:] *= np.outer(signs, signs).ravel()
    return state
