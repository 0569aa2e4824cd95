"""Figures in a dock: drawn on any thread, and shown on the window's."""

from typing import TypeAlias

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray
from qtpy.QtGui import QImage, QPixmap
from qtpy.QtWidgets import QLabel

Pixels: TypeAlias = NDArray[np.uint8]


def rendered(figure: Figure, width: float) -> Pixels:
    figure.set_dpi(width / figure.get_figwidth())
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())


def show_pixels(label: QLabel, pixels: Pixels) -> None:
    height, width, _ = pixels.shape
    image = QImage(pixels.tobytes(), width, height, QImage.Format.Format_RGBA8888).copy()
    image.setDevicePixelRatio(label.devicePixelRatioF())
    label.setPixmap(QPixmap.fromImage(image))
