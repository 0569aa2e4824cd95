"""Small controls that the widgets share."""

import html
from collections.abc import Callable, Iterable
from typing import Any

from napari.layers import Layer
from qtpy.QtCore import QEvent, QObject, Qt, Signal
from qtpy.QtGui import QColor, QGuiApplication, QPaintEvent, QPalette
from qtpy.QtWidgets import (
    QAbstractSpinBox,
    QComboBox,
    QFormLayout,
    QHBoxLayout,
    QLabel,
    QPushButton,
    QSizePolicy,
    QSlider,
    QStyle,
    QStyleOptionComboBox,
    QStylePainter,
    QWidget,
)
from superqt import QCollapsible

from ..layers.store import is_map

_TAKE_THE_WHEEL: Any = (QComboBox, QAbstractSpinBox, QSlider)
_ARROW_AND_MARGINS = 40
_WARNING_STYLE = "color: black; background: #e8c15a; padding: 4px; border-radius: 2px;"
_ERROR_STYLE = "color: white; background: #a8322d; padding: 4px; border-radius: 2px;"


def as_tip(text: str) -> str:
    """A tooltip that wraps, and shows `text` as it is."""
    return f"<qt>{html.escape(text, quote=False)}</qt>"


def set_tip(widget: QWidget, text: str) -> None:
    widget.setToolTip(as_tip(text))


def button(text: str, tip: str, action: Callable[[], object]) -> QPushButton:
    pushed = QPushButton(text)
    set_tip(pushed, tip)
    pushed.clicked.connect(lambda: action())
    return pushed


def copy_text(text: str) -> None:
    if (clipboard := QGuiApplication.clipboard()) is not None:
        clipboard.setText(text)


def row(*widgets: QWidget) -> QWidget:
    holder = QWidget()
    layout = QHBoxLayout(holder)
    layout.setContentsMargins(0, 0, 0, 0)
    layout.setSpacing(4)
    for widget in widgets:
        layout.addWidget(widget)
    return holder


class Note(QLabel):
    """Wrapped plain text that takes no room while it is empty."""

    def __init__(self) -> None:
        super().__init__()
        self.setTextFormat(Qt.TextFormat.PlainText)
        self.setTextInteractionFlags(Qt.TextInteractionFlag.TextSelectableByMouse)
        self.setWordWrap(True)
        self.setMinimumWidth(1)  # or one long path would widen the dock
        self.say("")

    def complain(self, text: str) -> None:
        self._show(text, _ERROR_STYLE)

    def warn(self, text: str) -> None:
        self._show(text, _WARNING_STYLE)

    def say(self, text: str) -> None:
        self._show(text, "")

    def _show(self, text: str, style: str) -> None:
        self.is_error = style == _ERROR_STYLE
        if style != self.styleSheet():
            self.setStyleSheet(style)
        self.setText(text)
        self.setHidden(not text)


class Form(QWidget):
    """Rows of a label and a control, each with a tooltip."""

    def __init__(self) -> None:
        super().__init__()
        self._rows = QFormLayout(self)
        self._rows.setContentsMargins(0, 0, 0, 0)
        self._rows.setSpacing(4)
        self._rows.setFieldGrowthPolicy(QFormLayout.FieldGrowthPolicy.AllNonFixedFieldsGrow)

    def add(self, label: str | QWidget | None, control: QWidget, tip: str = "") -> None:
        """Add a row; without a label the control takes its whole width."""
        if label is None:
            self._rows.addRow(control)
        else:
            self._rows.addRow(label, control)
            if isinstance(label, QWidget):
                label.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        parts: list[Any] = [control, *control.findChildren(QWidget)]
        for part in (*parts, self._rows.labelForField(control)):
            if tip and part is not None and not part.toolTip():
                set_tip(part, tip)
            if isinstance(part, _TAKE_THE_WHEEL):
                part.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
                part.installEventFilter(self)

    def show_row(self, control: QWidget, shown: bool) -> None:
        if hasattr(self._rows, "setRowVisible"):  # Qt 6, where the row's spacing goes too
            self._rows.setRowVisible(control, shown)
        for part in (control, self._rows.labelForField(control)):
            if part is not None:
                part.setHidden(not shown)

    def clear(self) -> None:
        while self._rows.rowCount():
            self._rows.removeRow(0)

    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        """Let the wheel scroll the dock, not change whatever setting passes under the pointer."""
        wheel = event is not None and event.type() == QEvent.Type.Wheel
        if event is not None and wheel and isinstance(watched, QWidget) and not watched.hasFocus():
            event.ignore()
            return True
        return False


