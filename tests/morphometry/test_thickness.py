"""`thickness`, against bodies of a known size and against the definition."""

import dask.array as da
import numpy as np
import pytest
import zarr
from scipy import ndimage

import napari_coherence as nc
from benchmarks.bodies import KINDS, body
from napari_coherence import report
from tests.peaks import peak_of


def foam(shape, grain=2.5, seed=0):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), grain) > 0


def by_definition(mask):
    """Each ball at a voxel's centre that holds no centre outside, painted in turn."""
    radii, found = ndimage.distance_transform_edt(mask), np.zeros(mask.shape)
    for radius in np.unique(radii[mask]):
        found[ndimage.distance_transform_edt(radii != radius) < radius] = 2 * radius
    return found


@pytest.fixture
def budget(monkeypatch):
    return lambda count: monkeypatch.setattr(
        "napari_coherence.execution.series.budget", lambda *_: count
    )


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1), (1, 3, 1), (1, 1)])
@pytest.mark.parametrize("kind", KINDS)
def test_bodies_are_within_half_a_voxel_on_average(kind, spacing):
    rng = np.random.default_rng(2)
    for diameter in 2.5, 4, 7.3, 12:
        cases = [body(kind, diameter, spacing, rng) for _ in range(5)]
        found = [nc.thickness(mask, spacing=spacing)[at].mean() for mask, at in cases if at.any()]
        assert np.mean(found) == pytest.approx(diameter, rel=0.05, abs=max(spacing) / 2)


@pytest.mark.parametrize("diameter", [12, 20, 24, 30])
def test_thick_slices_that_cut_the_poles_of_a_ball_do_not_shrink_it(diameter):
    z, y, x = np.indices((15, 37, 37)) - np.reshape([7, 18, 18], (3, 1, 1, 1))
    found = nc.thickness(np.sqrt(9 * z**2 + y**2 + x**2) < diameter / 2 + 0.01, spacing=(3, 1, 1))
    assert np.nanmean(found) == pytest.approx(diameter, rel=0.05)


def test_all_of_a_ball_has_one_thickness():
    mask, _ = body("ball", 30, (1, 1, 1), np.random.default_rng(0))
    found = nc.thickness(mask)
    assert (found.dtype, np.array_equal(np.isnan(found), ~mask)) == (np.float32, True)
    np.testing.assert_allclose(np.quantile(found[mask], [0.001, 1]), 30, rtol=0.02)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 1, 1), (10, 1, 1)])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_plate_along_the_grid_is_as_thick_as_its_voxels(axis, spacing):
    place = np.indices((20, 20, 20))[axis]
    for count in range(1, 9):
        mask = (place >= 6) & (place < 6 + count)
        found = nc.thickness(mask, spacing=spacing)[mask] / spacing[axis]
        np.testing.assert_allclose(found, count, atol=0.15)


def test_a_thin_rod_through_thick_slices_keeps_its_balls_on_the_slices():
    z, y, x = np.indices((10, 50, 50))
    rod = np.hypot(y - 15.2 - z, x - 25.3) < 2
    assert np.nanmean(nc.thickness(rod, spacing=(10, 1, 1))) == pytest.approx(4, rel=0.05)


def test_a_square_has_smaller_discs_in_its_corners():
    """The disc of radius r in a corner leaves (1 − π/4)·r² of it, so the mean is ⅔ + π/12 sides."""
    found = nc.thickness(np.pad(np.ones((120, 120), bool), 3))
    assert np.nanmean(found) == pytest.approx(120 * (2 / 3 + np.pi / 12), rel=0.01)


@pytest.mark.parametrize(("shape", "grain"), [((150, 170), 6), ((40, 44, 48), 3.5)])
def test_a_foam_agrees_with_the_definition(shape, grain):
    mask = foam(shape, grain)
    found, expected = nc.thickness(mask)[mask], by_definition(mask)[mask]
    assert found.mean() == pytest.approx(expected.mean(), rel=0.05)
    assert np.quantile(np.abs(found - expected), 0.9) < 1.5


def test_real_bone_agrees_with_the_definition(public_data):
    scan = nc.read(public_data / "volumes" / "trabecular_bone_slices", warn=False)
    bone = nc.segment(np.asarray(scan.data[60:116, 60:116, 60:116]), material="bright")
    assert np.nanmean(nc.thickness(bone)) == pytest.approx(
        by_definition(bone)[bone].mean(), rel=0.05
    )


def test_it_has_the_unit_of_the_spacing_and_a_single_slice_is_an_image():
    mask = foam((40, 50))
    expected = 0.25 * nc.thickness(mask, spacing=(2, 1))
    np.testing.assert_array_equal(nc.thickness(mask, spacing=(0.5, 0.25)), expected)
    slice_ = nc.thickness(mask[:, None], spacing=(0.5, 0.01, 0.25))
    np.testing.assert_array_equal(slice_[:, 0], expected)


