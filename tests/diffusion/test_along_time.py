from functools import cache

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms, series
from benchmarks.phantoms import psnr, with_noise
from napari_coherence import layers
from napari_coherence.cli import main
from napari_coherence.core import Progress
from napari_coherence.diffusion.rounds import Advance
from napari_coherence.diffusion.series import diffusion_job
from napari_coherence.diffusion.series_planner import SeriesPlanner
from napari_coherence.execution import TimeSeries
from napari_coherence.volume import from_array
from tests.images import error, streaks

ALONG = {"time_axis": 0, "time_spacing": 1}
AUTO = {"time_axis": 0, "time_spacing": "auto"}


@cache
def film(speed=0.3, frames=14, shape=(64, 64)):
    """Clean tubes, and the same with noise."""
    clean = phantoms.moving_tubes(frames, shape, speed, count=6)
    return clean, with_noise(clean, 0.25).astype(np.float32)


@cache
def settled(preset="denoise", *arguments):
    return nc.settle(film(*arguments)[1], preset, **AUTO)


def within(memory, image, recipe, mask=None):
    whole = TimeSeries(from_array(image, time_axis=0), mask, memory=memory)
    return diffusion_job(whole, recipe).run(None, Progress()).data[:, 0]


@pytest.fixture
def blocks(monkeypatch):
    """The box of every block that is advanced."""
    boxes, advance = [], Advance.__call__
    monkeypatch.setattr(Advance, "__call__", lambda a, p: boxes.append(p.box) or advance(a, p))
    return boxes


@pytest.mark.parametrize("arguments", [(0.3,), (0.3, 10, (24, 24, 24))])
def test_denoise_gains_3_db_on_slowly_moving_filaments(arguments):
    clean, noisy = film(*arguments)
    alone = nc.diffuse(noisy[4:6], "denoise", time_axis=0)
    together = nc.diffuse(noisy, settled("denoise", *arguments), time_axis=0)
    assert psnr(together[4:6], clean[4:6]) > psnr(alone, clean[4:6]) + 3


@pytest.mark.parametrize("preset", [None, "edges", "fibers", "sheets"])
def test_the_other_filters_gain_too(preset):
    clean, noisy = film()
    alone = nc.diffuse(noisy[6:8], preset, time_axis=0)
    together = nc.diffuse(noisy, preset, **AUTO)
    assert psnr(together[6:8], clean[6:8]) > psnr(alone, clean[6:8]) + 1.5


def test_the_tensor_follows_the_motion():
    clean, noisy = film(1)
    steady = max(psnr(ndimage.gaussian_filter(noisy, (t, 1, 1)), clean) for t in (0, 0.5, 1, 2))
    assert psnr(nc.diffuse(noisy, "denoise", **ALONG), clean) > steady + 3


def test_faster_motion_gets_a_wider_spacing():
    assert settled().time_spacing == 1
    assert settled("edges", 1.3).time_spacing == 2


@pytest.mark.parametrize("preset", [None, "denoise", "fibers"])
def test_unrelated_frames_are_filtered_one_by_one(preset):
    _, noisy = film(None, 4)
    result = nc.diffuse(noisy, preset, **AUTO)
    assert np.array_equal(result, [nc.diffuse(frame, preset) for frame in noisy])


def test_noise_that_lasts_is_not_taken_for_structure():
    """Each time point is stored four times, so averaging over them seems to cost nothing."""
    clean, noisy = (np.repeat(each, 4, axis=0) for each in film(None, 3))
    alone = nc.diffuse(noisy[::4], "denoise", time_axis=0)
    assert psnr(nc.diffuse(noisy, "denoise", **AUTO), clean) > psnr(alone, clean[::4]) - 0.3


def test_the_gain_is_not_overrated_where_half_of_the_noise_is_a_fixed_pattern():
    clean, noisy = film()
    noisy = clean + 0.7 * (noisy - clean + (noisy - clean)[0, ::-1])
    result = layers.diffuse_layer(Image(noisy), "denoise", axes="tyx", time_spacing="auto")
    gain = psnr(result.data, clean) - psnr(noisy, clean)
    assert gain > 11.5  # one by one has 10.5
    assert result.metadata["report"]["gain"] < gain + 1


