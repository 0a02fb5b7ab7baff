"""How long the viewer takes to follow a stroke or alpha. It needs napari and a screen."""

import importlib.util
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage

import gpuseg
from benchmarks import strokes
from benchmarks.common import SAMPLES, header, once, row, target, timed
from gpuseg.io import reading
from gpuseg.io.geometry.display import Display
from gpuseg.napari.live import Origin


def _followed(panel: Any, change: Callable[[], None]) -> float:
    """Return the time from a change until the result's layer has been drawn."""
    from qtpy.QtTest import QTest

    def follow() -> None:
        before = panel.outcome
        change()
        while panel.is_busy:
            QTest.qWait(2)
        QTest.qWait(0)
        assert panel.outcome is not before and panel.outcome.result.converged

    return once(follow)[0]


def _measure(
    name: str, path: Path, marks: np.ndarray, most: float, features: str | None = None
) -> None:
    from gpuseg.napari import window

    panel = window.opened(Origin(path), None, None, None)
    layer, alpha = panel.controls.strokes.value, panel.controls.alpha
    panel.controls.features.choose(features)
    _followed(panel, lambda: setattr(layer, "data", marks))
    inner = np.argwhere(ndimage.binary_erosion(panel.result.layer.data == 1) & (layer.data == 0))
    corrections = np.random.default_rng(0).choice(inner, 7, replace=False)
    times = [
        [_followed(panel, lambda at=at: layer.paint(at, 1)) for at in corrections],
        [_followed(panel, lambda a=a: alpha.setValue(a)) for a in (0.25, 0.35, 0.7, 1, 0.5)],
        [_followed(panel, lambda a=a: alpha.setValue(a)) for a in (2, 2.2, 1.8)],
    ]
    medians = map(statistics.median, times)
    asked = panel.outcome.request
    alone = timed(lambda: gpuseg.segment(asked.image, seeds=asked.seeds, features=features), 3)[0]
    row(
        name,
        f"{alone:.2f} s",
        *(target(f"{time:.2f} s", time <= most) for time in medians),
        f"≤ {most:g} s",
    )
    panel.viewer.close()


def main(data: Path | None) -> None:
    header(
        "image",
        "`segment` alone",
        "a stroke",
        "alpha, 0.25 to 1",
        "alpha about 2",
        "target",
    )
    drawn = np.array(Image.open(SAMPLES / "camera_strokes.png"))
    _measure("512² photograph", SAMPLES / "camera.png", drawn, 0.5)
    if importlib.util.find_spec("transformers"):
        _measure("the same with DINOv2", SAMPLES / "camera.png", drawn, 0.5, "dinov2")
        samples = np.array(Image.open(SAMPLES / "stain_strokes.png"))
        _measure(
            "512² stained section, samples, DINOv2", SAMPLES / "stain.jpg", samples, 0.5, "dinov2"
        )
    for path in sorted(data.glob("real/organs/*_image.nii.gz")) if data else ():
        *_, liver = strokes.objects(data, "organs")
        marks = np.array([0, 2, 1], np.uint8)[strokes.drawn(liver, 8)]
        shown = np.array(Display.of(reading.read(path).geometry).shown(marks), order="C")
        _measure(f"CT of {' × '.join(map(str, marks.shape))}, the liver", path, shown, 1)
