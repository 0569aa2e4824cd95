"""The table of fibres, its summary, the label image and the files."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import napari_coherence as nc
from benchmarks.networks import scattered
from benchmarks.trees import imaged, tubes
from napari_coherence.tracing.result import without
from napari_coherence.tracing.summary import summarise

SHAPE = (32, 80, 80)
RODS = [[[8, 10, 10], [8, 50, 70]], [[14, 70, 20], [26, 70, 50]]]
FORK = [[[16, 40, -1], [16, 40, 40]], [[16, 40, 40], [16, 15, 65]], [[16, 40, 40], [16, 62, 55]]]


@pytest.fixture(scope="module")
def rods():
    regions = np.where(np.indices(SHAPE)[1] < 45, 7, 300)
    return nc.trace(imaged(tubes(RODS, [5, 5], SHAPE)), spacing=(2, 2, 2), labels=regions)


@pytest.fixture(scope="module")
def fork():
    return nc.trace(imaged(tubes(FORK, [10, 6, 4], SHAPE)), spacing=(2, 2, 2), branches=True)


def test_a_row_has_an_id_a_place_angles_and_a_region(rods):
    table = rods.table
    assert table[["id", "label", "free_ends"]].values.tolist() == [[1, 7, 2], [2, 300, 2]]
    assert table.filter(like="center_").to_numpy() == pytest.approx(np.sum(RODS, axis=1), abs=2)
    assert table.azimuth.tolist() == pytest.approx([np.degrees(np.arctan2(40, 60)), 0], abs=1)
    assert table.elevation.tolist() == pytest.approx([0, np.degrees(np.arctan2(12, 30))], abs=1)
    assert table.aspect_ratio.tolist() == pytest.approx([77 / 5, 37 / 5], rel=0.1)


def test_regions_may_be_lazy_and_short_fibres_left_out():
    image, regions = imaged(tubes(RODS, [5, 5], SHAPE)), da.full(SHAPE, 4, chunks=20)
    assert nc.trace(image, labels=regions, min_length=50).table.label.tolist() == [4]
    with pytest.raises(ValueError, match="min_length must be"):
        nc.trace(image, min_length=-1)
    with pytest.raises(TypeError, match="branches must be True or False"):
        nc.trace(image, branches="no")


def test_the_label_image_covers_each_fibre(rods, fork):
    for found, ends, diameters in (rods, RODS, [5, 5]), (fork, FORK, [10, 6, 4]):
        labels = found.labels()
        assert (labels.shape, labels.dtype) == (SHAPE, np.int32)
        truth = tubes(ends, diameters, SHAPE) > 0.5
        assert 2 * np.sum(truth & (labels > 0)) / (truth.sum() + np.sum(labels > 0)) > 0.92
        middles = np.mean(ends, axis=1).astype(int)
        assert labels[tuple(middles.T)].tolist() == found.table.id.tolist()


def test_a_lazy_label_image_is_the_same():
    image = np.tile(1.0 * (abs(np.arange(30) - 14) < 3)[:, None], 2200)
    lazy = nc.trace(da.from_array(image, 500), branches=True).labels()
    assert lazy.npartitions > 1
    assert np.array_equal(lazy.compute(), image)


def test_ids_diameters_and_labels_outlast_a_selection(fork):
    kept = fork.table.diameter < 15
    chosen = replace(fork, table=fork.table[kept], points=fork.points[1:])
    for rest in chosen, without(fork, [0]):
        assert np.unique(rest.labels()).tolist() == [0, 2, 3]
        assert [np.median(each) for each in rest.diameters] == pytest.approx([12, 8], rel=0.1)
        assert rest.junctions.empty
        assert rest.summary[["segments", "junctions", "pieces"]].tolist() == [2, 0, 1]


def test_fibres_made_by_hand_are_saved_but_have_no_summary(tmp_path):
    own = nc.Fibers([np.array([[0, 0], [0, 5.0]])], pd.DataFrame({"diameter": [2.0]}), np.eye(3))
    own.save(tmp_path / "own.swc")
    assert np.loadtxt(tmp_path / "own.swc").tolist() == [
        [1, 0, 0, 0, 0, 1, -1],
        [2, 0, 5, 0, 0, 1, 1],
    ]
    with pytest.raises(ValueError, match="needs the image's size"):
        own.labels()
    bare = nc.Fibers(own.points, pd.DataFrame({"mine": [3]}), own.affine)
    bare.save(tmp_path / "bare.vtk")
    assert b"mine" in (tmp_path / "bare.vtk").read_bytes()


def test_junctions_name_the_ends_of_segments(fork):
    (row,) = fork.junctions.itertuples()
    assert (row.Index, row.junction, row.degree) == (0, 0, 3)
    assert [row.center_z, row.center_y, row.center_x] == pytest.approx([32, 80, 80], abs=2)
    assert row.diameter == pytest.approx(20, rel=0.1)
    nodes = fork.table[["start", "end"]].to_numpy()
    assert sorted(nodes.ravel()) == [-3, -2, -1, 0, 0, 0]
    for line, pair in zip(fork.points, nodes, strict=True):
        assert line[[0, -1]][pair == 0][0] == pytest.approx([16, 40, 40], abs=1)


def test_swc_is_a_tree_from_the_thickest_end(fork, tmp_path):
    fork.save(tmp_path / "fork.swc")
    rows = np.loadtxt(tmp_path / "fork.swc")
    ids, parents = rows[:, 0].astype(int), rows[:, 6].astype(int)
    assert ids.tolist() == list(range(1, len(rows) + 1))
    assert parents[0] == -1
    assert np.all((parents[1:] > 0) & (parents[1:] < ids[1:]))
    assert rows[0, 2:6] == pytest.approx([-1, 80, 32, 10], abs=1.5)
    steps = np.linalg.norm(rows[1:, 2:5] - rows[parents[1:] - 1, 2:5], axis=1)
    assert steps.sum() == pytest.approx(fork.summary.total_length, rel=1e-3)
    assert np.sum(np.bincount(parents[1:]) == 2) == 1


def test_swc_cuts_a_loop_open_and_loses_none_of_it(tmp_path):
    y, x = np.indices((80, 80))
    theta = (abs(np.hypot(y - 40, x - 40) - 28) < 3) | ((abs(y - 40) < 2) & (abs(x - 40) < 28))
    (found := nc.trace(theta, branches=True)).save(tmp_path / "theta.swc")
    rows = np.loadtxt(tmp_path / "theta.swc")
    assert np.sum(rows[:, 6] == -1) == 1
    steps = np.linalg.norm(rows[1:, 2:5] - rows[rows[1:, 6].astype(int) - 1, 2:5], axis=1)
    assert steps.sum() == pytest.approx(found.summary.total_length)


def test_vtk_has_a_diameter_at_each_point(fork, tmp_path):
    fork.save(tmp_path / "fork.vtk")
    tail = (tmp_path / "fork.vtk").read_bytes().split(b"POINT_DATA ")[1]
    count, _, name, values = tail.split(b"\n", 3)
    assert name.split() == [b"local_diameter", b"1", count, b"double"]
    assert np.array_equal(np.frombuffer(values[:-1], ">f8"), np.concatenate(fork.diameters))


def seen_through_a_window(seed, lengths, side, shortest):
    """The table of what a cube shows of straight fibres in all directions around it."""
    rng, margin = np.random.default_rng(seed), lengths.max()
    starts = rng.uniform(-margin, side + margin, (len(lengths), 3))
    steps = rng.normal(size=starts.shape)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    bounds = np.sort([-starts / steps, (side - starts) / steps], axis=0)
    first, last = bounds[0].max(axis=1).clip(0), np.minimum(bounds[1].min(axis=1), lengths)
    ends = 1 * (first == 0) + (last == lengths)
    table = pd.DataFrame({"length": last - first, "free_ends": ends})
    return table[table.length > shortest].assign(diameter=4.0, is_loop=False)


@pytest.mark.parametrize("mean", [20, 40, 60])
def test_the_mean_lengths_allow_for_the_border(mean):
    lengths = 10 + np.random.default_rng(mean).gamma(4, (mean - 10) / 4, 400_000).clip(0, 190)
    values = summarise(seen_through_a_window(0, lengths, 100, 10), 1e6, 173)
    assert abs(values.mean_length - mean) < 3 * values.mean_length_error < 0.06 * mean
    assert values.weighted_mean_length == pytest.approx(np.mean(lengths**2) / mean, rel=0.05)
    assert values.aspect_ratio == pytest.approx(mean / 4, rel=0.06)
    assert values.visible_mean_length < 0.97 * mean


def test_fibres_longer_than_the_image_have_no_mean_length():
    values = summarise(seen_through_a_window(0, np.full(200_000, 400.0), 100, 10), 1e6, 173)
    assert values[["mean_length", "weighted_mean_length", "aspect_ratio"]].isna().all()
    assert values.visible_mean_length < 100


def test_the_mean_length_of_traced_rods_that_the_border_cuts():
    values = nc.trace(scattered(0, 70, (96, 96, 96), (0.15, 1, 1), 0.06)).summary
    assert values.visible_mean_length < 0.7 * 74
    assert values.mean_length == pytest.approx(74, rel=0.15)