class Fold(QCollapsible):
    """A heading that folds its `form` away."""

    def __init__(self, title: str, tip: str, form: Form | None = None) -> None:
        super().__init__(title)
        self.form = Form() if form is None else form
        self.addWidget(self.form)
        set_tip(self.toggleButton(), tip)
        self.toggleButton().setPalette(QPalette(*[QColor("gray")] * 9))
        self.setExpandedIcon("▼")  # in grey, as icons do not follow the theme
        self.setCollapsedIcon("►")
        self.toggleButton().setStyleSheet("text-align: left; background: none; padding: 1px 0;")
        for layout in filter(None, (self.layout(), self.content().layout())):
            layout.setContentsMargins(0, 0, 0, 0)
            layout.setSpacing(2)
        self.content().hide()  # or the Tab key would visit controls that cannot be seen
        self.toggled.connect(self.content().setVisible)


class Choice(QComboBox):
    """A drop-down list that long entries do not widen."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        super().__init__()
        self.setSizeAdjustPolicy(QComboBox.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon)
        self.setMinimumContentsLength(6)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Fixed)
        self.addItems(list(texts))

    def offer(self, texts: Iterable[str], chosen: int) -> None:
        """Replace the entries, without a signal."""
        self.blockSignals(True)
        self.clear()
        self.addItems(list(texts))
        self.setCurrentIndex(chosen)
        self.blockSignals(False)


class LayerChoice(Choice):
    """One of the viewer's layers that `accepts` takes, or none where `nothing` names that.

    A `word` is one more entry, which is its own `layer`.
    """

    changed = Signal()

    def __init__(
        self, viewer: Any, accepts: Callable[[Layer], bool], nothing: str = "", word: str = ""
    ) -> None:
        super().__init__()
        self._viewer, self._accepts = viewer, accepts
        self._others = {key: text for key, text in ((None, nothing), (word, word)) if text}
        self._layers: list[Layer | str | None] = []
        self.layer: Any = None
        self.refresh()
        self.currentIndexChanged.connect(self._choose)

    def refresh(self) -> None:
        """Follow the viewer's list of layers, keeping the choice while that layer is there."""
        layers = [layer for layer in self._viewer.layers if self._accepts(layer)]
        self._layers = [*self._others, *layers]
        likely = [layer for layer in layers if not is_map(layer)] or layers
        active = [layer for layer in likely if layer is self._viewer.layers.selection.active]
        wanted = (self.layer, None, *active, *likely[-1:])
        found = [self._layers.index(layer) for layer in wanted if layer in self._layers]
        names = [*self._others.values(), *(layer.name for layer in layers)]
        self.offer(names, found[0] if found else -1)
        self._choose()

    def choose(self, layer: Layer | str) -> None:
        """Make it the choice, if it is one of those offered."""
        self.refresh()
        if layer in self._layers:
            self.setCurrentIndex(self._layers.index(layer))

    def paintEvent(self, _event: QPaintEvent | None) -> None:
        """Shorten a long name in the middle: its end tells a channel from the next."""
        painter, option = QStylePainter(self), QStyleOptionComboBox()
        self.initStyleOption(option)
        option.currentText = self.fontMetrics().elidedText(
            option.currentText, Qt.TextElideMode.ElideMiddle, self.width() - _ARROW_AND_MARGINS
        )
        painter.drawComplexControl(QStyle.ComplexControl.CC_ComboBox, option)
        painter.drawControl(QStyle.ControlElement.CE_ComboBoxLabel, option)

    def _choose(self) -> None:
        chosen = self._layers[self.currentIndex()] if self._layers else None
        if chosen is not self.layer:
            self.layer = chosen
            self.changed.emit()


class Subscriptions:
    """Connections to napari's events that can be cut all at once."""

    def __init__(self) -> None:
        self._made: list[tuple[Any, Callable[..., object]]] = []

    def add(self, owner: Any, names: str, callback: Callable[..., object]) -> None:
        """Connect `callback` to those of the space-separated events that `owner` has."""
        for name in names.split():
            if (event := getattr(owner.events, name, None)) is not None:
                event.connect(callback)
                self._made.append((event, callback))

    def clear(self) -> None:
        while self._made:
            event, callback = self._made.pop()
            event.disconnect(callback)
