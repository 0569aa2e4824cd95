"""Separate fibres as microscopes show them: blurred, uneven, crimped, hollow or branching."""

import warnings
from functools import cache

import dask.array as da
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.tracing import dense, run_stained, score, stained, straight
from napari_coherence.core.progress import Progress
from napari_coherence.estimate.survey import Survey
from napari_coherence.execution import TimeSeries
from napari_coherence.tracing import single
from napari_coherence.tracing.lines import length_of
from napari_coherence.volume import from_array

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
CONFOCAL = {"shape": (84, 72, 72), "blur": (4.2, 1.4, 1.4), "spacing": (3, 1, 1)}


def traced(image, spacing=None, radius=None, **settings):
    """The centre lines, longest first, and all warnings as one text."""
    series = TimeSeries(from_array(image, spacing), **settings)

    def one(scan, progress):
        return single.single_fibers(
            Survey(scan).cleaned(progress), "auto", radius, "the image", progress
        ).lines

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        (lines,) = series.map(one, Progress())
    lines.sort(key=lambda line: -length_of(line.points))
    return lines, " ".join(str(each.message) for each in said)


def lengths(lines):
    return [length_of(line.points) for line in lines]


def distances(shape, *axes):
    """From each voxel to the nearest of some polylines."""
    voxels = np.indices(shape).reshape(len(shape), -1).T
    tree = KDTree(np.concatenate([dense(axis) for axis in axes]))
    return tree.query(voxels, distance_upper_bound=16)[0].reshape(shape)


def solid(shape, *axes, radius=2.0):
    return np.clip(radius + 0.5 - distances(shape, *axes), 0, 1)


def imaged(cover, noise=0.05, blur=0.7):
    return np.random.default_rng(0).normal(ndimage.gaussian_filter(1.0 * cover, blur), noise)


def rows(*heights, width=120):
    return [[(y, -0.5), (y, width - 0.5)] for y in heights]


# Blur along z


@cache
def tall_fibres(blur=5):
    """Three fibres of diameter 4, of which one climbs, in cubic voxels."""
    axes = [[(20, 8, -0.5), (20, 8, 63.5)], [(44, 22, -0.5), (44, 22, 63.5)]]
    axes.append([(16, 36, -0.5), (48, 36, 63.5)])
    return imaged(solid((64, 44, 64), *axes), 0.01, (blur, 0.7, 0.7)), axes


@pytest.mark.parametrize("blur", ["auto", (12, 1.6, 1.6)])
def test_a_fibre_that_is_blurred_along_z_is_one_line_with_its_width_in_the_slices(blur):
    image, axes = tall_fibres()
    lines, said = traced(image, blur=blur)
    assert score([line.points for line in lines], axes, 2)[:2] == (1, 0)
    assert lengths(lines) == pytest.approx([np.hypot(32, 64), 64, 64], rel=0.05)
    assert [line.radius for line in lines] == pytest.approx([1.8] * 3, abs=0.25)
    assert not said


def test_without_blur_a_tall_cross_section_is_taken_as_it_is():
    lines, said = traced(tall_fibres()[0], blur=None)
    assert max(line.radius for line in lines) > 2.2 and "irregular" in said


def test_fibres_within_very_thick_slices_are_one_line_each():
    image = np.zeros((5, 60, 80))
    image[1], image[3] = solid((60, 80), *rows(15, 45)), solid((60, 80), *rows(30))
    lines, _ = traced(imaged(image, 0.02, (0, 0.7, 0.7)), (100, 1, 1))
    assert lengths(lines) == pytest.approx([80] * 3, rel=0.1)


# Support


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "settings",
    [
        CONFOCAL,
        {"shape": (72, 72, 72), "blur": 1.4},
        {"shape": (256, 256), "uneven": 0.6},
        {"shape": (256, 256), "haze": 0.35},
    ],
    ids=["confocal", "sparse in mottle", "uneven", "hazy"],
)
def test_stained_fibres_have_about_their_true_length(settings):
    _, f1, length = run_stained(*stained(seed=7, **settings), settings.get("spacing"))
    assert f1 > 0.9 and 0.85 < length < 1.15


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_blurred_fibres_are_the_same_in_blocks(monkeypatch):
    image, truths = stained(seed=7, **CONFOCAL | {"shape": (60, 48, 400)})
    # The budget also decides which sample the model is learnt from, so both runs get the first.
    models, learn = [], single._model_for
    monkeypatch.setattr(single, "_model_for", lambda *a: models.append(learn(*a)) or models[0])
    whole = run_stained(image, truths, (3, 1, 1))
    blocks = run_stained(da.from_array(image, 33), truths, (3, 1, 1), 2**22)
    assert blocks[1:] == pytest.approx(whole[1:], abs=0.03) and blocks[1] > 0.9
    assert models[1].stretch == pytest.approx(models[0].stretch, rel=0.1)


