"""`measure(morphometry=True)`."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from skimage.measure import euler_number

import napari_coherence as nc
from benchmarks.bodies import body, lattice
from napari_coherence.measuring.bone import BONE_COLUMNS
from tests.morphometry.test_thickness import foam

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
COLUMNS = list(BONE_COLUMNS)


def measured(mask, /, *labels, **settings):
    image = np.random.default_rng(0).normal(mask, 0.05)
    return nc.measure(image, *labels, material=mask, morphometry=True, **settings)


def scanned(shape, seed=0):
    """A grey image of a foam that fills a quarter."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=shape), 2.5)
    solid = 1.0 * (field > np.quantile(field, 0.75))
    return rng.normal(ndimage.gaussian_filter(solid, 0.8), 0.04).astype(np.float32)


@pytest.mark.parametrize(("cells", "loops"), [((3, 4, 2), 2), ((5, 6), 1)])
def test_connectivity_is_exact_on_a_lattice_and_in_each_of_its_cells(cells, loops):
    """The lattice is rolled, so that the image's border and the blocks cut rods or junctions."""
    spacing = (0.2, 0.1, 0.1)[-len(cells) :]
    for shift in 0, 4:
        mask = np.roll(lattice(cells), shift, range(len(cells)))
        for blocks in None, 8:
            table = measured(mask, spacing=spacing, blocks=blocks)
            per_cell = table.connectivity_density * np.prod(np.multiply(spacing, 8))
            np.testing.assert_allclose(per_cell, loops, rtol=1e-12)


@pytest.mark.parametrize("shape", [(20, 24, 28), (50, 60)])
def test_blocks_add_up_to_the_euler_number(shape):
    mask = np.pad(foam(shape, 0.7), 1)
    table = measured(mask, blocks=7)
    assert -(table.connectivity_density * table.voxels).sum() == pytest.approx(euler_number(mask))


def test_a_mask_cuts_no_loops_and_makes_no_surface():
    mask = np.roll(lattice((4, 4, 4)), 4, (0, 1, 2))
    whole, part = measured(mask), measured(mask, mask=np.pad(np.ones((16,) * 3, bool), 8))
    assert part.surface_density[0] == pytest.approx(whole.surface_density[0])
    assert part.thickness[0] == pytest.approx(whole.thickness[0], rel=0.01)
    assert part.connectivity_density[0] == 2 / 8**3


@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 1, 1), (1, 1), (1, 2)])
def test_the_surface_of_a_ball(spacing):
    mask, _ = body("ball", 30, spacing, np.random.default_rng(0))
    table = measured(mask, spacing=np.multiply(spacing, 0.5))
    area = table.surface_density[0] * mask.size * np.prod(np.multiply(spacing, 0.5))
    assert area == pytest.approx(np.pi * 15 ** (len(spacing) - 1), rel=0.02)


@pytest.mark.parametrize("spacing", [(1, 1, 1), (3, 1, 1)])
@pytest.mark.parametrize("normal", [(1, 1, 1), (1, 2, 3), (5, -2, 1)])
def test_oblique_plates_in_a_thin_stack(normal, spacing):
    places = np.indices((6, 96, 96)).T * spacing
    mask = (places @ normal / np.linalg.norm(normal)).T % 16 < 6
    assert measured(mask, spacing=spacing).surface_density[0] == pytest.approx(2 / 16, rel=0.05)


def test_the_columns_are_those_of_the_mask_of_segment():
    image, spacing = scanned((24, 48, 48)), (0.3, 0.2, 0.2)
    table = nc.measure(image, spacing=spacing, morphometry=True)
    mask = nc.segment(image, spacing=spacing)
    own, pores = (nc.thickness(each, spacing=spacing) for each in (mask, ~mask))
    expected = np.nanmean(own), np.nanstd(own), np.nanmean(pores)
    np.testing.assert_allclose(table[COLUMNS[:3]].iloc[0], expected, rtol=1e-5)
    plain = nc.measure(image, spacing=spacing).drop(columns="warning")
    pd.testing.assert_frame_equal(table[list(plain)], plain)


def test_regions_and_blocks_cut_no_ball():
    mask, (y, x) = foam((60, 72), 4), np.indices((60, 72))
    labels = np.choose((x + y) // 5 % 3, [0, 70000, -3])
    table, own = measured(mask, labels, blocks=(None, 36)), nc.thickness(mask)
    for row in table.itertuples():
        at = (labels == row.label) & (x // 36 == row.block_x)
        assert row.thickness == pytest.approx(np.nanmean(own[at]))
    parts, whole = measured(mask, labels + 5), measured(mask)
    for name in COLUMNS[3:]:
        assert np.average(parts[name], weights=parts.voxels) == pytest.approx(whole[name][0])


def test_each_region_has_its_own_material_which_goes_on_around_it():
    """Bright bars are 5 wide and dark ones 9. The regions cut them, and leave a margin."""
    y, x = np.indices((120, 200))
    image = np.where(x < 130, 1.0 * (y % 30 < 5), -1.0 * (y % 30 < 9))
    image += np.random.default_rng(0).normal(0, 0.02, image.shape)
    labels = ((y > 32) & (y < 92)) * (1 * (abs(x - 50) < 40) + 2 * (x > 160))
    table = nc.measure(image, labels, morphometry=True)
    assert table.polarity.tolist() == [1, -1]
    assert table.thickness[0] == pytest.approx(5, abs=0.1)
    assert table.thickness.max() == table.thickness[1] > 7
    assert table.surface_density[0] == pytest.approx(2 / 30, rel=0.08)


@pytest.mark.parametrize("at", [(13, 13, 13), (8, 8, 8)], ids=["island", "cavity"])
def test_specks_are_warned_of_where_they_matter(at):
    for cells, warning in (3, 0), (2, 4096):  # with 54 loops, and with 16
        mask = lattice((cells,) * 3)
        mask[at] ^= True
        mask[4, 4, 4] = True
        table = measured(mask, blocks=8)
        assert set(table.warning & 4096) == {warning}
    assert "loose specks" in table.attrs["warnings"][table.warning[0]]


def test_rows_without_material_or_without_any_surface():
    mask = np.indices((40, 40))[0] % 20 < 4
    table = measured(mask, blocks=(10, None))
    assert table.thickness.isna().tolist() == [False, True] * 2
    noise = nc.measure(np.random.default_rng(0).normal(size=(64, 64)), morphometry=True)
    np.testing.assert_array_equal(noise[COLUMNS], [[np.nan] * 3 + [0, 0]])
    assert set(COLUMNS) < set(measured(mask, 0 * mask))
    assert measured(mask, families=2).thickness.nunique() == 1
    with pytest.raises(TypeError, match="morphometry must be True or False"):
        nc.measure(mask, morphometry="yes")


def test_a_lazy_image_in_blocks_gives_the_same_and_leaves_no_files(monkeypatch, tmp_path):
    import dask

    image = scanned((300, 800))
    labels = np.indices(image.shape)[1] // 300
    expected = nc.measure(image, labels, blocks=200, morphometry=True)
    monkeypatch.setattr("napari_coherence.execution.series.budget", lambda *_: 24 * 2**20)
    monkeypatch.setattr("napari_coherence.measuring.bone._HELD_BYTES", 100)
    files = set()
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        found = nc.measure(
            da.from_array(image, 128),
            da.from_array(labels, 90),
            blocks=200,
            morphometry=True,
            progress=lambda _: files.update(tmp_path.iterdir()),
        )
    np.testing.assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=1e-6)
    assert (bool(files), list(tmp_path.iterdir())) == (True, [])
