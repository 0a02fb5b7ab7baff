"""The plug-in, as a user works it."""

import json
import shlex
import threading
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
from PIL import Image

import gpuseg
from gpuseg.io import reading
from gpuseg.models.intensity import model as fitting
from support import ROOT, nested, save

# Those of napari and Qt. gpuseg's own go to the panel.
pytestmark = pytest.mark.filterwarnings("ignore")

SAMPLES = ROOT / "data_samples"
IMAGE, TRUTH = nested((40, 48, 30), noise=12)
OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.2, 0.1, 0) @ [[0, 0, -2.5], [1, 0, 0], [0, -1.5, 0]], [30, -20, 9]
)


def scan(name="scan.nii.gz", data=IMAGE):
    nib.save(nib.Nifti1Image(np.float32(data), OBLIQUE), name)
    return Path(name)


def assert_the_command_repeats(run, labels):
    line = json.loads(Path(labels.split(".")[0] + ".json").read_text())["command"]
    for command in map(shlex.split, line.split(" && ")):
        assert run(*command[1:]).status == 0
    ours, again = (reading.read(Path(name), indices=True) for name in (labels, command[-1]))
    np.testing.assert_array_equal(ours.data, again.data)
    np.testing.assert_array_equal(ours.affine, again.affine)
    assert ours.geometry.spacing == again.geometry.spacing and len(np.unique(ours.data)) > 1
    return ours


def assert_lies_on(labels, image):
    for corner in np.random.default_rng(0).random((5, image.ndim)) * 50:
        there = image.data_to_world(corner)[-labels.ndim :]
        np.testing.assert_allclose(labels.data_to_world(corner[-labels.ndim :]), there, atol=1e-6)


def test_paint_wait_save_and_compare_with_the_command(view, drag, settled, run):
    panel = view(scan())
    viewer, image, strokes = panel.viewer, panel.controls.image.value, panel.controls.strokes.value
    assert settled(panel) is None and "Paint label 1" in panel.message.toPlainText()
    core = image.data > 250
    z, y, x = np.argwhere(core).mean(axis=0).round().astype(int)
    viewer.dims.set_point(0, image.data_to_world((z, y, x))[0])
    drag(viewer, strokes, 1, (z, y - 4, x), (z, y + 4, x))
    assert settled(panel) is None and set(strokes.data[z, y - 3 : y + 4, x]) == {1}
    corners = [(-12, -8), (-12, 8), (12, 8), (12, -8), (-12, -8)]
    drag(viewer, strokes, 2, *((z, y + down, x + right) for down, right in corners))

    result, shown = settled(panel), panel.result.layer
    assert viewer.layers.selection.active is strokes and strokes.mode == "paint"
    assert [*viewer.layers] == [image, shown, strokes]
    assert_lies_on(shown, image)
    assert ((shown.data == 1) != core).sum() < 0.1 * core.sum()
    assert panel.volumes.item(0, 2).text() == f"{(shown.data == 1).sum():,}"
    assert "Taken as objects: label 1" in panel.message.toPlainText()

    panel.controls.slider.setValue(panel.controls.slider.value() + 6)
    assert settled(panel).energy != result.energy and panel.result.layer is shown
    panel.save(Path("scan_dseg.nii.gz"))
    saved = assert_the_command_repeats(run, "scan_dseg.nii.gz")
    np.testing.assert_allclose(saved.affine, OBLIQUE, atol=1e-5)
    wanted = gpuseg.segment(
        nib.load("scan.nii.gz"), None, 1.0, seeds=nib.load("scan_strokes.nii.gz")
    )
    np.testing.assert_array_equal(saved.data[0, 0], wanted.labels)
    assert (wanted.labels == 1).sum() == (shown.data == 1).sum()

    before = {path: path.read_bytes() for path in Path().iterdir()}
    for name in ("scan_dseg.nii.gz", "scan_strokes.nii.gz", "scan.nii.gz", "no/such.nii", "a.png"):
        panel.save(Path(name))
        assert "Not saved" in panel.message.toPlainText()
    assert {path: path.read_bytes() for path in Path().iterdir()} == before

    strokes.undo()
    assert settled(panel) is None and [*viewer.layers] == [image, strokes]
    strokes.redo()
    np.testing.assert_array_equal(settled(panel), wanted)

    later = view("scan.nii.gz", Path("scan_dseg.nii.gz"), Path("scan_strokes.nii.gz"))
    later.controls.alpha.setValue(1)
    np.testing.assert_array_equal(settled(later), wanted)
    np.testing.assert_array_equal(later.viewer.layers["scan_dseg"].data, later.result.layer.data)


