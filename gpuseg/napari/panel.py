"""The panel: it turns each change into a request, and each outcome into a layer and a table."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import napari
from napari.layers import Image, Labels, Layer, Shapes
from qtpy.QtCore import QEvent, QObject, QTimer, Signal
from qtpy.QtWidgets import QFileDialog, QHBoxLayout, QPushButton, QVBoxLayout, QWidget

from gpuseg.api import models
from gpuseg.base.errors import InputError
from gpuseg.io.geometry import display
from gpuseg.jobs.job import NONZERO
from gpuseg.napari import overlays, saving, sources
from gpuseg.napari.controls import Controls
from gpuseg.napari.findings import Message, Volumes
from gpuseg.napari.live import LiveSegmenter, Reply, Request, message_of
from gpuseg.napari.requests import Requests
from gpuseg.napari.sources import LayerSource

_MOVES = ("scale", "translate", "rotate", "shear", "affine", "units")


class _Messenger(QObject):
    """Takes outcomes to the panel's thread. It outlives a panel that Qt deletes in mid-run."""

    delivered = Signal(object)
    told = Signal(object, str)

    def deliver(self, outcome: Reply) -> None:
        self.delivered.emit(outcome)

    def tell(self, request: Request, text: str) -> None:
        self.told.emit(request, text)


