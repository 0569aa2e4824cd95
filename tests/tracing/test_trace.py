"""`trace` against fibres whose centre lines are known."""

from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks.rods import KINDS, rods
from benchmarks.tracing import run, score, straight, wavy
from napari_coherence.core.progress import Progress
from napari_coherence.execution import TimeSeries
from napari_coherence.report.histograms import fiber_histograms
from napari_coherence.tracing.run import trace, trace_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
SMALL = (56, 56, 56)


def drawn(distance, radius=2.5):
    """A blurred and noisy image, from each voxel's distance to the nearest centre line."""
    image = ndimage.gaussian_filter(np.clip(radius + 0.5 - distance, 0, 1), 0.7)
    return image + np.random.default_rng(0).normal(0, 0.05, image.shape)


@cache
def pair():
    """One fibre along all of x, and one of length 30 along y that cuts into it."""
    z, y, x = np.indices((24, 48, 56))
    short = np.where(abs(y - 23.5) < 15, np.hypot(z - 13, x - 20), 99)
    return drawn(np.minimum(np.hypot(z - 11, y - 22), short))


def check(image, truths, **settings):
    fibers, found = run(image, truths, **settings)
    assert found.traced >= 0.9
    assert found.excess < 0.1
    assert fibers.table.diameter.median() == pytest.approx(2 * settings.get("radius", 2), rel=0.15)
    return fibers


@pytest.mark.parametrize("length", [None, 40])
@pytest.mark.parametrize("kind", KINDS)
def test_rods_that_touch_and_overlap(kind, length):
    check(*straight(kind, seed=7, shape=SMALL, length=length))


@pytest.mark.parametrize(
    "settings",
    [
        {"radius": 1.5, "shape": (44, 44, 44)},
        {"radius": 6, "shape": (96, 96, 96)},
        {"faint": 0.6, "shape": SMALL},
        {"spacing": (2, 1, 1), "shape": SMALL},
        {"kind": "crossing", "angle": 45, "shape": (400, 400)},
    ],
    ids=str,
)
def test_other_sizes_and_contrasts(settings):
    known = {name: settings[name] for name in ("radius", "spacing") if name in settings}
    check(*straight(seed=7, **settings), **known)


def test_packed_fibres_are_not_taken_for_the_pores_between_them():
    grid = np.indices((7, 7)).reshape(2, -1).T
    centres = 7.0 * grid + 3 + np.random.default_rng(0).uniform(-0.5, 0.5, grid.shape)
    y, x = np.indices((49, 49))[..., None]
    section = np.hypot(y - centres[:, 0], x - centres[:, 1]).min(axis=-1)
    image = drawn(np.broadcast_to(section, (32, 49, 49)), 3)
    check(image, [[[-0.5, *centre], [31.5, *centre]] for centre in centres], radius=3)


def test_curved_fibres():
    check(*wavy(seed=7, shape=SMALL))


def test_the_table_is_in_the_units_of_the_spacing():
    fibers = trace(pair(), spacing=(0.5, 0.5, 0.5))
    table = fibers.table
    assert table.length.tolist() == pytest.approx([28, 15], abs=0.4)
    assert table.diameter.tolist() == pytest.approx([2.5, 2.5], rel=0.06)
    assert table.tortuosity.tolist() == pytest.approx([1, 1], abs=0.003)
    assert np.allclose(abs(table.filter(like="direction")), [[0, 0, 1], [0, 1, 0]], atol=0.02)
    assert table.touches_border.tolist() == [True, False]
    assert np.allclose(fibers.points[0][:, :2], [11, 22], atol=0.3)


def test_a_half_circle_and_a_ring():
    y, x = np.indices((90, 90)) - 44.5
    distance = abs(np.hypot(y, x) - 30)
    half = trace(drawn(np.where(y > 0, distance, 99))[None]).table
    assert "direction_z" not in half
    assert half.length.tolist() == pytest.approx([30 * np.pi], rel=0.02)
    assert half.tortuosity.tolist() == pytest.approx([np.pi / 2], rel=0.02)
    assert trace(drawn(distance)).table.length.tolist() == pytest.approx([60 * np.pi], rel=0.02)


@pytest.mark.parametrize(("gain", "offset"), [(-1, 0), (1e-12, 0), (300, 1e7)])
def test_grey_values_do_not_matter(gain, offset):
    found, expected = trace(gain * pair() + offset).table, trace(pair()).table
    sizes = ["length", "diameter"]
    assert np.allclose(found[sizes], expected[sizes], rtol=0.02)


