"""The material and the structure tensors of a piece, each voxel by the rule of its own region."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._typing import Array, Box
from ..core import Block, Scales, Smoother, ThreadPool, pairs, trailing
from ..estimate.canvas import (
    OWN,
    Canvas,
    Request,
    Strip,
    between_walls,
    moved,
    on_canvases,
    part_of,
    shared_out,
    slabs_of,
    strips_of,
    surroundings,
)
from ..estimate.mask import MaterialMask, relief_of
from ..estimate.material import MaterialRule, equal_channels
from ..estimate.regions import Region, members
from ..estimate.tophat import Relief, open_inside, rim_of
from ..execution import Halo, Piece, Scan, overlap, shape_of, whole, within
from .thick import ThickParts, thick_halo, thick_parts

_BLUR_REACH = 3.5  # deviations, as for `Smoother`


def requests_of(region: Region, rule: MaterialRule, scan: Scan) -> list[Request]:
    """For the image's own tensor, and for the top-hat if there is one."""
    scales, is_alone = rule.scales(scan, broad=True), bool(rule.structure.inside)
    more = rule.halo(scan.spacing)
    # A texture has its steps looked for, and a region that is seen alone its rim worn away.
    beyond = np.maximum(0 if rule.polarity else more, rim_of(scan.spacing) * is_alone)
    halo = _halo(scales.reach + beyond)
    margin = between_walls(scales.reach) if is_alone else scales.reach
    requests = [Request(region, scales, halo, margin, is_alone)]
    if rule.polarity:
        halo, margin = _around_heights(rule, scan)
        margin = np.maximum(margin, between_walls(_halo(more))) if is_alone else margin + more
        tophat = rule.tophat(scan.spacing)
        requests.append(Request(region, tophat, _halo(halo + more), _halo(margin), is_alone))
    return requests


def _halo(depths: Array) -> Halo:
    return tuple(depths.tolist())


def _around_heights(rule: MaterialRule, scan: Scan) -> tuple[Array, Array]:
    """How far around a piece a region needs its heights; and how far around its own box."""
    margin = np.array(_scales_of_heights(rule, scan).reach)
    if any(rule.blur):
        margin += np.ceil(_BLUR_REACH * _evening(rule, scan)).astype(int)
    if not rule.thick_radii:
        return margin, margin
    margin = np.maximum(margin, rule.scales(scan, broad=True).reach)
    return np.maximum(margin, thick_halo(rule, scan.spacing)), margin


def _scales_of_heights(rule: MaterialRule, scan: Scan) -> Scales:
    return equal_channels(rule.tophat(scan.spacing).gradient_sigma, rule.rho, scan.spacing, 1)


def _evening(rule: MaterialRule, scan: Scan) -> Array:
    """The deviations in voxels that blur each axis as much as the worst."""
    return np.divide(rule.evened((0.0,) * len(scan.shape)), scan.spacing)


