"""Two more canvases with the planes across napari's, and letters and crosshairs on all three."""

import re
from functools import partial
from typing import Any

import napari
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from napari.qt import QtViewer
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QCheckBox, QDockWidget, QFrame, QGridLayout, QLabel, QWidget

_SHARED = ("name", "visible", "opacity", "blending", "colormap", "scale", "translate", "affine")
_OF_IMAGES = ("contrast_limits_range", "contrast_limits", "gamma")
_OF_LABELS = ("mode", "selected_label", "brush_size", "n_edit_dimensions", "preserve_labels")


class Letters(QObject):
    """The anatomical direction at each side of a canvas, for axes with names such as "L-R"."""

    def __init__(self, model: ViewerModel, canvas: QWidget) -> None:
        super().__init__(canvas)
        self._model, self._canvas = model, canvas
        self.labels = {side: QLabel(canvas) for side in ("top", "bottom", "left", "right")}
        for label in self.labels.values():
            label.setStyleSheet("color: #ffd94a; background: transparent; font: bold 15px")
            label.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
            label.setAlignment(Qt.AlignmentFlag.AlignCenter)
            label.setFixedSize(20, 20)
        canvas.installEventFilter(self)
        for event in (model.dims.events.order, model.dims.events.ndisplay, model.layers.events):
            event.connect(self._update)
        model.scene.camera.events.orientation.connect(self._update)
        self._update()

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self._update()
        return False

    def _update(self, *_: object) -> None:
        dims, texts = self._model.dims, dict[str, str]()
        images = [layer for layer in self._model.layers if isinstance(layer, Image)]
        if images and dims.ndisplay == 2:
            rising = self._model.scene.camera.orientation[1:]
            ends = (("top", "bottom"), ("left", "right"))
            for axis, sides, direction in zip(dims.displayed, ends, rising, strict=True):
                names, index = images[0].axis_labels, axis - dims.ndim
                if -index <= len(names) and re.fullmatch("[LRAPSI]-[LRAPSI]", names[index]):
                    step = 2 if direction in ("down", "right") else -2
                    texts |= dict(zip(sides, names[index][::step], strict=True))
        right, bottom = self._canvas.width() - 20, self._canvas.height() - 20
        places = [(right // 2, 0), (right // 2, bottom), (0, bottom // 2), (right, bottom // 2)]
        for (side, label), place in zip(self.labels.items(), places, strict=True):
            label.setText(texts.get(side, ""))
            label.move(*place)
            label.show()


class Crosshair(QObject):
    """Two lines on a canvas, which show where the other planes cut it."""

    def __init__(self, view: QtViewer) -> None:
        canvas = view.canvas.native
        super().__init__(canvas)
        self._view, self._canvas, self.is_shown = view, canvas, True
        self.lines = [QFrame(canvas), QFrame(canvas)]
        for line in self.lines:
            line.setStyleSheet("background: rgba(255, 217, 74, 140); border: none")
            line.setAttribute(Qt.WidgetAttribute.WA_TransparentForMouseEvents)
        self._timer = QTimer(self, singleShot=True, interval=0)  # once the camera has followed
        self._timer.timeout.connect(self._place)
        canvas.installEventFilter(self)
        for events in (view.viewer.dims.events, view.viewer.scene.camera.events):
            events.connect(self.update)
        self.update()

    def eventFilter(self, _: QObject, event: QEvent) -> bool:
        if event.type() == QEvent.Type.Resize:
            self.update()
        return False

    def update(self, *_: object) -> None:
        self._timer.start()

    def _place(self) -> None:
        dims, scene = self._view.viewer.dims, self._view.canvas.view
        is_shown = self.is_shown and dims.ndisplay == 2 and dims.ndim > 2
        if is_shown:
            point = [dims.point[axis] for axis in dims.displayed[::-1]]
            x, y = map(
                round, scene.scene.node_transform(scene.canvas.scene).map(point)[:2].clip(-1, 1e5)
            )
            self.lines[0].setGeometry(x, 0, 1, self._canvas.height())
            self.lines[1].setGeometry(0, y, self._canvas.width(), 1)
        for line in self.lines:
            line.setVisible(is_shown)


class Planes(QWidget):
    """Its layers share their arrays, settings and undo history with those of the viewer."""

    def __init__(self, napari_viewer: napari.Viewer) -> None:
        super().__init__()
        self.viewer = getattr(napari_viewer, "__wrapped__", napari_viewer)
        self.models = [ViewerModel(), ViewerModel()]
        self.views = [QtViewer(model) for model in self.models]
        self.copies: dict[Layer, list[Layer]] = {}
        self._is_copying = False
        self._stale: set[Layer] = set()
        self._timer = QTimer(self, singleShot=True, interval=0)
        self._timer.timeout.connect(self._redraw)
        layout = QGridLayout(self)
        layout.setContentsMargins(0, 0, 0, 0)
        self.show_crosshairs, self.equal = (
            QCheckBox("crosshairs"),
            QCheckBox("planes of equal size"),
        )
        self.show_crosshairs.setChecked(True)
        for column, (view, box) in enumerate(
            zip(self.views, (self.show_crosshairs, self.equal), strict=True)
        ):
            view.canvas.native.setMinimumSize(120, 200)
            layout.addWidget(view, 0, column)
            layout.addWidget(box, 1, column)
            layout.setColumnStretch(column, 1)
        self.crosshairs = list(map(Crosshair, (self.viewer.window._qt_viewer, *self.views)))
        self.show_crosshairs.toggled.connect(self._show_crosshairs)
        self.equal.toggled.connect(self._arrange)
        canvases = [view.canvas.native for view in (self.viewer.window._qt_viewer, *self.views)]
        self.letters = list(map(Letters, (self.viewer, *self.models), canvases))

        layers = self.viewer.layers
        for event in (layers.events.inserted, layers.events.removed, layers.events.reordered):
            event.connect(self._mirror_layers)
        layers.selection.events.active.connect(self._select)
        self.viewer.dims.events.order.connect(self._turn)
        for model in (self.viewer, *self.models):
            model.dims.events.point.connect(self._move)
        self._mirror_layers()

    def sizeHint(self) -> QSize:
        return QSize(800, 330)

    def showEvent(self, event: QEvent) -> None:
        super().showEvent(event)
        QTimer.singleShot(0, self._turn)  # the canvases have their sizes only now

    def _show_crosshairs(self, is_shown: bool) -> None:
        for crosshair in self.crosshairs:
            crosshair.is_shown = is_shown
            crosshair.update()

    def _arrange(self, is_equal: bool) -> None:
        """Put the planes beside napari's own and share the width, or else below it."""
        window, dock = self.viewer.window._qt_window, self.parentWidget()
        if not isinstance(dock, QDockWidget):
            return
        areas, across = Qt.DockWidgetArea, Qt.Orientation.Horizontal
        beside = [
            other
            for other in window.findChildren(QDockWidget)
            if window.dockWidgetArea(other) == areas.RightDockWidgetArea and other.isVisible()
        ]
        widths = [other.width() for other in beside]
        width = self.viewer.window._qt_viewer.width()
        window.addDockWidget(
            areas.RightDockWidgetArea if is_equal else areas.BottomDockWidgetArea, dock
        )
        if is_equal:
            for other in beside:
                window.addDockWidget(areas.RightDockWidgetArea, other, across)
            window.resizeDocks([dock, *beside], [2 * width // 3, *widths], across)
        QTimer.singleShot(50, self._fit)  # the canvases have their sizes only then

    def _fit(self) -> None:
        models = self.viewer, *self.models
        for model in models:
            model.reset_view()
        zoom = min(model.scene.camera.zoom for model in models)
        for model in models if self.equal.isChecked() else ():
            model.scene.camera.zoom = zoom

    def _mirror_layers(self, *_: object) -> None:
        wanted = [layer for layer in self.viewer.layers if isinstance(layer, Image | Labels)]
        wanted = [layer for layer in wanted if layer.ndim >= 3]
        had_none, self._is_copying = not self.copies, True
        for layer in set(self.copies) - set(wanted):
            layer.events.disconnect(self)
            for model, copy in zip(self.models, self.copies.pop(layer), strict=True):
                model.layers.remove(copy)
        for index, layer in enumerate(wanted):
            if layer not in self.copies:
                self.copies[layer] = [self._copy(layer, model) for model in self.models]
                layer.events.connect(self._changed)
            for model, copy in zip(self.models, self.copies[layer], strict=True):
                model.layers.move(model.layers.index(copy), index)
        self._is_copying = False
        self._select()
        if had_none:
            self._turn()

    def _copy(self, layer: Layer, model: ViewerModel) -> Layer:
        copy = model.add_layer(Layer.create(*layer.as_layer_data_tuple()))
        if isinstance(layer, Labels):
            for name in _OF_LABELS:
                setattr(copy, name, getattr(layer, name))
            _share_history(layer, copy)
            copy.events.paint.connect(partial(self._painted, layer))
        return copy

    def _changed(self, event: Any) -> None:
        """Pass a change of one of the viewer's layers on to its copies."""
        layer, name = event.source, event.type
        followed = _OF_LABELS if isinstance(layer, Labels) else _OF_IMAGES
        for copy in self.copies.get(layer, ()):
            if name in ("data", *_SHARED, *followed):
                setattr(copy, name, getattr(layer, name))
            if isinstance(layer, Labels) and name in ("data", "paint", "set_data"):
                _share_history(layer, copy)
                self._stale.add(copy)
                self._timer.start()

    def _painted(self, layer: Labels, event: Any) -> None:
        layer.refresh()
        layer.events.paint(value=event.value)

    def _redraw(self) -> None:
        while self._stale:
            self._stale.pop().refresh()

    def _select(self, *_: object) -> None:
        copies = self.copies.get(self.viewer.layers.selection.active, [None, None])
        for model, copy in zip(self.models, copies, strict=True):
            model.layers.selection.active = copy

    def _turn(self, *_: object) -> None:
        """Slice each canvas across one of the two axes that napari's own shows."""
        if self.viewer.dims.ndim < 3:
            return
        *series, first, second, third = self.viewer.dims.order
        self._is_copying = True
        for model, across in zip(self.models, (second, third), strict=True):
            if model.dims.ndim == self.viewer.dims.ndim:
                model.dims.order = (*series, across, *sorted({first, second, third} - {across}))
                model.dims.point = self.viewer.dims.point
                model.reset_view()
        self._is_copying = False

    def _move(self, event: Any) -> None:
        if not self._is_copying:
            self._is_copying = True
            for model in (self.viewer, *self.models):
                if model.dims.ndim == len(event.value):
                    model.dims.point = event.value
            self._is_copying = False


def _share_history(layer: Labels, copy: Layer) -> None:
    """napari has no public way to undo in one layer what was painted in another."""
    for name in ("_undo_history", "_redo_history"):
        setattr(copy, name, getattr(layer, name))
