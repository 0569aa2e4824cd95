import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import cases, phantoms
from napari_coherence.execution.scan import Scan
from tests import reference
from tests.images import error, streaks

SHAPES = [(40, 50), (12, 20, 24)]


@pytest.mark.parametrize("edge", [0, 1])
@pytest.mark.parametrize("spacing", [(1, 1), (2, 1), (1, 1, 1), (4, 1, 1), (1, 3, 1.5)])
def test_discs_and_balls_shrink_by_their_law_within_half_a_voxel(spacing, edge):
    start, end = (20, 10) if len(spacing) == 2 else (12, 8)
    assert cases.radius_error(spacing, start, end, edge) < 0.5


def test_a_cylinder_shrinks_as_a_disc_does():
    disc = np.linalg.norm(phantoms.positions((30, 30)), axis=-1) < 10
    result = nc.curvature_flow(np.repeat(disc[:, None], 5, axis=1), time=18)
    assert np.sqrt((result > 0.5).sum(axis=(0, 2)) / np.pi) == pytest.approx([8] * 5, abs=0.25)


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1.5), (1, 1, 1), (1.5, 1, 1.2)])
def test_it_follows_the_papers_equation(spacing):
    """On contours without a flat point, it meets central differences as the grid gets finer."""
    places = phantoms.positions((28,) * len(spacing), spacing)
    waves = np.random.default_rng(0).normal(0, 0.2, (6, len(spacing)))

    def difference(at):
        u = at.sum(axis=-1) + sum(np.sin(at @ wave + k) for k, wave in enumerate(waves))
        expected, inner = reference.curvature_flow(u, 1, spacing) - u, (slice(7, -7),) * u.ndim
        change = nc.curvature_flow(u, time=1, spacing=spacing) - u
        return error(change[inner], expected[inner])

    assert difference(places) < 0.01
    assert difference(places / 2) < 0.002


@pytest.mark.parametrize("normal", [(1, 0), (1, 1), (1, 2), (0, 0, 1), (1, 2, 3)])
def test_straight_ridges_and_flat_sheets_stay(normal):
    places = phantoms.positions((31,) * len(normal))
    u, inner = np.cos(0.4 * places @ normal / np.linalg.norm(normal)), (slice(8, -8),) * len(normal)
    assert error(nc.curvature_flow(u, time=4)[inner], u[inner]) < 0.005  # a Gaussian changes 0.24


@pytest.mark.parametrize("shape", SHAPES)
def test_a_lone_voxel_goes_and_no_new_extreme_comes(shape):
    spike = np.zeros(shape)
    spike[(5,) * len(shape)] = 1
    assert nc.curvature_flow(spike, time=5).max() < 0.05
    u = streaks(shape)
    result = nc.curvature_flow(u, time=0.125)
    assert (ndimage.minimum_filter(u, 3) - 1e-6 <= result).all()
    assert (result <= ndimage.maximum_filter(u, 3) + 1e-6).all()


@pytest.mark.parametrize("shape", SHAPES)
def test_axes_units_and_grey_values_do_not_matter(shape):
    u, spacing = streaks(shape).astype(float), (2, 1, 1.5)[: len(shape)]
    expected = nc.curvature_flow(u, time=1.1, spacing=spacing)
    other = nc.curvature_flow(7e25 - 1e24 * u.T[::-1], time=1.1, spacing=np.flip(spacing) / 3)
    assert error((7e25 - other[::-1].T) / 1e24, expected) < 1e-4


@pytest.mark.parametrize("shape", SHAPES)
def test_borders_and_nan_are_mirrors(shape):
    u = streaks(shape)
    expected = nc.curvature_flow(u, time=1)
    mirrored = nc.curvature_flow(np.pad(u, 9, "symmetric"), time=1)
    assert error(mirrored[(slice(9, -9),) * u.ndim], expected) < 1e-5
    walled = nc.curvature_flow(np.pad(u, 1, constant_values=np.nan), time=1)
    assert error(walled, np.pad(expected, 1, constant_values=np.nan)) < 1e-5


@pytest.mark.parametrize(("shape", "spacing"), [((70, 90), (1, 2)), ((9, 50, 36), (3, 1, 1))])
def test_chunked_equals_whole_to_the_last_bit(shape, spacing, monkeypatch):
    u = np.where(streaks(shape, 1) > 2, np.nan, streaks(shape))
    whole = nc.curvature_flow(u, time=4.3, spacing=spacing)
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: 1)
    lazy = da.from_array(u, 13)
    result = nc.curvature_flow(lazy, time=4.3, spacing=spacing)
    assert result.chunks == lazy.chunks
    assert np.array_equal(result.compute(), whole, equal_nan=True)
    assert np.array_equal(nc.curvature_flow(u, time=4.3, spacing=spacing), whole, equal_nan=True)


def test_types_single_slices_and_no_time():
    u = (streaks((20, 30)) * 20 + 100).astype(np.uint8)
    result = nc.curvature_flow(u, time=1)
    assert result.dtype == np.float32
    assert nc.curvature_flow(u.astype(float), time=1).dtype == np.float64
    assert np.array_equal(nc.curvature_flow(u[:, None], time=1, spacing=(1, 9, 1))[:, 0], result)
    assert np.array_equal(nc.curvature_flow(u, time=0), u)
    assert np.array_equal(nc.curvature_flow(0 * u + 3, time=1), 0 * u + 3)


@pytest.mark.parametrize(
    ("image", "settings", "message"),
    [
        (np.eye(5), {"time": -1}, "time must be"),
        (np.eye(5), {"time": None}, "time must be"),
        (np.eye(5), {"time": 1e9}, "time must be .* at most 250000"),
        (np.eye(5), {"time": 1, "spacing": (1, 1, 1)}, "spacing needs one number"),
        (np.ones(5), {"time": 1}, "2 or 3 spatial axes"),
        (np.ones((3,) * 4), {"time": 1}, "2 or 3 spatial axes.*one volume or channel at a time"),
        (np.diag([np.inf] * 5), {"time": 1}, "infinite value"),
    ],
)
def test_bad_input_is_named(image, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nc.curvature_flow(image, **settings)
