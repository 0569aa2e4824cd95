"""Chebyshev steps, against the plain steps that they stand for."""

import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms
from benchmarks.budgets import diffuse_within, series_of
from napari_coherence.core import SCHEMES, Block, Evolution, Progress, Round, Scales, ThreadPool
from napari_coherence.core.chebyshev import weights
from napari_coherence.diffusion.planner import Planner
from napari_coherence.diffusion.presets import PRESETS
from tests import reference
from tests.images import error, streaks

SYMMETRIC = ["lsas", "explicit", "lbr"]
HYBRID = nc.Recipe(model="hybrid", scheme="lsas", time=12, update_every=6, sigma=1, rho=2)


def stars(shape):
    """Lone crosses, whose cells all hold a corner and its neighbours: the worst walls for LSAS."""
    return np.abs(np.indices(shape) % 4 - 1).sum(axis=0) <= 1


@pytest.mark.parametrize("steps", [9, 36, 200, 1000])
@pytest.mark.parametrize("rate", [0.63, 1, 2])
def test_few_steps_cover_the_time_and_damp_fine_detail(steps, rate):
    found, x = np.array(weights(steps, rate)), np.linspace(0, rate, 2001)
    assert found.sum() == pytest.approx(steps)
    assert len(found) <= 1.1 * (2.65 * steps * rate * max(steps / 256, 1)) ** 0.5 + 1
    polynomial = np.prod(1 - found[:, None] * x, axis=0)
    assert np.abs(polynomial[x > 3 / min(steps, 256)]).max() < 0.0101
    assert np.abs(polynomial - np.exp(-steps * x)).max() < 0.1


def test_steps_that_cannot_be_saved_stay_plain():
    assert [weights(n, 1.0) for n in range(4)] == [(1.0,) * n for n in range(4)]


@pytest.mark.parametrize("walls", ["none", "random", "stars"])
@pytest.mark.parametrize(
    ("scheme", "shape", "spacing"),
    [
        *((scheme, (7, 9), (1.0, 1.5)) for scheme in SYMMETRIC),
        *((scheme, (4, 5, 6), (1.0, 1.0, 1.0)) for scheme in SYMMETRIC),
        ("lsas", (3, 3, 3, 4), (0.8, 1.0, 1.0, 1.0)),
    ],
)
def test_a_step_is_symmetric_and_within_its_rate(scheme, shape, spacing, walls):
    is_open = {"random": np.random.default_rng(0).random(shape) > 0.3, "stars": stars(shape)}
    is_open, step = is_open.get(walls), SCHEMES[scheme].default_step(spacing)
    is_kept = np.ones(shape, bool) if is_open is None else is_open
    points = np.eye(is_kept.size, dtype=np.float32).reshape(-1, *shape)[is_kept.ravel()]
    evolution = Evolution(Scales(spacing, spacing, spacing), None, scheme, 0.1)
    even = np.broadcast_to(np.eye(len(shape)), (*shape, len(shape), len(shape)))
    for tensors in reference.random_tensors(shape), even:
        with ThreadPool(size=1) as pool:
            block = Block(points, None, spacing, pool, is_open, scheme == "lsas")
            evolution.run(block, [Round(1, step)], Progress(), reference.pack(tensors))
        change = np.eye(len(points)) - [block.grid.view(u)[is_kept] for u in block.channels]
        assert np.abs(change - change.T).max() < 1e-6
        low, *_, high = np.linalg.eigvalsh(change)
        assert low > -1e-6
        assert high < SCHEMES[scheme].rate(step, spacing, 0.1, is_open is not None) + 1e-6