def test_noise_that_grows_with_time_is_followed():
    clean, noisy = film(0.3, 40)
    growing = clean + (noisy - clean) * np.linspace(0.6, 1.5, 40)[:, None, None]
    ends = clean[::39]
    alone = nc.diffuse(growing[::39], "denoise", time_axis=0)
    assert psnr(nc.diffuse(growing, "denoise", **AUTO)[::39], ends) > psnr(alone, ends) + 2


@pytest.mark.parametrize("arguments", [(0.3,), (0.3, 10, (24, 24, 24))])
@pytest.mark.parametrize(("width", "peak"), [(1, 1.5), (1.5, 1), (2.5, 2)])
def test_a_flash_keeps_its_peak_and_stays_in_its_frame(arguments, width, peak):
    kept = series.flash_kept(*film(*arguments), settled("denoise", *arguments), width, peak)
    assert kept[1] > 0.8
    assert max(abs(kept[0]), abs(kept[2])) < 0.06


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated", "masked"])
def test_noise_is_not_given_back_as_flashes(kind):
    clean, _ = film(0.3, 10, (24, 24, 24)) if kind == "masked" else film()
    is_open = np.indices(clean.shape[1:])[-1] % 6 < 4 if kind == "masked" else None
    noisy = np.array([with_noise(x, 0.2, kind, seed) for seed, x in enumerate(clean)])
    recipe = nc.settle(noisy, "denoise", mask=is_open, **ALONG)
    errors = [
        (nc.diffuse(noisy, recipe, mask=is_open, time_axis=0, **more) - clean)[:, is_open]
        for more in ({}, {"flash_threshold": 1000})
    ]
    assert recipe.time > 0
    assert np.mean(errors[0] ** 2) < 1.04 * np.mean(errors[1] ** 2)


def test_the_rest_of_a_flash_that_the_filter_kept_in_part_is_given_back():
    assert series.flash_kept(*film(), settled(), 0.01, 4)[1] > 0.9


def test_lone_noisy_pixels_are_not_given_back_as_flashes():
    clean, noisy = film()
    noisy, at = noisy.copy(), np.s_[7, 5::8, 5::8]
    noisy[at] = clean[at] + 1.4
    assert np.mean(nc.diffuse(noisy, settled(), time_axis=0)[at] - clean[at]) < 0.2


def test_fibers_still_closes_gaps_in_each_time_point():
    y, x = np.indices((48, 64))
    fibre = np.exp(-0.5 * ((y - 20 - 0.3 * np.arange(8)[:, None, None]) / 1.2) ** 2)
    noisy = with_noise(fibre * (abs(x - 30) > 2.5), 0.2)
    assert nc.diffuse(noisy, "fibers", **ALONG)[:, :, 30].max(axis=1).min() > 0.5  # half its height


CHUNKED = [
    (nc.Recipe(time=2 / 11, rho=1, sigma=1), (44, 6, 40, 16), 3),
    (nc.Recipe(time=2, rho=1, sigma=1), (56, 5, 6, 16), 1.6),
    (nc.Recipe(scheme="lsas", model="hybrid", time=4, rho=1, sigma=0.5), (48, 5, 36, 16), 4),
    ("denoise", (70, 24, 32), 1.5),
    ("fibers", (70, 24, 32), 4.5),
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("recipe", "shape", "mebibytes"), CHUNKED)
def test_chunks_along_time_give_the_whole(recipe, shape, mebibytes, blocks):
    u, mask = streaks(shape), streaks(shape, seed=1) > -1.5
    recipe = nc.settle(u, recipe, mask=mask, **ALONG)
    expected = nc.diffuse(u, recipe, mask=mask, time_axis=0)
    assert not blocks
    assert error(within(int(mebibytes * 2**20), u, recipe, mask), expected) < 1e-4
    assert any(box[0].start > 0 for box in blocks)
    assert np.array_equal(expected[~mask], u[~mask])
    assert error(expected, u) > 0.001


