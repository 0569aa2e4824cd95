"""What the Diffusion widget shows and says of its presets."""

import re

import numpy as np


def test_the_tiles_have_the_menus_names_and_one_contrast(viewer, dock, qtbot):
    image = viewer.add_image(np.random.default_rng(0).random((32, 32)))
    widget = dock("Diffusion")
    widget.comparison.switch.click()
    qtbot.waitUntil(lambda: not widget.comparison.runner.busy, timeout=120_000)
    menu = [widget.preset.itemText(k) for k in range(widget.preset.count())]
    assert [layer.name for layer in viewer.layers[2:]] == menu
    assert "default" not in " ".join(menu)
    for changed, limits in (image, [0.2, 0.7]), (viewer.layers[3], [-1, 3]):
        changed.contrast_limits = limits
        assert [list(layer.contrast_limits) for layer in viewer.layers] == [limits] * 7


def test_the_noise_is_told_in_plain_words(viewer, dock, run):
    viewer.add_image(
        np.random.default_rng(0).poisson(20 + 300 * np.sin(np.indices((64, 64))[0] / 6) ** 2)
    )
    widget = dock("Diffusion")
    run(widget)
    told = r"grey values \([\d.]+ in the darkest areas, [\d.]+ in the brightest areas\)\. "
    assert re.search(told, widget.status.text())
    assert "white" not in widget.status.text()
