"""Labels share their passes, and yet each is measured as if it were the only one."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks.cells import cells, cubes, voronoi
from napari_coherence.core import Block, ThreadPool
from napari_coherence.estimate import ragged, stencil
from napari_coherence.estimate.extremes import HIGHEST, LOWEST, extreme
from napari_coherence.estimate.noise.white import second_difference
from napari_coherence.estimate.sampler import regional
from napari_coherence.estimate.tophat import TopHat
from napari_coherence.execution import Scan

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

DRAWN = {
    "volume": lambda: cells(voronoi((24, 56, 56), 16)),
    "cytoplasm": lambda: cells(voronoi((220, 220), 16, gap=6), cytoplasm=2),
}


def assert_same(a, b):
    a, b = (table.filter(regex="^(?!direction|azimuth|elevation)") for table in (a, b))
    np.testing.assert_allclose(a, b, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("name", DRAWN)
def test_each_cell_gives_what_it_gives_alone(name):
    image, labels, *_ = DRAWN[name]()
    together = nc.measure(image, labels)[::2]
    assert_same(together, pd.concat([nc.measure(image, k * (labels == k)) for k in together.label]))


@pytest.mark.parametrize("name", DRAWN)
def test_pieces_and_groups_do_not_matter(name, monkeypatch):
    image, labels, *_ = DRAWN[name]()
    image, labels = (np.concatenate([each, each[..., ::-1]], -1) for each in (image, labels))
    labels[..., labels.shape[-1] // 2 :] *= -1
    whole = nc.measure(image, labels)
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: image.size // 2)
    monkeypatch.setattr(regional, "_HELD", image.size // 4)
    assert_same(nc.measure(da.from_array(image, 40), da.from_array(labels, 50)), whole)


def test_cells_that_differ_each_get_their_own_answer():
    drawn = cells(voronoi((320, 320), 80, 1), 1)
    table = nc.measure(drawn.image, drawn.labels)
    own = table.label.to_numpy() - 1
    cosines = np.abs(np.sum(table.filter(like="direction_").to_numpy() * drawn.directions[own], 1))
    is_full = drawn.fractions[own] > 0
    assert np.mean(cosines[is_full] > np.cos(np.radians(5))) > 0.9
    assert np.median(np.abs(table.volume_fraction - drawn.fractions[own])[is_full]) < 0.04
    assert table.warning[~is_full].all()


def test_the_passes_do_not_grow_with_the_labels(monkeypatch):
    image, calls = cells(cubes((192, 192), 24), radii=(1, 1.5)).image, []
    for owner, name in (Block, "into_tensor"), (TopHat, "relief"):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=function: calls.append(f) or f(*a))
    nc.measure(image, cubes(image.shape, 24))
    few = len(calls)
    table = nc.measure(np.tile(image, (4, 4)), cubes((768, 768), 24))
    assert len(table) == 16 * 64
    assert 0 < len(calls) - few < 3 * few
    assert table.sigma.nunique() <= 6


def test_labels_of_a_few_voxels_are_flagged():
    labels = np.zeros((12, 20, 20), np.uint64)
    labels[0, 0, 0], labels[5, 5, 5:7], labels[-1, -1, -2:] = 1, 2**63 + 5, 7
    table = nc.measure(np.random.default_rng(0).normal(size=labels.shape), labels)
    assert table.label.tolist() == [1, 7, 2**63 + 5]
    assert table.voxels.tolist() == [1, 2, 2]
    assert table.warning.all()


@pytest.mark.parametrize("shape", [(1, 5), (40, 37), (3, 70, 19), (9, 4, 300)])
def test_extremes_and_differences_are_those_of_the_libraries(shape):
    values = (
        np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + 3)).astype("f4")[..., 3:]
    )
    radii, points = np.array([4, 1, 6][: len(shape)]), np.indices(shape).reshape(len(shape), -1)
    with ThreadPool() as pool:
        for sign, pick in (LOWEST, ndimage.minimum_filter), (HIGHEST, ndimage.maximum_filter):
            expected = pick(np.pad(values, 2, "edge"), 2 * radii + 1, mode="nearest")
            np.testing.assert_array_equal(extreme(sign, values, radii, radii + 2, pool), expected)
        expected = second_difference(values.__getitem__, points, shape)
        np.testing.assert_allclose(stencil.finest_detail(values, points, pool), expected, atol=1e-5)
        slopes = stencil.apply(stencil.gradient([2] * len(shape)), values, points, pool)
        expected = ndimage.correlate1d(values, [-0.25, 0, 0.25], mode="nearest")
        np.testing.assert_allclose(slopes[-1], expected.ravel(), atol=1e-5)


def test_statistics_of_ragged_lines_are_those_of_each_line():
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(4, 50)), rng.random((4, 50))
    where, shares = np.arange(50) >= np.array([[0], [20], [49], [50]]), [0, 0.3, 1]
    plain = ragged.quantiles(values, where, shares)
    weighted = ragged.weighted_quantiles(values, weights * where, shares)
    counts, _ = ragged.histograms(values, where, 8, np.full(4, -1), np.full(4, 2))
    for k in range(3):
        order = values[k, where[k]].argsort()
        own, weight = values[k, where[k]][order], weights[k, where[k]][order]
        middles = (weight.cumsum() - weight / 2) / weight.sum()
        np.testing.assert_allclose(plain[:, k], np.quantile(own, shares))
        np.testing.assert_allclose(weighted[:, k], np.interp(shares, middles, own))
        np.testing.assert_array_equal(counts[k], np.histogram(own, 8, (-1, 2))[0])
    assert not np.any([plain[:, 3], weighted[:, 3]])