class Fields:
    """Arrays over a piece's box. What they hold where a voxel is not `counted` means nothing.

    `plain` is the tensor of the image at the broad scale, and `shaped` gives the directions.
    """

    def __init__(
        self, piece: Piece, regions: Sequence[Region], rules: Mapping[int, MaterialRule]
    ) -> None:
        """For the regions that reach into the box. `owners` has each voxel's place among them."""
        self._piece, self._rules = piece, rules
        shape, m = shape_of(piece.box), len(piece.box)
        self._boxes = {each.label: overlap(each.box, piece.box) for each in regions}
        self._is_shared = list(self._boxes.values()) != [piece.box]
        self._own = {
            label: members(piece, label, within(box, piece.outer))
            for label, box in self._boxes.items()
        }
        self._thick: list[tuple[int, Box, Array, list[ThickParts]]] = []
        self.owners = np.zeros(shape if len(regions) > 1 else (1,) * m, np.int32)
        self.counted, self.textured, self.material, self.measured, self.surface = np.zeros(
            (5, *shape), bool
        )
        for place, (label, box) in enumerate(self._boxes.items()):
            self._put(self.counted, label, box, True)
            if place:
                self._put(self.owners, label, box, place)
        room = (len(pairs(m)), *(shape if self._is_shared else (0,) * m))
        self.plain, self.shaped = np.zeros(room, np.float32), np.zeros(room, np.float32)

        requests = [requests_of(each, rules[each.label], piece.scan) for each in regions]
        on_canvases([each[0] for each in requests], self._of_image, piece)
        on_canvases([each[1] for each in requests if each[1:]], self._of_relief, piece)

    def mend(self) -> None:
        """Give thick material the tensors of its own scale."""
        for label, outer, solid, thick in self._thick:
            for box in slabs_of(self._boxes[label]):
                index, tensors = within(box, outer), self.shaped[..., *within(box, self._piece.box)]
                is_own = solid[index] & self._own[label][within(box, self._boxes[label])]
                for parts in thick:
                    parts.mend(tensors, index, is_own)

    def _put(self, field: Array, label: int, box: Box, values: Array | int) -> None:
        """Write to the voxels of a region in a box of the scan."""
        own = self._own[label][within(box, self._boxes[label])]
        np.copyto(field[..., *within(box, self._piece.box)], values, where=own)

    def _keep(self, name: str, label: int, tensors: Array) -> None:
        """Those of a region's box. Where that is the whole, they need no copy."""
        if self._is_shared:
            self._put(getattr(self, name), label, self._boxes[label], tensors)
        else:
            setattr(self, name, tensors)

    def _mark(self, label: int, mask: MaterialMask) -> None:
        """Write where the material of a region is."""
        outer = mask.piece.outer

        def fill(box: Box) -> None:
            own, at = self._own[label][within(box, self._boxes[label])], within(box, self._piece.box)
            found = mask.voxels(within(box, outer), own, self.textured[at])
            for field, part in zip((self.material, self.measured, self.surface), found, strict=True):
                np.copyto(field[at], part, where=own)

        mask.piece.pool.map(fill, slabs_of(self._boxes[label]))

    def _of_image(self, canvas: Canvas) -> None:
        piece, scan, (first, *_) = canvas.piece, self._piece.scan, canvas.requests
        if first.is_alone:
            piece = replace(piece, scan=piece.scan.walled(open_inside(piece, OWN)))
        tensors = piece.block().into_tensor(first.settings)
        diagonal = [k for k, (i, j) in enumerate(pairs(len(scan.shape))) if i == j]
        for request, shift in zip(canvas.requests, canvas.shifts, strict=True):
            label = request.region.label
            rule, box = self._rules[label], self._boxes[label]
            least = np.float64(rule.least_trace(scan))
            for slab in slabs_of(box):
                trace = sum(tensors[k][moved(slab, shift)] for k in diagonal)
                self._put(self.textured, label, slab, trace > least)
            self._keep("plain", label, own := tensors[trailing(moved(box, shift))])
            if not rule.polarity:
                self._keep("shaped", label, own)
                outer = surroundings(self._piece, box, _halo(rule.halo(scan.spacing)))
                self._mark(label, MaterialMask(rule, part_of(self._piece, box, outer, piece.pool), None))

    def _of_relief(self, canvas: Canvas) -> None:
        """Each region has heights of its own in its surroundings, so those go into strips."""
        piece, relief = self._piece, relief_of(canvas.requests[0].settings, canvas.piece)
        alike = defaultdict(list)
        for request, shift in zip(canvas.requests, canvas.shifts, strict=True):
            label, box, _ = request.region
            rule = self._rules[label]
            outer = surroundings(piece, box, *map(_halo, _around_heights(rule, piece.scan)))
            own = Relief(*(each[moved(outer, shift)] for each in relief))
            alike[_scales_of_heights(rule, piece.scan)].append((request.region, outer, own))
        jobs = [
            (strip.size, partial(self._of_heights, scales, strip, [some[k] for k in strip.places]))
            for scales, some in alike.items()
            for strip in strips_of([outer for _, outer, _ in some], piece.outer)
        ]
        shared_out(jobs, canvas.piece)

    def _of_heights(
        self, scales: Scales, strip: Strip, some: list[tuple[Region, Box, Relief]], pool: ThreadPool
    ) -> None:
        piece, heights, opens = self._piece, [], []
        for (label, box, _), outer, relief in some:
            rule, part = self._rules[label], part_of(piece, box, outer, pool)
            self._mark(label, mask := MaterialMask(rule, part, relief))
            if rule.thick_radii:
                solid = mask.solid()
                self._thick.append((label, outer, solid, thick_parts(solid, rule, part, box)))
            opens.append(open_inside(part, rule.structure.inside or None))
            heights.append(_evened(mask.heights, opens[-1], rule, part))
        is_open = None
        if any(each is not None for each in opens):
            ones = (np.broadcast_to(True, each.shape) for each in heights)
            is_open = strip.joined([b if a is None else a for a, b in zip(opens, ones, strict=True)])
        block = Block(strip.joined(heights)[None], None, piece.scan.spacing, pool, is_open)
        tensors = block.into_tensor(scales)
        for ((label, _, _), outer, _), place in zip(some, strip.places.values(), strict=True):
            self._keep("shaped", label, tensors[..., *place][..., *within(self._boxes[label], outer)])


def _evened(heights: Array, is_open: Array | None, rule: MaterialRule, piece: Piece) -> Array:
    """Equally blurred along each axis, and cut off so that bright and faint material look alike."""
    top, radius = rule.saturation, rule.structure.radius
    if any(rule.blur):
        smoother = Smoother(heights, is_open, piece.pool)
        smoother.widen(_evening(rule, piece.scan))
        heights, top = smoother.values(), top * radius / math.hypot(radius, max(rule.blur))
    return np.clip(heights, 0, np.float32(top), out=heights)
