"""Each of the tracer's rules, on the smallest lines or image that need it."""

import warnings
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree

import napari_coherence as nc
from benchmarks.tracing import dense, run, score, straight
from napari_coherence.core import tracking
from napari_coherence.core.progress import Progress
from napari_coherence.core.threads import ThreadPool
from napari_coherence.core.tracking import COLUMNS, CONTRAST, LEVEL, OWN, SUPPORT, WIDTH
from napari_coherence.execution import Piece, TimeSeries, with_stats
from napari_coherence.tracing import blocks, following, seeds
from napari_coherence.tracing.joining import (
    bridge_gaps,
    cut_at_kinks,
    drop_duplicates,
    settle_overlaps,
)
from napari_coherence.tracing.lines import CentreLine, length_of, smooth_line
from napari_coherence.tracing.model import FiberModel
from napari_coherence.tracing.seeds import Seeds, find_seeds
from napari_coherence.tracing.support import is_supported, on_crest
from napari_coherence.tracing.table import tabulate
from napari_coherence.tracing.widths import radius_of, remeasure
from napari_coherence.volume import from_array

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

# Nearly straight, round fibres. A line has a point for each voxel of its length.
MODEL = FiberModel(
    spacing=(1, 1, 1),
    polarity=1,
    contrast=1,
    noise=0.05,
    noisiness=0.05,
    radius=2,
    spread=0.05,
    roughness=0.1,
    curvature=0.002,
    level=0.5,
)
FLAT = replace(MODEL, spacing=(1, 1))


def line(*corners, support=1.0):
    """A tracker's line through corners (y, x), of which it saw a share `support` of the outline."""
    length = length_of(np.array(corners, float))
    points = dense(corners, length / (round(length) - 0.5))
    rows = np.zeros((len(points), COLUMNS))
    rows[:, 1:3] = points
    rows[:, [WIDTH, SUPPORT, OWN, CONTRAST, LEVEL]] = 2, support, support, 1, 0.5
    return rows


def arc(radius, start, stop, top=(0, 0)):
    """Corners on a circle, between two lengths along it from its `top`, where y is least."""
    angles = np.linspace(start, stop, 200) / radius
    return radius * np.column_stack([1 - np.cos(angles), np.sin(angles)]) + top


def assert_ends(lines, *expected, within=1.5):
    """There is one line for each expected pair of ends, in any order and direction."""
    found = np.array([each[[0, -1], 1:3] for each in lines])
    assert len(found) == len(expected), found
    for ends in expected:
        errors = np.linalg.norm([found - ends, found[:, ::-1] - ends], axis=-1).max(axis=-1)
        assert errors.min() <= within, found


def assert_unchanged(rule, *lines, model=MODEL):
    found = rule(list(lines), model)
    assert len(found) == len(lines)
    assert all(map(np.array_equal, found, lines))


# Cutting at kinks


def cut(lines, model=MODEL):
    material = KDTree(np.concatenate(lines)[:, :3])

    def straight_on(part, direction):
        more = np.tile(part[-1], (20, 1))
        more[:, :3] += np.outer(range(1, 21), direction)
        return np.concatenate([part, more[material.query(more[:, :3])[0] < 0.7]])

    return [part for each in lines for part in cut_at_kinks(each, model, straight_on)]


def test_a_line_is_cut_at_each_hidden_kink_and_its_parts_are_led_on_to_the_corners():
    corners = (0, 0), (0, 60), (36, 108), (36, 168)
    zigzag = line(*corners)
    zigzag[59:62, SUPPORT] = zigzag[119:122, SUPPORT] = 0.5
    assert_ends(cut([zigzag]), *pairwise(corners), within=2.5)


def test_a_kink_whose_whole_outline_is_seen_belongs_to_one_fibre():
    assert_unchanged(cut, line((0, 0), (0, 60), (36, 108)))


@pytest.mark.parametrize(
    "corners",
    [[(0, 0), (0, 60), (5, 120)], arc(25, -22, 22), [(0, 0), (0, 3), (3, 3)]],
    ids=["slight kink", "bent all along", "too short to tell"],
)
def test_a_hidden_line_without_a_clear_kink_stays_whole(corners):
    assert_unchanged(cut, line(*corners, support=0.5))


# Lines that run together


def test_overlapping_pieces_become_one_line_whichever_way_they_run():
    pieces = [line((0, start), (0, start + 40)) for start in range(0, 150, 30)]
    pieces[1] = pieces[1][::-1]
    (whole,) = settle_overlaps(pieces, MODEL)
    assert_ends([whole], [(0, 0), (0, 160)])
    assert length_of(whole[:, :3]) == pytest.approx(160)


def test_lines_side_by_side_stay_two_if_their_edges_are_sharp_enough_to_tell():
    lines = line((0, 0), (0, 60)), line((0.8, 30), (0.8, 90))
    assert_unchanged(settle_overlaps, *lines)
    assert len(settle_overlaps(list(lines), replace(MODEL, roughness=0.3))) == 1