@pytest.mark.parametrize("spacing", [None, 1])
@pytest.mark.parametrize(("time_axis", "channel_axis"), [(0, None), (-1, 0), (1, 4), (2, 1)])
def test_the_axes_may_lie_anywhere_in_any_array(time_axis, channel_axis, spacing):
    u, mask = streaks((4, 2, 5, 6, 7)), streaks((4, 5, 6, 7), seed=1) > -1
    named = [time_axis] if channel_axis is None else [time_axis, channel_axis]
    u = u[:, 0] if channel_axis is None else u
    settings = {"time": 1, "time_spacing": spacing, "spacing": (2, 1, 1)}
    first = {"time_axis": 0, "channel_axis": None if channel_axis is None else 1}
    expected = nc.diffuse(u, mask=mask, **first, **settings)
    expected, u = (np.moveaxis(each, range(len(named)), named) for each in (expected, u))
    place = time_axis % u.ndim - (channel_axis is not None and channel_axis < time_axis % u.ndim)
    settings |= {"time_axis": time_axis, "channel_axis": channel_axis}
    settings["mask"] = np.moveaxis(mask, 0, place)
    assert np.array_equal(nc.diffuse(u, **settings), expected)
    lazy = nc.diffuse(da.from_array(u, 3), **settings)
    assert error(lazy, expected) < 1e-5
    assert error(lazy[1:2, :1], expected[1:2, :1], expected) < 1e-5
    assert error(nc.scale_space(u, [0, 1], **settings), [u, expected]) < 1e-6


def test_a_slice_of_a_lazy_series_reads_only_the_time_points_around_it():
    u, reads = streaks((120, 12, 16)), []
    lazy = da.from_array(u, (4, -1, -1)).map_blocks(lambda x: reads.append(1) or x, meta=u[:0])
    result = nc.diffuse(lazy, time=2, rho=1, **ALONG)
    reads.clear()
    assert error(result[60], nc.diffuse(u, time=2, rho=1, **ALONG)[60]) < 1e-4
    assert len(reads) < 15


def test_channels_share_the_tensor_and_a_mask_may_serve_all_time_points():
    clean, noisy = film()
    both = np.stack([noisy, with_noise(2 * clean, 0.1, seed=1)], axis=-1)
    mask = np.indices(clean.shape[1:])[0] < 50
    result = nc.diffuse(both, "denoise", channel_axis=-1, mask=mask, **AUTO)
    alone = nc.diffuse(noisy, settled(), mask=mask, time_axis=0)
    assert psnr(result[:, :50, :, 0], clean[:, :50]) > psnr(alone[:, :50], clean[:, :50]) + 0.5
    assert np.array_equal(result[:, 50:], both[:, 50:])


def test_hot_pixels_and_few_photons_are_found_in_a_series():
    clean = 0.05 + film()[0]
    counts = np.random.default_rng(0).poisson(clean).astype(np.uint16)
    counts[:, 10:60:10, 20] = 40
    result = layers.diffuse_layer(Image(counts), "denoise", axes="tyx", time_spacing="auto")
    assert result.metadata["report"]["defects"][0]["hot_pixels"] == 5
    assert result.metadata["recipe"].time_spacing == 1
    assert result.data.min() >= 0
    counts[:, 10:60:10, 20] = 0
    best = max(psnr(ndimage.gaussian_filter(counts * 1.0, s), clean) for s in (1, 1.4, 2))
    assert psnr(result.data, clean) > best


def test_guides_to_the_noise_serve_a_series():
    clean, noisy = film()
    expected = psnr(nc.diffuse(noisy, settled(), time_axis=0), clean)
    quiet = clean.max(axis=0) < 0.01
    for guide in (
        {"repeat": with_noise(clean, 0.25, seed=1)},
        {"background": quiet},
        {"noise": 0.25},
    ):
        assert psnr(nc.diffuse(noisy, "denoise", **AUTO, **guide), clean) > expected - 0.5