def test_a_preset_and_a_painted_mask(view, settled, run):
    panel = view(SAMPLES / "ct.dcm")
    panel.controls.way.choose("ct")
    assert [row["name"] for row in settled(panel).table()][-1] == panel.volumes.item(3, 1).text()
    mask = panel.viewer.add_labels(np.zeros((128, 128), np.uint8), name="drawn")
    panel.controls.mask.choose(mask)
    assert settled(panel) is None and "mask is empty" in panel.message.toPlainText()
    assert not panel.saver.isEnabled() and panel.result.layer is None
    mask.brush_size = 70
    mask.paint((50, 70), 1)
    settled(panel)
    np.testing.assert_array_equal(panel.result.layer.data > 0, mask.data > 0)
    panel.save(Path("ct_dseg.nii.gz"))
    assert_the_command_repeats(run, "ct_dseg.nii.gz")


def test_a_layer_that_is_open_already_with_its_scale_and_turn(napari, settled, run):
    viewer = napari.Viewer()
    placed = {"scale": (1, 3, 0.5, 0.5), "translate": (0, 7, -4, 2), "rotate": 30}
    image = viewer.add_image(np.stack([IMAGE, 400 - IMAGE]), **placed, units=("s", *["um"] * 3))
    panel = viewer.window.add_plugin_dock_widget("gpuseg", "Segment")[1]
    assert settled(panel) is None and "Press New" in panel.message.toPlainText()
    panel.controls.way.choose("count")
    for frame, truth in enumerate((TRUTH, 4 - TRUTH)):
        viewer.dims.set_current_step(0, frame)
        settled(panel)
        assert (panel.result.layer.data == truth).mean() > 0.99
    image.scale = (1, 2, 0.5, 0.5)
    row = settled(panel).table()[0]
    assert row["volume_ml"] == pytest.approx(row["voxels"] * 0.5e-12)
    assert_lies_on(panel.result.layer, image)
    panel.save(Path("a_dseg.ome.tif"))
    assert_the_command_repeats(run, "a_dseg.ome.tif")
    viewer.layers.remove(image)
    assert (
        settled(panel) is None
        and not viewer.layers
        and "Open an image" in panel.message.toPlainText()
    )


def test_a_painted_result_is_left_to_the_user_when_the_classes_change(view, settled):
    panel = view(SAMPLES / "stain.jpg")
    panel.controls.way.choose("count")
    assert settled(panel).means.shape == (3, 3)
    first = panel.result.layer
    first.paint((100, 100), 9)
    painted = first.data.copy()
    panel.controls.count.setValue(2)
    settled(panel)
    np.testing.assert_array_equal(first.data, painted)
    assert first.name.endswith("(edited)") and first in panel.viewer.layers
    assert panel.result.layer.data.max() == 2


def test_work_is_off_the_interfaces_thread_and_warnings_reach_the_panel(view, settled, monkeypatch):
    threads, fit = [], fitting.fit
    monkeypatch.setattr(fitting, "fit", lambda *a: threads.append(threading.get_ident()) or fit(*a))
    holed = IMAGE.copy()
    holed[3, 4, 5] = np.nan
    panel = view(scan(data=holed))
    panel.controls.way.choose("count")
    for alpha in (0.3, 0.6):
        panel.controls.alpha.setValue(alpha)
        assert settled(panel).converged and "1 voxel that is NaN" in panel.message.toPlainText()
    assert len(threads) == 1 and threads != [threading.get_ident()]


def test_each_kind_of_file_opens_from_naparis_own_menu(napari, settled, run):
    sitk = pytest.importorskip("SimpleITK")
    stack = np.stack([IMAGE, 400 - IMAGE], axis=1).astype(np.float32)
    sizes = {"axes": "ZCYX", "spacing": 2, "unit": "um"}
    tifffile.imwrite("stack.tif", stack, imagej=True, resolution=(2, 2), metadata=sizes)
    with tifffile.TiffWriter("scenes.ome.tif", ome=True) as file:
        for plane in (IMAGE[15], IMAGE[16, :40]):
            file.write(np.float32(plane))
    sitk.WriteImage(sitk.GetImageFromArray(IMAGE), "a.nrrd")
    np.save("a.npy", IMAGE.astype(">f4"))
    Image.fromarray(np.uint16(IMAGE[15])).save("a.png")
    scan("series.nii", np.stack([IMAGE, IMAGE], axis=-1))
    run("segment", "a.nrrd", "--labels", 3, "-o", "a.ome.zarr")
    viewer = napari.Viewer()
    panel = viewer.window.add_plugin_dock_widget("gpuseg", "Segment")[1]
    panel.controls.way.choose("count")
    counts = {"stack.tif": 2, "scenes.ome.tif": 2}
    for n, name in enumerate([*counts, "a.nrrd", "a.npy", "a.png", "series.nii", "a.ome.zarr"]):
        viewer.layers.clear()
        layers = viewer.open(name, plugin="gpuseg")
        assert len(layers) == counts.get(name, 1)
        panel.controls.image.choose(layers[-1])
        assert settled(panel) is not None, panel.message.toPlainText()
        assert_lies_on(panel.result.layer, layers[-1])
        panel.save(Path(f"r{n}.tif"))
        assert_the_command_repeats(run, f"r{n}.tif")
        assert not Path(f"r{n}_image.npy").exists()
    viewer.layers.clear()
    assert tuple(viewer.open("stack.tif", plugin="gpuseg")[0].scale) == (0.002, 0.0005, 0.0005)