def test_lines_a_quarter_radius_apart_are_one_fibre_however_sharp_their_edges():
    lines = [line((0, 0), (0, 60)), line((0.5, 30), (0.5, 90))]
    assert len(settle_overlaps(lines, replace(MODEL, roughness=0.08))) == 1


def test_lines_more_than_a_radius_apart_are_two_fibres_however_rough_their_edges():
    lines = line((0, 0), (0, 60)), line((2.2, 30), (2.2, 90))
    assert_unchanged(settle_overlaps, *lines, model=replace(MODEL, roughness=0.6))


def test_arms_at_an_angle_are_one_fibre_only_if_both_lines_saw_the_stretch_between_them():
    def lines(support):
        return [
            line((-20, -40), (0, 0), (0, 20), support=support),
            line((0, 0), (0, 20), (-20, 60), support=support),
        ]

    assert_unchanged(settle_overlaps, *lines(0.5))
    assert_ends(settle_overlaps(lines(1), MODEL), [(-20, -40), (-20, 60)])


def test_lines_that_swapped_partners_at_a_crossing_are_made_straight():
    swapped = [line((side, -60), (0, 0), (side, 60)) for side in (-12, 12)]
    straight = [(-12, -60), (12, 60)], [(12, -60), (-12, 60)]
    assert_ends(settle_overlaps(swapped, MODEL), *straight)
    assert_unchanged(settle_overlaps, *(line(*ends) for ends in straight))


def test_a_crossing_stays_as_it_was_followed_if_the_other_pairing_is_hardly_better():
    one, other = line((-12, -60), (0, 0), (-1, 60)), line((12, -60), (0, 0), (1, 60))
    assert_unchanged(settle_overlaps, one, other)


def test_two_crossings_of_the_same_lines_are_settled_one_by_one():
    # A bow crosses a straight fibre twice. The lines have swapped partners at both crossings.
    bow = arc(400, -140, 140, (-8, 0))
    left, middle, right = np.split(bow, np.flatnonzero(np.diff(bow[:, 0] < 0)) + 1)
    found = settle_overlaps([line((0, -140), *middle, (0, 140)), line(*left, *right)], MODEL)
    assert_ends(found, [(0, -140), (0, 140)], bow[[0, -1]])
    assert min(abs(each[:, 1]).max() for each in found) < 1


@pytest.mark.parametrize("way", [1, -1])
def test_the_stem_of_a_fork_goes_to_the_arm_that_continues_it(way):
    bent, short = line((0, -60), (0, 0), (20, 60)), line((0, -10), (0, 60))
    found = settle_overlaps([bent[::way], short[::way]], MODEL)
    assert_ends(found, [(0, -60), (0, 60)], [(0, 0), (20, 60)], within=4)


def test_a_branch_ends_where_it_meets_a_fibre_unless_it_may_lie_hidden_beside_it():
    def lines(support):
        return [line((0, -100), (0, 100)), line((20, -60), (0, 0), (0, 70), support=support)]

    found = settle_overlaps(lines(1), MODEL)
    assert_ends(found, [(0, -100), (0, 100)], [(20, -60), (0, 0)], within=4)
    assert_unchanged(settle_overlaps, *lines(0.6))


def test_two_fibres_that_end_in_the_same_place_stay_two():
    assert_unchanged(settle_overlaps, line((-10, 0), (0, 60)), line((10, 0), (0, 60)))


# Bridging gaps


def bridged(lines, model=MODEL):
    return bridge_gaps(lines, model, lambda between: True)


def test_pieces_in_a_row_are_joined_by_points_that_count_as_unseen():
    pieces = [line((0, start), (0, start + 40)) for start in (0, 50, 100)]
    (whole,) = bridged(pieces)
    assert_ends([whole], [(0, 0), (0, 140)])
    assert np.allclose(abs(np.diff(whole[:, 2])), 1, atol=0.2)
    in_gaps = whole[:, 2] % 50 > 40.5
    assert in_gaps.any() and not whole[in_gaps][:, [SUPPORT, OWN]].any()


def test_a_bridge_follows_the_bend_of_a_fibre_that_bends_more_than_most():
    (whole,) = bridged([line(*arc(60, -70, -10)), line(*arc(60, 10, 70))])
    assert np.allclose(np.hypot(whole[:, 1] - 60, whole[:, 2]), 60, atol=0.3)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ([(12, -60), (1, -5)], [(1, 5), (12, 60)]),
        ([(0, -60), (0, -10)], [(6, 10), (6, 60)]),
        ([(0, -90), (0, -30)], [(0, 30), (0, 90)]),
    ],
    ids=["at an angle", "to one side", "far away"],
)
def test_ends_that_do_not_continue_each_other_are_not_joined(one, other):
    assert_unchanged(bridged, line(*one), line(*other))


