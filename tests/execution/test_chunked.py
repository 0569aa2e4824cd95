"""Chunked equals whole. A budget of one byte asks for the smallest blocks that the halo allows."""

import dask.array as da
import numpy as np
import pytest

import napari_coherence as nc
from benchmarks import phantoms
from benchmarks.budgets import diffuse_within, series_of
from napari_coherence.core.progress import Progress
from napari_coherence.diffusion.noise_planner import NoisePlanner
from napari_coherence.diffusion.presets import FORMER_PRESETS, PRESETS
from napari_coherence.diffusion.run import diffuse_scan
from napari_coherence.estimate.sampler import boxes
from napari_coherence.execution.scan import Scan
from napari_coherence.execution.stats import with_stats
from napari_coherence.execution.tiling import tile
from napari_coherence.execution.workers import load
from tests import reference
from tests.images import SCHEMES, error, streaks
from tests.peaks import peak_of


def with_bright_chunk():
    u = streaks((50, 100, 100))
    u[:25, 25:50, 25:50] *= 100
    return u


def with_nan():
    u = streaks((12, 110, 110))
    return np.where(streaks(u.shape, 1) > 1.2, np.nan, u)


CASES = {
    "ragged": (lambda: streaks((47, 101, 98)), ((1, 46), (50, 3, 48), (97, 1)), None),
    "thin": (lambda: streaks((3, 65, 65)), (1, 32, 32), None),
    "unequal sides": (lambda: streaks((40, 100, 64)), (8, 32, 32), (4, 1, 1)),
    "bright chunk": (with_bright_chunk, 25, None),
    "walls": (with_nan, 40, None),
    "long fibres": (lambda: phantoms.texture((20, 120, 120), (0.02, 0.05, 1)), 30, None),
    "2-D": (lambda: streaks((200, 210)), 50, None),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    make, chunks, spacing = CASES[request.param]
    return make(), chunks, spacing


@pytest.mark.parametrize("scheme", SCHEMES)
def test_chunked_equals_whole(scheme, case):
    (u, chunks, spacing), recipe = case, nc.Recipe(scheme=scheme, time=4)
    whole = nc.diffuse(u, recipe, spacing=spacing)
    lazy = da.from_array(u, chunks)
    result = nc.diffuse(lazy, recipe, spacing=spacing)
    assert result.chunks == lazy.chunks
    assert error(result, whole) < 1e-4
    assert error(diffuse_within(1, lazy, recipe, spacing=spacing), whole) < 1e-4


@pytest.mark.parametrize("shape", [(200, 210), (6, 130, 20)])
@pytest.mark.parametrize("preset", PRESETS)
def test_every_preset_is_the_same_in_blocks(preset, shape):
    u = streaks(shape)
    assert error(diffuse_within(1, u, PRESETS[preset]), nc.diffuse(u, preset)) < 1e-4


# The type matters where a block is read and written, and in the search for the stop.
@pytest.mark.parametrize(
    ("settings", "dtype"),
    [
        ({"model": "linear", "update_every": 20, "time": 20}, "uint16"),
        ({"model": "eed", "sigma": 0, "rho": 0, "time": 2}, "float64"),
        ({"model": "itk-cced", "rho": 1}, "uint16"),
        ({"model": "hybrid", "time": None}, "float64"),
        ({"snr": 6}, "uint16"),
        ({"snr": 6}, "float64"),
        ({"sigma": 3, "rho": (0, 2, 7)}, "uint16"),
    ],
    ids=str,
)
def test_a_large_numpy_array_goes_through_blocks(settings, dtype):
    u = (streaks((45, 90, 100)) * 20 + 60000).astype(dtype)
    mask = streaks(u.shape, 1) > -2
    result = diffuse_within(2**23, u, nc.Recipe(**settings), mask=mask)
    assert error(result, nc.diffuse(u, mask=mask, **settings), u) < 1e-4


def test_the_snr_stop_of_a_dask_array_beyond_the_budget_goes_through_stores(tmp_path):
    import dask

    u = streaks((150, 400))
    with dask.config.set({"temporary-directory": str(tmp_path)}):
        result = diffuse_within(2**21, da.from_array(u, 64), nc.Recipe(snr=6))
    assert error(result, nc.diffuse(u, snr=6)) < 1e-4
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_given_tensor_field_is_chunked_too(scheme, monkeypatch):
    u, tensor = streaks((150, 160)), 3 * reference.pack(reference.random_tensors((150, 160)))
    whole = nc.diffuse_linear(u, tensor, time=5, scheme=scheme)
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: 1)
    for image in u, da.from_array(u, 40):
        result = nc.diffuse_linear(image, da.from_array(tensor, 50), time=5, scheme=scheme)
        assert error(result, whole) < 1e-4


