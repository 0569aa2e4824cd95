"""A small histogram, whose part that is material has the material's colour."""

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import QWidget

from ..layers.material import COLOR
from ..layers.outline import Histogram

_HEIGHT = 140
_GAP = 8  # around text, in pixels
_NO_THRESHOLD = "There is no threshold: the material is a texture, or there is only noise."


class HistogramPlot(QWidget):
    """The bars' heights are square roots, or the background's peak would dwarf the material."""

    def __init__(self) -> None:
        super().__init__()
        self.histogram: Histogram | None = None
        self.setFixedHeight(_HEIGHT)

    def plot(self, histogram: Histogram | None) -> None:
        self.histogram = histogram
        self.update()

    def paintEvent(self, _event: QPaintEvent | None) -> None:
        painter, ink = QPainter(self), self.palette().color(self.foregroundRole())
        line = self.fontMetrics().height()
        area = QRectF(self.rect()).adjusted(0, line + _GAP, -1, -line - 2)
        painter.fillRect(area, QColor(128, 128, 128, 30))
        painter.setPen(ink)
        if (shown := self.histogram) is None:
            return
        if not np.any(shown.counts):
            words = "There are no values." if len(shown.counts) else _NO_THRESHOLD
            painter.drawText(area, Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap, words)
            return
        painter.drawText(QPointF(4, area.top() - 5), shown.title)
        ends = shown.edges[0], shown.edges[-1]
        marks = [each for each in (shown.low, shown.high) if ends[0] <= each <= ends[1]]

        def x_of(value: float) -> float:
            return round(np.interp(value, ends, (area.left(), area.right())))

        heights = area.height() * np.sqrt(shown.counts / shown.counts.max())
        for left, right, height in zip(shown.edges, shown.edges[1:], heights, strict=False):
            bar = QRectF(x_of(left), area.bottom() - height, x_of(right) - x_of(left), height)
            is_material = shown.low <= (left + right) / 2 <= shown.high
            painter.fillRect(bar, QColor(COLOR if is_material else "gray"))
        painter.setPen(QPen(ink, 2))
        for x in map(x_of, marks):
            painter.drawLine(QPointF(x, area.top()), QPointF(x, area.bottom()))

        # Enough to tell the ends apart, however far they are from 0.
        digits = 3 + max(0, int(np.log10(np.abs(ends).max() / (ends[1] - ends[0]))))
        taken: list[QRectF] = []
        for value in *marks, *ends, sum(ends) / 2:
            text = f"{value:z.0f}" if 100 <= ends[1] - ends[0] < 1e6 else f"{value:.{digits}g}"
            width = self.fontMetrics().horizontalAdvance(text) + 2
            left = np.clip(x_of(value) - width / 2, 0, self.width() - width)
            place = QRectF(left, area.bottom() + 2, width, line)
            if not any(place.adjusted(-_GAP, 0, _GAP, 0).intersects(other) for other in taken):
                painter.drawText(place, Qt.AlignmentFlag.AlignCenter, text)
                taken.append(place)