def test_a_gap_is_not_bridged_through_the_background():
    pieces = [line((0, 0), (0, 40)), line((0, 50), (0, 90))]
    assert len(bridge_gaps(pieces, MODEL, lambda between: False)) == 2


def test_a_short_gap_is_bridged_through_the_background_only_if_the_ends_are_well_in_line():
    def count(aside, is_material):
        pieces = [line((0, 0), (0, 40)), line((aside, 42), (aside, 82))]
        return len(bridge_gaps(pieces, MODEL, lambda between: is_material))

    assert (count(0, False), count(1.1, False), count(1.1, True)) == (1, 2, 1)


def test_a_gap_between_a_bright_and_a_faint_piece_need_only_be_as_bright_as_the_faint_one():
    bright, faint = line((0, 0), (0, 40)), line((0, 50), (0, 90))
    faint[:, LEVEL] = 0.2
    for pieces in [bright, faint], [faint, bright]:
        assert len(bridge_gaps(pieces, MODEL, lambda between: all(between[:, LEVEL] < 0.4))) == 1


def test_a_longer_gap_is_bridged_in_a_plane_where_neighbours_hide_more():
    pieces = line((0, 0), (0, 60)), line((0, 110), (0, 170))
    assert_unchanged(bridged, *pieces)
    assert_ends(bridged(list(pieces), FLAT), [(0, 0), (0, 170)])


def test_an_end_that_went_astray_where_it_was_hidden_is_left_out_of_the_bridge():
    astray = line((0, 0), (0, 50), (6, 56))
    astray[51:, SUPPORT] = 0.3
    (whole,) = bridged([astray, line((0, 65), (0, 120))])
    assert np.allclose(whole[:, 1], 0)


def test_tips_that_pass_each_other_are_joined_without_a_step_back():
    (whole,) = bridged([line((0, 0), (0, 56)), line((1, 50), (1, 110))])
    assert length_of(whole[:, :3]) == pytest.approx(110, abs=1)


@pytest.mark.parametrize(
    "other",
    [[(5, 5), (65, 5)], [(8, 6), (8, 60)], [(1.5, -20), (1.5, 60)]],
    ids=["at a right angle", "two diameters aside", "side by side for five diameters"],
)
def test_even_among_curly_fibres_ends_must_face_each_other(other):
    curly = replace(MODEL, curvature=0.1)
    assert_unchanged(bridged, line((0, -60), (0, 0)), line(*other), model=curly)


def test_among_curly_fibres_only_the_last_stretch_of_an_end_tells_its_course():
    hooks = (
        line((-40, -14), (-4, -14), (0, -10), (0, -3)),
        line((0, 3), (0, 10), (-4, 14), (-40, 14)),
    )
    assert len(bridged(list(hooks), replace(MODEL, curvature=0.03))) == 1


def test_an_end_goes_to_its_best_partner_even_if_that_is_joined_elsewhere_first():
    worse, end = line((1.5, 50), (1.5, 90)), line((0, 0), (0, 40))
    best, beyond = line((0.3, 50), (0.3, 90)), line((0.3, 100), (0.3, 140))
    found = bridged([worse, end, best, beyond])
    assert_ends(found, [(0, 0), (0.3, 140)], [(1.5, 50), (1.5, 90)], within=0.1)


def test_an_open_ring_is_not_joined_to_itself():
    assert_unchanged(bridged, line(*arc(60, 5, 120 * np.pi - 5)))


# Duplicates


def test_of_two_lines_along_one_fibre_the_one_that_explains_more_is_kept():
    first, second = line((0, 0), (0, 100)), line((0.3, 0), (0.3, 100))
    second[:, OWN] = 0.2
    for lines in [first, second], [second, first]:
        assert_ends(drop_duplicates(lines, MODEL), [(0, 0), (0, 100)], within=0)


@pytest.mark.parametrize(
    ("shared", "alone", "support"),
    [(15, 6, 1), (90, 15, 1), (30, 30, 0.1)],
    ids=["under two diameters", "a small share", "not seen"],
)
def test_a_line_with_little_of_its_own_is_a_duplicate(shared, alone, support):
    repeat = line((0, 200 - shared), (0, 200 + alone))
    repeat[shared:, SUPPORT] = support
    assert_ends(drop_duplicates([line((0, 0), (0, 200)), repeat], MODEL), [(0, 0), (0, 200)])


def test_a_long_stretch_of_its_own_outlives_a_duplicate():
    lines = [line((0, 0), (0, 300)), line((0, 100), (0, 330))]
    assert_ends(drop_duplicates(lines, MODEL), [(0, 0), (0, 300)], [(0, 300), (0, 330)])


def test_a_short_line_is_no_duplicate_of_those_that_cross_it():
    across = [line((-30, x), (30, x)) for x in (2, 5, 8)]
    assert_unchanged(drop_duplicates, line((0, 0), (0, 9)), *across)