def test_neither_the_border_nor_nan_is_a_surface():
    y, x = np.indices((30, 40))
    bar = 255.0 * (abs(y - 15) < 5)
    np.testing.assert_allclose(nc.thickness(bar)[11:20], 9)
    found = nc.thickness(np.where(abs(x - 20) < 3, np.nan, bar))[11:20]
    np.testing.assert_allclose(found, np.where(abs(x - 20) < 3, np.nan, 9)[11:20], atol=0.1)


@pytest.mark.parametrize(("value", "words"), [(0, "no voxel"), (7, "every voxel")])
def test_without_a_surface_it_warns_and_gives_nan(value, words):
    with pytest.warns(UserWarning, match=f"{words} is material"):
        assert np.isnan(nc.thickness(np.full((5, 6, 7), value))).all()


@pytest.mark.parametrize(
    ("mask", "spacing", "words"),
    [
        (np.random.default_rng(0).random((9, 9)), None, "segment it first"),
        (np.arange(81).reshape(9, 9) // 30, None, "from 1 to 2.*labels > 0"),
        (da.from_array(np.arange(81).reshape(9, 9) // 30, 3), None, "from 1 to 2"),
        (np.where(np.eye(9), np.inf, 0), None, "finite"),
        (np.ones(9, bool), None, "mask must have 2 or 3 axes"),
        (np.ones((0, 9), bool), None, "mask is empty"),
        (np.eye(9), (1, 1, 1), "spacing needs one number for each"),
        (np.eye(9), (1, 0), "spacing"),
        (np.eye(9), (1, 1e4), "differ more than 1000-fold"),
    ],
)
def test_what_is_no_mask_is_refused(mask, spacing, words):
    with pytest.raises(ValueError, match=words):
        nc.thickness(mask, spacing=spacing)


@pytest.mark.parametrize(
    ("shape", "spacing", "memory"),
    [((300, 420), (1, 1.37), 2**22), ((30, 50, 460), (2, 1, 1), 2**26)],
)
def test_blocks_give_the_same_as_the_whole(shape, spacing, memory, budget):
    mask = foam(shape, 1.5).astype(np.float32)
    mask[..., 100:104] = np.nan
    mask[..., 10:26, 140:170] = 1
    expected = nc.thickness(mask, spacing=spacing)
    budget(memory)
    lazy = nc.thickness(zarr.array(mask, chunks=(32,) * len(shape)), spacing=spacing)
    assert isinstance(lazy, da.Array)
    assert lazy.npartitions > 2
    np.testing.assert_array_equal(lazy, expected)
    budget(memory // 2)
    np.testing.assert_array_equal(nc.thickness(mask, spacing=spacing), expected)


def test_a_lazy_mask_stays_within_the_budget(budget):
    mask = da.from_array(foam((900, 900), 1.2), 200)
    report.histogram_table(nc.thickness(mask[:50, :50]))
    budget(2**24)
    assert peak_of(lambda: report.histogram_table(nc.thickness(mask))) < 2**24


def test_a_ball_that_is_too_large_for_the_budget_is_refused_at_once(budget):
    y, x = np.indices((600, 600))
    budget(2**23)
    with pytest.raises(ValueError, match=r"up to 40\d voxels thick.*needs [\d.]+ MiB.*is 8.00 MiB"):
        nc.thickness(da.from_array(np.hypot(y - 300, x - 300) < 201, 100))


def test_progress_rises_to_one():
    seen = []
    nc.thickness(foam((30, 30)), progress=seen.append)
    assert (seen == sorted(seen), seen[-1]) == (True, 1)


def test_the_histogram_has_each_voxel_in_its_bar():
    y = np.indices((40, 50))[0]
    found = nc.thickness((abs(y - 8) < 3) | (abs(y - 25) < 8), spacing=(0.1, 0.1))
    table = report.histogram_table(da.from_array(found, 16))
    bars = table.loc[table.voxels > 0, ["from", "to", "share", "voxels"]]
    np.testing.assert_allclose(bars, [[0.5, 0.55, 0.25, 250], [1.5, 1.55, 0.75, 750]])
    (axes,) = report.thickness_histogram(found, "Width (mm)").axes
    assert (axes.get_title(), axes.get_xlabel()) == (
        "Mean 1.25, standard deviation 0.433",
        "Width (mm)",
    )
    assert [bar.get_height() for bar in axes.patches] == pytest.approx(100 * table.share)


def test_the_histogram_of_nothing_is_empty_and_that_of_an_image_refused():
    nothing = np.full((4, 4), np.nan)
    assert report.histogram_table(nothing).empty
    assert report.thickness_histogram(nothing).axes[0].get_title() == "No voxel has a thickness"
    for wrong in np.eye(4), np.eye(4, dtype=bool):
        with pytest.raises((ValueError, TypeError), match="the map that thickness returned"):
            report.thickness_histogram(wrong)
