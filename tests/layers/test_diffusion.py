import dask.array as da
import numpy as np
import pytest
import zarr
from napari.layers import Image, Labels, Points, Shapes

from napari_coherence import diffuse, io, layers
from tests.layers.phantoms import bundle, noisy
from tests.versions import old_napari

MAKERS = sorted(set(layers.__all__) - {"diffuse_layers", "measure_layer", "show", "tube_layer"})
VOLUME = noisy(bundle((12, 28, 32), (1, 2, 3)))
OTHER = noisy(bundle((12, 28, 32), (0, 1, 0)), seed=1)


def made(name, source):
    if name == "fiber_label_layer":
        return layers.fiber_label_layer(source, layers.fiber_layer(source).metadata["fibers"])
    if name == "junction_layer":
        return layers.junction_layer(layers.fiber_layer(source, branches=True))
    if name == "region_layer":
        return layers.region_layer(source, layers.measure_layer(source, blocks=16), "alignment")
    return getattr(layers, name)(source)


def assert_close(actual, expected):
    np.testing.assert_allclose(np.asarray(actual), expected, atol=1e-4 * np.ptp(expected))


@pytest.mark.parametrize("name", MAKERS)
def test_every_result_lies_on_its_source(name):
    affine = np.array([[1, 0, 0, 3], [0, 2, 0.2, 1], [0, 0, 1, -4], [0, 0, 0, 1]])
    source = Image(
        VOLUME,
        scale=(-2, 0.5, 1),
        translate=(1, 2, 3),
        rotate=20,
        shear=(0, 0, 0.1),
        affine=affine,
        units="nm",
        axis_labels=("depth", "row", "column"),
    )
    result = made(name, source)
    for voxel in ((0, 0, 0), (3, 5, 7)):
        assert result.data_to_world(voxel)[-3:] == pytest.approx(source.data_to_world(voxel))
    assert result.units[-3:] == source.units
    assert result.axis_labels[-3:] == source.axis_labels


@pytest.mark.parametrize(
    "placement",
    [
        {"scale": (3, 1, 1)},
        {"scale": (-3e-7, 1e-7, -1e-7)},
        {"affine": np.diag([3, 1, 1, 1])},
        {"scale": (0.3, 100, 100), "units": ("um", "nm", "nm")},
        {"scale": (3, 1, 1), "rotate": (10, 20, 30)},
    ],
)
@pytest.mark.filterwarnings("ignore:Non-orthogonal slicing")
def test_the_spacing_comes_from_the_layer(placement):
    result = layers.diffuse_layer(Image(VOLUME, **placement), "fibers")
    assert_close(result.data, diffuse(VOLUME, "fibers", spacing=(3, 1, 1)))


def test_the_recorded_recipe_makes_the_result_again():
    source = Image(VOLUME, colormap="green", contrast_limits=(0, 2))
    result = layers.diffuse_layer(source, "denoise")
    assert result.metadata["recipe"].threshold is not None
    assert_close(result.data, diffuse(VOLUME, result.metadata["recipe"]))
    assert (result.colormap.name, result.contrast_limits) == ("green", [0, 2])


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "wrap",
    [
        pytest.param(lambda a: a.astype(">f4"), marks=old_napari("takes no big-endian floats")),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        lambda a: read_only(a.copy()),
        lambda a: [a, a[::2, ::2, ::2]],
    ],
)
def test_any_kind_of_array(wrap):
    result = layers.diffuse_layer(Image(wrap(VOLUME)))
    assert isinstance(result.data, np.ndarray)
    assert_close(result.data, diffuse(VOLUME))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: da.from_array(a, (5, 20, 11)),
        lambda a: zarr.array(a, chunks=(4, 16, 16)),
        lambda a: [da.from_array(a), da.from_array(a[::2, ::2, ::2])],
    ],
)
def test_a_lazy_layer_goes_to_a_store_unless_told_otherwise(wrap, results_folder):
    source = Image(wrap(VOLUME))
    in_memory = layers.diffuse_layer(source, folder=False)
    assert isinstance(in_memory.data, np.ndarray)
    assert_close(in_memory.data, diffuse(VOLUME))
    assert not results_folder.exists()
    stored = layers.diffuse_layer(source)
    assert stored.multiscale
    assert stored.metadata["store"].startswith(str(results_folder))
    assert_close(stored.data[0], diffuse(VOLUME))