def test_a_short_piece_on_its_own_is_kept_for_the_bridges():
    assert_unchanged(drop_duplicates, line((0, 0), (0, 6)))


def test_a_flat_fibre_holds_two_lines_but_touching_fibres_are_never_one():
    flat = replace(MODEL, irregularity=0.3)
    one, within, touching = (line((y, 0), (y, 60)) for y in (0, 2, 4))
    assert_unchanged(drop_duplicates, one, within)
    assert len(drop_duplicates([one, within], flat)) == 1
    assert_unchanged(drop_duplicates, one, touching, model=flat)


def test_a_line_goes_round_a_ring_once():
    (ring,) = drop_duplicates([line(*arc(20, 0, 200))], MODEL)
    assert length_of(ring[:, :3]) == pytest.approx(40 * np.pi, abs=1.5)


def test_a_fibre_may_cross_itself():
    assert_unchanged(drop_duplicates, line((0, -40), *arc(20, 0, 30 * np.pi), (-40, -20)))


# The order of the steps


@pytest.fixture
def joined(monkeypatch):
    """What a block makes of given lines, if all of it counts as material."""

    def join(*lines):
        for each in lines:
            each[:, LEVEL] = -100
        batches = iter([list(lines)])
        monkeypatch.setattr(following._Follower, "lines", lambda *_: next(batches, []))
        series = TimeSeries(from_array(imaged(material((20, 400), rows(10, width=400)))))
        with ThreadPool() as pool:
            piece = Piece.of(with_stats(series.first, Progress()), pool)
            return following.follow_fibers(piece, replace(FLAT, irregularity=0.1))

    return join


def test_a_block_joins_its_lines_where_they_overlap(joined):
    assert_ends(joined(line((9, 0), (9, 90)), line((9, 50), (9, 140))), [(9, 0), (9, 140)])


def test_a_piece_beside_another_fibre_joins_its_own_before_it_can_pass_for_a_duplicate(joined):
    found = joined(line((9, 0), (9, 135)), line((10, 100), (10, 130)), line((10, 140), (10, 200)))
    assert_ends(found, [(9, 0), (9, 135)], [(10, 100), (10, 200)])


def test_what_is_left_of_a_duplicate_continues_the_fibre(joined):
    assert_ends(joined(line((9, 0), (9, 300)), line((10, 100), (10, 330))), [(9, 0), (10, 330)])


# The table


def test_jitter_adds_nothing_to_the_length_and_the_ends_stay_in_place():
    rough = line((0, 0), (0, 100))
    rough[1:-1, :2] += np.random.default_rng(0).normal(0, 0.2, (len(rough) - 2, 2))
    points = smooth_line(rough[:, :3], MODEL.step)
    assert length_of(points) == pytest.approx(100, rel=0.003)
    assert np.allclose(points[[0, -1]], rough[[0, -1], :3])


def test_smoothing_keeps_a_tight_bend_even_where_its_points_are_sparse():
    bend = line(*arc(10, 0, 60))
    points = smooth_line(np.concatenate([bend[:30], bend[30::2]])[:, :3], MODEL.step)[10:-10]
    assert np.allclose(np.hypot(points[:, 1] - 10, points[:, 2]), 10, atol=0.1)


def table_of(*centres):
    lines = [CentreLine(each, np.full(len(each), 2.0), 2, False, 2) for each in centres]
    return tabulate(lines, 1, np.eye(3), np.eye(4))


def test_straight_lines_point_to_positive_x_and_have_no_tortuosity_below_one():
    ends = np.random.default_rng(0).normal(size=(50, 3))
    table = table_of(*(np.linspace(0 * end, end, 30) for end in ends))
    expected = ends * np.sign(ends[:, 2:]) / np.linalg.norm(ends, axis=1, keepdims=True)
    assert np.allclose(table.filter(like="direction"), expected)
    assert table.tortuosity.between(1, 1 + 1e-12).all()


def test_a_direction_in_a_plane_has_no_negative_zero():
    ends = np.random.default_rng(0).normal(size=(20, 3)) * (1, 0, 1)
    assert not np.signbit(table_of(*(np.array([0 * end, end]) for end in ends)).direction_y).any()


def test_the_direction_is_that_of_most_of_the_length():
    corner = np.array([[0, 0, x] for x in range(11)] + [[0, 6, 10]], float)
    assert np.allclose(table_of(corner).filter(like="direction"), [0, 0, 1])


# Diameters


def material(shape, lines, radius=2.0):
    """The share of each voxel that fibres with round ends cover, from their corners."""
    voxels = np.indices(shape).reshape(len(shape), -1).T
    axes = KDTree(np.concatenate([dense(corners) for corners in lines]))
    distance = axes.query(voxels, distance_upper_bound=radius + 1)[0]
    return np.clip(radius + 0.5 - distance, 0, 1).reshape(shape)