def test_a_faint_line_counts_only_if_it_is_long_and_a_bright_one_even_if_it_is_short():
    shape, bright = (120, 200), [*rows(10, 30, 50, width=200), [(70, 90), (70, 104)]]
    faint = solid(shape, *rows(90, width=200), [(110, 90), (110, 104)])
    lines, _ = traced(imaged(solid(shape, *bright) + 0.35 * faint, 0.01))
    assert sorted(round(line.points[0, 0]) for line in lines) == [10, 30, 50, 70, 90]


def test_fibres_that_one_outshines_tenfold_are_not_left_out_silently():
    image, _ = stained((384, 384), seed=102, uneven=0.6)
    assert "dim fibres may be missing" in traced(image)[1]


def test_a_fibre_is_followed_through_beads_and_dim_stretches():
    y, x = np.indices((100, 240))
    stain = np.exp(0.9 * np.sin(x / 4 + y // 25))
    lines, _ = traced(imaged(stain * np.exp(-((y % 25 - 12) ** 2) / 4.5), 0.02))
    assert lengths(lines) == pytest.approx([240] * 4, rel=0.02)


# Crimp, gaps and loops


@pytest.mark.parametrize(("amplitude", "period"), [(7, 40), (6, 30)])
def test_crimped_fibres_are_whole_and_have_their_true_length(amplitude, period):
    x = np.linspace(15, 185, 700)
    waves = [y + amplitude * np.sin(2 * np.pi * x / period + y) for y in range(20, 110, 28)]
    axes = [np.column_stack([y, x]) for y in waves]
    lines, said = traced(imaged(np.exp(-(distances((124, 200), *axes) ** 2) / 4.5), 0.08))
    assert lengths(lines) == pytest.approx([length_of(axes[0])] * 4, rel=0.03)
    assert not said


def with_gap(width, fill=0.0):
    image = imaged(
        solid((80, 120), *rows(10, 30, 50, 70)) * (abs(np.arange(120) - 59.5) > width / 2)
    )
    image[:, abs(np.arange(120) - 59.5) < width / 2] += fill
    return image


@pytest.mark.parametrize(("width", "count", "free"), [(2, 4, 0), (6, 8, 8)])
def test_only_a_short_gap_is_bridged(width, count, free):
    lines, _ = traced(with_gap(width))
    assert (len(lines), sum(line.free_ends for line in lines)) == (count, free)


def test_a_thin_wall_is_no_gap_and_leaves_no_free_ends():
    lines, _ = traced(with_gap(2, np.nan))
    assert [(line.free_ends, line.touches_border) for line in lines] == [(0, True)] * 8


def circle(radius, centre, share=1.0):
    angles = np.linspace(0, 2 * np.pi * share, 400)
    spokes = [0.6 * np.sin(angles), 0.8 * np.sin(angles)] if len(centre) == 3 else [np.sin(angles)]
    return radius * np.column_stack([*spokes, np.cos(angles)]) + centre


@pytest.mark.parametrize(
    ("radius", "shape", "memory"),
    [(8, (60, 60), None), (30, (80, 80), None), (14, (40,) * 3, None), (130, (280, 280), 2**21)],
    ids=["tight", "wide", "tilted", "in blocks"],
)
def test_a_ring_is_a_closed_loop_without_free_ends(radius, shape, memory):
    (ring,), _ = traced(imaged(solid(shape, circle(radius, np.divide(shape, 2)))), memory=memory)
    assert ring.is_loop and ring.free_ends == 0
    assert np.array_equal(ring.points[0], ring.points[-1])
    assert length_of(ring.points) == pytest.approx(2 * np.pi * radius, rel=0.03)


def test_an_open_ring_is_no_loop():
    (arc,), _ = traced(imaged(solid((80, 80), circle(30, (40, 40), 0.93))))
    assert not arc.is_loop and arc.free_ends == 2


# Hollow tubes

TUBES = [[(20, 14, -0.5), (20, 22, 89.5)], [(18, 34, -0.5), (22, 41, 89.5)]]


@cache
def tubes():
    """Two of outer radius 8 and inner radius 5, which nearly touch."""
    return imaged(np.clip(2 - abs(distances((40, 56, 90), *TUBES) - 6.5), 0, 1), 0.2)


@pytest.mark.parametrize(("sign", "hint"), [(1, 8), (-1, 7), (1, 10)])
def test_hollow_tubes_of_about_the_given_diameter_are_one_fibre_each(sign, hint):
    lines, said = traced(sign * tubes(), radius=hint)
    assert score([line.points for line in lines], TUBES, 2)[:2] == (1, 0)
    assert [line.radius for line in lines] == pytest.approx([8, 8], rel=0.05)
    assert not said


def test_hollow_tubes_without_a_diameter_give_the_advice_to_name_it():
    assert "give their outer diameter" in traced(tubes())[1]


def test_the_space_between_solid_fibres_is_no_lumen():
    axes = rows(10, 22, 34, 46, 58)
    lines, _ = traced(imaged(solid((70, 120), *axes, radius=3.5)), radius=3.5)
    assert score([line.points for line in lines], axes, 2)[:2] == (1, 0)


# Branches and thickness


@pytest.mark.parametrize("noise", [0, 0.03])
def test_a_trunk_with_thin_branches_is_one_line_and_suggests_the_network(noise):
    shape = 32, 90, 80
    twigs = [[(16, 45, x), (16, 90 * (k % 2), x)] for k, x in enumerate(range(10, 80, 15))]
    cover = (distances(shape, [(16, 45, -1), (16, 45, 80)]) < 10) | (distances(shape, *twigs) < 2.5)
    lines, said = traced(imaged(cover, noise) if noise else 1.0 * cover)
    assert sorted(line.radius for line in lines) == pytest.approx([2.5] * 5 + [10], rel=0.1)
    assert "branch, so" in said and "branches=True" in said


def test_a_branch_that_runs_into_its_stem_does_not_count_the_stem_twice():
    twigs = [[(60, x), (58, x + 12), (60 + side * 35, x + 50)] for x, side in [(40, 1), (90, -1)]]
    axes = [*rows(60, width=240), *twigs, [(60, 150), (62, 162), (100, 200)]]
    x = np.arange(240)
    cover = np.clip(2.8 + 0.6 * np.sin(x / 3) - distances((120, 240), *axes), 0, 1)
    lines, said = traced(imaged(cover))
    assert sum(lengths(lines)) == pytest.approx(sum(length_of(np.array(a)) for a in axes), rel=0.08)
    assert "branches=True" in said


def test_a_tapering_fibre_has_a_radius_at_each_point_and_suggests_the_network():
    z, y, x = np.indices((28, 28, 110))
    (line,), said = traced(imaged(np.hypot(z - 14, y - 14) < 2 + 6 * x / 110, 0.03))
    inner = abs(line.points[:, 2] - 55) < 40
    assert line.radii[inner] == pytest.approx(2 + 6 * line.points[inner, 2] / 110, abs=0.4)
    assert "vary much in thickness" in said and "branches=True" in said


@pytest.mark.parametrize(
    "settings", [{"shape": (56,) * 3, "length": 25}, {"shape": (300, 300), "length": 40}], ids=str
)
def test_rods_that_cross_and_touch_keep_their_radii_and_ends_and_give_no_warning(settings):
    image, ends = straight(seed=7, fraction=0.15, **settings)
    lines, said = traced(image)
    assert not said
    radii = np.concatenate([line.radii for line in lines])
    assert np.quantile(radii, [0.02, 0.98]) == pytest.approx([2, 2], rel=0.15)
    long = ends[np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) > 8]
    is_free = np.all((long > 0) & (long < np.subtract(image.shape, 1)), axis=-1)
    assert sum(line.free_ends for line in lines) == pytest.approx(is_free.sum(), rel=0.1)
