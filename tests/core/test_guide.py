"""The coarse guide of `fiber` and `sheet`, and the interpolation that both guides need."""

from dataclasses import replace
from unittest.mock import patch

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from benchmarks.budgets import diffuse_within, series_of
from napari_coherence.core import Block, Progress, ThreadPool
from napari_coherence.core.grid import Grid
from napari_coherence.core.guide.halving import Halving, resample
from napari_coherence.core.workspace import Workspace
from napari_coherence.diffusion.planner import Planner
from napari_coherence.diffusion.presets import as_recipe
from napari_coherence.diffusion.rounds import Advance
from napari_coherence.diffusion.run import diffuse_box, lazy_part
from napari_coherence.execution import Piece, Scan
from tests.images import error

both = pytest.mark.parametrize("preset", ["fibers", "sheets"])


def scene(preset, shape):
    is_fibrous = preset == "fibers"
    clean = phantoms.tubes(shape, 5, 60) if is_fibrous else phantoms.membranes(shape, 5, 4)
    return clean, phantoms.with_noise(clean, 0.15, seed=5).astype(np.float32)


@pytest.mark.parametrize("factors", [(2, 2, 2), (1, 2, 2), (2, 2, 1)])
@pytest.mark.parametrize("phase", [0, 0.5, 1, 1.5])
@pytest.mark.parametrize("shape", [(7, 8, 70), (4, 5, 32), (3, 4, 3)])
def test_halving_interpolates_as_scipy_does(shape, phase, factors):
    grid = Grid(shape)
    with ThreadPool() as pool:
        halving = Halving(Workspace(grid, (1.0,) * 3, pool), factors, (phase - 6,) * 3)
        small, (fine, again) = halving.space.grid, grid.fields(2)
        (coarse,) = small.fields(1)
        grid.view(fine)[...] = np.random.default_rng(0).normal(size=shape)
        halving.sample([fine], [coarse])
    resample(0, grid.size, coarse, halving.up(grid, (0, 0, 0))[0], again, 0)
    starts = np.reshape([phase * (k > 1) for k in factors], (3, 1, 1, 1))
    steps = np.reshape(factors, (3, 1, 1, 1))
    for found, source, places in [
        (small.view(coarse), grid.view(fine), starts + steps * np.indices(small.shape)),
        (grid.view(again), small.view(coarse), (np.indices(shape) - starts) / steps),
    ]:
        expected = ndimage.map_coordinates(source, places, order=1, mode="nearest")
        assert np.abs(found - expected).max() < 1e-5


@both
@pytest.mark.parametrize("case", ["plain", "mask", "spacing", "aos"])
def test_the_coarse_guide_changes_less_than_a_tenth_more_rho(preset, case):
    clean, u = scene(preset, (48, 51, 52))
    ball = np.linalg.norm(phantoms.positions(u.shape), axis=-1) < 24
    given = {"mask": {"mask": ball}, "spacing": {"spacing": (1, 1, 2)}}.get(case, {})
    recipe = nc.settle(u, preset, **given, **({"scheme": "aos"} if case == "aos" else {}))
    fine, coarse = (nc.diffuse(u, recipe, guide=guide, **given) for guide in ("fine", "coarse"))
    wider = nc.diffuse(u, recipe, guide="fine", rho=1.1 * recipe.rho, **given)
    assert 0 < np.std(coarse - fine) < 0.8 * np.std(wider - fine)
    assert phantoms.psnr(coarse, clean) > phantoms.psnr(fine, clean) - 0.05


@pytest.mark.parametrize(
    ("shape", "scales"), [((60, 64), {}), ((20, 22, 24), {"sigma": 0.5, "rho": 2})]
)
def test_planes_and_rough_tensors_keep_the_fine_guide(shape, scales):
    _, u = scene("fibers", shape)
    fine, coarse = (nc.diffuse(u, "fibers", guide=guide, **scales) for guide in ("fine", "coarse"))
    assert np.array_equal(fine, coarse)


@both
def test_mirroring_and_transposing_commute_with_it(preset):
    _, u = scene(preset, (33, 34, 35))
    recipe = nc.settle(u, preset)
    result = nc.diffuse(u, recipe)
    assert error(np.flip(nc.diffuse(np.flip(u), recipe)), result, u) < 1e-4
    assert error(nc.diffuse(u.T, recipe).T, result, u) < 1e-4


@both
@pytest.mark.parametrize("has_walls", [False, True])
def test_chunks_and_boxes_share_its_grid(preset, has_walls):
    _, u = scene(preset, (30, 41, 231))
    if has_walls:
        u[:9, :20, 50:75] = np.nan
    recipe = nc.settle(u, preset)
    result = nc.diffuse(u, recipe)
    for given in u, da.from_array(u, 37):
        assert error(diffuse_within(14, given, recipe), result, u) < 1e-4
    plan = Planner(series_of(u).first).settle(recipe, Progress())
    for start in 110, 111:
        box = np.s_[0:30, 0:41, start : start + 9]
        assert error(diffuse_box(plan, box, Progress())[0], result[box], u) < 2e-3
        part, outer = lazy_part(plan, box)
        assert error(part[0, ..., start - outer[2].start :][..., :9], result[box], u) < 1e-4


@both
@pytest.mark.parametrize("case", ["plain", "mask", "deep", "wide", "channels", "explicit"])
def test_a_block_narrowed_after_the_search_gives_the_same(preset, case):
    _, u = scene(preset, (46, 51, 70))
    mask = (
        np.linalg.norm(phantoms.positions(u.shape) - 12, axis=-1) > 12 if case == "mask" else None
    )
    spacing = {"deep": (2.0, 1.0, 1.0), "wide": (1.0, 1.0, 2.0)}.get(case, (1.0,) * 3)
    scheme = {"scheme": "explicit", "step": None} if case == "explicit" else {}
    recipe = as_recipe(preset, time=2, sigma=1, rho=4, stepping="chebyshev", **scheme)
    channels = np.stack([u, u[::-1]]) if case == "channels" else u[None]
    plan = Planner(Scan(channels, spacing, mask)).settle(recipe, Progress())
    (round,) = plan.rounds()
    with ThreadPool() as pool:
        advance, piece = Advance(plan.evolution, round), Piece.of(plan.scan, pool)
        expected = advance(piece)
        for box in np.s_[17:30, 20:33, 37:51], np.s_[0:9, 40:51, 24:70]:
            with patch.object(Block, "export", autospec=True, side_effect=Block.export) as export:
                found = advance(replace(piece, box=box, inner=box))
            assert np.nanmax(np.abs(found - expected[:, *box])) < 1e-5
            assert export.call_args.args[0].grid.size < plan.scan.size / 2


@pytest.mark.parametrize("settings", [{}, {"stepping": "plain", "guide": "fine"}])
def test_the_halo_holds_the_sides_of_gaps_at_a_wide_rho(settings):
    _, u = scene("fibers", (28, 40, 230))
    recipe = nc.settle(u, "fibers", rho=8, time=36, **settings)
    assert error(diffuse_within(16, u, recipe), nc.diffuse(u, recipe), u) < 1e-4
