"""Draw the pictures of the manual by running its examples. It needs napari and a screen."""

import contextlib
import itertools
import re
import shlex
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage

import gpuseg
from benchmarks.common import ROOT, SAMPLES, command
from gpuseg.api.files import ResultFiles
from gpuseg.io.colours import colour, to_parts

_EXAMPLE = re.compile(r"```(python|sh)\n(.*?)```\n(?:\n!\[[^]]*\]\((.*?)\))?", re.DOTALL)


def main(data: Path | None) -> None:
    for page in sorted(ROOT.glob("docs/*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("data_samples").symlink_to(SAMPLES)
            names: dict = {}
            for language, code, name in _EXAMPLE.findall(page.read_text()):
                if language == "python":
                    exec(code, names)
                if name:
                    picture = _of_result(names["result"]) if language == "python" else _of(code)
                    picture.thumbnail((1100, 1100))
                    picture.save(page.parent / name, quality=85)
    _viewer().save(ROOT / "docs" / "images" / "viewer.jpg", quality=88)


def _of_result(result: object) -> Image.Image:
    return ResultFiles(result).picture


def _of(commands: str) -> Image.Image:
    """Return the first segmentation's preview, or else its slices with the blocks' seams."""
    if "gpuseg correct" in commands:
        return _before_and_after(commands)
    for line in commands.splitlines():
        command(*(words := shlex.split(line))[1:])
        if words[1] != "train":
            break
    given = dict(itertools.pairwise(words))
    if "--preview" in given:
        return Image.open(given["--preview"]).convert("RGB")
    labels, side = np.asarray(nib.load(given["-o"]).dataobj), int(given["--block-size"])
    tints = np.array([to_parts(colour(k)) for k in range(labels.max() + 1)], np.uint8)[labels]
    first = np.argwhere(labels).min(axis=0)
    panels = tints[:, :, [40, 60, 80]].repeat(2, axis=0).repeat(2, axis=1)
    panels[2 * first[0] :: 2 * side] = panels[:, 2 * first[1] :: 2 * side] = 255
    return Image.fromarray(np.hstack([np.rot90(panels[:, :, k]) for k in range(3)]))


def _before_and_after(commands: str) -> Image.Image:
    """Return one coronal slice with each command's outline, and then with the strokes."""
    for line in commands.splitlines():
        command(*shlex.split(line)[1:])
    names = (
        "data_samples/tumour",
        "first.nii.gz",
        "tumour.nii.gz",
        "data_samples/tumour_strokes.nii.gz",
    )
    image, *labels, strokes = (
        np.rot90(np.asarray(gpuseg.load(name))[:, 36]).repeat(18, 0).repeat(7, 1) for name in names
    )
    panels = [np.dstack([np.uint8(((image + 60) * 1.1).clip(0, 255))] * 3) for _ in labels]
    for panel, marks in zip(panels, labels, strict=True):
        panel[(marks == 1) & ~ndimage.binary_erosion(marks == 1, iterations=2)] = 255, 217, 74
    for label in (1, 2):
        panels[1][strokes == label] = to_parts(colour(label))
    return Image.fromarray(np.hstack(panels))


def _viewer() -> Image.Image:
    from qtpy.QtTest import QTest

    from gpuseg.napari import window
    from gpuseg.napari.live import Origin

    seeds = SAMPLES / "camera_strokes.png"
    panel = window.opened(Origin(SAMPLES / "camera.png"), None, seeds, None)
    panel.viewer.window.resize(1280, 720)
    panel.controls.alpha.setValue(2)
    panel.viewer.reset_view()
    for _ in range(2):  # so that the time shown is not that of a first call
        panel.again.click()
        QTest.qWait(500)
        while panel.is_busy:
            QTest.qWait(50)
    shot = panel.viewer.screenshot(canvas_only=False, flash=False)
    panel.viewer.close()
    return Image.fromarray(shot).convert("RGB")
