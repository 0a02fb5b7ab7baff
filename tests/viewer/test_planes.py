"""The three planes, the orientation letters, the CT windows and the remembered choice."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from phantoms import body
from support import ROOT, nested

pytestmark = pytest.mark.filterwarnings("ignore")  # those of napari and Qt


def opened(view, data, affine):
    from qtpy.QtTest import QTest

    from gpuseg.napari.planes import Planes

    nib.save(nib.Nifti1Image(np.float32(data), affine), "scan.nii")
    panel = view(Path("scan.nii"))
    QTest.qWait(100)
    return panel, panel.viewer.window._qt_window.findChild(Planes)


def test_each_plane_can_be_painted_and_undone(view, drag, settled):
    panel, planes = opened(view, nested((40, 48, 30), noise=12)[0], np.diag([1, 1.5, 2, 1]))
    viewer, strokes = panel.viewer, panel.controls.strokes.value
    z, y, x = viewer.dims.current_step
    assert [model.dims.order[0] for model in planes.models] == [1, 2]
    coronal, sagittal = planes.copies[strokes]
    drag(viewer, coronal, 1, (z - 2, y, x), (z + 2, y, x), view=planes.views[0])
    assert set(strokes.data[z - 2 : z + 3, y, x]) == {1} and settled(panel) is None
    for row in (3, 44):
        drag(viewer, sagittal, 2, (3, row, x), (26, row, x), view=planes.views[1])
        assert set(strokes.data[4:26, row, x]) == {2}
    assert settled(panel).connected == [1]
    for copy in planes.copies[panel.result.layer]:
        assert copy.data is panel.result.layer.data

    strokes.undo(), strokes.undo()
    assert settled(panel) is None and strokes.data.max() == 1 and len(planes.models[0].layers) == 2
    strokes.selected_label = 3
    planes.models[1].dims.set_current_step(2, 5)
    assert sagittal.selected_label == 3 and viewer.dims.current_step == (z, y, 5)
    viewer.dims.order = (2, 0, 1)
    assert [model.dims.order[0] for model in planes.models] == [0, 1]


@pytest.mark.parametrize("affine", [np.eye(4), np.diag([-1, -1, 1, 1])[[2, 0, 1, 3]]])
def test_the_letters_name_the_side_that_is_shown(view, affine):
    data = np.zeros((20, 20, 20))
    corners = np.argwhere(np.ones((2, 2, 2))) * 19
    data[*corners[(corners @ affine[:3, :3].T).sum(axis=1).argmax()]] = 1  # right, front and top
    panel, planes = opened(view, data, affine)
    assert panel.controls.image.value.data[0, 0, -1] == 1
    shown = ["".join(label.text() for label in own.labels.values()) for own in planes.letters]
    assert shown == ["APLR", "SILR", "SIAP"]  # top, bottom, left and right
    panel.viewer.scene.camera.orientation = ("away", "down", "left")
    assert planes.letters[0].labels["left"].text() == "R"


def test_a_ct_has_the_usual_windows_in_every_plane(view):
    panel, planes = opened(view, body()[0], np.eye(4))
    image = panel.controls.image.value
    assert panel.controls.ct_window.isVisible()
    panel.controls.ct_window.setCurrentText("lung (-600/1500)")
    for layer in (image, *planes.copies[image]):
        assert list(layer.contrast_limits) == [-1350, 150]


def test_what_the_strokes_mark_is_remembered(view):
    first = view(ROOT / "data_samples" / "camera.png").controls
    assert first.options()["connected"] is None and not first.ct_window.isVisible()
    first.meaning.setCurrentText("classes everywhere")
    assert view(ROOT / "data_samples" / "camera.png").controls.options()["connected"] is False


def test_crosshairs_follow_the_planes_and_the_canvases_can_be_equal(view):
    from qtpy.QtTest import QTest

    panel, planes = opened(view, nested((40, 48, 30))[0], np.eye(4))
    panel.viewer.window.resize(1560, 900)
    vertical = planes.crosshairs[0].lines[0]
    QTest.qWait(200)
    before, zoom = vertical.x(), panel.viewer.scene.camera.zoom
    planes.models[1].dims.set_current_step(2, panel.viewer.dims.current_step[2] + 10)
    QTest.qWait(50)
    assert vertical.x() - before == pytest.approx(10 * zoom, abs=1.5) and vertical.isVisible()
    planes.equal.setChecked(True)
    QTest.qWait(300)
    views = panel.viewer.window._qt_viewer, *planes.views
    sizes = [(each.canvas.native.width(), each.canvas.native.height()) for each in views]
    np.testing.assert_allclose(sizes, [sizes[0]] * 3, rtol=0.12)
    planes.show_crosshairs.setChecked(False)
    QTest.qWait(50)
    assert not vertical.isVisible()