def imaged(cover, noise=0.05):
    blurred = ndimage.gaussian_filter(cover, 0.7)
    return blurred + np.random.default_rng(0).normal(0, noise, cover.shape)


def test_the_radius_is_taken_where_the_outline_is_seen_best():
    mostly_hidden = line((0, 0), (0, 60))
    mostly_hidden[20:, [WIDTH, SUPPORT]] = 3, 0.4
    assert radius_of(mostly_hidden) == 2


def remeasured(image, model=MODEL, background=0.0):
    """The radius of a fibre of brightness 1 along x, through the middle of the other axes."""
    axis = line((0, 0), (0, image.shape[-1] - 1))
    axis[:, :2] = np.array(image.shape[:2]) // 2
    axis[:, [WIDTH, LEVEL, CONTRAST]] = 4.5, (1 + background) / 2, 1 - background
    remeasure(axis, image, image, model)
    return radius_of(axis)


def section(*centres, radius=4):
    """Fibres along x, at offsets (z, y) from the middle."""
    z, y = np.indices((25, 25, 40))[:2] - 12
    distance = np.min([np.hypot(z - dz, y - dy) for dz, dy in centres], axis=0)
    return np.clip((radius - distance) / 3 + 0.5, 0, 1)


def test_a_lone_fibre_is_measured_at_half_its_height_whatever_fringes_surround_it():
    fibre = section((0, 0))
    fringe = section((0, 0), radius=9) - section((0, 0), radius=7)
    for image in fibre, fibre - 0.5 * fringe:
        assert remeasured(image) == pytest.approx(4, abs=0.1)
    assert remeasured(fibre[12:13], FLAT) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(("neighbours", "level"), [(3, 0.5), (0, 0.2)], ids=["crowded", "packed"])
def test_among_neighbours_the_pores_give_the_background(neighbours, level):
    around = [(10 * np.cos(angle), 10 * np.sin(angle)) for angle in 2.1 * np.arange(neighbours)]
    image, model = section((0, 0), *around), replace(MODEL, level=level, noise=0)
    assert remeasured(image, model, background=0.3) == pytest.approx(4, abs=0.1)


def test_noise_is_not_taken_for_pores():
    image = section((0, 0)) + np.random.default_rng(0).normal(0, 0.2, (25, 25, 40))
    assert remeasured(image, replace(MODEL, level=0.2, noise=0.3)) == pytest.approx(4, abs=0.15)


def test_pores_that_are_brighter_than_the_background_are_not_trusted():
    model = replace(MODEL, level=0.2, noise=0.5)
    assert remeasured(section((0, 0)), model) == pytest.approx(4, abs=0.1)


def test_a_profile_without_an_edge_leaves_the_radius_as_it_was():
    assert remeasured(np.ones((25, 25, 40))) == 4.5


# Support


def test_a_line_is_supported_on_a_crest_but_not_on_its_flank():
    ridge = np.tile(np.exp(-((np.arange(30) - 10) ** 2) / 18)[:, None], (1, 1, 80))
    crest, flank = line((10, 0), (10, 79)), line((13, 0), (13, 79))
    assert is_supported(on_crest(crest, ridge, FLAT), FLAT)
    assert not is_supported(on_crest(flank, ridge, FLAT), FLAT)
    astray = line((10, 0), (10, 40), (13, 46), (13, 79))
    assert_ends([on_crest(astray, ridge, FLAT)], [(10, 0), (11, 43)], within=2.5)


# Smoothing


@pytest.mark.parametrize("spacing", [(1, 1), (1, 1, 1), (8, 1, 1)])
def test_the_model_knows_the_noise_that_smoothing_leaves(spacing):
    noise = np.random.default_rng(0).normal(0, 1, (300, 300) if len(spacing) == 2 else (50,) * 3)
    left = ndimage.gaussian_filter(noise, np.divide(1.2, spacing), mode="wrap").std()
    assert replace(MODEL, spacing=spacing, noise=1).noise_after(1.2) == pytest.approx(left, 0.06)


def test_noisier_images_are_smoothed_more_but_never_by_more_than_half_a_radius():
    little, more, most = (replace(MODEL, radius=4, noisiness=x).smoothing for x in (0.1, 0.5, 50))
    assert little < more < most <= 2


# Seeds


def seeds_of(image, model=MODEL):
    with ThreadPool() as pool:
        return find_seeds(image.astype(np.float32), image, model, pool)


def oval(y, width, height):
    """A fibre along x, from the half axes of its cross-section."""
    z, rows, _ = np.indices((21, 48, 24))
    return np.clip((1 - np.hypot((z - 10) / height, (rows - y) / width)) * height + 0.5, 0, 1)