@pytest.mark.parametrize("dtype", [bool, np.int8, np.uint64, np.float16])
def test_any_dtype_at_its_extremes(dtype):
    kind = np.dtype(dtype).kind
    top = 1 if kind == "b" else (np.finfo if kind == "f" else np.iinfo)(dtype).max
    pattern = VOLUME > 0.4
    source = Image(np.where(pattern, dtype(top), dtype(0)))
    assert_close(layers.diffuse_layer(source).data / float(top), diffuse(pattern.astype("f4")))


@pytest.mark.parametrize("shape", [(1, 20, 24), (2, 20, 24), (20, 1, 24), (1, 24), (2, 2, 2)])
@pytest.mark.parametrize("name", MAKERS)
def test_thin_images(name, shape):
    source = Image(noisy(np.zeros(shape)))
    if name == "junction_layer":  # noise has no network
        with pytest.raises(ValueError, match="not be empty"):
            made(name, source)
    elif name == "thickness_layer":  # and no material
        data = made(name, source).data
        assert data.shape == shape
        assert np.isnan(data).all()
    else:
        data = made(name, source).data
        assert name == "angle_layer" or np.isfinite(data).all()


def test_a_series_is_filtered_one_volume_at_a_time():
    result = layers.diffuse_layer(Image(np.stack([VOLUME, 50 * OTHER]), scale=(9, 2, 1, 1)))
    assert_close(result.data[0], diffuse(VOLUME, spacing=(2, 1, 1)))
    assert_close(result.data[1], diffuse(50 * OTHER, spacing=(2, 1, 1)))
    assert len(result.metadata["recipes"]) == 2


def test_axis_labels_or_axes_say_what_is_space():
    movie = VOLUME[:3]
    frames = np.stack([diffuse(frame) for frame in movie])
    assert_close(layers.diffuse_layer(Image(movie, axis_labels=("time", "y", "x"))).data, frames)
    assert_close(layers.diffuse_layer(Image(movie), axes="tyx").data, frames)


def test_channels_share_one_tensor_however_they_come():
    expected = diffuse(np.stack([VOLUME, OTHER, VOLUME]), channel_axis=0)
    joint = layers.diffuse_layers([Image(VOLUME), Image(OTHER), Image(VOLUME)])
    assert_close([layer.data for layer in joint], expected)
    within = layers.diffuse_layer(Image(np.stack([VOLUME, OTHER, VOLUME], axis=1)), axes="zcyx")
    assert_close(np.moveaxis(within.data, 1, 0), expected)
    colour = layers.diffuse_layer(Image(np.stack([VOLUME, OTHER, VOLUME], axis=-1), rgb=True))
    assert colour.rgb
    assert_close(np.moveaxis(colour.data, -1, 0), expected)


def test_a_coarser_level_covers_the_same_ground():
    coarse = VOLUME[:, ::2, ::2]
    source = Image([VOLUME, coarse], scale=(2, 1, 1), translate=(0, 10, 0))
    result = layers.diffuse_layer(source, level=1)
    assert_close(result.data, diffuse(coarse))
    assert result.data_to_world((1, 1, 1)) == pytest.approx(source.data_to_world((1, 2.5, 2.5)))
    fine_mask = Labels((np.indices(VOLUME.shape)[2] < 16).astype("u1"))
    masked = layers.diffuse_layer(source, level=1, mask=fine_mask)
    assert_close(masked.data, diffuse(coarse, mask=np.indices(coarse.shape)[2] < 8))


