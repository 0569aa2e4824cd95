"""Distances and angles to a surface, against balls and ellipses."""

import dask.array as da
import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms, wound
from napari_coherence.core import Progress
from napari_coherence.estimate.doubts import Doubt
from napari_coherence.execution import TimeSeries
from napari_coherence.framing import lattice
from napari_coherence.framing.given import Framing
from napari_coherence.framing.local import points_in
from napari_coherence.measuring.run import Settings, measure_series
from napari_coherence.volume import Volume
from tests.peaks import peak_of

GRIDS = [(1, 1), (1, 1, 1), (2, 1, 1)]


def frame_of(mask, spacing):
    series = TimeSeries(Volume(np.zeros(mask.shape), spacing=spacing))
    return Framing(series, None, mask).at(series.first, Progress()).frame


@pytest.mark.parametrize("spacing", GRIDS)
def test_the_distance_and_the_normal_of_a_ball(spacing):
    shape = tuple(80 // side for side in spacing)
    points = points_in(tuple(map(slice, [0] * 3, shape)))
    offsets = points * np.array(spacing)[:, None] - 39.3
    radii = np.linalg.norm(offsets, axis=0)
    frame = frame_of((radii < 22).reshape(shape), spacing)
    errors = (frame.depths(points, radii < 22) - (radii - 22))[radii > 8]
    assert abs(errors.mean()) < 0.2
    assert np.quantile(np.abs(errors), 0.99) < 0.6
    assert frame.angles("surface", points, offsets / radii)[radii > 8].mean() > 87


@pytest.mark.parametrize("style", wound.STYLES)
@pytest.mark.parametrize("spacing", GRIDS)
def test_fibres_along_and_across_a_curved_boundary(spacing, style):
    def angle(true):
        image, _, mask, _ = wound.boundary(true, len(spacing), spacing, style)
        row = nc.measure(image, spacing=spacing, surface=mask).iloc[0]
        assert row.distance > 0
        assert not row.warning
        return row.surface_angle

    assert angle(0) < 8
    assert angle(90) > 82


@pytest.mark.parametrize("interior", [0.3, 1])
def test_the_edge_of_a_bright_body_is_doubted_and_left_out_with_its_side(interior):
    image, _, mask, _ = wound.boundary(90, interior=interior)
    with pytest.warns(UserWarning, match="surface's own edge"):
        assert nc.measure(image, surface=mask).warning[0] & Doubt.EDGE
    table = nc.measure(image, surface=mask, side="outside", shells=10)
    assert table.shell[0] == 0
    assert table.surface_angle[:4].min() > 82
    assert not table.warning.any()
    assert nc.measure(image, surface=mask, side="inside", material="all").voxels[0] == mask.sum()


def test_fibres_that_follow_the_surface_only_near_it_are_no_doubt_on_one_side():
    along, across = (wound.boundary(angle, style="texture") for angle in (0, 90))
    y, x = np.indices(along.mask.shape) - 127.5
    image = np.where((y / 57) ** 2 + (x / 82) ** 2 < 1, along.image, across.image)
    table = nc.measure(image, surface=along.mask, side="outside", shells=6)
    assert table.surface_angle[0] < 10
    assert table.surface_angle[4] > 80
    assert not table.warning.any()


def test_touching_labels_have_a_border_between_them():
    x = np.indices((64, 120))[1]
    table = nc.measure(np.sin(x / 2), 1 + x // 60, surface=1 + x // 60)
    assert table.surface_angle.max() < 1
    assert table.distance.tolist() == pytest.approx([-30, -30], abs=1)


def test_the_outline_of_a_specimen():
    radius = np.hypot(*np.indices((200, 200)) - 99.5)
    noise = np.random.default_rng(0).normal(0, 0.05, radius.shape)
    image = (radius < 80) * (2 + 0.5 * np.sin(radius)) + noise
    table = nc.measure(image, surface="specimen", mask="specimen", shells=20)
    assert table.shell.tolist()[-4:] == [-4, -3, -2, -1]
    assert table.surface_angle.tolist()[-3:] == pytest.approx([0, 0, 0], abs=4)
    assert table.voxels.iloc[-2] == pytest.approx(np.pi * (60**2 - 40**2), rel=0.06)


def test_little_memory_coarsens_the_lattice_and_says_when_that_matters(monkeypatch):
    assert lattice.cell_for((100,) * 3, (2, 1, 1), 2**31) == (2, 4, 4)
    cell = lattice.cell_for((4000,) * 3, (1, 1, 1), 2**31)
    assert 16 * (4000 / cell[0]) ** 3 < 2**31 / 8
    monkeypatch.setattr("napari_coherence.framing.given.cell_for", lambda *_: (12, 12))
    y = np.indices((240, 240))[0]
    assert nc.measure(np.sin(y / 2), surface=y > 100).surface_angle[0] < 1
    with pytest.warns(UserWarning, match="steps of 12 voxels"):
        nc.measure(np.sin(y / 2), surface=y // 8 % 2)


def test_a_lazy_volume_is_measured_in_bounded_memory():
    tile = phantoms.texture((64, 96, 96), (1, 0, 0)).astype(np.float32)
    disc = np.hypot(*np.indices((96, 96)) - 48) < 30

    image = da.tile(da.from_array(tile), (12, 1, 1))
    surface = da.broadcast_to(da.from_array(disc), image.shape, chunks=tile.shape)
    series = TimeSeries(Volume(image), memory=2**27)
    settings, framing = Settings(shells=8, side="outside"), Framing(series, None, surface)
    nc.measure(tile, surface=tile > 0, shells=8, side="outside")  # which loads the kernels
    assert peak_of(lambda: measure_series(series, settings, Progress(), framing)) < 2**27


def test_the_long_axis_of_each_cell():
    y, x = np.indices((120, 300)) * np.reshape([2, 1], (2, 1, 1))
    labels = np.zeros(y.shape, np.uint16)
    for label, centre, turn, length in (7, 50, 30, 45), (9, 150, -60, 60), (400, 250, 0, 20):
        cosine, sine = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        along, across = (
            (x - centre) * cosine + (y - 120) * sine,
            (y - 120) * cosine - (x - centre) * sine,
        )
        labels[np.hypot(along / length, across / 20) < 1] = label
    table = nc.measure(np.sin(y / 3), labels, spacing=(2, 1))
    assert table.elongation.tolist() == pytest.approx([2.25, 3, 1], rel=0.03)
    assert table.long_axis_angle[:2].tolist() == pytest.approx([30, 60], abs=1)
    assert table.long_axis_y[:2].tolist() == pytest.approx([0.5, -0.866], abs=0.01)
    assert table.filter(like="long_axis").iloc[2].isna().all()
    lazy = nc.measure(np.sin(y / 3), da.from_array(labels, 50), spacing=(2, 1), blocks=(None, 40))
    assert lazy.groupby("label").elongation.first().tolist() == pytest.approx(table.elongation)


def test_the_eigenvalues_are_those_of_the_tensor():
    table = nc.measure(wound.wall(30, (20, 20), 10, 48).image, families=2)
    for row in table.itertuples():
        tensor = [[getattr(row, "tensor_" + max(a + b, b + a)) for b in "zyx"] for a in "zyx"]
        found = [row.eigenvalue_3, row.eigenvalue_2, row.eigenvalue_1]
        assert found == pytest.approx(np.linalg.eigvalsh(tensor))