def test_noise_gives_hardly_any_seeds_even_if_the_fibres_are_no_brighter_than_it():
    noise = np.random.default_rng(0).normal(0, 1, (32, 32, 32))
    places = seeds_of(noise, replace(MODEL, noise=1, noisiness=1)).states[:, :3]
    # Away from the border there is room for 6 × 6 × 6 seeds.
    assert np.all(abs(places - 15.5) < 12, axis=1).sum() < 6**3 / 10


def test_a_faint_streak_gives_no_seeds_even_without_noise():
    assert len(seeds_of(imaged(0.05 * oval(10, 2, 2), 0), replace(MODEL, noise=0)).states) == 0


def test_the_middle_of_a_round_particle_is_no_seed():
    z, y, x = np.indices((21, 21, 21)) - 10
    particle = np.exp(-(z**2 + y**2 + x**2) / 8)
    with ThreadPool() as pool:
        places = seeds._ridges(particle, 2, MODEL, pool)[:, :3]
    assert not np.all(places == 10, axis=1).any()


def test_fibres_of_the_usual_size_are_followed_before_thick_ones():
    for usual in 12, 36:
        found = seeds_of(imaged(oval(usual, 2, 2) + oval(48 - usual, 3, 3), 0))
        assert np.allclose(found.states[:6, 1], usual, atol=0.5)


def test_a_thick_fibre_may_depart_from_a_circle_in_proportion_to_its_size():
    assert seeds_of(imaged(oval(24, 5.4, 4.7), 0)).lone.any()


def test_a_band_in_a_plane_that_is_too_wide_for_one_fibre_has_seeds_along_both_edges():
    heights = seeds_of(imaged(material((40, 40), rows(18, 21, width=40)), 0)[None], FLAT).states[
        :, 1
    ]
    assert abs(heights - 18).min() < 0.3 and abs(heights - 21).min() < 0.3


# Following from a seed


def seed(y, x, heading=(0, 1), radius=2, peak=1, lone=True):
    """A seed in a plane. One that is not `lone` lies inside an edge on its side of larger y."""
    state = np.zeros(tracking.STATE)
    state[:9] = 0, y, x, 0, *heading, 0, heading[1], -heading[0]
    state[[tracking.RADIUS, tracking.PEAK]] = radius, peak
    return state, lone, (0, y if lone else y + radius, x)


def followed(cover, *starts, model=FLAT):
    follower = following._Follower(imaged(cover, 0.02)[None].astype(np.float32), model)
    return follower.lines(Seeds(*map(np.array, zip(*starts, strict=True))))


def test_a_seed_that_faces_out_of_the_end_of_its_fibre_is_turned_round():
    cover = material((20, 80), [[(10, 10), (10, 70)]])
    assert_ends(followed(cover, seed(10, 70)), [(10, 8), (10, 72)])


def test_a_bulge_on_a_known_fibre_is_too_little_evidence_for_another():
    def beside(length):
        cover = material((30, 60), [*rows(10, width=60), [(13, 20), (13, 20 + length)]])
        return followed(cover, seed(10, 5), seed(13, 21, lone=False))

    assert len(beside(5)) == 1
    assert len(beside(20)) == 2


@pytest.mark.parametrize("radius", [3.5, 4.5])
def test_a_lone_seed_may_be_wrong_about_its_radius_however_alike_most_fibres_are(radius):
    (found,) = followed(material((30, 80), rows(10, width=80), 4), seed(10, 40, radius=radius))
    assert radius_of(found) == pytest.approx(4, abs=0.1)


def test_a_seed_within_a_known_fibre_is_spent():
    cover = material((60, 60), [[(30, 0), (30, 59)], [(0, 30), (59, 30)]])
    known, across = seed(30, 10), (1, 0)
    assert len(followed(cover, known, seed(30, 30, across))) == 1
    assert len(followed(cover, known, seed(32, 30, across))) == 2


def test_a_seed_beside_an_edge_that_is_already_explained_is_spent():
    cover = material((60, 60), [[(30, 0), (30, 59)], [(0, 30), (59, 30)]])
    assert len(followed(cover, seed(30, 10), seed(30, 30, (1, 0), lone=False))) == 1


def test_a_line_counts_by_its_best_stretch_even_if_most_of_it_is_hidden():
    mostly_hidden = line((0, 0), (0, 200), support=0)
    mostly_hidden[90:110, OWN] = 1
    assert following._evidence(mostly_hidden) == pytest.approx(
        following._evidence(mostly_hidden[90:110])
    )


def test_a_bent_fibre_among_straight_ones_is_followed_once_round():
    (ring,) = followed(material((50, 50), [arc(15, 0, 30 * np.pi, (10, 25))]), seed(10, 25))
    assert length_of(ring[:, :3]) == pytest.approx(30 * np.pi, abs=2)
    assert np.allclose(np.hypot(ring[:, 1] - 25, ring[:, 2] - 25), 15, atol=0.5)


