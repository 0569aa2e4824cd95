from functools import cache

import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import cases, phantoms


@pytest.mark.parametrize("ndim", [2, 3])
def test_edges_flattens_regions_and_keeps_their_borders(ndim):
    clean = np.pad(np.ones((26,) * ndim), 13)
    result = nc.diffuse(phantoms.with_noise(clean, 0.1), "edges")
    middle = (slice(20, 32),) * (ndim - 1)
    assert (result[13][middle] - result[12][middle]).mean() > 0.9
    assert result[(slice(20, 32), *middle)].std() < 0.02


# BM4D's PSNR, from `benchmarks.denoising`. That of non-local means is lower in every case.
BM4D = {"tubes": 31.2, "texture": 29.8, "liver": 36.8, "carbon fibres": 30.8, "bone": 26.8}


@cache
def settled_on(name, snr):
    return nc.settle(cases.denoising_case(name, snr)[1], "denoise")


@pytest.mark.parametrize("name", BM4D)
def test_denoise_beats_the_best_gaussian_and_bm4d(name, request):
    if name in phantoms.REAL:
        request.getfixturevalue("public_data")
    clean, noisy, _ = cases.denoising_case(name)
    ours = phantoms.psnr(nc.diffuse(noisy, settled_on(name, 1)), clean)
    assert ours > cases.best_gaussian(clean, noisy)
    assert ours > BM4D[name] + 0.5


@pytest.mark.parametrize("kind", ["poisson", "correlated"])
def test_denoise_copes_with_other_kinds_of_noise(kind):
    clean, noisy, _ = cases.denoising_case("tubes", 2, kind)
    assert (
        phantoms.psnr(nc.diffuse(noisy, "denoise"), clean) > cases.best_gaussian(clean, noisy) + 2
    )


def test_more_noise_gets_a_longer_time_and_a_higher_threshold():
    settled = [settled_on("tubes", snr) for snr in (100, 10, 1)]
    assert settled[0].time < settled[1].time < settled[2].time
    assert settled[0].threshold < settled[1].threshold < settled[2].threshold


def test_feedback_is_twice_smoothing_with_the_residual():
    image, gamma = phantoms.with_noise(phantoms.texture((30, 30), (1, 2)), 0.5), 0.7

    def smooth(u):
        return nc.diffuse_linear(u, [1, 0, 1], time=2, step=0.5)

    result = nc.diffuse(image, model="linear", time=2, feedback=gamma)
    np.testing.assert_allclose(
        result, smooth(image) + gamma * smooth(image - smooth(image)), atol=1e-5
    )
    assert nc.settle(image, "denoise", scheme="lbr").feedback == 0
