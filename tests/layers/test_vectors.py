import dask.array as da
import numpy as np
import pytest
from napari.layers import Image, Points
from scipy.spatial import KDTree

from napari_coherence import layers
from napari_coherence.layers.draw.colors import direction_colors
from tests.layers.phantoms import bundle, degrees_between, noisy, positions, unit


def in_world(layer):
    starts = np.array([layer.data_to_world(start) for start in layer.data[:, 0]])
    return np.array([layer.data_to_world(end) for end in layer.data.sum(axis=1)]) - starts


@pytest.mark.parametrize("direction", [(1, 0, 0), (0, 0, 1), (1, 1, 1), (1, -2, 3), (3, 1, -1)])
@pytest.mark.parametrize("scale", [(1, 1, 1), (2, 1, 1), (-2e-6, 1e-6, 1.5e-6)])
def test_vectors_follow_fibres_in_the_world(direction, scale):
    sides = np.divide(scale, np.abs(scale).min())
    image = bundle((48, 64, 64), direction, sides, period=16)
    vectors = layers.vector_layer(Image(image, scale=scale), max_vectors=2000)
    assert np.median(degrees_between(in_world(vectors), direction)) < 1


def test_vectors_turn_with_their_layer():
    image = Image(bundle((96, 96), (0, 1)), rotate=30, translate=(5, 9))
    along = image.data_to_world((0, 1)) - np.array(image.data_to_world((0, 0)))
    assert degrees_between(in_world(layers.vector_layer(image)), along).max() < 0.1


def test_each_eigenvector():
    z, y, _ = np.indices((64, 64, 8))
    image = Image(2 * np.cos(z) + 1.3 * np.cos(y))
    for axis, name in enumerate(("normal", "middle", "direction")):
        vectors = layers.vector_layer(image, eigenvector=name)
        assert np.median(degrees_between(vectors.data[:, 1], np.eye(3)[axis])) < 1


@pytest.mark.parametrize("cap", [150, 1000, 10_000])
def test_the_cap_holds_and_every_slice_has_lines(cap):
    vectors = layers.vector_layer(Image(bundle((40, 64, 64), (1, 1, 1))), max_vectors=cap)
    assert cap / 3 < len(vectors.data) <= cap
    assert set(vectors.data[:, 0, 0]) == set(range(40))
    assert vectors.extent.data.min() > -1e-9  # or the sliders would leave the image's slices
    if cap == 10_000:
        assert set(vectors.data[:, 0, 1]) == set(vectors.data[:, 0, 2]) == set(range(64))


def test_no_vectors_where_there_is_no_structure():
    image = bundle((32, 48, 128), (1, 1, 0))
    image[..., 48:] = image.mean()
    for data in (image, noisy(image, 0.1)):
        x = layers.vector_layer(Image(data)).data[:, 0, 2]
        assert len(x) > 1000
        assert x.max() < 58
    assert len(layers.vector_layer(Image(np.ones((8, 9, 10)))).data) == 0


def test_a_hot_voxel_does_not_hide_the_structure():
    image = bundle((64, 64, 96), (1, 1, 0))
    count = len(layers.vector_layer(Image(image)).data)
    image[32, 32, 80] = 1000
    assert len(layers.vector_layer(Image(image)).data) > 0.8 * count


def test_colours():
    image = Image(bundle((24, 32, 32), (0, 0, 1)))
    assert np.allclose(layers.vector_layer(image).edge_color, (1, 0, 0, 1), atol=0.01)
    assert layers.vector_layer(image, color_by="coherence").edge_color_mode == "colormap"
    for vector in (unit((1, -2)), unit((1, -2, 3))):
        np.testing.assert_allclose(direction_colors(vector), direction_colors(-vector), atol=1e-9)


def test_lazy_layers_give_the_same_vectors():
    image = noisy(bundle((24, 48, 48), (1, 2, 3)), 0.05)
    whole = layers.vector_layer(Image(image))
    lazy = layers.vector_layer(Image(da.from_array(image, (10, 30, 17))))
    np.testing.assert_allclose(lazy.data, whole.data, atol=1e-2)


def test_each_time_point_has_its_own_vectors():
    series = np.stack([bundle((16, 32, 32), along) for along in ((0, 1, 0), (0, 0, 1))])
    data = layers.vector_layer(Image(series)).data
    for time, along in enumerate([(0, 0, 1, 0), (0, 0, 0, 1)]):
        assert degrees_between(data[data[:, 0, 0] == time, 1], along).max() < 1


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1)])
def test_a_streamline_stays_on_a_helix_for_a_full_turn(spacing):
    angle = np.linspace(-1.5 * np.pi, 1.5 * np.pi, 3000)
    helix = np.stack(
        [40 + 40 * angle / (2 * np.pi), 36 + 24 * np.sin(angle), 36 + 24 * np.cos(angle)], 1
    )
    # The same distances as with the defaults, three times as fast for points on a curve.
    tree = KDTree(helix, leafsize=64, balanced_tree=False, compact_nodes=False)
    distance, _ = tree.query(
        positions((80 // spacing[0], 72, 72), spacing), distance_upper_bound=12
    )
    image = Image(np.exp(-(distance**2) / 8), scale=spacing)
    seed = Points([helix[1500]])
    (given,) = layers.streamline_layer(image, seeds=seed).metadata["streamlines"]
    automatic = layers.streamline_layer(image).metadata["streamlines"]
    turns = []
    for line in (given, *automatic):
        distance, nearest = tree.query(line * spacing)
        assert distance[np.abs(angle[nearest]) <= np.pi].max(initial=0) < 1
        turns.append(angle[nearest].min() < -np.pi and angle[nearest].max() > np.pi)
    assert turns[0]
    assert np.mean(turns) > 0.95


def test_streamlines_end_with_the_structure():
    image = bundle((24, 24, 96), (0, 0, 1))
    image[..., 48:] = image.mean()
    traced = layers.streamline_layer(Image(image), seeds=20)
    assert len(traced.metadata["streamlines"]) == traced.features.streamline.nunique() == 20
    assert 40 < traced.data[:, 0, 2].max() < 56


def test_streamlines_close_on_rings_and_end_at_sharp_bends():
    rings = Image(np.cos(np.hypot(*np.indices((81, 81)) - 40.0)))
    (line,) = layers.streamline_layer(rings, seeds=[(40, 60)]).metadata["streamlines"]
    assert np.linalg.norm(np.diff(line, axis=0), axis=1).sum() == pytest.approx(40 * np.pi, abs=3)
    # A circle of radius 20 turns by 2.9° a voxel.
    assert not len(layers.streamline_layer(rings, seeds=[(40, 60)], max_turn=2).data)


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (layers.vector_layer, {"color_by": "mood"}),
        (layers.vector_layer, {"max_vectors": -1}),
        (layers.vector_layer, {"min_anisotropy": np.nan}),
        (layers.vector_layer, {"eigenvector": 2}),
        (layers.vector_layer, {"rho": -1}),
        (layers.streamline_layer, {"seeds": 10**9}),
        (layers.streamline_layer, {"seeds": [1.0, 2.0]}),
    ],
)
def test_refusals_name_the_setting(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(Image(bundle((16, 16), (1, 1))), **options)