def test_a_thick_line_around_a_known_fibre_is_no_fibre():
    cover = material((40, 120), [*rows(20), [(23.5, 40), (23.5, 119)]])
    pair = seed(21.75, 80, radius=3.75)
    assert len(followed(cover, pair)) == 1
    assert_ends(followed(cover, seed(20, 10), pair), [(20, 0), (20, 119)])


def test_a_line_that_is_mostly_hidden_is_believed_only_if_it_has_the_usual_width():
    def through_bands(radius):
        cover = material((40, 200), rows(20, width=200), radius)
        cover[:, np.arange(200) % 28 > 9] = 1
        return followed(cover, seed(20, 88, radius=radius))

    assert len(through_bands(2)) == 1
    assert through_bands(4) == []


# Whole images


def assert_traced(image, truths, radius=2, **settings):
    """Each true fibre has one line from end to end, and there is no other line."""
    fibers = nc.trace(image, **settings)
    found = score(fibers.points, truths, radius)
    assert (found.traced, found.excess) == (1, 0), [each[[0, -1]] for each in fibers.points]
    return fibers


def rows(*heights, width=120):
    """Fibres that span a 2-D image along x."""
    return [[(y, -0.5), (y, width - 0.5)] for y in heights]


def test_fibres_are_followed_through_a_band_that_hides_them_for_nine_diameters():
    truths = rows(10, 40, 70, width=200)
    cover = material((80, 200), truths)
    cover[:, 82:118] = 1
    fibers = nc.trace(imaged(cover), material="bright", diameter=4)
    assert score(fibers.points, truths, 2).traced == 1


def test_fibres_in_a_row_with_background_between_them_stay_two():
    truths = [*rows(10, 50), [(30, 0), (30, 55)], [(30, 65), (30, 119)]]
    assert_traced(imaged(material((60, 120), truths)), truths)


def test_fibres_that_meet_end_to_end_at_an_angle_where_a_third_crosses_stay_two():
    meeting = [[(6, 14, 0), (6, 14, 45)], [(6, 14, 45), (6, 22, 89)]]
    truths = [*meeting, [(6, 4, 0), (6, 4, 89)], [(3, 0, 45), (3, 39, 45)]]
    assert_traced(imaged(material((13, 40, 90), truths), 0.02), truths)


def test_the_background_between_the_dark_fringes_of_phase_contrast_is_no_fibre():
    truths, shape = rows(12, 28, 44, 100), (140, 120)
    image = 1.5 * material(shape, truths) - 0.5 * material(shape, truths, 6)
    assert_traced(imaged(image, 0.02), truths)


def test_a_fibre_with_less_than_half_the_usual_contrast_is_traced_but_not_a_mere_streak():
    truths, shape = rows(10, 30, 50, 70), (100, 120)
    faint = 0.4 * material(shape, truths[3:]) + 0.18 * material(shape, rows(90))
    assert_traced(imaged(material(shape, truths[:3]) + faint, 0.01), truths)


def test_a_fibre_in_a_dark_part_of_the_image_is_traced():
    truths, shape = rows(10, 30, 50, 70, 125), (140, 120)
    shade = np.interp(np.arange(140), [80, 115], [0, -1.1])[:, None]
    assert_traced(imaged(material(shape, truths) + shade), truths, material="bright", diameter=4)


def test_a_thick_fibre_among_thin_ones_is_one_fibre():
    thin = [[(z, 5, 0), (z, 5, 47)] for z in (5, 15, 25)]
    thick, shape = [[(15, 25, 0), (15, 25, 47)]], (30, 40, 48)
    image = imaged(material(shape, thin) + material(shape, thick, 6))
    table = assert_traced(image, thin + thick).table
    assert sorted(table.diameter) == pytest.approx([4, 4, 4, 12], rel=0.1)


@pytest.mark.parametrize("apart", [2.5, 3.5])
def test_fibres_that_overlap_all_along_are_two_and_not_a_thick_one(apart):
    truths = [[(6, y, 0), (6, y, 59)] for y in (5, 15, 25, 35, 35 + apart)]
    assert_traced(imaged(material((12, 46, 60), truths)), truths)


def test_crossings_in_a_plane_give_few_lines_too_many():
    settings = {"angle": 45, "shape": (300, 300), "fraction": 0.18}
    found = [run(*straight("crossing", seed=number, **settings))[1] for number in range(3)]
    assert np.mean([each.excess for each in found]) < 0.2


def test_strong_noise_between_fibres_is_not_traced():
    found = [run(*straight(seed=number, shape=(250, 250), noise=0.5))[1] for number in range(3)]
    assert np.mean([each.traced for each in found]) > 0.8
    assert np.mean([each.excess for each in found]) < 0.2


def test_a_ring_that_lies_in_several_blocks_is_measured_once():
    ring = arc(130, 0, 260 * np.pi, (10, 140))
    fibers, _ = run(imaged(material((280, 280), [ring])), [ring], memory=2**21)
    assert fibers.table.length.tolist() == pytest.approx([260 * np.pi], rel=0.01)