class Panel(QWidget):
    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        # napari hands its plug-ins a proxy, whose layers would not be the same objects each time.
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.controls, self.message, self.volumes = Controls(), Message(), Volumes()
        self.again, self.saver = QPushButton("Segment again"), QPushButton("Save…")
        self.again.setToolTip("Read the image once more, and fit the model to all strokes.")
        self.model_saver = QPushButton("Save model…")
        self.model_saver.setToolTip("Save the fitted model, for use on other images.")
        self.result = overlays.ResultLayer(self.viewer)
        self.box: Shapes | None = None
        self._requests = Requests(self.controls, self.result)
        self.outcome: Reply | None = None
        self._source: LayerSource | None = None
        self._watched: list[Any] = []
        self._is_closed = False
        messenger = _Messenger()
        self._live = LiveSegmenter(messenger.deliver, messenger.tell)
        self._timer = QTimer(self, singleShot=True, interval=0)  # joins changes that come together

        layout, buttons = QVBoxLayout(self), QHBoxLayout()
        buttons.addWidget(self.again)
        buttons.addWidget(self.saver)
        buttons.addWidget(self.model_saver)
        layout.addWidget(self.controls)
        layout.addLayout(buttons)
        layout.addWidget(self.message, 1)
        layout.addWidget(self.volumes, 1)

        self._timer.timeout.connect(self._update)
        messenger.delivered.connect(self._show)
        messenger.told.connect(self._show_progress)
        self.destroyed.connect(lambda _=None, live=self._live: live.close())
        self.controls.changed.connect(self._changed)
        self.controls.new_strokes.clicked.connect(self.add_strokes)
        self.controls.new_box.clicked.connect(self.add_box)
        self.again.clicked.connect(self._start_afresh)
        self.saver.clicked.connect(self._ask_and_save)
        self.model_saver.clicked.connect(self._ask_and_save_model)
        self.controls.load_model.clicked.connect(self._ask_and_load_model)
        self.controls.meaning.currentIndexChanged.connect(self._fit_all)
        events = self.viewer.layers.events
        for event in (events.inserted, events.removed, events.renamed):
            event.connect(self._list_layers)
        self.viewer.dims.events.point.connect(self._changed)
        self._list_layers()
        self._changed()

    @property
    def is_busy(self) -> bool:
        shown = None if self.outcome is None else self.outcome.request
        return self._timer.isActive() or self._live.newest is not shown

    def changeEvent(self, event: QEvent) -> None:
        """napari closes a panel by taking it from its parent. It then leaves the layers alone."""
        if event.type() == QEvent.Type.ParentChange:
            self._is_closed = self.parent() is None
            self._live.submit(None)
            self.outcome = None
            self._changed()
        super().changeEvent(event)

    def add_strokes(self) -> None:
        if (image := self.controls.image.value) is not None:
            self.controls.strokes.choose(overlays.new_strokes(self.viewer, image))

    def add_box(self) -> None:
        """Start a new one, which replaces the last."""
        if (image := self.controls.image.value) is None:
            return
        if self.box is not None:
            self.viewer.layers.remove(self.box)
        self.box = overlays.new_box(self.viewer, image)
        self.box.events.data.connect(self._box_changed)

    def _box_changed(self, event: Any) -> None:
        if event.action in ("added", "changed", "removed"):
            self._changed()
        if event.action == "added":  # napari has yet to finish the shape
            QTimer.singleShot(0, self._go_on_painting)

    def _go_on_painting(self) -> None:
        if self.controls.strokes.value is None:
            self.add_strokes()
        else:
            overlays.ready_to_paint(self.viewer, self.controls.strokes.value)

    def save(self, path: Path) -> None:
        """Write the result that is shown. An error is a message."""
        outcome = self.outcome
        if self.is_busy or outcome is None or outcome.result is None:
            self.message.say(troubles=["There is no finished result to save."])
            return
        try:
            command = saving.save(outcome, path)
        except Exception as error:
            self.message.say(troubles=[f"Not saved: {message_of(error)}"])
            return
        self.message.say(
            f"Saved {path.name}. Its report has this command, which makes it again:",
            command,
            troubles=outcome.messages,
        )

    def save_model(self, path: Path) -> None:
        """Write the model of the result that is shown. An error is a message."""
        result = None if self.is_busy or self.outcome is None else self.outcome.fitted
        try:
            if result is None:
                raise InputError("there is no finished fit")
            if result.model is None and not result.connected:
                raise InputError("the model of this preset belongs to its image")
            if result.model is None:
                raise InputError(f'{models.OF_OBJECTS}; choose "classes everywhere"')
            saving.save_model(result.model, path)
        except Exception as error:
            self.message.say(troubles=[f"Not saved: {message_of(error)}"])
            return
        self.message.say(f"Saved {path.name}. The command applies it with --model.")

    def load_model(self, path: Path) -> None:
        try:
            self.controls.use_model(models.load_model(path), path.name)
        except Exception as error:
            self.message.say(troubles=[f"Not loaded: {message_of(error)}"])

    def _ask_and_save(self) -> None:
        if self.outcome is not None:
            self._ask_where("Save the labels", saving.free_name(self.outcome.request), self.save)

    def _ask_and_save_model(self) -> None:
        if self.outcome is not None:
            name = saving.free_name(self.outcome.request).with_name("model.json")
            self._ask_where("Save the model", name, self.save_model)

    def _ask_where(self, title: str, suggested: Path, save: Callable[[Path], None]) -> None:
        unconfirmed = QFileDialog.Option.DontConfirmOverwrite  # no file is ever replaced
        name, _ = QFileDialog.getSaveFileName(self, title, str(suggested), options=unconfirmed)
        if name:
            save(Path(name))

    def _ask_and_load_model(self) -> None:
        name, _ = QFileDialog.getOpenFileName(self, "Load a model", filter="Models (*.json)")
        if name:
            self.load_model(Path(name))

    def _list_layers(self, *_: object) -> None:
        controls = self.controls
        layers = [layer for layer in self.viewer.layers if layer is not self.result.layer]
        images, labels = (
            [layer for layer in layers if isinstance(layer, k)] for k in (Image, Labels)
        )
        masks = {"none": None, "where the image is not 0": NONZERO}
        changes = [
            controls.image.offer_layers(images),
            controls.mask.offer_layers(labels + images, **masks),
            controls.strokes.offer_layers(labels, none=None),
            controls.start.offer_layers(labels, none=None),
        ]
        if self.box is not None and self.box not in self.viewer.layers:
            self.box, changes = None, [True]
        if any(changes):
            self._changed()

    def _changed(self, *_: object) -> None:
        if self._is_closed:
            self._timer.stop()
        else:
            self._timer.start()

    def _start_afresh(self) -> None:
        self._source = None
        self._fit_all()
        self._changed()

    def _fit_all(self, *_: object) -> None:
        self._requests.fit_all()

    def _watch(self) -> None:
        controls, image = self.controls, self.controls.image.value
        marks = controls.mask.value, controls.strokes.value, controls.start.value, self.result.layer
        events = [getattr(image.events, name) for name in ("data", *_MOVES)] if image else []
        for layer in (mark for mark in marks if isinstance(mark, Layer)):
            # Undoing a stroke tells only that the layer was redrawn.
            events += [layer.events.set_data, getattr(layer.events, "paint", layer.events.data)]
        for event in self._watched:
            event.disconnect(self._changed)
        self._watched = events
        for event in events:
            event.connect(self._changed)

    def _update(self) -> None:
        self._watch()
        try:
            request = self._request(self.controls.image.value)
        except Exception as error:
            self._rest(troubles=[message_of(error)])
            return
        if isinstance(request, str):
            self._rest(request)
        elif self._live.newest is None or vars(request) != vars(self._live.newest):
            self._offer_saving(False)
            self.message.say("Working…")
            request.import_libraries()
            self._live.submit(request)

    def _request(self, image: Image | None) -> Request | str:
        """Return it, or what the user has yet to do."""
        if image is None:
            return "Open an image."
        frame = sources.frame_of(image, self.viewer.dims.point)
        if self._source is None or not self._source.shows(image, frame):
            self._source = LayerSource.of(image, frame)
            self.controls.offer_windows(display.is_ct(self._source.volume.data[0, 0]))
        for layer in (self.result.layer, self.controls.strokes.value):
            overlays.follow(layer, image)
        return self._requests.of(self._source, self.box)

    def _rest(self, *lines: str, troubles: Any = ()) -> None:
        """Show no result, as the last one no longer answers what the panel says."""
        self._live.submit(None)
        self.outcome = None
        self._show_nothing(*lines, troubles=troubles)

    def _offer_saving(self, is_done: bool) -> None:
        self.saver.setEnabled(is_done)
        self.model_saver.setEnabled(is_done)

    def _show_nothing(self, *lines: str, troubles: Any) -> None:
        self.result.clear()
        self.volumes.fill([])
        self._offer_saving(False)
        self.message.say(*lines, troubles=troubles)

    def _show_progress(self, request: Request, text: str) -> None:
        if request is self._live.newest:
            self.message.say(f"{text.capitalize()}…")

    def _show(self, outcome: Reply) -> None:
        source, result = self._source, outcome.result
        if outcome.request is not self._live.newest or source is None:
            return
        if source.layer not in self.viewer.layers:
            return
        self.outcome = outcome
        if result is None:
            self._show_nothing(troubles=outcome.messages)
            return
        rows, fitted = result.table(), outcome.fitted
        colours = {row["index"]: row["color"] for row in rows}
        rest = (
            {row["index"] for row in fitted.table()} - set(fitted.connected)
            if fitted is not None
            else set()
        )
        if fitted is not None and fitted.connected and len(rest) == 1:
            colours |= dict.fromkeys(rest, "transparent")  # the objects' background
        assert outcome.unedited is not None
        shown = source.shown(result.labels), source.shown(outcome.unedited)
        self.result.show(source.layer, *shown, colours)
        self.volumes.fill(rows)
        self._offer_saving(True)
        done = f"Done in {outcome.seconds:.2f} s, within {result.gap:.2%} of the least energy."
        self.message.say(done, *self._requests.answered(outcome), troubles=outcome.messages)
        self._watch()
