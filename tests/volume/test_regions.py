"""Masks and labels are placed by their geometry."""

import warnings
from dataclasses import replace

import dask.array as da
import nibabel
import numpy as np
import pytest
from napari.layers import Image, Labels
from scipy import ndimage

import napari_coherence as nc
from napari_coherence import layers
from napari_coherence.volume.regions import place
from tests.images import error, streaks
from tests.io.helpers import TILT, noise

LABELS = noise((8, 12, 16))
IMAGE = nc.Volume(np.zeros(LABELS.shape), spacing=(2, 1, 1), unit="mm", origin=(10, 20, 30))
COARSE = LABELS[::2, ::2, ::2].repeat(2, 0).repeat(2, 1).repeat(2, 2)


def placed(region, image=IMAGE):
    with warnings.catch_warnings(action="error"):
        return np.asarray(place("labels", region, image))[0]


def only(box):
    kept = np.zeros_like(LABELS)
    kept[box] = LABELS[box]
    return kept


@pytest.mark.parametrize(
    ("data", "changes", "expected"),
    [
        (LABELS[..., ::-1], {"origin": (10, 20, 45), "orientation": np.diag([1, 1, -1])}, LABELS),
        (LABELS.T, {"spacing": (1, 1, 2), "orientation": np.eye(3)[::-1]}, LABELS),
        (LABELS[2:5, :, 3:], {"origin": (14, 20, 33)}, only(np.s_[2:5, :, 3:])),
        (np.pad(LABELS, 3, constant_values=7), {"origin": (4, 17, 27)}, LABELS),
        (np.roll(LABELS, -5, 2), {"origin": (10, 20, 35)}, only(np.s_[..., 5:])),
        (LABELS[::2, ::2, ::2], {"spacing": (4, 2, 2)}, COARSE),
        (LABELS[::2, ::2, ::2], {"spacing": (4, 2, 2), "origin": (11, 20.5, 30.5)}, COARSE),
        (LABELS.repeat(3, 0), {"spacing": (2 / 3, 1, 1), "origin": (28 / 3, 20, 30)}, LABELS),
        (
            LABELS[1:],
            {"spacing": (2e3, 1e3, 1e3), "unit": "um", "origin": (12e3, 2e4, 3e4)},
            only(np.s_[1:]),
        ),
    ],
)
@pytest.mark.parametrize("wrap", [np.asarray, lambda data: da.from_array(data, 5)])
def test_a_region_lies_where_its_geometry_says(data, changes, expected, wrap):
    np.testing.assert_array_equal(placed(IMAGE.with_data(wrap(data), **changes)), expected)


def test_a_tilted_region_takes_the_nearest_voxels():
    region = IMAGE.with_data(noise((20, 20, 20)), spacing=1.3, orientation=TILT)
    matrix = np.linalg.solve(region.affine, IMAGE.affine)
    options = {"output_shape": LABELS.shape, "order": 0, "mode": "grid-constant"}
    expected = ndimage.affine_transform(region.data, matrix, **options)
    assert np.mean(placed(region) == expected) > 0.97 > 0.3 < np.mean(expected > 0)


@pytest.mark.parametrize(
    "region",
    [
        LABELS,
        nc.Volume(LABELS),
        nc.Volume(LABELS, spacing=(2, 1, 1), unit="mm"),
        nc.Volume(LABELS, spacing=1, origin=(0, 0, 0), orientation=np.diag([1, -1, -1])),
    ],
    ids=["array", "no geometry", "no position", "NIfTI's identity"],
)
def test_a_region_without_a_geometry_is_matched_by_index(region):
    for image in IMAGE, replace(IMAGE, orientation=TILT):
        np.testing.assert_array_equal(placed(region, image), LABELS)


def test_so_is_any_region_on_an_image_without_one():
    np.testing.assert_array_equal(placed(IMAGE.with_data(LABELS), nc.Volume(IMAGE.data)), LABELS)


