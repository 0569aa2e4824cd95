import dask.array as da
import numpy as np
import pytest
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from napari_coherence.orienting.orientation import MAPS
from tests import reference
from tests.images import angles, error, streaks


@pytest.mark.parametrize(("sigma", "rho"), [(1, 4), (0, 0), (2.5, 1), (1, 60)])
@pytest.mark.parametrize(
    ("shape", "spacing"),
    [
        ((33, 290), (1, 1)),
        ((7, 37, 18), (4, 1, 1)),
        ((2, 1, 5), (1, 2, 1)),
        ((20, 16, 256), (1, 1, 1)),
    ],
)
def test_the_tensor_is_the_plain_one(shape, spacing, sigma, rho):
    u = streaks(shape).astype(float)
    expected = reference.pack(reference.structure_tensor(u, sigma, rho, spacing))
    result = nc.structure_tensor(u, sigma=sigma, rho=rho, spacing=spacing)
    assert np.abs(result - expected).max() <= 2e-5 * expected.max()


def test_the_tensor_is_close_to_that_of_true_gaussian_derivatives():
    u = phantoms.texture((48, 48, 48), (1, 2, 3), width=2)
    gradient = [ndimage.gaussian_filter(u, 1, order=np.eye(3, dtype=int)[k]) for k in range(3)]
    products = [gradient[i] * gradient[j] for i, j in zip(*np.triu_indices(3), strict=True)]
    inside = np.s_[:, 12:-12, 12:-12, 12:-12]  # 3ρ from the border, whose layers we leave out
    expected = ndimage.gaussian_filter(products, (0, 4, 4, 4))
    assert error(nc.structure_tensor(u, sigma=1, rho=4)[inside], expected[inside]) < 0.01


def test_channels_share_the_mean_tensor():
    channels = np.stack([streaks((20, 30), seed) * (seed + 1) for seed in range(3)], axis=-1)
    each = [nc.structure_tensor(channels[..., k]) for k in range(3)]
    assert error(nc.structure_tensor(channels, channel_axis=-1), np.mean(each, axis=0)) < 1e-6


@pytest.mark.parametrize("spacing", [(1, 1, 1), (2, 1, 1), (4, 1, 1), (1, 3, 1.5)])
@pytest.mark.parametrize("seed", range(6))
def test_fibres_in_any_direction_are_found_within_a_degree(seed, spacing):
    direction = np.random.default_rng(seed).normal(size=3)
    width = max(1.5, 0.9 * max(spacing))  # or the coarse axis does not resolve them
    u = phantoms.texture((40, 48, 48), direction, seed, width, spacing)
    assert np.median(angles(nc.orientation(u, spacing=spacing).direction, direction)) < 1


@pytest.mark.parametrize("shape", [(30, 35), (12, 15, 20)])
def test_attributes_follow_their_definitions(shape):
    u = 7 * streaks(shape)
    found, matrices = nc.orientation(u), reference.unpack(nc.structure_tensor(u))
    mu = np.moveaxis(np.linalg.eigvalsh(matrices)[..., ::-1], -1, 0)
    assert error(found.eigenvalues, mu) < 1e-6
    rebuilt = np.einsum("k...,ki...,kj...->...ij", mu, found.eigenvectors, found.eigenvectors)
    assert error(rebuilt, matrices) < 1e-5
    assert np.array_equal(found.eigenvectors[0], found.normal)
    assert np.array_equal(found.eigenvectors[-1], found.direction)
    assert error(found.coherence, ((mu[:, None] - mu) ** 2).sum(axis=(0, 1)) / 2) < 1e-5
    assert error(found.energy, mu.sum(axis=0)) < 1e-5
    np.testing.assert_allclose(found.anisotropy, 1 - mu[-1] / mu[0], atol=1e-5)
    np.testing.assert_allclose(found.linearity + found.planarity, found.anisotropy, atol=1e-5)
    assert {getattr(found, name).dtype for name in MAPS} == {np.dtype("float32")}


def test_fibres_are_linear_and_sheets_planar():
    z, y, _ = np.indices((30, 30, 30))
    fibres, sheets = (nc.orientation(u, sigma=1) for u in (np.sin(z) + np.sin(y), np.sin(z + y)))
    assert np.median(fibres.linearity) > 0.95 > 0.05 > np.median(fibres.planarity)
    assert np.median(sheets.planarity) > 0.95 > 0.05 > np.median(sheets.linearity)
    assert np.median(angles(sheets.normal, np.array([1, 1, 0]))) < 0.5


@pytest.mark.parametrize("shape", [(9, 9), (5, 6, 7)])
def test_a_flat_image_has_zero_maps_and_unit_vectors(shape):
    found = nc.orientation(np.full(shape, 3.7))
    assert not any(getattr(found, name).any() for name in MAPS)
    np.testing.assert_allclose(np.linalg.norm(found.eigenvectors, axis=1), 1)


def test_a_masks_edge_is_no_structure():
    direction = np.array([1, 2, 3])
    u = phantoms.texture((40, 40, 40), direction, width=2) + 50
    mask = np.linalg.norm(phantoms.positions(u.shape), axis=-1) < 15
    found = nc.orientation(u * mask, mask=mask)
    assert np.median(angles(found.direction[:, mask], direction)) < 2
    assert not found.energy[~mask].any()


@pytest.mark.parametrize("factor", [1e-12, 1e20])
def test_extreme_values_scale_the_maps(factor):
    u = streaks((12, 15, 20))
    plain, scaled = nc.orientation(u), nc.orientation(u * np.float32(factor))
    assert error(scaled.anisotropy, plain.anisotropy) < 1e-4
    assert error(scaled.coherence / factor**4, plain.coherence) < 1e-4
    assert error(scaled.eigenvalues / factor**2, plain.eigenvalues) < 1e-4


def test_dask_in_gives_dask_out():
    u = streaks((12, 15, 20))
    lazy, eager = nc.orientation(da.from_array(u, 7)), nc.orientation(u)
    for name in (*MAPS, "eigenvalues", "eigenvectors"):
        assert isinstance(getattr(lazy, name), da.Array)
        assert error(getattr(lazy, name), getattr(eager, name)) < 1e-6