def test_a_constant_tensor_takes_no_memory_beside_a_lazy_image():
    lazy = da.from_array(streaks((100, 200, 200)), 50)
    nc.diffuse_linear(lazy[:9, :9, :9], [1, 0, 0, 1, 0, 1], time=1)
    results = []
    peak = peak_of(lambda: results.append(nc.diffuse_linear(lazy, [1.0, 0, 0, 1, 0, 1], time=1)))
    assert peak < 4 * lazy.nbytes  # the tensor at every voxel would take 12 times
    expected = nc.diffuse_linear(np.asarray(lazy[:, :30, :30]), [1, 0, 0, 1, 0, 1], time=1)
    assert error(results[0][:, :9, :9], expected[:, :9, :9]) < 1e-4


def test_a_loaded_frame_is_not_read_again():
    u, reads = streaks((30, 40)), []
    lazy = da.from_array(u).map_blocks(lambda block: reads.append(1) or block, meta=u[:0, :0])
    frame = load(with_stats(series_of(lazy).first, Progress()), Progress())
    reads.clear()
    result, _ = diffuse_scan(
        nc.Recipe(rho=2), False, NoisePlanner(frame), "array", None, Progress()
    )
    assert np.array_equal(result[0], nc.diffuse(u, rho=2))
    assert not reads

    other = with_stats(series_of(1e9 * u).first, Progress(), chunks=())
    result, _ = diffuse_scan(
        nc.Recipe(), False, NoisePlanner(load(other, Progress())), "array", None, Progress()
    )
    assert np.array_equal(result[0], nc.diffuse(1e9 * u))
    assert other.stats.fingerprint


@pytest.mark.parametrize("wrap", [np.asarray, lambda u: da.from_array(u, 30)])
def test_orientation_in_blocks_is_exact(wrap, monkeypatch):
    u = with_nan()
    whole = nc.orientation(u, sigma=1, rho=4)
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: 1)
    found = nc.orientation(wrap(u), sigma=1, rho=4)
    assert error(found.eigenvalues, whole.eigenvalues) < 1e-6


@pytest.mark.parametrize("recipe", ["fibers", FORMER_PRESETS["denoise"]])
def test_patches_stand_in_for_a_pass_over_a_large_volume(recipe, monkeypatch):
    u = streaks((70, 80, 90))
    everywhere = nc.settle(u, recipe).threshold
    monkeypatch.setattr(boxes, "READ_WHOLE", 1000)
    patches = nc.settle(u, recipe).threshold
    assert patches != everywhere
    assert patches == pytest.approx(everywhere, rel=0.25)
    assert nc.settle(da.from_array(u, 33), recipe).threshold == pytest.approx(patches, rel=1e-5)
    assert nc.settle(u.T[::-1], recipe).threshold == pytest.approx(patches, rel=1e-4)


def test_the_rim_of_padding_depends_on_neither_chunks_nor_axes():
    u, recipe = np.pad(streaks((120, 130)) + 5, ((90, 7), (40, 110))), PRESETS["edges"]
    expected = pytest.approx(nc.settle(u, recipe).threshold, rel=1e-4)
    planner = NoisePlanner(series_of(da.from_array(u, 50), 2**18).first)
    assert planner.settle(recipe, Progress()).recipe.threshold == expected
    assert nc.settle(u.T[::-1], recipe).threshold == expected


def test_content_that_the_patches_miss_is_still_found(monkeypatch):
    u = np.zeros((2000, 2000), np.float32)
    u[960:1040, 960:1040] = streaks((80, 80))
    expected = nc.settle(u).threshold
    monkeypatch.setattr(boxes, "READ_WHOLE", 1000)
    assert nc.settle(u).threshold == expected > 0


def test_working_memory_stays_within_the_budget():
    u, budget = streaks((150, 160, 170)), 40 * 2**20
    nc.diffuse(u[:9, :9, :9])
    results = []
    peak = peak_of(lambda: results.append(diffuse_within(budget, u, nc.Recipe(time=4, rho=2))))
    assert peak - results[0].nbytes < budget


def test_boxes_cover_the_volume_once_and_fit():
    tiling = tile((100, 333, 257), (5, 20, 20), 10**6, unit=(8, 16, 16))
    covered = np.zeros((100, 333, 257), int)
    for box in tiling.boxes:
        covered[box] += 1
        assert all(side.start % 8 == 0 for side in box)
    assert (covered == 1).all()
    assert 3 * 10**5 < tiling.largest <= 10**6
