"""The same data gives the same answer from an array, a layer and a file."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from napari.layers import Image, Labels, Layer

import napari_coherence as nc
from napari_coherence import cli, layers, report, samples
from napari_coherence.diffusion.presets import FORMER_PRESETS
from napari_coherence.layers import files
from tests.images import error, streaks
from tests.layers.phantoms import bundle, degrees_between, noisy

pytestmark = [
    pytest.mark.filterwarnings("ignore::napari_coherence.io.AmbiguousFileWarning"),
    pytest.mark.filterwarnings("ignore:Non-orthogonal slicing"),
]
DIRECTION = ["direction_z", "direction_y", "direction_x"]


def opened(path):
    return [Layer.create(*data) for data in files.get_reader(str(path))(str(path))]


@pytest.fixture
def measured(capsys):
    """The table that the command prints."""

    def run(*words):
        capsys.readouterr()
        assert cli.main(["measure", *map(str, words), "--quiet"]) == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out))

    return run


def assert_same_table(table, expected):
    numbers = expected.drop(columns=["layer", "frame"], errors="ignore")
    assert set(table) - {"layer", "frame"} == set(numbers)
    pd.testing.assert_frame_equal(table[list(numbers)], numbers, check_dtype=False, atol=1e-3)


def restored(volume, rng):
    """The same region of the world, stored with its axes in another order and some flipped."""
    n, front = len(volume.spacing), volume.data.ndim - len(volume.spacing)
    order, signs = rng.permutation(n), rng.choice([-1, 1], n)
    data = volume.data.transpose([*range(front), *(front + order)])
    data = data[(..., *(slice(None, None, sign) for sign in signs))]
    steps = volume.affine[:-1, order] * signs
    origin = volume.origin - steps @ ((signs < 0) * (np.array(data.shape[front:]) - 1))
    spacing = np.linalg.norm(steps, axis=0)
    return volume.with_data(data, spacing=spacing, origin=origin, orientation=steps / spacing)


class Case:
    """A drawn image with its mask and labels, as a volume whose data is (t, c, *space)."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        n = 2 if seed % 4 == 3 else 3
        shape = rng.integers(9, 17, n)
        if seed % 4 == 2:
            shape[seed // 4 % 3] = 1
        times, channels = rng.integers(1, 3, 2)
        self.data = np.array(
            [[streaks(shape, seed + 2 * t + c) for c in range(channels)] for t in range(times)]
        )
        self.space = "zyx"[-n:]
        self.front = "t" * int(times > 1) + "c" * int(channels > 1)
        self.spacing = tuple(rng.choice([0.5, 0.8, 1.5], n))
        self.volume = nc.Volume(
            self.without_lone_front(self.data),
            self.front + self.space,
            self.spacing,
            "mm",
            origin=rng.uniform(-50, 50, n),
            orientation=np.eye(n)[:, rng.permutation(n)] * rng.choice([-1, 1], n),
        )
        each = rng.choice([1, times])
        self.mask = rng.random((each, *shape)) > 0.15 if rng.random() < 0.7 else None
        self.labels = rng.integers(0, 3, (each, *shape)).astype(np.uint8)
        self.scales = {"sigma": 1, "rho": tuple(rng.choice([1.5, 2, 3], n))}

    def without_lone_front(self, data):
        return data[tuple(slice(None) if a in self.front else 0 for a in "tc")]

    def on_arrays(self, function, labelled=False):
        return [
            function(
                frame,
                *[self.labels[t % len(self.labels)]] * labelled,
                spacing=self.spacing,
                channel_axis=0,
                mask=None if self.mask is None else self.mask[t % len(self.mask)],
                **self.scales,
            )
            for t, frame in enumerate(self.data)
        ]

    def region_file(self, array, path):
        if array is None:
            return None
        axes = "t" * (len(array) > 1) + self.space
        data = (array if len(array) > 1 else array[0]).astype(np.uint8)
        nc.write(restored(self.volume.with_data(data, axes=axes), self.rng), path)
        return path


def as_labels(path):
    if path is None:
        return None
    (image,) = opened(path)
    return Labels(image.data, scale=image.scale, translate=image.translate, affine=image.affine)


def stacked(results, case):
    """Layers, one a channel or one with all, as an array (t, c, *space)."""
    letters = "".join(results[0].axis_labels)
    order = [letters.index(a) for a in "tc" + case.space if a in letters]
    shape = len(case.data), -1, *case.data.shape[2:]
    arrays = [np.asarray(each.data).transpose(order).reshape(shape) for each in results]
    return np.concatenate(arrays, axis=1)


def assert_layers_agree(case, images, mask, labels, expected):
    first, settings = images[0], {"mask": mask, **case.scales}
    filtered = layers.diffuse_layers(images, time=2, folder=False, **settings)
    assert error(stacked(filtered, case), expected["filtered"]) < 1e-4

    settings["channels"] = images[1:]
    linearity = layers.coherence_layer(first, measure="linearity", folder=False, **settings)
    assert error(stacked([linearity], case)[:, 0], expected["linearity"]) < 1e-3
    everywhere = {"material": np.ones(first.level_shapes[0], bool), "min_anisotropy": 0}
    angles = layers.angle_layer(first, reference="x", folder=False, **everywhere, **settings)
    cosines = np.cos(np.radians(stacked([angles], case)[:, 0]))
    assert np.nanmax(np.abs(cosines - np.abs(expected["direction"][:, -1]))) < 1e-3

    table = layers.measure_layer(first, labels, **settings).table
    assert_same_table(table, expected["table"])
    assert set(table.frame) == {"image"}


@pytest.mark.parametrize("seed", range(24))
def test_an_array_a_layer_and_a_file_give_one_answer(seed, tmp_path, measured):
    case = Case(seed)
    shape, lone = case.data.shape, case.volume.lone_axis
    found = case.on_arrays(nc.orientation)
    kept = [axis for axis in range(len(case.space)) if axis != lone]
    tables = case.on_arrays(nc.measure, labelled=True)
    expected = {
        "filtered": np.array(case.on_arrays(lambda u, **more: nc.diffuse(u, time=2, **more))),
        "linearity": np.array([each.linearity for each in found]),
        "direction": np.array([each.direction[kept] for each in found]),
        "table": pd.concat(
            [each.assign(t=t) if "t" in case.front else each for t, each in enumerate(tables)],
            ignore_index=True,
        ),
    }

    # A file, with its mask and labels stored in other orders.
    suffix = case.rng.choice([".zarr", ".tif", ".nii", ".nrrd"])
    path = tmp_path / f"image{suffix}"
    nc.write(case.volume, path)
    mask = case.region_file(case.mask, tmp_path / "mask.nrrd")
    labels = case.region_file(case.labels, tmp_path / f"labels{suffix}")
    filtered = nc.diffuse_file(path, tmp_path / "a.tif", time=2, mask=mask, **case.scales)
    assert error(np.reshape(filtered.data, shape), expected["filtered"]) < 1e-4
    maps = ["linearity", "direction"]
    maps = nc.orientation_file(path, tmp_path / "b.tif", maps=maps, mask=mask, **case.scales)
    maps = np.asarray(maps.data).reshape(shape[0], -1, *shape[2:])
    assert error(maps[:, 0], expected["linearity"]) < 1e-3
    assert error(np.abs(maps[:, 1:]), np.abs(expected["direction"])) < 1e-3
    words = [path, "--labels", labels, "--sigma", 1, "--rho", *case.scales["rho"]]
    words += ["--mask", mask] if mask else []
    assert_same_table(measured(*words), expected["table"])

    # The layers that our reader makes of those files.
    images, regions = opened(path), (as_labels(mask), as_labels(labels))
    assert_layers_agree(case, images, *regions, expected)
    settings = {"mask": regions[0], "channels": images[1:], "frame": "world", **case.scales}
    in_world = layers.measure_layer(images[0], regions[1], **settings).table
    assert_same_table(in_world, measured(*words, "--frame", "world"))

    # One layer with all its axes in a drawn order, named by their labels, and some flipped.
    letters = "".join(case.rng.permutation(list(case.volume.axes)))
    sides = dict(zip(case.space, case.spacing, strict=True))
    scale = [sides[a] * case.rng.choice([-1, 1]) if a in sides else 1 for a in letters]
    data = case.volume.data.transpose([case.volume.axes.index(a) for a in letters])
    image = Image(data, scale=scale, axis_labels=tuple(letters), rgb=False)

    def by_index(array):
        axes = "t" * (len(array) > 1) + case.space
        array = array if len(array) > 1 else array[0]
        return array.transpose([axes.index(a) for a in letters if a in axes])

    mask = None if case.mask is None else by_index(case.mask)
    assert_layers_agree(case, [image], mask, by_index(case.labels), expected)


SAGITTAL = [[0, 0, 1], [0, -1, 0], [1, 0, 0]]


@pytest.mark.parametrize(("frame", "expected"), [("image", (1, 2, 3)), ("world", (3, -2, 1))])
def test_a_sagittal_scan_is_measured_in_the_frame_that_is_named(
    frame, expected, tmp_path, measured
):
    volume = nc.Volume(bundle((40, 40, 40), (1, 2, 3)), spacing=1, unit="mm", orientation=SAGITTAL)
    nc.write(volume, tmp_path / "a.nii")
    (layer,) = opened(tmp_path / "a.nii")
    filtered = layers.diffuse_layer(layer, time=1)
    files.write_image(str(tmp_path / "b.nrrd"), *filtered.as_layer_data_tuple()[:2])
    tables = [measured(tmp_path / name, "--frame", frame) for name in ("a.nii", "b.nrrd")]
    tables += [layers.measure_layer(each, frame=frame).table for each in (layer, filtered)]
    for table in tables:
        assert degrees_between(table.loc[0, DIRECTION], expected) < 1
        assert table.frame[0] == frame
    np.testing.assert_allclose(nc.read(tmp_path / "b.nrrd").affine, volume.affine, atol=1e-6)


def test_a_layer_labelled_x_y_z_is_measured_by_those_names(tmp_path, measured):
    layer = Image(bundle((40, 40, 40), (1, 2, 3)), axis_labels=("x", "y", "z"))
    files.write_image(str(tmp_path / "a.tif"), *layer.as_layer_data_tuple()[:2])
    for table in (
        layers.measure_layer(layer).table,
        layers.measure_layer(layer, frame="world").table,
        layers.measure_layer(Image(layer.data), axes="xyz").table,
        measured(tmp_path / "a.tif"),
    ):
        assert degrees_between(table.loc[0, DIRECTION], (3, 2, 1)) < 1
    features = layers.vector_layer(layer).features
    assert np.median(degrees_between(features[DIRECTION], (3, 2, 1))) < 1


def test_the_world_frame_turns_directions_and_normals_of_a_skewed_grid():
    shear = np.array([[1, 0.5], [0, 1]])
    layer = Image(bundle((64, 64), (1, 1)), shear=shear, scale=1 / np.linalg.norm(shear, axis=0))
    along = layer.data_to_world((1, 1)) - np.array(layer.data_to_world((0, 0)))
    for name, angle in ("direction", 0), ("normal", 90):
        table = layers.measure_layer(layer, eigenvector=name, frame="world").table
        assert degrees_between(table.loc[0, DIRECTION[1:]], along) == pytest.approx(angle, abs=0.5)


def test_a_table_of_an_array_names_its_frame_and_holds_only_numbers(tmp_path):
    table = nc.measure(bundle((32, 32), (1, 1)))
    assert table.attrs["frame"] == "image"
    report.save_csv(table, tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").frame.tolist() == ["image"]
    with pytest.raises(ValueError, match="frame must be 'image' or 'world'"):
        nc.measure(np.eye(4), frame="screen")


@pytest.mark.parametrize("rho", [(4, 2), (0, 4, 2)])
def test_a_single_slice_is_a_picture_on_every_path(rho, tmp_path, measured):
    plane = noisy(bundle((40, 40), (1, 1)), 0.1)
    one, layer = plane[None], Image(plane[None])
    nc.write(nc.Volume(one, spacing=1), path := tmp_path / "one.ome.zarr")
    expected = nc.measure(plane, rho=(4, 2))
    assert_same_table(nc.measure(one, rho=rho), expected)
    assert_same_table(layers.measure_layer(layer, rho=rho).table, expected)
    assert_same_table(measured(path, "--rho", *rho), expected)
    for result in (
        nc.diffuse(one, rho=rho),
        layers.diffuse_layer(layer, rho=rho).data,
        nc.diffuse_file(path, tmp_path / "out.tif", rho=rho).data,
    ):
        assert error(result, nc.diffuse(plane, rho=(4, 2))[None]) < 1e-6


@pytest.mark.parametrize("axis", range(3))
def test_the_orientation_of_a_single_slice_lies_in_it_and_keeps_its_shapes(axis):
    plane = streaks((20, 24))
    found, expected = nc.orientation(np.expand_dims(plane, axis)), nc.orientation(plane)
    assert np.array_equal(found.direction.squeeze(), np.insert(expected.direction, axis, 0, 0))
    assert np.array_equal(found.linearity.squeeze(), expected.linearity)
    tensor = nc.structure_tensor(np.expand_dims(plane, axis))
    rebuilt = np.einsum("k...,ki...,kj...->ij...", found.eigenvalues, *[found.eigenvectors] * 2)
    assert error(rebuilt[np.triu_indices(3)], tensor) < 1e-5


def test_a_voxel_size_given_for_a_run_stays_with_its_result(tmp_path, measured):
    image = bundle((24, 72, 72), (1, 0, 1), (3, 1, 1), period=16)
    labels = Labels(np.ones((12, 36, 36), np.uint8), scale=(2, 2, 2))
    for folder in False, tmp_path:
        result = layers.diffuse_layer(Image(image), spacing=(3, 1, 1), time=1, folder=folder)
        assert layers.measure_layer(result).table.elevation[0] == pytest.approx(45, abs=1)
    table = layers.measure_layer(Image(image), labels, spacing=(3, 1, 1)).table
    assert table.voxels[0] == image.size
    nc.diffuse_file(image, tmp_path / "a.tif", spacing=(3, 1, 1), time=1)
    for path in tmp_path / "a.tif", result.metadata["store"]:
        assert measured(path).elevation[0] == pytest.approx(45, abs=1)


def test_each_level_of_a_pyramid_keeps_the_transform_of_its_file(tmp_path):
    path = tmp_path / "a.zarr"
    nc.write(nc.Volume(np.zeros((15, 600, 600), "u1"), spacing=1, unit="um"), path)
    header = json.loads((path / "zarr.json").read_text())
    steps = header["attributes"]["ome"]["multiscales"][0]["datasets"][2][
        "coordinateTransformations"
    ]
    assert steps[0]["scale"] == [4, 4, 4]
    for scale, translation in ([4, 4, 4], [1.5, 1.5, 1.5]), ([5, 4, 4], [2, 0, 0.25]):
        steps[0]["scale"], steps[1]["translation"] = scale, translation
        (path / "zarr.json").write_text(json.dumps(header))
        (layer,) = opened(path)
        result = layers.diffuse_layer(layer, level=2, time=0, folder=False)
        assert (result.scale.tolist(), result.translate.tolist()) == (scale, translation)
    stored = layers.diffuse_layer(layer, time=0, folder=tmp_path)
    for each in stored, Image(list(layer.data)):
        assert layers.diffuse_layer(each, level=2, time=0, folder=False).scale.tolist() == [4] * 3


def test_a_scale_space_of_a_series_ends_where_diffuse_layer_does():
    ridges = samples.ridges().image[:96, :96]
    layer = Image(np.stack([0 * ridges, ridges]), axis_labels=("t", "y", "x"))
    stages = layers.scale_space_layer(layer, "denoise", stages=2)
    filtered = layers.diffuse_layer(layer, "denoise")
    assert error(stages.data[-1], filtered.data) < 1e-5 < 0.1 < error(layer.data, filtered.data)
    assert stages.metadata["times"][-1] == filtered.metadata["recipes"][1].time


@pytest.mark.parametrize(
    "recipe", ["sheets", FORMER_PRESETS["sheets"], nc.Recipe(model="itk-ceed")]
)
def test_a_recipe_settled_on_a_crop_is_not_swayed_by_a_bead_in_the_whole_scan(recipe):
    scan, inner = samples.membranes().image[16:48].copy(), np.s_[:, :32, :32]
    scan[14:18, 120:124, 120:124] += 20
    crop = scan[:, :64, :64]
    settled = nc.Recipe.from_json(nc.settle(crop, recipe).to_json())
    assert nc.settle(scan, settled) == settled
    assert error(nc.diffuse(scan, settled)[inner], nc.diffuse(crop, recipe)[inner], crop) < 1e-3
