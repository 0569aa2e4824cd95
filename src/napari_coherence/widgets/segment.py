"""The Segment widget: the material as a live outline and as a Labels layer, and its thickness."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import pandas as pd
from napari.layers import Image, Labels
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QDockWidget, QLineEdit
from superqt import QLabeledDoubleSlider

from .. import layers
from ..core import Progress
from ..estimate.material import mask_of
from ..io import Volume
from ..layers import store
from ..layers.reading import LayerVolume, reading_in
from ..recording.record import RECORD, RunRecord, Values
from ..segmenting.files import series_of, write_mask
from ..segmenting.review import review_of, reviewed
from .batch import BatchFold, BatchWork, plain_source
from .controls import button
from .material import MaterialControls
from .outline import OutlinePreview
from .output import OutputFold
from .panel import Panel
from .record import RecordRows
from .runner import Work
from .thickness import ThicknessFold, ThicknessMap


class _Segmented(NamedTuple):
    mask: Labels
    reading: Values
    share: float  # of the image that is material


class SegmentWidget(Panel):
    tasks: tuple[str, ...] = ("segment",)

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
        self.length_edits: dict[str, QLineEdit] = {}
        self._masks: WeakKeyDictionary[Labels, Any] = WeakKeyDictionary()  # how each was read
        self._files: dict[Path, pd.DataFrame] = {}  # the review of each file of a batch
        self.report_button = button(
            "Report…",
            "Save one page on the images that were segmented: outlines, warnings and a methods "
            "paragraph. A browser opens it.",
            partial(self.attempt, self._save_report),
        )
        self.report_button.hide()
        self.add_starters(self.report_button)
        self.batch = BatchFold(self, "Batch and record", self._batch, "mask")
        self.record = RecordRows(self, self)
        self.batch.form.add(None, self.record)
        self.lay_out(
            self.head,
            self.preview,
            self.run_box,
            self.status,
            self.caution,
            self.saving,
            self.report_button,
            self.thickness,
            self.input.summary,
            self.input.offer,
            self.input.axes_fold,
            self.input.region_fold,
            self.output,
            self.batch,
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

    def task_and_settings(self) -> tuple[str, Values]:
        settings = {"material": self.material.value(), "more": self._more()}
        return "segment", settings | self.input.reading()

    def enter(self, task: str, settings: Values) -> None:
        self.material.enter(settings.get("material", "auto"))
        self.more.setValue(settings.get("more", 0))

    def job(self) -> Work:
        return partial(_segment, self.input.layer.layer, self._settings(None))

    def deliver(self, result: _Segmented) -> str:
        self._show(self._in_use[0], result)
        layer, share = result.mask, result.share
        remark = (
            f" The material is {share:.1%} of the image." if share else " No voxel is material."
        )
        remark += " A result in a folder cannot be painted on." if store.path_of(layer) else ""
        return remark + self.offer([layer])

    def _show(self, image: Image, result: _Segmented) -> None:
        self.preview.switch.setChecked(False)
        self.scene.add([result.mask], image)
        self.offer([result.mask])
        self._masks[result.mask] = result.reading
        self.report_button.show()

    def _save_report(self) -> None:
        """Of each open image's newest mask as it is now, and of the files of batches."""
        results: dict[str, Any] = {}
        for mask in filter(self._masks.__contains__, self.viewer.layers):
            if (image := self.scene.source_of(mask)) is not None:
                results[image.name] = partial(_review, image, mask, self._masks[mask])
        names = [*results, *(path.name for path in self._files)]
        for path, review in self._files.items():
            results[path.name if names.count(path.name) == 1 else str(path)] = review
        if not results:
            raise ValueError("The masks have been deleted, so there is nothing to report.")
        self.save_report(results)

    def _batch(self) -> BatchWork:
        settings = self._settings(None) | {"folder": self.output.folder or None}
        adapted = self.record.adapter(settings)

        def on_layer(layer: Image, progress: Progress) -> _Segmented:
            return _segment(layer, adapted(plain_source(layer, settings)), progress)

        def on_file(volume: Volume, target: Path, progress: Progress) -> pd.DataFrame:
            own = adapted(volume)
            mask, material = own.get("mask"), own["material"]
            series = series_of(
                volume, target, mask, mask_of(material), None, own.get("blur", "auto")
            )
            made = write_mask(series, target, material, own["more"], progress.part(0, 0.9))
            return review_of(volume, made, mask, None, progress.part(0.9, 1))

        def keep(volume: Volume, review: pd.DataFrame) -> None:
            self._files[Path(str(volume.source))] = review
            self.report_button.show()

        return BatchWork(on_layer, self._show, on_file, keep)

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


def _segment(image: Image, settings: Values, progress: Progress) -> _Segmented:
    mask = layers.material_layer(image, progress=progress.part(0, 0.95), **settings)
    reading = reading_in(settings)
    review = _review(image, mask, reading, progress.part(0.95, 1))
    return _Segmented(mask, reading, review["share_of_image"].mean())


def _review(image: Image, mask: Labels, reading: Values, progress: Progress) -> pd.DataFrame:
    series = LayerVolume(image, **reading).with_material(mask)
    return reviewed(series, RunRecord.from_dict(mask.metadata[RECORD]), progress)
