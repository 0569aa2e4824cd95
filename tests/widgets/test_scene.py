"""What the widgets leave in the list of layers and on the canvas."""

import numpy as np
import pytest
from napari.layers import Surface

from napari_coherence.layers.draw.canvas import camera_of, canvas_of
from tests.layers.phantoms import bundle

Z, Y, X = np.indices((24, 24, 32))
RODS = 1.0 * ((np.hypot(Y - 6, X - 8) < 3) | (np.hypot(Z - 12, Y - 17) < 3))


def names(viewer, only_visible=False):
    return [layer.name for layer in viewer.layers if layer.visible or not only_visible]


def tick(widget, *wanted):
    for name, box in widget.wanted.items():
        box.setChecked(name in wanted)


def test_runs_leave_few_layers_with_short_names(viewer, dock, run):
    viewer.add_image(RODS, name="glass_fibres_of_monday")
    widget = dock("Orientation")
    run(widget)[0].name = "mine"
    run(widget)
    flat = ["glass_fibres_of_monday", "mine", "glass_fibres anisotropy", "glass_fibres vectors"]
    assert names(viewer) == flat
    viewer.dims.ndisplay = 3
    assert names(viewer) == [*flat, "vectors material", "vectors 3-D"]
    viewer.dims.ndisplay = 2
    assert (names(viewer), names(viewer, True)) == (flat, [flat[0], flat[-1]])
    viewer.dims.ndisplay = 3
    viewer.layers.remove(flat[-1])
    viewer.layers.select_all()
    viewer.layers.remove_selected()
    assert not viewer.layers


def test_a_map_is_a_shaded_surface_in_3d_view(viewer, dock, run):
    viewer.add_image(RODS, name="rods")
    viewer.dims.ndisplay = 3
    widget = dock("Orientation")
    tick(widget, "Coherence", "Angle to")
    widget.reference.setCurrentText("x")
    anisotropy, _, angles = run(widget)
    assert np.quantile(angles.vertex_values, [0.2, 0.8]) == pytest.approx([0, 90], abs=5)
    anisotropy.visible = True
    assert names(viewer, True) == ["anisotropy 3-D", "angle 3-D"]
    skin = viewer.layers["anisotropy 3-D"]
    assert (type(skin), skin.shading, skin.colorbar.visible) == (Surface, "smooth", True)


def test_traced_fibres_are_cross_sections_on_a_slice(viewer, dock, run):
    viewer.add_image(RODS, name="rods")
    widget = dock("Measure")
    widget.single.setChecked(True)
    lines, sections = run(widget)
    assert names(viewer, True) == ["rods", "traced sections"]
    drawn = sections.data[12][..., 3] > 0
    assert np.sum(drawn != RODS[12]) < 0.2 * RODS[12].sum()
    assert [sections.data[12, y, 8][:3].argmax() for y in (6, 17)] == [2, 0]

    lines.name = "mine"
    widget.color_by.setCurrentText("length")
    run(widget)
    assert viewer.layers[-1].data[12, 17, 8] == pytest.approx(32, abs=2)
    assert len(np.unique(viewer.layers["rods traced"].edge_color, axis=0)) == 2
    for row in 2, 0:  # the longer fibre of each run
        widget.table.selectRow(row)
        widget.delete_button.click()
        left = np.nan_to_num(viewer.layers[-1].data[12])
        assert (left[17, 8].any(), left[6, 8].any()) == (False, True)
    assert names(viewer) == ["rods", "rods traced", "mine", "mine sections"]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_colours_of_a_2d_image_show_faint_fibres(viewer, dock, run, sign):
    y = np.indices((48, 64))[0]
    viewer.add_image(sign * (np.exp(-((y - 10) ** 2) / 8) + 0.1 * np.exp(-((y - 34) ** 2) / 8)))
    widget = dock("Orientation")
    tick(widget, "Colours")
    strong, background, faint = run(widget)[0].data[[10, 22, 34], 30].astype(int)
    assert strong[0] > faint[0] > 60 > 10 > max(*background, *faint[1:])


def test_the_legend_says_which_way_angles_turn_on_screen(viewer, dock, run):
    def legend():
        overlays = canvas_of(viewer).overlays
        return [each.text for name, each in overlays.items() if "legend" in name and each.visible]

    viewer.add_image(bundle((32, 32), (1, 1)))
    run(dock("Orientation"))
    assert {"45° ↘ ■", "−45° ↗ ■", "clockwise from x"} < set(legend())
    camera_of(viewer).orientation2d = "up", "right"
    assert {"45° ↗ ■", "anticlockwise from x"} < set(legend())