def test_a_labels_mask_makes_walls():
    painted = np.zeros(VOLUME.shape, np.uint8)
    painted[:, 4:20] = 5
    result = layers.diffuse_layer(Image(VOLUME), mask=Labels(painted))
    assert_close(result.data, diffuse(VOLUME, mask=painted > 0))


@pytest.mark.parametrize("depth", [[], [8]])
def test_a_rectangle_crops_through_all_slices(depth):
    source = Image(VOLUME, scale=(2, 0.5, 0.5), translate=(0, 100, 0))
    corners = [[*depth, y, x] for y, x in ((102, 3), (102, 40), (109, 40), (109, 3))]
    result = layers.diffuse_layer(source, mask=Shapes([corners]))
    assert_close(result.data, diffuse(VOLUME[:, 4:19, 6:], spacing=(4, 1, 1)))
    assert result.data_to_world((0, 0, 0)) == pytest.approx(source.data_to_world((0, 4, 6)))


def test_scale_space_has_the_result_at_each_time():
    result = layers.scale_space_layer(Image(VOLUME), stages=2, time=8)
    assert result.metadata["times"] == [0, 4, 8]
    assert result.data_to_world((2, 0, 0, 0))[0] == 8
    assert_close(result.data, [VOLUME, diffuse(VOLUME, time=4), diffuse(VOLUME, time=8)])


def test_a_stored_result_is_multiscale_and_keeps_its_place(tmp_path):
    long = noisy(bundle((6, 16, 300), (0, 1, 3)))
    source = Image(da.from_array(long, 100), name="../β 1", translate=(0, 5, 0), units="um")
    first, second = (layers.diffuse_layer(source, time=t, folder=tmp_path) for t in (2, 4))
    assert first.multiscale
    assert_close(first.data[0], diffuse(long, time=2))
    assert first.metadata["store"] != second.metadata["store"]
    assert len(list(tmp_path.glob("*/*.ome.zarr"))) == 2
    volume = io.read(first.metadata["store"])
    assert (volume.origin, volume.unit) == ((0, 5, 0), "micrometer")


def test_a_stored_result_comes_back_on_the_layers_own_axes(tmp_path):
    source = Image(noisy(np.zeros((2, 12, 2, 3, 14))))
    mask = noisy(np.zeros((12, 14))) > -0.3
    stored = layers.diffuse_layer(source, axes="tyctx", mask=mask, folder=tmp_path)
    assert_close(stored.data[0], layers.diffuse_layer(source, axes="tyctx", mask=mask).data)


@pytest.mark.parametrize("make", [layers.diffuse_layer, layers.coherence_layer])
@pytest.mark.parametrize("when", [0.3, 1])
def test_a_cancelled_run_leaves_nothing_on_disk(make, when, tmp_path):
    def progress(fraction):
        if fraction >= when:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        make(Image(VOLUME), folder=tmp_path, progress=progress)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigmma": 1}, "sigmma"),
        ({"time": -1}, "time"),
        ({"axes": "zyxc"}, "each of the layer's 3 axes"),
        ({"axes": "ttx"}, "two or three axes must be space"),
        ({"spacing": (1, 0, 1)}, "spacing must be 3 positive numbers"),
        ({"level": 1}, "level must be from 0 to 0"),
        ({"mask": np.ones((3, 3))}, r"mask must have the image's shape \(12, 28, 32\)"),
        ({"mask": Points()}, "mask must be a Labels layer"),
        ({"mask": Shapes()}, "draw a rectangle"),
        ({"mask": Shapes([[[50, 50], [60, 60]]])}, "cover none of the image"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        layers.diffuse_layer(Image(VOLUME), **options)


def test_unusable_layers_are_refused():
    with pytest.raises(TypeError, match="Image layer, not ndarray"):
        layers.diffuse_layer(VOLUME)
    with pytest.raises(ValueError, match="one shape"):
        layers.diffuse_layers([Image(VOLUME), Image(VOLUME[1:])])
    with pytest.raises(ValueError, match="infinit"):
        layers.diffuse_layer(Image(np.where(VOLUME > 1, np.inf, VOLUME)))