def test_the_command_opens_the_window_or_says_why_not(napari, run, monkeypatch):
    seen = []
    monkeypatch.setattr(napari, "run", lambda: seen.extend(napari.current_viewer().layers))
    assert run("view", scan(), "--mask", "nonzero").status == 0
    assert [layer.name for layer in seen] == ["scan", "scan strokes"]
    assert run("view", "absent.nii").refused("absent.nii", "does not exist")
    monkeypatch.setenv("QT_QPA_PLATFORM", "absent")
    assert run("view", "scan.nii.gz").refused("cannot open a window", "absent")


def test_strokes_from_a_cropped_file_in_another_order_on_an_image_that_is_changed(
    view, settled, run
):
    panel = view(scan())
    marks = nib.Nifti1Image(TRUTH * (np.indices(TRUTH.shape)[0] == 14), OBLIQUE).slicer[5:30, 3:40]
    nib.save(marks.as_reoriented([[2, -1], [0, 1], [1, -1]]), "old_strokes.nii")
    (strokes,) = panel.viewer.open("old_strokes.nii", plugin="gpuseg")
    panel.controls.strokes.choose(strokes)
    panel.controls.meaning.choose(False)
    image, first = panel.controls.image.value, settled(panel)
    assert (first.labels == TRUTH).mean() > 0.98
    for place in np.argwhere(strokes.data)[::40]:
        there = image.world_to_data(strokes.data_to_world(place))
        np.testing.assert_allclose(there, np.rint(there), atol=1e-3)
        assert panel.result.layer.data[*np.rint(there).astype(int)] == strokes.data[*place]

    image.data[:3] = 300
    panel.again.click()
    assert (settled(panel).labels != first.labels).mean() > 0.05
    panel.save(Path("new.nii"))
    assert_the_command_repeats(run, "new.nii")
    assert Path("new_image.nii.gz").exists()


def test_closing_the_panel_in_mid_work_leaves_the_viewer_sound(view, settled, monkeypatch):
    from qtpy.QtTest import QTest

    faults, panel = [], view(scan())
    monkeypatch.setattr("sys.excepthook", lambda *error: faults.append(error))
    viewer, strokes = panel.viewer, panel.controls.strokes.value
    panel.controls.way.choose("count")
    QTest.qWait(30)
    names = [layer.name for layer in viewer.layers]
    viewer.window.remove_dock_widget(panel)
    del panel
    strokes.paint((5, 5, 5), 1)
    viewer.dims.set_current_step(0, 3)
    QTest.qWait(1500)
    assert not faults and [layer.name for layer in viewer.layers] == names


def test_the_reading_is_kept_as_strokes_are_added(view, settled):
    rows, columns = np.indices((180, 180))
    cells = np.hypot(rows % 30 - 15, columns % 30 - 15) < 9
    np.save("cells.npy", cells + np.random.default_rng(0).normal(0, 0.15, cells.shape))
    panel = view("cells.npy")
    panel.controls.meaning.choose(None)
    strokes, seeds = panel.controls.strokes.value, np.zeros(cells.shape, np.uint8)
    seeds[[60, 90], 20:150], seeds[75, 70:80] = 1, 2
    strokes.data = seeds.copy()
    assert settled(panel).connected == []
    seeds[60:90, [60, 90]] = 1  # now a loop
    strokes.data = seeds.copy()
    assert (
        settled(panel).connected == [] and "everywhere. This is kept" in panel.message.toPlainText()
    )
    panel.again.click()
    assert settled(panel).connected == [2]
    seeds[135, 130:140] = 3
    strokes.data = seeds
    assert settled(panel).connected == [2, 3]
    panel.save_model(Path("m.json"))
    assert "Not saved: the strokes were taken as objects" in panel.message.toPlainText()