def test_doubtful_geometries_get_a_warning():
    with pytest.warns(UserWarning, match="another voxel size, and is matched by index"):
        found = place("labels", IMAGE.with_data(LABELS, spacing=(5, 1, 1)), IMAGE)
    np.testing.assert_array_equal(found[0], LABELS)
    with pytest.warns(UserWarning, match="another position, and is placed there"):
        moved = replace(IMAGE, origin=(0, 0, 4))
        found = place("labels", IMAGE.with_data(LABELS, origin=(0, 0, 0)), moved)
    np.testing.assert_array_equal(found[0, ..., :12], LABELS[..., 4:])


@pytest.mark.parametrize(
    ("region", "message"),
    [
        (IMAGE.with_data(LABELS, origin=(10, 20, 46)), "labels does not overlap the image"),
        (IMAGE.with_data(LABELS[:3], origin=(-1e4, 20, 30)), "does not overlap"),
        (
            IMAGE.with_data(LABELS[::2], spacing=(4, 1, 1), origin=None),
            "must have the image's shape",
        ),
        (IMAGE.with_data(LABELS[:3], origin=None), "must have the image's shape"),
        (nc.Volume(LABELS[:3]), "must have the image's shape"),
        (nc.Volume(LABELS[0], spacing=1, unit="mm", origin=(20, 30)), "must have the image's"),
    ],
)
def test_a_region_that_cannot_be_placed_is_refused(region, message):
    with pytest.raises(ValueError, match=message):
        placed(region)


def test_a_flipped_picture_lies_on_a_single_slice_and_the_reverse():
    one = IMAGE.with_data(LABELS[:1])
    geometry = {"unit": "mm", "origin": (20, 45), "orientation": np.diag([1, -1])}
    flipped = nc.Volume(LABELS[0, :, ::-1], spacing=1, **geometry)
    np.testing.assert_array_equal(placed(flipped, one), LABELS[:1])
    np.testing.assert_array_equal(placed(one, flipped), flipped.data)


def test_a_given_voxel_size_moves_no_region_off_the_image():
    corrected = IMAGE.with_spacing((6, 1, 1))
    for drawn_on in IMAGE, corrected:
        crop = drawn_on.with_data(LABELS[2:], origin=(drawn_on.affine @ (2, 0, 0, 1))[:3])
        np.testing.assert_array_equal(placed(crop, corrected), only(np.s_[2:]))


def test_only_what_lies_under_a_box_is_read():
    reads = []
    huge = da.ones((2000,) * 3, dtype=np.uint8, chunks=100)
    huge = huge.map_blocks(lambda block: reads.append(1) or block, meta=huge._meta)
    image = nc.Volume(da.zeros((4000,) * 3), spacing=1, origin=(0, 0, 0))
    lazy = place("mask", nc.Volume(huge, spacing=2, origin=(0, 0, 0)), image)
    assert not reads
    assert lazy[0, :9, :9, :9].compute().all()
    assert len(reads) == 1


def test_a_labels_layer_counts_where_it_is_shown():
    z, y, x = np.indices((16, 32, 128))
    image = Image(np.cos(z) * np.cos(np.where(x < 64, x, y) / 2))  # left along y, right along x
    left = ((x >= 5) & (x < 50)).astype(np.uint8)
    for labels, azimuth in [
        (Labels(left), 90),
        (Labels(left, translate=(0, 0, 70)), 0),
        (Labels(left, scale=(1, 1, -1), translate=(0, 0, 127)), 0),
        (Labels(left[::2, ::2, ::2], scale=(2, 2, 2)), 90),
        (Labels(left[..., 5:50], translate=(0, 0, 75)), 0),
        (Labels(left.T, affine=np.eye(4)[[2, 1, 0, 3]]), 90),
    ]:
        row = layers.measure_layer(image, labels).table.iloc[0]
        assert abs(row.azimuth) == pytest.approx(azimuth, abs=1)
        assert row.voxels == pytest.approx(left.sum(), rel=0.03)
    with pytest.raises(ValueError, match="mask does not overlap"):
        layers.diffuse_layer(image, mask=Labels(left, translate=(0, 500, 0)))


