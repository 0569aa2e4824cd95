"""The Segment widget: the material as a live outline, and as a Labels layer."""

from functools import partial
from typing import Any

import numpy as np
from napari.layers import Labels
from qtpy.QtCore import Qt
from superqt import QLabeledDoubleSlider

from .. import layers
from ..core import Progress
from .material import MaterialControls
from .outline import OutlinePreview
from .output import OutputFold
from .panel import Panel
from .runner import Work


class SegmentWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self.material = MaterialControls(self.viewer, self.head, self.input.layer, masks=False)
        self.more: Any = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
        self.more.setRange(-1, 1)
        self.more.setSingleStep(0.05)
        self.more.setPageStep(0.25)
        self.more.setValue(0)
        self.head.add(
            "Less or more",
            self.more,
            "Move it right for more material, and left for less. 0 is what Measure takes.",
        )
        self.preview, self.output = OutlinePreview(self.viewer), OutputFold()
        self._runners.append(self.preview.runner)
        self._subscriptions.append(self.preview.watching)
        self.preview.warned.connect(self.show_warnings)
        for signal in self.material.changed, self.more.valueChanged:
            signal.connect(self._try_out)
        self.lay_out(
            self.head,
            self.preview,
            self.run_box,
            self.status,
            self.caution,
            self.saving,
            self.input.summary,
            self.input.offer,
            self.input.axes_fold,
            self.input.region_fold,
            self.output,
        )
        self.preview.switch.setChecked(True)

    def refresh(self) -> None:
        super().refresh()
        self.output.advise(self.input.source)
        self.head.show_row(self.more, not self.material.is_grey)
        material = self.attempt(self.material.value)
        self.preview.follow(None if material is None else self.input.masked, material, self._more())

    def job(self) -> Work:
        settings: dict[str, Any] = {"material": self.material.value(), "more": self._more()}
        settings |= {"folder": self.output.folder, **self.input.reading()}
        self.preview.switch.setChecked(False)  # it would take the run's cores, and cover its result
        return partial(_segment, partial(layers.material_layer, self.input.layer.layer, **settings))

    def deliver(self, result: tuple[Labels, str]) -> str:
        self.preview.switch.setChecked(False)
        layer, remark = result
        return remark + super().deliver([layer])

    def use_specimen(self) -> None:
        if self.preview.switch.isChecked():  # then the warning is the preview's
            self.input.use_specimen()
        else:
            super().use_specimen()

    def undocked(self) -> None:
        super().undocked()
        self.preview.switch.setChecked(False)

    def _more(self) -> float:
        return 0 if self.material.is_grey else round(self.more.value(), 2)

    def _try_out(self, *_: object) -> None:
        self.refresh()
        if not self.runner.busy:
            self.preview.switch.setChecked(True)


def _segment(make: partial[Labels], progress: Progress) -> tuple[Labels, str]:
    layer = make(progress=progress)
    if layer.multiscale:
        return layer, " A result in a folder cannot be painted on."
    if not (count := np.count_nonzero(layer.data)):
        return layer, " No voxel is material."
    return layer, f" The material is {count / layer.data.size:.1%} of the image."