def test_a_block_reports_its_own_lines_and_not_where_its_view_is_cut_off(monkeypatch):
    """Its box is x < 50, and it sees as far as x = 90."""
    astray, of_the_neighbour = line((9, 0), (9, 80), (15, 89)), line((0, 56), (19, 56))
    monkeypatch.setattr(blocks, "follow_fibers", lambda *_: [astray, of_the_neighbour])
    box = slice(0, 20), slice(0, 50)
    scan = TimeSeries(from_array(np.zeros((20, 90)))).first
    (found,) = blocks._in_block(FLAT, Piece(scan, box, box, None))
    assert np.allclose(found[:, 1], 9) and found[-1, 2] > 55


def test_dead_pixels_make_no_holes_in_a_fibre_in_a_bright_part_of_the_image():
    truths, shape = rows(10, 30, 50, 70, 150), (165, 120)
    glow = np.interp(np.arange(165), [85, 135], [0, 3])[:, None]
    alive = np.ones(shape, bool)
    alive[150, 10::10] = False
    image = imaged(material(shape, truths) + glow)
    fibers = nc.trace(image, mask=alive, material="bright", diameter=4)
    assert score(fibers.points, truths, 2).traced == 1


# Learning what the fibres are like, and doubting it


def test_a_hint_that_is_far_off_is_doubted():
    with pytest.warns(UserWarning, match="times as thick as the given diameter"):
        nc.trace(imaged(material((90, 120), rows(20, 45, 70), 4)), diameter=3.5)


def test_fibres_of_two_voxels_are_doubted():
    with pytest.warns(UserWarning, match="only a voxel or two thick"):
        nc.trace(imaged(material((60, 120), rows(10, 30, 50), 1), 0.02))


def test_fibres_that_are_thin_along_a_coarse_axis_are_doubted():
    image = imaged(material((90, 120), rows(10, 40, 70), 2), 0.02)
    with pytest.warns(UserWarning, match="only a voxel or two thick"):
        nc.trace(image.reshape(90, 30, 4).mean(axis=2), spacing=(1, 4))


def test_ribbons_are_doubted():
    z, y, _ = np.indices((30, 60, 50))
    ribbons = np.hypot((z % 15 - 7) / 2, (y % 20 - 10) / 4) < 1
    with pytest.warns(UserWarning, match="too irregular"):
        nc.trace(imaged(1.0 * ribbons))


def test_fibres_whose_width_comes_and_goes_are_doubted():
    y, x = np.indices((100, 200))
    beaded = abs(y % 25 - 12) < 3 + np.sin(x / 4)
    with pytest.warns(UserWarning, match="too irregular"):
        nc.trace(imaged(1.0 * beaded))


def test_perfectly_straight_lines_without_noise_are_traced():
    truths = rows(10, 30, 50)
    assert_traced(material((60, 120), truths), truths)
    with pytest.warns(UserWarning, match="only a voxel or two thick"):
        assert_traced(1.0 * (np.indices((60, 120))[0] % 20 == 10), truths)


def lines_in(image, **settings):
    """For structures that may or may not be round enough to pass without a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return nc.trace(image, **settings).points


def packing():
    """Fibres of radius 3 along z that fill most of a volume, and their centre lines."""
    centres = 7.0 * np.indices((5, 5)).reshape(2, -1).T + 3
    centres += np.random.default_rng(0).uniform(-0.5, 0.5, centres.shape)
    truths = [[(-0.5, *centre), (23.5, *centre)] for centre in centres]
    return imaged(material((24, 35, 35), truths, 3)), truths


def test_the_material_that_is_asked_for_is_traced_even_if_the_other_is_rounder():
    image, truths = packing()
    assert score(lines_in(image, material="dark"), truths, 2).traced == 0
    assert_traced(image, truths)


def flat_fibres(*widths):
    """Two layers of fibres along x that are 5 voxels high, from their half widths."""
    z, y, _ = np.indices((30, 15 * len(widths), 40))
    distance = np.hypot((z % 15 - 7) / 2.5, (y % 15 - 7) / np.take(widths, y // 15))
    return np.clip((1 - distance) * 2.5 + 0.5, 0, 1)


def test_fibres_that_are_flatter_than_most_still_have_one_line_each():
    assert len(nc.trace(imaged(flat_fibres(4.5, 3.2, 3.2, 3.2), 0.03)).table) == 8


def test_fibres_that_stand_out_clearly_are_traced_even_if_fainter_dark_ones_are_rounder():
    cover = flat_fibres(3.5, 3.5, 3.5, 3.5)
    cover[15:] = -0.5 * material((15, 60, 40), [[(7, y, 0), (7, y, 39)] for y in (15, 45)], 2.5)
    heights = [points[:, 0].mean() for points in lines_in(imaged(cover, 0.02))]
    assert heights == pytest.approx([7] * 4, abs=0.5)