def test_a_mask_file_is_placed_before_the_voxel_size_is_replaced(tmp_path):
    image, mask = streaks(LABELS.shape), LABELS > 30
    nc.write(IMAGE.with_data(image), tmp_path / "image.nrrd")
    flipped = {"origin": (24, 20, 30), "orientation": np.diag([-1, 1, 1])}
    nc.write(IMAGE.with_data(mask[::-1], **flipped), tmp_path / "mask.nii")
    paths = tmp_path / "image.nrrd", tmp_path / "out.tif"
    result = nc.diffuse_file(*paths, mask=tmp_path / "mask.nii", spacing=(3, 1, 1))
    assert error(result.data, nc.diffuse(image, mask=mask, spacing=(3, 1, 1))) < 1e-4


def test_channels_that_lie_apart_are_pointed_out():
    with pytest.warns(UserWarning, match="'b' lies elsewhere than 'a'"):
        layers.diffuse_layers(
            [Image(LABELS, name="a"), Image(LABELS, name="b", translate=(0, 0, 3))]
        )


HALVES = np.indices(LABELS.shape)[0] // 4 + 1
RIGHT = [LABELS.size // 2] * 2


@pytest.mark.parametrize("offset", [0, 4])
@pytest.mark.parametrize("spacing", [None, (1, 0.5, 0.5)])
@pytest.mark.parametrize("step", [1, 2])
def test_labels_of_another_program_lie_on_their_image(offset, spacing, step, tmp_path):
    for name, data, side in ("image", LABELS, 1), ("labels", HALVES.astype("u1"), step):
        affine = np.diag([side / 2] * 3 + [1])
        affine[:3, 3] = offset + (side - 1) / 4
        nibabel.save(
            nibabel.Nifti1Image(data[::side, ::side, ::side].T, affine), tmp_path / f"{name}.nii"
        )
    image = nc.read(tmp_path / "image.nii", spacing=spacing)
    np.testing.assert_array_equal(placed(nc.read(tmp_path / "labels.nii"), image), HALVES)


def test_an_image_without_a_position_is_not_flipped_by_its_masks_format():
    region = IMAGE.with_data(LABELS, origin=(0, 0, 0), orientation=np.diag([1, -1, -1]))
    np.testing.assert_array_equal(placed(region, replace(IMAGE, origin=None)), LABELS)


def test_labels_do_not_follow_axes_that_were_renamed(tmp_path):
    nc.write(IMAGE, tmp_path / "a.tif")
    with pytest.raises(ValueError, match="must have the image's shape"):
        placed(IMAGE.with_data(LABELS), nc.read(tmp_path / "a.tif", axes="xyz"))


@pytest.mark.parametrize(
    ("image", "labels", "spacing"),
    [
        ({"scale": (1, 1, 2), "translate": (3, 3, 3)}, {}, (2, 1, 1)),
        ({"units": "um"}, {"scale": (2, 1, 1), "translate": (0.5, 0, 0)}, (4, 2, 2)),
        (
            {"scale": (1, 9, 9), "translate": (3, 3, 3), "units": ("um", "nm", "nm")},
            {"units": None},
            None,
        ),
    ],
)
def test_a_labels_layer_stays_on_its_image(image, labels, spacing):
    data = HALVES[:: labels.get("scale", [1])[0]]
    found = layers.measure_layer(
        Image(LABELS, **image), Labels(data, **image | labels), spacing=spacing
    )
    assert found.table.voxels.tolist() == RIGHT


def test_plain_labels_serve_a_crop_of_their_image():
    crop = Image(LABELS[2:, 3:], translate=(2, 3, 0))
    assert layers.measure_layer(crop, Labels(HALVES)).table.voxels.tolist() == [288, 576]


@pytest.mark.parametrize(
    ("labels", "axes", "message"),
    [
        (lambda: Labels(HALVES[::2, ::2, ::2]), "zyx", "must have the image's shape"),
        (lambda: Labels(HALVES[:1], translate=(1, 0, 0)), "tyx", "must have the image's shape"),
        (lambda: Labels(HALVES, translate=(1, 0, 0)), "tyx", "shifted in time"),
    ],
)
def test_a_labels_layer_that_cannot_be_placed_is_refused(labels, axes, message):
    with pytest.raises(ValueError, match=message):
        layers.measure_layer(Image(LABELS), labels(), axes=axes)