def test_blank_time_points_do_not_hide_the_noise():
    clean, noisy = film()
    blanked = np.concatenate([np.zeros((16, *noisy.shape[1:]), np.float32), noisy])
    assert psnr(nc.diffuse(blanked, "denoise", **AUTO)[18:], clean[2:]) > psnr(noisy, clean) + 12


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("preset", [None, "denoise", "fibers"])
@pytest.mark.parametrize("shape", [(1, 20, 20), (2, 3, 3), (3, 1, 9, 9), (2, 2, 2, 2), (9, 1, 30)])
def test_the_smallest_series_are_filtered(shape, preset):
    for u in streaks(shape), np.ones(shape):
        for settings in ALONG, AUTO:
            result = nc.diffuse(u, preset, **settings)
            assert result.shape == shape
            assert np.std(result) <= np.std(u) + 1e-6


def test_mistakes_are_named():
    u = streaks((4, 8, 8))
    with pytest.raises(ValueError, match="no axis of time"):
        nc.diffuse(u, time_spacing=1)
    with pytest.raises(ValueError, match="time_axis and channel_axis must differ"):
        nc.diffuse(u[None], time_axis=0, channel_axis=-4)
    with pytest.raises(ValueError, match="time_axis 3 is not an axis"):
        nc.diffuse(u, time_axis=3)
    with pytest.raises(ValueError, match="each of 2 spatial axes"):
        nc.diffuse(u, sigma=(1, 1, 1), **ALONG)
    with pytest.raises(ValueError, match="needs one axis of time"):
        layers.diffuse_layer(Image(np.array([u, u])), axes="ttyx", time_spacing=1)


@pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning")
@pytest.mark.usefixtures("long_runs")
@pytest.mark.parametrize(("speed", "frames"), [(0.3, 14), (None, 4)])
def test_a_file_gives_the_arrays_result_and_resumes_without_choosing_again(
    speed, frames, tmp_path, blocks, monkeypatch
):
    noisy, target = film(speed, frames)[1], tmp_path / "out.zarr"
    expected = nc.diffuse(noisy, "denoise", **AUTO)
    source = nc.Volume(noisy, "tyx", time_step=2.0)
    nc.diffuse_file(source, tmp_path / "whole.tif", "denoise", time_spacing="auto")
    assert error(nc.read(tmp_path / "whole.tif").data, expected) < 1e-5
    count = len(blocks)

    def stop(fraction):
        if len(blocks) > 1.6 * count:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nc.diffuse_file(source, target, "denoise", time_spacing="auto", progress=stop)
    blocks.clear()
    monkeypatch.delattr(SeriesPlanner, "_search")
    result = nc.diffuse_file(source, target, "denoise", time_spacing="auto")
    assert len(blocks) < 0.8 * count
    assert error(result.data, expected) < 1e-5
    assert (result.axes, result.time_step) == ("tyx", 2)


def test_the_command_says_what_it_chose_and_its_recipe_repeats(tmp_path, capsys):
    source, first, second = (str(tmp_path / f"{name}.ome.tif") for name in "abc")
    nc.write(nc.Volume(film()[1], "tyx", spacing=(1, 1), unit="µm"), source)
    assert main(["filter", source, first, "--preset", "denoise", "--time-spacing", "auto"]) == 0
    assert "along time too, with a time spacing of 1." in "".join(capsys.readouterr())
    assert main(["filter", source, second, "--recipe", first]) == 0
    assert error(nc.read(second).data, nc.read(first).data) < 1e-6
    assert error(nc.read(first).data, nc.diffuse(film()[1], settled(), time_axis=0)) < 1e-5


def test_a_layers_scale_space_runs_along_time():
    layer = Image(streaks((5, 4, 9, 10)))
    stages = layers.scale_space_layer(layer, stages=2, axes="tzyx", time=2, time_spacing=1)
    assert error(stages.data, nc.scale_space(layer.data, [0, 1, 2], **ALONG)) < 1e-6