def test_walls_end_fibres_but_dead_voxels_do_not():
    inside = np.indices(pair().shape)[2] < 40
    dead = np.random.default_rng(0).random(inside.shape) < 0.005
    for fibers in (
        trace(np.where(inside, pair(), 1e6), mask=inside),
        trace(np.where(inside & ~dead, pair(), np.nan)),
    ):
        assert fibers.table.length.tolist() == pytest.approx([40, 30], abs=1.2)
        assert fibers.table.touches_border.tolist() == [True, False]


def test_a_mask_of_the_material_replaces_the_grey_values():
    fibers = trace(np.zeros(pair().shape), material=da.from_array(pair() > 0.5, 20))
    assert fibers.table.length.tolist() == pytest.approx([56, 30], abs=1)


def test_fibres_are_joined_across_blocks():
    image, truths = straight(seed=7, shape=(32, 32, 240), fraction=0.06)
    z, y, _ = np.indices(image.shape)
    image = np.maximum(image, drawn(np.hypot(z - 9, y - 20), 2))
    truths = [*truths, [[9, 20, -0.5], [9, 20, 239.5]]]
    fibers = check(da.from_array(image, (11, 32, 37)), truths, memory=2**22)
    assert fibers.table.length[0] == pytest.approx(240, abs=1)


def test_chunks_change_nothing():
    pd.testing.assert_frame_equal(trace(da.from_array(pair(), 17)).table, trace(pair()).table)


def test_the_score_rejects_pieces_and_merged_lines():
    truths = np.array([[[0, 0], [0, 60]], [[0, 60], [0, 120]]], float)
    assert score(list(truths), truths, 2).traced == 1
    assert score([[[0, 0], [0, 120]]], truths, 2).traced == 0
    assert score([[[0, 0], [0, 30]], [[0, 30], [0, 60]]], truths, 2).traced == 0


@pytest.mark.parametrize("shape", [(40, 40, 40), (150, 150)])
@pytest.mark.parametrize("noise", [0, 1])
def test_no_fibres_in_noise(shape, noise, tmp_path):
    with pytest.warns(UserWarning, match="no fibres"):
        fibers = trace(np.random.default_rng(0).normal(5, noise, shape))
    assert fibers.points == [] and len(fibers.table) == 0 and "length" in fibers.table
    fibers.save(tmp_path / "none.vtk")
    fiber_histograms(fibers)


def test_particles_are_doubted():
    seeds = np.random.default_rng(0).random((48, 48, 48)) < 6e-4
    with pytest.warns(UserWarning, match="irregular|no fibres"):
        trace(drawn(ndimage.distance_transform_edt(~seeds), 3))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"material": "all"}, "fibres need a background"),
        ({"material": np.zeros((24, 48, 56))}, "material is empty"),
        ({"material": np.ones((24, 48, 56))}, "material covers all"),
        ({"mask": np.ones((5, 5, 5))}, "mask must have the image's shape"),
        ({"diameter": -1}, "diameter must be"),
        ({"diameter": np.nan}, "diameter must be"),
        ({"diameter": 5, "spacing": (0.01,) * 3}, "unit of the spacing"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        trace(pair(), **settings)


def test_a_rough_hint_gives_the_same_diameter():
    for hint in 3, 8:
        assert trace(pair(), diameter=hint).table.diameter.tolist() == pytest.approx([5, 5], 0.06)


def test_files_hold_the_table_and_the_lines_in_the_world(tmp_path):
    volume = nc.Volume(np.stack([pair()] * 2), "tzyx", (2, 2, 2), "µm", origin=(100, 200, 300))
    fibers = trace_series(TimeSeries(volume), Progress())
    assert fibers.table.t.tolist() == [0, 0, 1, 1]
    fibers.save(tmp_path / "a.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.csv"), fibers.table)

    fibers.save(tmp_path / "a.vtk")
    data, points = (tmp_path / "a.vtk").read_bytes(), np.concatenate(fibers.points)
    stored = np.frombuffer(data.split(b" double\n", 1)[1], ">f8", points.size).reshape(-1, 3)
    assert np.allclose(stored[:, ::-1], 2 * points + volume.origin)
    lengths = np.frombuffer(data.split(b"length 1 4 double\n")[1], ">f8", 4)
    assert np.allclose(lengths, fibers.table.length)
    with pytest.raises(ValueError, match=r"\.csv .* \.vtk"):
        fibers.save(tmp_path / "a.txt")

    axes = fiber_histograms(fibers).axes
    assert axes[0].get_xlabel() == "Length (µm)"
    assert [sum(bar.get_height() for bar in each.patches) for each in axes] == [4] * 5


def test_progress_rises_to_one_and_can_cancel():
    seen = []
    image = rods(shape=(120, 120)).image
    trace(image, progress=seen.append)
    assert seen == sorted(seen) and seen[-1] == 1

    def cancel(fraction):
        if fraction > 0.2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        trace(image, progress=cancel)