def test_a_model_is_saved_and_loaded(view, settled, run):
    panel = view(scan())
    panel.controls.way.choose("count")
    first = settled(panel)
    for words in ("Saved m.json", "m.json exists"):
        panel.save_model(Path("m.json"))
        assert words in panel.message.toPlainText()
    panel.controls.way.choose("model")
    assert settled(panel) is None and "Press Load" in panel.message.toPlainText()
    panel.load_model(Path("scan.nii.gz"))
    assert "is not a gpuseg model" in panel.message.toPlainText()
    panel.load_model(Path("m.json"))
    np.testing.assert_array_equal(settled(panel), first)
    panel.save(Path("scan_dseg.nii.gz"))
    assert_the_command_repeats(run, "scan_dseg.nii.gz")


def test_pretrained_features_are_a_choice_that_the_command_repeats(view, settled, run, stand_in):
    save("s.nii", TRUTH * (np.indices(TRUTH.shape)[2] == 15), OBLIQUE)
    panel = view(scan(), seeds=Path("s.nii"))
    before = settled(panel)
    panel.controls.features.choose("dinov2")
    assert settled(panel).energy != before.energy
    panel.save(Path("scan_dseg.nii.gz"))
    assert "--features dinov2" in panel.message.toPlainText()
    assert_the_command_repeats(run, "scan_dseg.nii.gz")


def test_from_a_rectangle_through_corrections_and_edits_to_a_file(view, drag, settled, run):
    panel = view(SAMPLES / "tumour")
    viewer, strokes = panel.viewer, panel.controls.strokes.value
    assert settled(panel) is None and viewer.dims.current_step[0] == 9
    panel.controls.new_box.click()
    drag(viewer, panel.box, 0, (9, 24.5, 22.5), (9, 35, 35), (9, 47.5, 49.5))
    first, layer = settled(panel), panel.result.layer
    assert layer.data[9, 36, 36] == 1 and 2500 < (layer.data == 1).sum() < 4500
    assert layer.colormap.map(2)[3] == 0 < layer.colormap.map(1)[3]
    assert viewer.layers.selection.active is strokes and "label 1" in panel.message.toPlainText()

    before = layer.data.copy()
    drag(viewer, strokes, 2, (9, 33, 28), (9, 39, 28))
    second = settled(panel)
    assert panel.outcome.fitted is first and layer.data[9, 36, 28] == 2
    assert len(changed := np.argwhere(layer.data != before)) > 20 and changed[:, 2].max() < 38
    strokes.undo()
    assert settled(panel) is first and (layer.data == before).all()
    strokes.redo()
    np.testing.assert_array_equal(settled(panel), second)

    viewer.layers.selection.active, layer.mode, layer.brush_size = layer, "paint", 3
    drag(viewer, layer, 1, (9, 8, 8), (9, 8, 14))
    drag(viewer, layer, 0, (9, 60, 60))
    settled(panel)
    layer.undo()
    assert (settled(panel) == 1).sum() == (layer.data == 1).sum() > (second == 1).sum()
    assert panel.outcome.result.labels.all()
    drag(viewer, layer, 0, (9, 60, 60))
    panel.again.click()
    assert settled(panel).labels.min() == 0 and panel.outcome.request.corrections is None
    assert panel.result.layer is layer and (layer.data[9, 8, 8:15] == 1).all()
    viewer.layers.selection.active = strokes
    drag(viewer, strokes, 2, (9, 8, 8))
    shown = settled(panel)
    assert layer.data[9, 8, 8] == 2 and layer.data[9, 8, 14] == 1
    panel.save(Path("t_dseg.nii.gz"))
    np.testing.assert_array_equal(
        assert_the_command_repeats(run, "t_dseg.nii.gz").data[0, 0], shown
    )
    viewer.layers.remove(panel.box)
    assert settled(panel) is None


def test_a_label_map_is_opened_and_corrected(view, drag, settled, run):
    core = np.uint8(TRUTH == 3)
    save("net.nii", core * (np.indices(core.shape)[1] < 20), OBLIQUE)
    panel = view(scan(), Path("net.nii"))
    first, strokes = settled(panel), panel.controls.strokes.value
    assert "Label 2 erases" in panel.message.toPlainText()
    panel.save(Path("same.nii"))
    assert_the_command_repeats(run, "same.nii")
    image, layer = panel.controls.image.value, panel.result.layer
    place = np.argwhere((image.data > 250) & (layer.data == 0)).mean(axis=0).round()
    panel.viewer.dims.set_point(0, image.data_to_world(place)[0])
    drag(panel.viewer, strokes, 1, place)
    assert (settled(panel).labels != core).sum() < 0.3 * (first.labels != core).sum()
    panel.save(Path("mended.nii"))
    assert_the_command_repeats(run, "mended.nii")