@pytest.mark.parametrize("scheme", SYMMETRIC)
@pytest.mark.parametrize("case", ["mask", "holes", "channels", "spacing", "feedback", "stars"])
def test_the_result_is_nearly_that_of_plain_steps(scheme, case):
    u, given = streaks((24, 26, 28)), {}
    if case == "mask":
        given["mask"] = np.linalg.norm(phantoms.positions(u.shape), axis=-1) < 12
    elif case == "holes":
        u[np.random.default_rng(1).random(u.shape) < 0.2] = np.nan
    elif case == "channels":
        u, given["channel_axis"] = np.array([u, streaks(u.shape, 1)]), 0
    elif case == "spacing":
        given["spacing"] = 3, 1, 1.4
    elif case == "feedback":
        given["feedback"] = 1
    else:
        given |= {"mask": stars(u.shape), "model": "linear"}
    plain, fast = (
        nc.diffuse(u, HYBRID, scheme=scheme, stepping=stepping, **given)
        for stepping in ("plain", "chebyshev")
    )
    share = 0.06 if case == "feedback" else 0.03  # it smooths twice, and changes less
    assert 0 < np.nanstd(fast - plain) < share * np.nanstd(plain - u)
    assert np.nanmean(fast, dtype=float) == pytest.approx(np.nanmean(u, dtype=float), abs=1e-6)


@pytest.mark.parametrize("scheme", SYMMETRIC)
@pytest.mark.parametrize("time", [8, 400])
def test_a_point_spreads_by_the_same_variance(scheme, time):
    """The long round needs Leja's order, and several cycles."""
    point, recipe = np.pad(np.ones((1, 1)), 170), nc.Recipe(model="linear", scheme=scheme)
    squares = phantoms.positions(point.shape)[..., 0] ** 2
    plain, fast = (
        np.sum(squares * nc.diffuse(point, recipe, time=time, update_every=time, stepping=stepping))
        for stepping in ("plain", "chebyshev")
    )
    assert fast == pytest.approx(plain, rel=1e-3)


@pytest.mark.parametrize("has_mask", [False, True])
@pytest.mark.parametrize("scheme", ["lsas", "explicit"])
def test_halos_shrink_and_chunks_still_give_the_whole(scheme, has_mask):
    u, given = streaks((150, 420)), {"scheme": scheme, "stepping": "chebyshev", "feedback": 0.5}
    if has_mask:  # in one block only, yet all take the same steps
        u[:5, :5] = np.nan
    settled = nc.settle(u, HYBRID, **given)
    assert error(diffuse_within(1, u, settled), nc.diffuse(u, settled), u) < 1e-4

    def halo(stepping):
        recipe = nc.Recipe(scheme=scheme, stepping=stepping, time=9, update_every=9, sigma=1, rho=1)
        plan = Planner(series_of(u).first).settle(recipe, Progress())
        return plan.evolution.halo(plan.rounds()[0])[0]

    assert halo("chebyshev") < 0.8 * halo("plain")


def test_a_patch_with_walls_of_its_own_is_safe():
    u, spacing = streaks((12, 12, 12)), (1.0,) * 3
    evolution = Evolution(Scales(spacing, spacing, spacing), None, "lsas", 0.1, is_chebyshev=True)
    even = reference.pack(np.broadcast_to(np.eye(3), (*u.shape, 3, 3)))
    with ThreadPool() as pool:
        block = Block(u[None], None, spacing, pool, stars(u.shape), True)
        evolution.run(block, [Round(36, 0.25)], Progress(), even)
    assert np.abs(block.channels[0]).max() < np.abs(u).max()


@pytest.mark.parametrize("preset", PRESETS)
def test_presets_take_them_with_lsas_only(preset):
    u = streaks((40, 44))
    assert nc.settle(u, preset).stepping == "chebyshev"
    for scheme in "lbr", "aos":
        assert nc.settle(u, preset, scheme=scheme).stepping == "plain"
    assert nc.settle(u, preset, scheme="aos", stepping="chebyshev").stepping == "plain"


def test_lbr_gives_up_its_range_unless_that_is_clipped():
    point = np.pad(np.ones((1, 1, 1)), 12)
    recipe = nc.Recipe(model="linear", scheme="lbr", stepping="chebyshev", time=8, update_every=8)
    assert nc.diffuse(point, recipe).min() < 0
    assert nc.diffuse(point, recipe, overshoot="clip").min() == 0
