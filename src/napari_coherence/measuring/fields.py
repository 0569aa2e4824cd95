"""The material and the structure tensors of a piece, each voxel by the rule of its own region."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from operator import truediv
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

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
from ..estimate.material import MaterialRule, Sides, equal_channels
from ..estimate.outline import step_halo
from ..estimate.regions import Region, members, whole_numbers
from ..estimate.tophat import Relief, TopHat, open_inside, rim_of
from ..execution import Halo, Piece, Scan, overlap, shape_of, whole, within
from .pasting import paste
from .thick import ThickParts, thick_halo, thick_parts

_BLUR_REACH = 3.5  # deviations, as for `Smoother`


class RegionPlan(NamedTuple):
    """The filters that a region needs."""

    region: Region
    rule: MaterialRule
    requests: list[Request]  # for the image's own tensor, and for the top-hat if there is one
    of_heights: Request | None

    @classmethod
    def of(cls, region: Region, rule: MaterialRule, scan: Scan) -> Self:
        broad, is_alone = rule.scales(scan, broad=True), bool(rule.structure.inside)
        tophat = rule.tophat(scan.spacing) if rule.polarity else None
        needs = _needs(
            broad, tophat, rule.rho, _evening(rule, scan), rule.thick_radii, is_alone,
            bool(rule.structure.step),
        )  # fmt: skip
        plain, *others = (Request(region, *need, is_alone) for need in needs)
        return cls(region, rule, [plain, *others[:1]], others[1] if others else None)


@lru_cache(maxsize=256)
def _needs(
    broad: Scales,
    tophat: TopHat | None,
    rho: Sides,
    evening: Sides,
    thick_radii: tuple[float, ...],
    is_alone: bool,
    has_step: bool,
) -> list[tuple[Scales | TopHat, Halo, Halo]]:
    """The settings, the halo and the margin of each filter."""
    spacing, reach = broad.spacing, np.array(broad.reach)
    # A texture has its steps looked for, and a region that is seen alone its rim worn away.
    beyond = np.maximum(step_halo(spacing) * (has_step and not tophat), rim_of(spacing) * is_alone)
    plain = broad, _halo(reach + beyond), between_walls(broad.reach) if is_alone else broad.reach
    if tophat is None:
        return [plain]
    scales = equal_channels(tophat.gradient_sigma, rho, spacing, 1)
    halo = margin = scales.reach + np.ceil(_BLUR_REACH * np.array(evening)).astype(int)
    if thick_radii:
        margin = np.maximum(margin, reach)
        halo = np.maximum(margin, thick_halo(thick_radii, spacing))
    halo = halo + rim_of(spacing) * is_alone
    outside = np.maximum(margin, between_walls(tophat.halo)) if is_alone else margin + tophat.halo
    relief = tophat, _halo(halo + tophat.halo), _halo(outside)
    return [plain, relief, (scales, _halo(halo), _halo(margin))]


def _halo(depths: Array) -> Halo:
    return tuple(depths.tolist())


def _evening(rule: MaterialRule, scan: Scan) -> Sides:
    """The deviations in voxels that blur each axis as much as the worst."""
    return tuple(map(truediv, rule.evened((0.0,) * len(rule.blur)), scan.spacing))


class Fields:
    """Arrays over a piece's box. What they hold where a voxel is not `counted` means nothing.

    `plain` is the tensor of the image at the broad scale, and `shaped` gives the directions.
    """

    def __init__(self, piece: Piece, plans: Sequence[RegionPlan]) -> None:
        """For the regions in the box, by label. `owners` has each voxel's place among them."""
        self._piece, self._outer, scan = piece, piece.outer, piece.scan
        self._plans = {plan.region.label: plan for plan in plans}
        self._places = {label: place for place, label in enumerate(self._plans)}
        self._boxes = {plan.region.label: overlap(plan.region.box, piece.box) for plan in plans}
        self._thick: list[tuple[int, Box, Array, list[ThickParts]]] = []
        shape, m = shape_of(piece.box), len(piece.box)
        self.counted, self.owners = members(piece, None, piece.inner), np.zeros((1,) * m, np.int32)
        if scan.labels is not None:
            here = whole_numbers(np.asarray(scan.labels)[piece.inner])
            here = here.astype(here.dtype.newbyteorder("="), copy=False)
            places = pd.Index(list(self._plans), here.dtype).get_indexer(here.ravel())
            self.owners = np.where(self.counted, places.astype(np.int32).reshape(shape), -1)
            self.counted = self.owners >= 0
        self.textured, *self._masks = np.zeros((4, *shape), bool)
        self.material, self.measured, self.surface = self._masks
        # The tensors of a lone region need no copy.
        self._is_shared = list(self._boxes.values()) != [piece.box]
        room = (len(pairs(m)), *(shape if self._is_shared else (0,) * m))
        self.plain, self.shaped = np.zeros(room, np.float32), np.zeros(room, np.float32)

        on_canvases([plan.requests[0] for plan in plans], self._of_image, piece)
        self._mark_textures([plan.rule for plan in plans])
        on_canvases([r for plan in plans for r in plan.requests[1:]], self._of_relief, piece)

    def owners_in(self, index: Box) -> Array:
        """In an array that broadcasts to the box."""
        return self.owners[index] if len(self._plans) > 1 else np.zeros((1,) * len(index), np.int32)

    def mend(self) -> None:
        """Give thick material the tensors of its own scale."""
        for label, outer, solid, thick in self._thick:
            for box in slabs_of(self._boxes[label]):
                index, at = within(box, outer), within(box, self._piece.box)
                for parts in thick:
                    parts.mend(
                        self.shaped[trailing(at)], index, solid[index] & self._own(label, at)
                    )

    def _own(self, label: int, index: Box) -> Array:
        return self.owners[index] == self._places[label] if label else self.counted[index]

    def _kept(self, field: Array, tensors: Array, shifts: Mapping[int, Sequence[int]]) -> Array:
        """The field with the tensors of some regions, which lie so far from those in the scan."""
        box = self._piece.box
        if not self._is_shared:
            return tensors[trailing(moved(box, *shifts.values()))]
        places = [
            (
                self._places[label],
                within(self._boxes[label], box),
                [k + side.start for k, side in zip(shift, box, strict=True)],
            )
            for label, shift in shifts.items()
        ]
        paste(tensors, field, self.owners, places)
        return field

    def _mark(self, label: int, mask: MaterialMask, outer: Box) -> None:
        """Write where the material of a region is."""

        def fill(box: Box) -> None:
            own = self._own(label, at := within(box, self._piece.box))
            found = mask.voxels(within(box, outer), own, self.textured[at])
            for field, part in zip(self._masks, found, strict=True):
                np.copyto(field[at], part, where=own)

        mask.piece.pool.map(fill, slabs_of(self._boxes[label]))

    def _of_image(self, canvas: Canvas) -> None:
        piece, first = canvas.piece, canvas.requests[0]
        if first.is_alone:
            piece = replace(piece, scan=piece.scan.walled(open_inside(piece, OWN)))
        tensors = piece.block(borrowed=self._is_shared).into_tensor(first.settings)
        shifts = {r.region.label: k for r, k in zip(canvas.requests, canvas.shifts, strict=True)}
        self.plain = self._kept(self.plain, tensors, shifts)
        if textures := {k: v for k, v in shifts.items() if not self._plans[k].rule.polarity}:
            self.shaped = self._kept(self.shaped, tensors, textures)

    def _mark_textures(self, rules: Sequence[MaterialRule]) -> None:
        piece, m = self._piece, len(self._outer)
        floors = np.array([rule.least_trace(piece.scan) for rule in rules])

        def fill(index: Box) -> None:
            trace = sum(self.plain[k][index] for k, (i, j) in enumerate(pairs(m)) if i == j)
            self.textured[index] = self.counted[index] & (trace > floors[self.owners_in(index)])

        piece.pool.map(fill, slabs_of(whole(self.textured.shape)))
        for (label, box), rule in zip(self._boxes.items(), rules, strict=True):
            if rule.polarity or (rule.structure.is_noise and piece.scan.material is None):
                continue
            outer = surroundings(piece, self._outer, box, _halo(rule.halo(piece.scan.spacing)))
            self._mark(
                label, MaterialMask(rule, part_of(piece, box, outer, piece.pool), None), outer
            )

    def _of_relief(self, canvas: Canvas) -> None:
        """Each region has heights of its own in its surroundings, so those go into strips."""
        relief, alike = relief_of(canvas.requests[0].settings, canvas.piece), defaultdict(list)
        for request, shift in zip(canvas.requests, canvas.shifts, strict=True):
            own = self._plans[request.region.label].of_heights
            assert own is not None
            outer = surroundings(self._piece, self._outer, own.region.box, own.halo, own.margin)
            at = moved(outer, shift)
            alike[own.settings].append((own.region, outer, Relief(*(each[at] for each in relief))))
        jobs = [
            (strip.size, partial(self._of_heights, scales, strip, [some[k] for k in strip.places]))
            for scales, some in alike.items()
            for strip in strips_of([outer for _, outer, _ in some], self._outer)
        ]
        shared_out(jobs, canvas.piece)

    def _of_heights(
        self, scales: Scales, strip: Strip, some: list[tuple[Region, Box, Relief]], pool: ThreadPool
    ) -> None:
        heights, opens, shifts = [], [], {}
        for ((label, box, _), outer, relief), place in zip(
            some, strip.places.values(), strict=True
        ):
            rule, part = self._plans[label].rule, part_of(self._piece, box, outer, pool)
            self._mark(label, mask := MaterialMask(rule, part, relief), outer)
            if rule.thick_radii:
                solid = mask.solid()
                self._thick.append((label, outer, solid, thick_parts(solid, rule, part, box)))
            opens.append(open_inside(part, rule.structure.inside or None))
            heights.append(_evened(mask.heights, opens[-1], rule, part))
            shifts[label] = [a.start - b.start for a, b in zip(place, outer, strict=True)]
        is_open = None
        if any(each is not None for each in opens):
            ones = (np.broadcast_to(True, each.shape) for each in heights)
            is_open = strip.joined(
                [b if a is None else a for a, b in zip(opens, ones, strict=True)]
            )
        values, spacing = strip.joined(heights)[None], self._piece.scan.spacing
        block = Block(values, None, spacing, pool, is_open, borrowed=self._is_shared)
        self.shaped = self._kept(self.shaped, block.into_tensor(scales), shifts)


def _evened(heights: Array, is_open: Array | None, rule: MaterialRule, piece: Piece) -> Array:
    """Equally blurred along each axis, and cut off so that bright and faint material look alike."""
    top, radius = rule.saturation, rule.structure.radius
    if any(rule.blur):
        smoother = Smoother(heights, is_open, piece.pool)
        smoother.widen(_evening(rule, piece.scan))
        heights, top = smoother.values(), top * radius / math.hypot(radius, max(rule.blur))
    return np.clip(heights, 0, np.float32(top), out=heights)
