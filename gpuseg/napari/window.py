"""`gpuseg view`: check the files and the screen, and open napari with the panel."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from gpuseg.base.errors import InputError
from gpuseg.io.geometry.display import Display
from gpuseg.jobs.job import NONZERO
from gpuseg.napari import reader
from gpuseg.napari.live import Origin

_INSTALL = 'install the napari extra, or run: pip install "napari[pyqt6]"'
_PROBE = "from qtpy.QtGui import QGuiApplication; QGuiApplication([])"


def view(origin: Origin, labels: Path | None, seeds: Path | None, mask: Path | str | None) -> None:
    """Returns when the window is closed."""
    _require_a_window()
    opened(origin, labels, seeds, mask)
    importlib.import_module("napari").run()


def _require_a_window() -> None:
    if importlib.util.find_spec("napari") is None:
        raise InputError(f"gpuseg view needs napari; {_INSTALL}")
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(map(os.environ.get, screens)):
        raise InputError(
            "gpuseg view needs a screen, and DISPLAY is not set; log in with ssh -X, or draw a "
            "picture with: gpuseg segment --preview FILE.png"
        )
    # Qt ends the whole process if it cannot reach the screen.
    probe = subprocess.run([sys.executable, "-c", _PROBE], capture_output=True, text=True)
    if "Traceback" in probe.stderr:
        raise InputError(f"gpuseg view needs Qt ({probe.stderr.splitlines()[-1]}); {_INSTALL}")
    if probe.returncode:
        cause = "; ".join(probe.stderr.splitlines()[:2])
        raise InputError(f"gpuseg view cannot open a window on this screen ({cause})")


def opened(origin: Origin, labels: Path | None, seeds: Path | None, mask: Path | str | None) -> Any:
    """Open the window, and return its panel."""
    images = reader.image_layers(origin)
    volume = images[0][1]["metadata"][reader.KEY].volume
    files = {"mask": mask, "labels": labels, "seeds": seeds}
    marks = {
        role: reader.marks_on(volume, path, role)
        for role, path in files.items()
        if isinstance(path, Path)
    }

    import napari
    from napari.layers import Layer

    from gpuseg.napari import overlays, planes
    from gpuseg.napari.controls import EDIT

    viewer = napari.Viewer(title=f"gpuseg: {origin.path.name}")
    for image in images:
        viewer.add_layer(Layer.create(*image))
    layers = {
        role: viewer.add_layer(Layer.create(*layer_data)) for role, layer_data in marks.items()
    }
    if volume.geometry.is_oriented:  # or the 3-D view would be a mirror image
        viewer.scene.camera.orientation = ("away", "down", "right")
    if len(Display.of(volume.geometry).scale) == 3:
        viewer.window.add_dock_widget(planes.Planes(viewer), name="Other planes", area="bottom")
    else:
        planes.Letters(viewer, viewer.window._qt_viewer.canvas.native)
    panel = viewer.window.add_plugin_dock_widget("gpuseg", "Segment")[1]
    if mask is not None:
        panel.controls.mask.choose(layers.get("mask", NONZERO))
    for role, layer in layers.items():
        layer.opacity, layer.visible = 0.35, role != "mask"
    if seeds is not None:
        panel.controls.strokes.choose(layers["seeds"])
        overlays.ready_to_paint(viewer, layers["seeds"])
    else:
        panel.add_strokes()
    if labels is not None and seeds is None:
        layers["labels"].visible = False  # the result shows it
        panel.controls.start.choose(layers["labels"])
        panel.controls.way.choose(EDIT)
    return panel
