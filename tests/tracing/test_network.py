"""Networks whose segments and junctions are known."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage
from skimage.measure import euler_number

import napari_coherence as nc
from benchmarks.networks import real_scores, tree_trial
from benchmarks.phantoms import PUBLIC_DATA
from benchmarks.rods import rods
from benchmarks.trees import Tree, imaged, tree, tubes
from napari_coherence.core import Progress
from napari_coherence.execution import TimeSeries
from napari_coherence.tracing.network.thinning import CREST, fill_holes, thin
from napari_coherence.tracing.run import trace_series
from napari_coherence.volume import from_array

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
Z, Y, X = np.indices((36, 90, 90))
RING = np.hypot(np.hypot(Y - 45, X - 45) - 30, Z - 18) < 4


def network(image, **settings):
    return nc.trace(image, branches=True, **settings)


def counts(found):
    return found.summary[["segments", "junctions", "pieces", "loops"]].astype(int).tolist()


def comb(thick, thin, count, angle):
    """A trunk that enters at the border and ends inside, with branches on both sides."""
    middle, turn = np.array([thick / 2 + 9, 62, -0.5]), np.radians(angle)
    along = [middle + np.array([0, 0, 1.3 * thick * k]) for k in range(count + 2)]
    asides = [50 * np.array([0, (-1) ** k * np.sin(turn), np.cos(turn)]) for k in range(count)]
    ends = [along[k : k + 2] for k in range(count + 1)]
    ends += [[at, at + aside] for at, aside in zip(along[1:], asides, strict=False)]
    size = thick + 18, 124, int(along[-1][2]) + 24
    diameters = np.array([thick] * (count + 1) + [thin] * count, float)
    return Tree(np.array(ends), diameters, np.array(along[1:-1]), size)


@pytest.mark.parametrize(
    "imaging", [{}, {"spacing": (3, 1, 1)}, {"is_mask": True}, {"contrast": -700}], ids=str
)
def test_a_tree_from_30_voxels_to_3(imaging):
    truth = tree(5, (144, 144, 192))
    assert (truth.diameters.max(), truth.diameters.min()) == (30, 3)
    found, lengths, diameters = tree_trial(truth, **imaging)
    assert counts(found) == [len(truth.ends), len(truth.junctions), 1, 0]
    assert np.abs(lengths).max() < 0.1
    assert np.abs(diameters).max() < 0.1
    assert found.table.touches_border.sum() == 1


def test_a_tree_in_2d_has_its_junctions_where_the_axes_meet():
    truth = tree(5, (360, 360))
    found, lengths, _ = tree_trial(truth)
    assert counts(found) == [len(truth.ends), len(truth.junctions), 1, 0]
    assert np.abs(lengths).max() < 0.1
    places = found.junctions.filter(like="center_").to_numpy()
    assert np.linalg.norm(places[:, None] - truth.junctions, axis=2).min(axis=0).max() < 2


@pytest.mark.parametrize("spacing", [None, (3, 1, 1)])
def test_thin_branches_leave_a_trunk_straight_and_its_end_in_place(spacing):
    truth = comb(30, 4, 3, 45)
    found, lengths, diameters = tree_trial(truth, spacing)
    assert counts(found) == [7, 3, 1, 0]
    assert np.abs([lengths, diameters]).max() < 0.1


def test_faint_specks_of_noise_are_no_pieces():
    found = network(comb(12, 3, 8, 60).image((3, 1, 1)), spacing=(3, 1, 1))
    assert counts(found) == [17, 8, 1, 0]


def test_the_gaps_in_the_forks_of_a_clean_tree_are_not_its_structure():
    ends, diameters, turn = [], [], np.radians(20)

    def grow(start, along, across, diameter):
        stop = start + along * max(3 * diameter, 14)
        ends.append([start, stop])
        diameters.append(diameter)
        for aside in (across, -across) if diameter > 3 else ():
            heading = np.cos(turn) * along + np.sin(turn) * aside
            grow(stop, heading, np.cross(along, across), diameter / 2)

    grow(np.array([20.4, 35.2, 18.6]), np.eye(3)[2], np.eye(3)[1], 24)
    found = network(imaged(tubes(ends, diameters, (42, 69, 162)), noise=0))
    assert counts(found) == [15, 7, 1, 0]


@pytest.mark.parametrize("noise", [0.2, 0.3])
def test_strong_noise_makes_no_spurs_on_a_trunk(noise):
    assert counts(network(comb(30, 3, 4, 90).image(noise=noise))) == [9, 4, 1, 0]


def test_thick_tubes_are_found_in_noise_as_strong_as_their_contrast():
    assert counts(network(comb(24, 16, 2, 90).image(noise=1))) == [5, 2, 1, 0]


def test_a_twig_that_ends_short_of_a_trunk_is_not_linked_to_it():
    solid = (np.hypot(Z - 18, Y - 25) < 9) | ((np.hypot(Z - 18, X - 45) < 2) & (Y > 37))
    assert counts(network(imaged(1.0 * solid))) == [2, 0, 2, 0]


def test_material_that_fills_most_of_the_volume_has_its_diameter():
    a, b, c = (np.indices((60, 60, 60)) % 20 - 9.5) ** 2
    found = network(imaged(1.0 * ((a + b < 49) | (a + c < 49) | (b + c < 49))), material="bright")
    assert counts(found) == [108, 27, 1, 28]
    assert 13 < found.summary.mean_diameter < 20  # its junctions are wider than its rods


def test_junctions_that_move_to_one_place_are_one():
    table = network(rods(shape=(64, 64, 64)).image).table
    assert table.length[(table.start >= 0) & (table.end >= 0)].min() > 1.5


def test_thick_tubes_in_a_specimen_in_air_are_not_lost_to_a_finer_scale():
    y, x = np.indices((300, 300))
    image = (np.hypot(y - 150, x - 150) < 135) * (1 + 0.2 * (abs(x % 40 - 20) < 9))
    with pytest.warns(UserWarning, match="mask='specimen'"):  # as air lowers the density
        table = network(imaged(image, noise=0.004)).table
    # The specimen's outline cuts the seventh lengthwise.
    assert table.diameter[:6].tolist() == pytest.approx([17] * 6, rel=0.1)


def test_a_tube_tapers():
    found = network(imaged(1.0 * (np.hypot(Z - 18, Y - 45) < 2 + X / 11)), spacing=(2, 2, 2))
    ((points,), (diameters,)) = found.points, found.diameters
    # The running median gives the last two points at each end the diameter of the third.
    assert diameters[2:-2] == pytest.approx(4 * (2 + points[2:-2, 2] / 11), rel=0.1, abs=1)
    assert found.table[["touches_border", "free_ends"]].values.tolist() == [[True, 0]]


def test_flat_ends_lie_in_their_faces_and_round_ones_at_their_centres():
    flat = (np.hypot(Z - 18, Y - 45) < 8) & (abs(X - 44.5) < 25)
    rounded = tubes([[[18, 45, 19.5], [18, 45, 69.5]]], [16], flat.shape)
    for cover in 1.0 * flat, rounded:
        table = network(imaged(cover)).table
        assert table.length.tolist() == pytest.approx([50], abs=2)
        assert table.free_ends.tolist() == [2]


def test_a_stub_that_the_border_cuts_keeps_its_junction():
    solid = (np.hypot(Z - 18, Y - 45) < 10) | ((np.hypot(Z - 18, X - 8) < 2.5) & (Y > 45))
    table = network(imaged(1.0 * solid)).table
    assert table.length.tolist() == pytest.approx([81.5, 44.5, 8.5], abs=1.5)
    assert table.touches_border.all()


def test_loops_are_kept():
    ring = network(imaged(1.0 * RING))
    assert counts(ring) == [1, 0, 1, 1]
    row = ring.table.iloc[0]
    assert row.length == pytest.approx(2 * np.pi * 30, rel=0.02)
    assert (row.is_loop, row.free_ends, row.start) == (True, 0, row.end)
    assert np.isnan(row.tortuosity)
    bar = (np.hypot(Z - 18, Y - 45) < 2) & (abs(X - 45) < 30)
    assert counts(network(imaged(1.0 * (RING | bar)))) == [3, 2, 1, 2]


def test_a_lattice_is_counted_exactly():
    a, b, c = (np.indices((60, 60, 60)) % 20 - 9.5) ** 2
    found = network(imaged(1.0 * ((a + b < 9) | (a + c < 9) | (b + c < 9))), spacing=(2, 2, 2))
    assert counts(found) == [108, 27, 1, 28]
    assert set(found.junctions.degree) == {6}
    assert found.summary.length_density == pytest.approx(3 / 40**2, rel=0.01)


def test_spurs_go_by_their_own_radius():
    trunk = np.hypot(Z - 18, Y - 30) < 9
    twig = (np.hypot(Z - 18, X - 25) < 1.6) & (Y > 30) & (Y < 48)
    bump = np.sqrt((Z - 18) ** 2 + (Y - 39) ** 2 + (X - 65) ** 2) < 6.5
    found = network(imaged(1.0 * (trunk | twig | bump)))
    assert found.junctions.center_x.tolist() == pytest.approx([25], abs=1.5)


def test_a_least_length_removes_twigs_and_joins_what_they_parted():
    image = comb(12, 4, 3, 90).image()
    found = network(image, min_length=16, spacing=(0.5, 0.5, 0.5))
    # Both stubs of the trunk go, and the first and the last branch then continue it.
    assert found.table.length.tolist() == pytest.approx([32.8, 32.8, 25], abs=1.5)
    assert counts(found) == [3, 1, 1, 0]
    assert not len(network(image, min_length=1000))


def test_noise_leaves_no_loops_in_a_dim_tube():
    profile = np.exp(-(np.hypot(Z - 18, Y - 45) ** 2) / 50)
    thin_ones = sum(np.exp(-(np.hypot(Z - 18, Y - y) ** 2) / 6) for y in (8, 18, 72, 82))
    assert counts(network(imaged(profile + thin_ones, noise=0.15))) == [5, 0, 5, 0]


def test_light_from_out_of_focus_makes_no_branches():
    beads = 1.0 + 3 * (X % 12 < 3)
    clean = ndimage.gaussian_filter(beads * (np.hypot(Z - 18, Y - 45) < 2.0), (6, 0.7, 0.7))
    found = network(imaged(clean / clean.max(), noise=0.03, blur=0), blur=(14, 1.6, 1.6))
    assert counts(found) == [1, 0, 1, 0]
    assert np.abs(found.points[0][:, 0] - 18).max() < 3
    assert found.table.diameter[0] < 4.5


def test_pinholes_and_cavities_are_filled():
    solid = np.hypot(Z - 18, Y - 45) < 9
    solid[16:19, 43:46, 10::20] = False
    assert counts(network(solid)) == counts(network(solid[17])) == [1, 0, 1, 0]
    solid[13:24, 40:51, 5:-5] = False
    with pytest.warns(UserWarning, match="encloses cavities"):
        assert counts(network(solid)) == [1, 0, 1, 0]


def test_lines_end_at_a_mask_and_its_outside_is_no_part_of_the_density():
    image = imaged(1.0 * (np.hypot(Z - 18, Y - 45) < 4))
    for found in network(image, mask=X < 60), network(np.where(X < 60, image, np.nan)):
        assert found.table.length.tolist() == pytest.approx([60], abs=1)
        assert found.table.free_ends.tolist() == [0]
        assert found.summary.length_density == pytest.approx(1 / (36 * 90), rel=0.02)


def test_an_image_that_was_multiplied_by_its_mask_has_no_padding():
    clean = rods(radius=12, fraction=0.3, shape=(64, 64, 64), noise=0).image
    found = network(imaged(clean, blur=0) * (clean > 0.5), material=clean > 0.5)
    assert found.summary.length_density == pytest.approx(found.summary.total_length / 64**3)


def test_a_diameter_sets_the_scale():
    image = comb(24, 3, 2, 90).image()
    assert len(network(image, diameter=4)) == 5 > len(network(image, diameter=30))


@pytest.mark.parametrize(
    ("image", "words"),
    [
        (0.0 * Z, "blank or holds only noise"),
        (imaged(0.0 * Z), "blank or holds only noise"),
        (np.sqrt((Z - 18) ** 2 + (Y - 45) ** 2 + (X - 45) ** 2) < 12, "much longer than wide"),
    ],
    ids=["blank", "noise", "ball"],
)
def test_what_has_no_network_gives_an_empty_one(image, words, tmp_path):
    with pytest.warns(UserWarning, match=words):
        found = network(image)
    assert counts(found) == [0, 0, 0, 0]
    assert found.junctions.empty
    assert not found.labels().any()
    for suffix in "csv", "vtk", "swc":
        found.save(tmp_path / f"none.{suffix}")


def test_sheets_get_a_warning():
    with pytest.warns(UserWarning, match="twice as wide one way"):
        network(imaged(1.0 * (abs(Z - 18) < 3)))


def test_blocks_of_a_lazy_image_give_the_same_network():
    image = comb(12, 4, 3, 60).image()
    series = TimeSeries(from_array(da.from_array(image, 25)), memory=16 * 2**20)
    lazy, whole = trace_series(series, Progress(), branches=True), network(image)
    pd.testing.assert_frame_equal(lazy.table, whole.table, atol=0.1)
    assert isinstance(lazy.labels(), da.Array)


def test_a_mask_that_is_too_large_is_refused_before_it_is_read():
    def fail(block):
        raise AssertionError("it was read")

    image = da.zeros((8192,) * 3, np.uint8, chunks=1024).map_blocks(fail, meta=np.zeros((0,) * 3))
    with pytest.raises(MemoryError, match=r"needs 4.00 TiB of memory, and the budget is"):
        network(image)


@pytest.mark.parametrize("sides", [(1, 1, 1), (3, 1, 1), (1, 1)])
def test_thinning_keeps_every_connection(sides):
    noise = np.random.default_rng(0).normal(size=(30, 40, 40)[-len(sides) :])
    solid = np.pad(np.array(ndimage.gaussian_filter(noise, 2) > 0.01, ndmin=3), 1)
    mask = (solid * np.random.default_rng(1).integers(1, CREST + 1, solid.shape)).astype(np.uint8)
    fill_holes(mask, len(sides) == 2, lambda: None)
    before = mask > 0
    if len(sides) == 3:
        assert np.array_equal(before, ndimage.binary_fill_holes(solid))
    thin(mask, sides, lambda: None)
    assert euler_number(mask > 0, 3) == euler_number(before, 3)
    assert len({ndimage.label(each, np.ones((3, 3, 3)))[1] for each in (mask, before)}) == 1
    assert np.count_nonzero(mask) < before.sum() / 3


@pytest.mark.parametrize("radius", [1, 2, 3])
def test_rods_of_even_width_are_not_erased(radius):
    rod = np.hypot(Z - 9.5, Y - 9.5) < radius
    assert network(rod, material=rod).table.length.tolist() == pytest.approx([90], abs=0.5)


@pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="the public data is absent")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("branches", "least"), [(True, 0.86), (False, 0.8)])
def test_real_axons_and_collagen(branches, least):
    scores = np.array([real_scores(name, branches) for name in ("axons_1", "axons_3", "collagen")])
    assert scores[:, 0].mean() >= least
    assert np.all((scores[:, 1] > 0.75) & (scores[:, 1] < 1.3))
