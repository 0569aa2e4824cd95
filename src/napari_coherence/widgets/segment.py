"""The Segment widget: the material as a live outline and as a Labels layer, and its thickness."""

from functools import partial
from typing import Any

import numpy as np
from napari.layers import Image, Labels
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget
from superqt import QLabeledDoubleSlider

from .. import layers
from ..core import Progress
from ..layers import store
from .material import MaterialControls
from .outline import OutlinePreview
from .output import OutputFold
from .panel import Panel
from .runner import Work
from .thickness import ThicknessFold, ThicknessMap


class SegmentWidget(Panel):
    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(napari_viewer)
        self._is_in_front = True
        self.material = MaterialControls(self.viewer, self.head, self.input.layer, masks=False)
        slider: Any = QLabeledDoubleSlider(Qt.Orientation.Horizontal)
        slider.setRange(-1, 1)
        slider.setSingleStep(0.05)
        slider.setPageStep(0.25)
        slider.setValue(0)
        self.more = slider
        self.head.add(
            "Less or more",
            self.more,
            "Move it right for more material, and left for less. 0 is what Measure takes.",
        )
        self.preview, self.output = OutlinePreview(self.viewer), OutputFold()
        self.thickness = ThicknessFold(self, self.map_thickness)
        self._starters.append(self.thickness.map_button)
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
            self.thickness,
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
        source = self.input.masked if material is not None and self._is_in_front else None
        self.preview.follow(source, material, self._more())

    def kernels(self) -> str:
        return "segment"

    def job(self) -> Work:
        image = self.input.layer.layer
        return partial(_segment, partial(layers.material_layer, image, **self._settings(None)))

    def deliver(self, result: tuple[Labels, str]) -> str:
        self.preview.switch.setChecked(False)
        layer, remark = result
        return remark + super().deliver([layer])

    def follow_layers(self) -> None:
        super().follow_layers()
        self.thickness.labels.refresh()

    def map_thickness(self) -> None:
        """Labels that were made of the image are read with it, and so within its region."""
        labels, image = self.thickness.labels.layer, self.input.layer.layer
        if labels is None or (image is not None and self.scene.source_of(labels) is image):
            self.launch(
                lambda: self.thickness.work(image, **self._settings(labels)),
                partial(self._deliver_map, image, labels),
            )
        else:
            self.preview.switch.setChecked(False)
            work = self.thickness.work(labels, folder=self.output.folder or None)
            self.work_on([labels], work, partial(self._deliver_map, None, labels))

    def _deliver_map(self, image: Image | None, labels: Labels | None, made: ThicknessMap) -> str:
        self.preview.switch.setChecked(False)
        if labels is not None:
            labels.visible = False  # in 3-D view it would cover the map
        self.scene.add([made.layer], image)
        self.thickness.show_map(made)
        return self.offer([made.layer])

    def _settings(self, labels: Labels | None) -> dict[str, Any]:
        """Those of a run on the image that starts now, for its material or else for `labels`."""
        settings: dict[str, Any] = {"material": labels}
        if labels is None:
            settings = {"material": self.material.value(), "more": self._more()}
        settings |= {"folder": self.output.folder, **self.input.reading()}
        self.preview.switch.setChecked(False)  # it would take the run's cores, and cover its result
        return settings

    def use_specimen(self) -> None:
        if self.preview.switch.isChecked():  # then the warning is the preview's
            self.input.use_specimen()
        else:
            super().use_specimen()

    def docked(self, dock: QDockWidget) -> None:
        dock.visibilityChanged.connect(self._follow_tab)

    def undocked(self) -> None:
        super().undocked()
        self.preview.switch.setChecked(False)

    def _follow_tab(self, is_in_front: bool) -> None:
        """Behind another tab the preview rests, or it would survey each layer that is selected."""
        self._is_in_front = is_in_front
        self.refresh()

    def _more(self) -> float:
        return 0 if self.material.is_grey else round(self.more.value(), 2)

    def _try_out(self, *_: object) -> None:
        self.refresh()
        if not self.runner.busy:
            self.preview.switch.setChecked(True)


def _segment(make: partial[Labels], progress: Progress) -> tuple[Labels, str]:
    layer = make(progress=progress)
    if store.path_of(layer):
        return layer, " A result in a folder cannot be painted on."
    if not (count := np.count_nonzero(layer.data)):
        return layer, " No voxel is material."
    return layer, f" The material is {count / layer.data.size:.1%} of the image."
