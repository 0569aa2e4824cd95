"""The maps draw exactly the voxels that `measure` counts."""

import dask.array as da
import numpy as np
import pytest
from napari.layers import Image
from scipy import ndimage

import napari_coherence as nc
from benchmarks import phantoms
from benchmarks.rods import rods
from napari_coherence import layers
from napari_coherence.execution import Scan
from tests.layers.phantoms import noisy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SHAPE = (24, 40, 72)
LEFT = np.arange(SHAPE[-1]) < SHAPE[-1] / 2
RODS = rods(shape=SHAPE).image
TEXTURE = phantoms.texture(SHAPE, (1, 2, 3))
PLANE = phantoms.texture((160, 160), (1, 2))
DISC = np.hypot(*phantoms.positions(PLANE.shape).T) < 70
IMAGES = {
    "rods": RODS,
    "dark rods": -RODS,
    "rods with walls": np.where(np.arange(SHAPE[-1]) % 30 < 27, RODS, np.nan),
    "texture in noise": noisy(TEXTURE, 2),
    "half-faint texture": noisy(TEXTURE * np.where(LEFT, 1, 0.25), 0.05),
    "half-empty texture": noisy(TEXTURE * LEFT, 0.3),
    "texture in air": noisy(ndimage.gaussian_filter((PLANE + 9) * DISC, 0.5), 0.1),
    "sheets": noisy(phantoms.membranes(SHAPE), 0.15),
    "foam": noisy(phantoms.foam(SHAPE, cell=14), 0.1),
}
VOLUMES = [*phantoms.REAL.values(), "glass_fibres_uct.tif", "polymer_scaffold.tif"]


def drawn(layer, **settings):
    return np.isfinite(layers.coherence_layer(layer, folder=False, **settings).data)


def assert_counted(voxels, image, **settings):
    """In blocks of one voxel the table is a mask. Larger images have larger blocks."""
    side = 1 if image.size < 100_000 else 4
    table = nc.measure(image, blocks=side, **settings)
    counts, places = np.zeros(image.shape, int), tuple(table.filter(like="block_").to_numpy().T)
    np.add.at(counts, tuple(index // side for index in np.nonzero(voxels)), 1)
    np.testing.assert_array_equal(counts[places], np.rint(table.voxels * table.volume_fraction))
    assert counts[places].sum() == voxels.sum() > 0


@pytest.mark.parametrize("name", IMAGES)
def test_each_map_has_the_voxels_of_the_table(name):
    layer = Image(IMAGES[name])
    voxels = drawn(layer, material="auto")
    assert_counted(voxels, IMAGES[name])
    np.testing.assert_array_equal(layers.color_layer(layer).data.any(axis=-1), voxels)
    np.testing.assert_array_equal(layers.angle_layer(layer, min_anisotropy=0).data > 0, voxels)
    assert voxels[tuple(layers.vector_layer(layer).data[:, 0].astype(int).T)].all()


@pytest.mark.parametrize("name", ["rods", "half-empty texture"])
@pytest.mark.parametrize(
    "settings",
    [
        {"material": "dark"},
        {"material": "all"},
        {"material": "auto", "sigma": 2},
        {"material": "all", "rho": (1, 2, 3), "spacing": (2, 1, 1)},
        {"material": "auto", "mask": np.broadcast_to(np.arange(SHAPE[-1]) > 9, SHAPE)},
        {"material": RODS > 0.7},
    ],
)
def test_with_other_settings(name, settings):
    assert_counted(drawn(Image(IMAGES[name]), **settings), IMAGES[name], **settings)


@pytest.mark.parametrize("file", VOLUMES)
def test_real_volumes(file, public_data):
    image = np.asarray(nc.read(public_data / "volumes" / file, warn=False).data[:96, :96, :96])
    assert_counted(drawn(Image(image), material="auto"), image)


def test_each_volume_of_a_series_has_its_own_material():
    series = np.stack([IMAGES[name] for name in ("rods", "texture in noise", "sheets")])
    for voxels, image in zip(drawn(Image(series), material="auto"), series, strict=True):
        assert_counted(voxels, image)


@pytest.mark.parametrize(
    ("name", "material"),
    [("rods", "auto"), ("half-empty texture", "all"), ("texture in air", "all")],
)
def test_chunks_draw_the_same(name, material, monkeypatch):
    image = np.concatenate([IMAGES[name]] * 3, axis=-1)
    whole = drawn(Image(image), material=material)
    monkeypatch.setattr(Scan, "voxels_at_once", lambda *_: image.size // 2)
    assert np.mean(drawn(Image(da.from_array(image, 30)), material=material) != whole) < 1e-4


def test_a_faint_texture_is_material_until_the_least_contrast_is_raised():
    layer = Image(IMAGES["half-faint texture"])
    assert drawn(layer, material="all").mean() > 0.99
    strong = drawn(layer, material="all", min_contrast=0.25)
    assert strong[..., :30].mean() > 0.95
    assert not strong[..., 46:].any()


@pytest.mark.parametrize("recipe", [nc.Recipe(time=0), None, "denoise"])
def test_the_noise_beside_a_texture_is_not_material_even_when_filtered(recipe):
    voxels = drawn(Image(nc.diffuse(IMAGES["half-empty texture"], recipe)), material="all")
    assert voxels[..., :36].mean() > 0.99
    assert voxels[..., 48:].mean() < 0.01
