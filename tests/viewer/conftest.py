"""A real napari on a real, if virtual, screen."""

import gc
import importlib.util
import os
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from support import missing


@pytest.fixture
def napari(tmp_path):
    if importlib.util.find_spec("napari") is None:
        missing("napari is not installed")
    if sys.platform == "linux" and not os.environ.get("DISPLAY"):
        missing("napari needs a screen; run the tests under xvfb-run")
    module = importlib.import_module("napari")
    from qtpy.QtCore import QSettings

    QSettings.setPath(QSettings.Format.IniFormat, QSettings.Scope.UserScope, str(tmp_path / "qt"))
    gc.freeze()  # napari collects garbage many times as it closes, which is slow on a large heap
    yield module
    module.Viewer.close_all()


@pytest.fixture
def settled(napari):
    """Wait until a panel is at rest. Returns its result."""
    from qtpy.QtTest import QTest

    def settled(panel):
        end = time.monotonic() + 120
        QTest.qWait(1)
        while panel.is_busy:
            assert time.monotonic() < end
            QTest.qWait(5)
        return panel.outcome and panel.outcome.result

    return settled


@pytest.fixture
def view(napari, run):
    """Open a file as `gpuseg view` does, in an empty folder."""
    from gpuseg.napari import window
    from gpuseg.napari.live import Origin

    def view(path, labels=None, seeds=None, mask=None):
        return window.opened(Origin(Path(path)), labels, seeds, mask)

    return view


@pytest.fixture
def drag(napari):
    """Paint a line through places of a layer, with mouse events on the window's canvas."""
    from qtpy.QtCore import QEvent, QPointF, Qt
    from qtpy.QtGui import QMouseEvent
    from qtpy.QtTest import QTest
    from qtpy.QtWidgets import QApplication

    def drag(viewer, layer, label, *places, view=None):
        QTest.qWait(30)
        view = view or viewer.window._qt_viewer
        canvas, axes = view.canvas, view.viewer.dims.displayed[::-1]
        to_pixels = canvas.view.scene.node_transform(canvas.view.canvas.scene)
        layer.selected_label, left = label, Qt.MouseButton.LeftButton
        kinds = [QEvent.Type.MouseButtonPress, *[QEvent.Type.MouseMove] * (len(places) - 1)]
        for kind, place in zip(
            [*kinds, QEvent.Type.MouseButtonRelease], [*places, places[-1]], strict=True
        ):
            point = QPointF(*to_pixels.map(np.take(layer.data_to_world(place), axes))[:2])
            held = Qt.MouseButton.NoButton if kind == QEvent.Type.MouseButtonRelease else left
            event = QMouseEvent(kind, point, point, left, held, Qt.KeyboardModifier.NoModifier)
            QApplication.sendEvent(canvas.native, event)
            QTest.qWait(20)  # napari drops moves that come faster

    return drag
