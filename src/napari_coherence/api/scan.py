"""One checked image and all that can be computed from it: the base of the public functions."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._warnings import warn
from ..chunked import rounds
from ..chunked.assemble import everywhere
from ..chunked.history import History
from ..chunked.source import DEFAULT_MEMORY, Piece, Source
from ..chunked.survey import IntensityStats, survey
from ..chunked.tiling import extent, grow, tile, within
from ..chunked.workers import load, map_boxes
from ..core.evolution import Evolution, Round
from ..core.grid import Array, Box, pairs, trailing
from ..core.progress import Progress, ProgressCallback
from ..core.schemes import SCHEMES
from ..core.tensor import Scales
from ..core.threads import ThreadPool, thread_count
from .inputs import as_source, per_axis, relative
from .orientation import (
    SLAB_BYTES,
    Orientation,
    eigensystem_of,
    in_input_units,
    slab_by_slab,
    tensor_of,
)
from .planner import Plan, Planner, check_recipe
from .recipe import FIELDS, Recipe
from .steps import recipe_step

Result = TypeVar("Result")

_TENSOR_COST = 25  # rough nanoseconds a voxel on one core, to measure and steer
_USUAL_TIME = 12.0  # stands in for an automatic time in estimates


class Estimate(NamedTuple):
    """A rough forecast of a run."""

    seconds: float
    memory: int


class Scan:
    """A 2-D or 3-D image with its geometry. It remembers the whole-volume statistics that it took.

    Making one reads no data.
    """

    def __init__(
        self,
        image: Any,
        *,
        spacing: Any = None,
        channel_axis: int | None = None,
        mask: Any = None,
        memory: int | None = None,
    ) -> None:
        source = as_source(image, spacing, channel_axis, mask)
        self._source = replace(source, memory=memory or DEFAULT_MEMORY)
        self._channel_axis = channel_axis
        self._survey: IntensityStats | None = None
        self._planner: Planner | None = None
        # A single slice diffuses as the 2-D image that it is: in 3-D its least varying direction
        # would always lead out of it.
        shape = source.shape
        lone = shape.index(1) if len(shape) == 3 and 1 in shape else None
        self._axes = tuple(axis for axis in range(len(shape)) if axis != lone)

    @property
    def source(self) -> Source:
        """The voxels. The same ones held elsewhere, such as in memory, may take their place."""
        return self._source

    @source.setter
    def source(self, source: Source) -> None:
        self._source, self._planner = source, None
        if self._survey is not None and source.scaling is not self._survey.scaling:
            self._survey = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape."""
        return self.source.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """The voxel sides, in units of the finest."""
        return self.source.spacing

    def walls(self, box: Box) -> Array:
        """Which voxels of a box are NaN or outside the mask."""
        scaling = self.source.scaling
        if scaling is None or scaling.has_walls:
            is_open = Piece.of(load(self.source.crop(box), Progress())).is_open
            if is_open is not None:
                return ~is_open
        return np.zeros(extent(box), bool)

    def survey(self, progress: Progress, fingerprint: bool = False) -> IntensityStats:
        """Read the values once, to normalise them."""
        if self._survey is None or (fingerprint and self._survey.fingerprint is None):
            self._survey = survey(self.source, progress, fingerprint)
            self.source = replace(self.source, scaling=self._survey.scaling)
            if self._survey.marker is not None:
                warn(
                    f"image holds {self._survey.marker:.3g}, beside which its other values are "
                    "lost; if that marks missing data, replace it by NaN or mask it"
                )
        return self._survey

    def diffusing(self, scheme: str | None = None) -> Source:
        """The source as it is diffused: without a lone axis, and clipped if the scheme promises."""
        source = self.source
        if len(self._axes) < len(source.shape):
            flat = source.crop(tuple(slice(None) if k in self._axes else 0 for k in range(3)))  # type: ignore[misc]
            source = replace(flat, spacing=relative(tuple(source.spacing[k] for k in self._axes)))
        if scheme and SCHEMES[scheme].keeps_range and self._survey is not None:
            return replace(
                source, scaling=replace(self._survey.scaling, bounds=self._survey.bounds)
            )
        return source

    def like_image(self, result: Any, shape: tuple[int, ...] | None = None) -> Any:
        """A result with its channels first, arranged as the image is."""
        result = result.reshape(self.source.channels, *(shape or self.source.shape))
        return (
            result[0] if self._channel_axis is None else np.moveaxis(result, 0, self._channel_axis)
        )

    def check(self, recipe: Recipe) -> float:
        """Refuse a recipe that does not suit the image, without reading it. Returns the step."""
        self.scales(recipe.sigma, recipe.rho)
        return check_recipe(recipe, self.diffusing().spacing, self.source.channels)

    def settle(
        self, recipe: Recipe, progress: ProgressCallback | None = None, folder: Path | None = None
    ) -> Plan:
        """Fill in the recipe's automatic values."""
        step, report = self.check(recipe), Progress(progress)
        planner = self._planning(report.part(0, 0.3))
        return planner.settle(recipe, step, report.part(0.3, 1), folder=folder)

    def _planning(self, progress: Progress) -> Planner:
        self.survey(progress)
        self._planner = self._planner or Planner(
            self.diffusing(), self._axes, len(self.source.shape)
        )
        return self._planner

    def filter(self, recipe: Recipe, progress: ProgressCallback | None = None) -> tuple[Plan, Any]:
        """`settle` and `diffuse` together, which saves measuring the first tensor twice."""
        step, report = self.check(recipe), Progress(progress)
        report(0)
        planner = self._planning(report.part(0, 0.02))
        source, split = self.diffusing(recipe.scheme), 0.6 if recipe.snr else 0.1
        with ThreadPool(report.pulse) as pool:
            shares = rounds.fits_one_block(source, recipe.scheme)
            shares &= not SCHEMES[recipe.scheme].on_cells and recipe.snr is None
            block = Piece.of(source).block(pool) if shares else None
            plan = planner.settle(recipe, step, report.part(0.02, split), block)
            result = rounds.run(source, plan.evolution, plan.rounds(), report.part(split, 1), block)
        report(1)
        return plan, self._chunked_like_image(result)

    def diffuse(self, plan: Plan, progress: ProgressCallback | None = None) -> Any:
        """The filtered image: NumPy for NumPy, and otherwise a lazy Dask array."""
        source = self.diffusing(plan.recipe.scheme)
        result = rounds.run(source, plan.evolution, plan.rounds(), Progress(progress))
        return self._chunked_like_image(result)

    def _chunked_like_image(self, result: Any) -> Any:
        if self.source.is_lazy:
            result = result.rechunk(self.diffusing().values.chunks)
        return self.like_image(result)

    def diffuse_region(
        self, plan: Plan, box: Box, progress: ProgressCallback | None = None
    ) -> Array:
        """A box of the filtered image, to within about 1% of the range, from its surroundings."""
        box = tuple(
            slice(*side.indices(n)[:2]) for side, n in zip(box, self.source.shape, strict=True)
        )
        source, report = self.diffusing(plan.recipe.scheme), Progress(progress)
        wanted = tuple(box[axis] for axis in self._axes)
        outer = grow(wanted, plan.evolution.glance_halo(plan.recipe.time or 0), source.shape)
        result = rounds.run(load(source.crop(outer), report), plan.evolution, plan.rounds(), report)
        return self.like_image(result[trailing(within(wanted, outer))].copy(), extent(box))

    def scale_space(
        self, plan: Plan, times: Sequence[float], progress: ProgressCallback | None = None
    ) -> Any:
        """The filtered image at each time, on a new first axis, from one run."""
        source, report = self.diffusing(plan.recipe.scheme), Progress(progress)
        history, last = History(source, plan.evolution), max(*times, 1e-300)
        results: Any = [None] * len(times)
        if not source.is_lazy:
            shape = self.like_image(self.source.values).shape
            results = np.empty((len(times), *shape), source.result_type)
        for index in np.argsort(times):
            done, share = tuple(plan.rounds(times[index])), report.part(0, times[index] / last)
            result = history.result(done, share)
            results[index] = self._chunked_like_image(result)
        report(1)
        return np.stack(results) if source.is_lazy else results

    def first_round(self, recipe: Recipe) -> rounds.Advance:
        """A task with the halo and the steps of the recipe's first round, but without its model."""
        spacing, interval = self.diffusing().spacing, recipe.update_every
        step = recipe.step or recipe_step(recipe, spacing)
        time = interval if recipe.time is None else min(recipe.time * recipe.strength, interval)
        full = self.scales(recipe.sigma, recipe.rho)
        sigma, rho = (tuple(v[axis] for axis in self._axes) for v in (full.sigma, full.rho))
        evolution = Evolution(Scales(sigma, rho, spacing), None, recipe.scheme, 0, recipe.feedback)
        return rounds.Advance(evolution, Round(max(int(time / step + 1e-6), 1), step))

    def estimate(self, recipe: Recipe) -> Estimate:
        """About how long a run takes and how much memory, its result included. Reads no data."""
        source, scheme, task = self.diffusing(), SCHEMES[recipe.scheme], self.first_round(recipe)
        assert task.round is not None
        time = (_USUAL_TIME if recipe.time is None else recipe.time) * recipe.strength
        tiling, steps = (
            task.tiling(source),
            task.round.steps * source.channels * (2 if recipe.feedback else 1),
        )
        a_round = 1e-9 * tiling.total * (_TENSOR_COST + scheme.cost[0] + steps * scheme.cost[1])
        seconds = a_round * math.ceil(time / task.round.time) / thread_count()
        working = tiling.largest * source.bytes_per_voxel(scheme.extra_bytes)
        result = source.values.size * np.dtype(source.result_type).itemsize
        return Estimate(seconds * (3 if recipe.snr else 1), working + result * (not source.is_lazy))

    def scales(self, sigma: Any, rho: Any) -> Scales:
        """The checked scales of the structure tensor, with equal channel weights."""
        source = self.source
        sigmas, rhos = (
            per_axis(name, FIELDS[name].check(name, value), len(source.shape))
            for name, value in (("sigma", sigma), ("rho", rho))
        )
        return Scales(sigmas, rhos, source.spacing, (1 / source.channels,) * source.channels)

    def structure_tensor(self, sigma: Any, rho: Any) -> Any:
        """The tensor field, in the image's units."""
        scales, scale = self.scales(sigma, rho), self.survey(Progress()).scaling.scale
        task, count = partial(tensor_of, scales), len(pairs(len(scales.rho)))
        rows = everywhere(self.source, task, scales.reach, count, Progress())
        return in_input_units(rows, scale, 2, self.source.result_type)

    def orientation(
        self, sigma: Any, rho: Any, progress: ProgressCallback | None = None
    ) -> Orientation:
        """The eigen-analysis of the structure tensor: lazy for a lazy image."""
        scales, report = self.scales(sigma, rho), Progress(progress)
        scale = self.survey(report.part(0, 0.05)).scaling.scale
        task, count = partial(eigensystem_of, scales), 3 * len(scales.rho)
        rows = everywhere(self.source, task, scales.reach, count, report.part(0.05, 1))
        return Orientation(rows, scale, self.source.result_type)

    def map_orientation(
        self,
        function: Callable[[Box, Orientation], Result],
        sigma: Any,
        rho: Any,
        progress: ProgressCallback | None = None,
    ) -> list[Result]:
        """`function` of boxes that tile the image and of their orientation, in bounded memory."""
        scales, report = self.scales(sigma, rho), Progress(progress)
        self.survey(report.part(0, 0.1))
        boxes = tile(self.shape, scales.reach, self.source.voxels_at_once(SLAB_BYTES)).boxes
        task = partial(slab_by_slab, function, scales)
        results = map_boxes(self.source, task, boxes, scales.reach, report.part(0.1, 1))
        return [result for slabs in results for result in slabs]
