"""The fibres of one block, followed from its seeds one after another."""

from functools import partial

import numpy as np

from .._typing import Array
from ..core import ThreadPool, tracking
from ..core.tracking import (
    ALONG,
    AT_BORDER,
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
from .hollow import as_tubes
from .images import BlockImages, images_of
from .joining import bridge_gaps, cut_at_kinks, drop_duplicates, once_round, settle_overlaps
from .model import FiberModel
from .seeds import Seeds, find_seeds
from .support import on_crest
from .widths import radius_of, remeasure

_RUN_IN = 12  # steps in which the direction and the radius of a seed settle
_SEEDS_A_PULSE = 256
_CHANCE = 0.2  # of an outline: the corners between fibres look like edges of another
_LEAST_EVIDENCE = 3  # whole outlines
_SEED_ERROR = 0.2  # radii: about half a voxel for thin fibres
_SEED_TILT = 0.15  # radians: the error of a direction that comes from one voxel's Hessian
_SEED_BEND = 0.03  # per radius: even among straight fibres, this one may be bent
_NEW_OUTLINE = 0.25  # the share that a fibre still shows between two known neighbours
_TRUNK = 0.7  # of an outline: with so much of its own, a thick line is one that others run into
_THICK = 1.25  # radii: two fibres that look thinner than this together are not told apart


def follow_fibers(piece: Piece, model: FiberModel) -> list[Array]:
    """Lines with the columns of `core.tracking`, placed from the corner of the piece's halo."""
    values, image, filled = images = images_of(piece, model)
    follower = _Follower(image, model)
    lines = _from_seeds(follower, images, model, piece.pool)
    lines = [part for line in lines for part in cut_at_kinks(line, model, follower.extended)]
    is_material = partial(_is_material, image, model)
    lines = bridge_gaps(settle_overlaps(lines, model), model, is_material)
    # What is left of a duplicate may be the missing piece of another line.
    lines = bridge_gaps(drop_duplicates(lines, model), model, is_material)
    lines = [part for line in lines if len(part := on_crest(line, filled, model)) > 1]
    if model.tube_radius:
        return as_tubes(lines, values, model)
    piece.pool.map(lambda line: remeasure(line, values, filled, model), lines)
    return lines


def unjoined_lines(images: BlockImages, model: FiberModel, pool: ThreadPool) -> list[Array]:
    """The lines as they are followed, which is enough to learn what the fibres are like."""
    return _from_seeds(_Follower(images.image, model), images, model, pool)


def _from_seeds(
    follower: "_Follower", images: BlockImages, model: FiberModel, pool: ThreadPool
) -> list[Array]:
    seeds, lines = find_seeds(images.image, images.filled, model, pool), []
    for start in range(0, len(seeds.states), _SEEDS_A_PULSE):
        batch = Seeds(*(each[start : start + _SEEDS_A_PULSE] for each in seeds))
        # Through the pool, which gives the caller its chance to cancel.
        lines += pool.map(follower.lines, [batch])[0]
    return lines


def _is_material(image: Array, model: FiberModel, line: Array) -> bool:
    if model.tube_radius:  # what is as empty as a lumen may just as well lie outside the tubes
        return False
    return all(tracking.sample(image, model.sides, tuple(row[:3])) > row[LEVEL] for row in line)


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
        """The whole fibre through a seed, if there is a new one."""
        seed[COVARIANCE:] = _uncertainty(seed, is_lone, self._model)
        if (state := self._settled(seed)) is None:
            return None
        behind, ahead = self._to_end(_reversed(state)), self._to_end(state)
        line = once_round(np.concatenate([behind[::-1], ahead[1:]]), self._model)
        if _evidence(line) < _LEAST_EVIDENCE or _is_between_fringes(line, self._model):
            return None
        return None if self._encloses_others(line) else line

    def _settled(self, seed: Array) -> Array | None:
        """A state that has learnt the course of the fibre, on either side of the seed."""
        for state in seed.copy(), _reversed(seed):
            run_in = self._follow(state, _RUN_IN, settling=True)
            if np.count_nonzero(run_in[:, OWN] >= _NEW_OUTLINE) > _RUN_IN / 3:
                # The run-in may have stopped at the fibre's end. Its middle is a safer start.
                back = _reversed(state)
                self._follow(back, len(run_in) // 2 + 1)
                return back
        return None

    def _encloses_others(self, line: Array) -> bool:
        """The outer edges of fibres side by side can pass for one thick fibre around them."""
        model, radius = self._model, radius_of(line)
        if radius <= _THICK * model.radius + 2 * model.spread:
            return False
        if len(model.spacing) == 3 and line[:, OWN].mean() > _TRUNK:  # two edges prove less
            return False
        room = [tracking.sample(self._clearance, model.sides, tuple(p)) for p in line[:, :3]]
        return bool(np.median(room) < radius / 2 or line[:, OWN].mean() < 2 * _CHANCE)

    def _follow(self, state: Array, most: int | None = None, settling: bool = False) -> Array:
        line, images = self._line[:most], (self._image, self._clearance)
        count = tracking.follow(*images, self._tracker, state, settling, line, self._scratch)
        return line[:count].copy()

    def _to_end(self, state: Array) -> Array:
        line = self._follow(state)
        once = once_round(line, self._model)
        return self._finished(line, state) if 0 < len(line) == len(once) else once

    def extended(self, line: Array, direction: Array) -> Array:
        """A line that goes straight on for as long as its fibre fits into the material."""
        state, last = np.zeros(tracking.STATE), line[-1]
        # In a 2-D image the least component is z, so this lies in the plane.
        across = np.cross(direction, np.eye(3)[np.abs(direction).argmin()])
        state[PLACE : PLACE + 3], state[ALONG : ALONG + 3] = last[:3], direction
        state[U : U + 3], state[RADIUS] = across / np.linalg.norm(across), radius_of(line)
        state[[PEAK, BACKGROUND]] = last[LEVEL] + last[CONTRAST] * np.array([0.5, -0.5])
        return self._finished(line, state)

    def _finished(self, line: Array, state: Array) -> Array:
        end = line[-1].copy()
        tracking.finish(self._image, self._tracker, state, end)
        steps = int(np.ceil(np.linalg.norm(end[:3] - line[-1, :3]) / self._model.step))
        if not steps:
            line[-1, AT_BORDER] = end[AT_BORDER]
        tail = np.tile(end, (steps, 1))
        tail[:, :3] = np.linspace(line[-1, :3], end[:3], steps + 1)[1:]
        return np.concatenate([line, tail])


def _uncertainty(seed: Array, is_lone: bool, model: FiberModel) -> Array:
    """The covariance of a seed's two offsets, its radius, two slopes and two curvatures."""
    # A lone seed has measured its radius to a tenth. Any other only has the usual radius.
    radius = 0.1 * seed[RADIUS] if is_lone else model.spread
    offset, bend = _SEED_ERROR * model.radius, max(model.curvature, _SEED_BEND / model.radius)
    return np.diag(np.square([offset, offset, radius, _SEED_TILT, _SEED_TILT, bend, bend])).ravel()


def _is_between_fringes(line: Array, model: FiberModel) -> bool:
    """Background between dark fringes is a faint ridge too, but hardly brighter than the median."""
    level, contrast = np.median(line[:, [LEVEL, CONTRAST]], axis=0)
    return bool(contrast < model.contrast / 2 and level + contrast / 2 < 0.1 * model.contrast)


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
