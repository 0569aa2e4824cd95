import os
import subprocess
import sys

import imageio.v3 as iio
from napari.layers import Image, Vectors

from napari_coherence import settle
from napari_coherence.widgets import demo
from tests.versions import old_napari

WITHOUT_QT = """
import sys
from napari_coherence.widgets.demo import main
main()
assert not [name for name in sys.modules if name.startswith(("PyQt", "PySide"))]
"""


@old_napari("imports Qt for any layer")
def test_without_a_display_it_writes_a_picture(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    environment["QT_QPA_PLATFORM"] = "offscreen"
    subprocess.run([sys.executable, "-c", WITHOUT_QT], check=True, cwd=tmp_path, env=environment)
    grey = iio.imread(tmp_path / "demo.png")[150:550, :, 0].astype(float)
    before, after = (
        abs(grey[:, x + 4 : x + 404] - grey[:, x : x + 400]).mean() for x in (100, 700)
    )
    assert after < before / 2


def test_with_a_display_it_fills_the_viewer(viewer):
    widget = demo.show(viewer, *demo.demo_layers())
    assert [type(layer) for layer in viewer.layers] == [Image, Image, Image, Vectors]
    assert widget.input.layer.layer is viewer.layers[0]
    settled = settle(viewer.layers[0].data, widget.recipe(), spacing=viewer.layers[0].scale)
    assert settled == viewer.layers[1].metadata["recipe"]
