"""Orientation is drawn on the material, and reads in 3-D view."""

import numpy as np
import pytest
from napari.components import ViewerModel
from napari.layers import Image, Labels, Vectors
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.rods import rods
from napari_coherence import layers, measure
from napari_coherence.layers.draw.canvas import canvas_of
from tests.layers.phantoms import bundle, noisy

Z, Y, X = np.indices((32, 32, 32))
ROD = np.hypot(Z - 16, Y - 10) < 4


@pytest.mark.parametrize(
    ("sign", "preset"), [(1, None), (-1, None), (1, "fibers"), (-1, "denoise")]
)
def test_lines_and_maps_lie_on_the_material(sign, preset):
    clean = rods("random", 2, 0.04, shape=(40, 40, 40), noise=0).image
    truth = clean > (clean.min() + clean.max()) / 2
    near = ndimage.distance_transform_edt(~truth) <= 2
    assert near.mean() < 0.2
    layer = Image(sign * noisy(clean, 0.15))
    layer = layers.diffuse_layer(layer, preset) if preset else layer
    for lines in layers.vector_layer(layer), layers.streamline_layer(layer, seeds=10):
        assert near[*np.rint(lines.data[:, 0]).astype(int).T].mean() > 0.9
    for drawn in (
        np.isfinite(layers.angle_layer(layer, reference="x").data),
        layers.color_layer(layer).data.any(axis=-1),
    ):
        assert near[drawn].mean() > 0.9
        assert drawn[truth].mean() > 0.9


def test_the_material_is_that_of_measure_and_can_be_adjusted():
    faint = np.hypot(Z - 16, Y - 24) < 4
    image = noisy(ROD + 0.2 * faint, 0.01)

    def drawn(**options):
        return np.isfinite(layers.coherence_layer(Image(image), **options).data)

    found = drawn(material="auto")
    assert found.mean() == pytest.approx(measure(image).volume_fraction[0], rel=1e-3)
    assert not found[faint].any()
    assert drawn(material="auto", min_contrast=0.01)[faint].mean() > 0.9
    assert not drawn(material="dark")[ROD].any()
    assert np.array_equal(drawn(material=Labels(faint.astype(int))), faint)


def test_streamlines_are_shared_among_bright_and_faint_fibres():
    centres = np.array([(z, y) for z in (6, 16, 26) for y in (6, 16, 26)])
    image = sum(
        (1 if k else 2) * (np.hypot(Z - z, Y - y) < 2.5) for k, (z, y) in enumerate(centres)
    )
    lines = layers.streamline_layer(Image(noisy(image, 0.02)), seeds=9).metadata["streamlines"]
    distances, owners = KDTree(centres).query([line[:, :2].mean(axis=0) for line in lines])
    assert sorted(owners) == list(range(9))
    assert distances.max() < 1


@pytest.mark.parametrize("noise", [0.05, 1])
def test_flat_sheets_get_a_hint_and_no_streamlines(noise):
    with pytest.warns(UserWarning, match="Show the normal"):
        assert not len(layers.streamline_layer(Image(noisy(np.cos(Z / 2), noise))).data)


def test_tubes_have_the_fibres_diameter_and_colour_scale():
    sides = np.array([2, 1, 1])
    image = (np.hypot(2 * Z - 30, Y - 8) < 3) | (np.hypot(2 * Z - 30, Y - 22) < 5)
    source = Image(ndimage.gaussian_filter(1.0 * image, 0.7 / sides), scale=sides, units="µm")
    lines = layers.fiber_layer(source, color_by="diameter")
    tubes = layers.tube_layer(lines)
    assert (tubes.shading, tubes.colorbar.visible, tubes.units) == ("smooth", True, source.units)
    z, y, x = (tubes.vertices * tubes.scale).T
    for centre, diameter in (8, 6), (22, 10):
        wall = (abs(y - centre) < 7) & (abs(x - 16) < 8)
        assert np.hypot(z - 30, y - centre)[wall] == pytest.approx(diameter / 2, abs=0.6)
        assert tubes.vertex_values[wall] == pytest.approx(diameter, abs=1)
    with pytest.raises(ValueError, match="lines must be"):
        layers.tube_layer(Vectors(lines.data))


def test_slices_get_flat_lines_and_the_3d_view_a_few_rods():
    viewer = ViewerModel()
    source = viewer.add_image(bundle((48, 64, 64), (0, 1, 1)), name="a", opacity=0.9)
    steps, lines = viewer.dims.nsteps, layers.vector_layer(source)
    layers.show(viewer, lines, source)

    def shown():
        texts = [
            o.text for k, o in canvas_of(viewer).overlays.items() if "legend" in k and o.visible
        ]
        return [layer.name for layer in viewer.layers if layer.visible], texts

    key = ["direction", "along x ■", "along y ■", "along z ■"]
    assert shown() == (["a", "a vectors"], key)
    shares = layers.material_layer(source).data.mean(axis=(1, 2))
    assert set(lines.data[:, 0, 0]) <= set(shares.nonzero()[0])
    assert len(set(lines.data[:, 0, 0])) > 0.9 * np.count_nonzero(shares)
    assert (viewer.dims.nsteps, source.opacity < 0.9) == (steps, True)
    viewer.dims.ndisplay = 3
    assert shown() == (["a vectors material", "a vectors 3-D"], key)
    assert 500 < len(viewer.layers["a vectors 3-D"].vertices) / 18 <= 1500 < len(lines.data) / 4

    layers.show(viewer, angles := layers.angle_layer(source, reference="x"), source)
    viewer.dims.ndisplay = 2
    assert shown() == (["a", "a angle"], ["angle to x (°)"])
    assert (angles.colorbar.visible, angles.contrast_limits) == (True, [0, 90])
    viewer.layers.remove(angles)
    assert (shown(), source.opacity) == ((["a"], []), 0.9)


def test_each_volume_of_a_series_has_its_own_solids():
    viewer = ViewerModel()
    source = viewer.add_image(1.0 * np.stack([ROD, ROD[:, ::-1]]))
    layers.show(viewer, layers.streamline_layer(source, seeds=2), source)
    viewer.dims.ndisplay = 3
    _, _, material, tubes = viewer.layers
    for time, y in enumerate((10, 21)):
        assert tubes.vertices[tubes.vertices[:, 0] == time, 2] == pytest.approx(y, abs=1.5)
        assert ndimage.center_of_mass(material.data[time])[1] == pytest.approx(y, abs=0.5)


def test_a_napari_with_other_overlays_costs_only_the_legend_and_the_bar(monkeypatch):
    viewer = ViewerModel()
    source = viewer.add_image(ndimage.gaussian_filter(1.0 * (np.hypot(Z - 15, Y - 8) < 3), 0.7))
    with monkeypatch.context() as patch:
        patch.delattr("napari.components.overlays.ColorBarOverlay")
        lines = layers.fiber_layer(source, color_by="diameter")
    monkeypatch.delattr("napari.components.overlays.TextOverlay")
    layers.show(viewer, lines, source)
    assert lines in viewer.layers and len(lines.data)
    assert not [name for name in canvas_of(viewer).overlays if "legend" in name]
