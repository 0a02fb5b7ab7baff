"""A label map from outside keeps its labels, names, axes and sidecars, or a message says why."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile
import trimesh
from PIL import Image
from scipy import ndimage
from scipy.spatial.distance import pdist

import gpuseg
from gpuseg.reports import preview
from phantoms import body
from plans import series
from support import blobs, load, nested, save

IMAGE, TRUTH = nested()


def measured(run, *arguments):
    done = run("measure", *arguments, "--json")
    assert done.status == 0, done
    return json.loads(done.out)


@pytest.mark.parametrize("top", [255, 258])
@pytest.mark.parametrize("dtype", [np.int16, np.float32])
def test_whole_numbers_are_labels_and_all_of_them_a_mask(top, dtype):
    numbers = [0, 2, 17, 24, 41, 60, 85, 130, 165, 200, *[top] * 10]
    labels = np.array(numbers, dtype).repeat(4)[:, None, None] * np.ones((8, 8), dtype)
    assert [row["index"] for row in gpuseg.measure(labels)] == numbers[1:11]
    image = blobs(labels.shape)[0]
    assert ((gpuseg.segment(image, 3, mask=labels).labels > 0) == (labels > 0)).all()


def test_every_colour_is_a_label_and_pairs_with_itself(run):
    picture = np.zeros((40, 40, 3), np.uint8)
    for k, colour in enumerate([(64, 0, 0), (128, 0, 0), (192, 0, 0), (0, 128, 0)], 1):
        picture[8 * k : 8 * k + k] = colour
    Image.fromarray(picture).save("a.png")
    assert [(row["name"], row["voxels"]) for row in measured(run, "a.png")] == [
        *(("#400000", 40), ("#800000", 80), ("#c00000", 120), ("#008000", 160))
    ]
    picture[8] = 0
    Image.fromarray(picture).save("b.png")
    assert [row["dice"] for row in json.loads(run("compare", "a.png", "b.png", "--json").out)] == [
        0,
        1,
        1,
        1,
    ]


def test_names_go_with_labels_in_the_order_given(run):
    save("a.nii", TRUTH)
    done = run(
        "export", "a.nii", "--label", 3, "--label", 1, "--names", "Kidney L,Kidney/R", "-o", "m.nii"
    )
    assert (load("m_Kidney_L.nii") == (TRUTH == 3)).all() and (
        load("m_Kidney_R.nii") == (TRUTH == 1)
    ).all()
    assert (
        f"{np.sum(TRUTH == 3):,}" in done.out.splitlines()[1]
        and "Kidney L" in done.out.splitlines()[1]
    )


@pytest.mark.parametrize("ending", [".tif", ".ome.tif"])
def test_a_tiff_keeps_a_scans_axes_and_handedness(run, ending):
    save("a.nii", np.float32(IMAGE), nib.affines.from_matvec(np.diag([-1, 2, 3]), [5, 6, 7]))
    for name in ("n.nii", f"t{ending}"):
        assert run("segment", "a.nii", "--labels", 3, "-o", name).status == 0
        assert run("export", name, "--label", 3, "-o", f"{name[0]}_mesh.stl").status == 0
    tables = (measured(run, name, "--image", "a.nii") for name in ("n.nii", f"t{ending}"))
    for direct, through_tiff in zip(*tables, strict=True):
        assert through_tiff == pytest.approx(direct, 1e-3)
    np.testing.assert_allclose(*(trimesh.load_mesh(f"{k}_mesh.stl").vertices for k in "nt"))
    assert (tifffile.imread(f"t{ending}") == load("n.nii")).all()


def test_a_stack_from_fiji_has_a_page_for_each_slice(run):
    pages = np.zeros((12, 64, 64), np.uint8)
    pages[2, 10, 50] = 1
    tifffile.imwrite("a.tif", pages)
    (row,) = measured(run, "a.tif", "--image", series())
    assert [row[f"centroid_{axis}_mm"] for axis in "xyz"] == [-50, -10, 6]
    assert "order of the slices" in run("measure", "a.tif", "--image", "ct").err


def test_voxel_sizes_that_disagree_are_named(run):
    for name, side in (("a.ome.tif", 1.0), ("image.ome.tif", 0.5)):
        tifffile.imwrite(name, TRUTH[9], metadata={"PhysicalSizeX": side, "PhysicalSizeY": side})
    given = "a.ome.tif", "--image", "image.ome.tif"
    assert "0.001 x 0.001 mm" in run("measure", *given).err
    row = measured(run, *given, "--unit", "um")[0]
    assert row["area_um2"] == pytest.approx(row["voxels"] / 4)
    assert not run("measure", *given, "--spacing", "1,1").err
    assert "disagree" in run("segment", "image.ome.tif", "--mask", "a.ome.tif").err


def test_mask_resample_and_structure_mean_the_same_in_every_command(run):
    strokes, coarse = TRUTH * (np.indices(TRUTH.shape)[2] == 8), np.ones((14, 12, 10), np.uint8)
    strokes[24:], coarse[13:] = 0, 2
    save("i.nii", np.float32(IMAGE)), save("s.nii", strokes), save("t.nii", TRUTH)
    save("m.nii", coarse, nib.affines.from_matvec(2 * np.eye(3), [0.5] * 3))
    Path("m.tsv").write_text("index\tname\n1\tbody\n2\ttable\n")
    given = "--mask", "m.nii", "--structure", "body"
    for command in (
        ("segment", "i.nii", "-o", "o.nii"),
        ("train", "i.nii", "s.nii", "-o", "model.json"),
        ("measure", "t.nii"),
    ):
        assert run(*command, *given).refused("another grid")
        assert run(*command, *given, "--resample").status == 0
    counts = [row["voxels"] for row in measured(run, "t.nii", *given, "--resample")]
    assert sum(counts) == np.count_nonzero(load("o.nii")) == 26 * 24 * 20


def test_resampling_says_what_it_cuts_off(run):
    save("a.nii", TRUTH), save("image.nii", np.ones((7, 12, 10)), np.diag([2, 2, 2, 1]))
    for command in (("measure", "--image"), ("export", "-o", "m.nii", "--source")):
        assert (
            "cut off: label 1, label 2, label 3"
            in run(*command, "image.nii", "a.nii", "--resample").err
        )
    rows = json.loads(run("compare", "image.nii", "a.nii", "--resample", "--json").out)
    assert rows[1]["reference_volume_ml"] == pytest.approx(np.sum(TRUTH == 2) / 1000, 0.1)


def test_an_inputs_sidecar_is_never_replaced(run):
    save("ct.nii", np.float32(IMAGE)), Path("ct.json").write_text("{}")
    assert run("segment", "ct.nii", "-o", "ct.stl", "-f").refused("ct.json", "describes")
    with pytest.raises(ValueError, match="describes the input"):
        gpuseg.segment(gpuseg.load("ct.nii"), 3).save("ct.stl", overwrite=True)
    assert Path("ct.json").read_text() == "{}"
    assert run("segment", "ct.nii", "-o", "o.nii").status == 0
    assert run("measure", "o.nii", "-o", "o.tsv", "-f").refused("input")
    assert run("segment", "ct.nii", "--mask", "o.nii", "-o", "o.stl", "-f").refused("describes")
    for _ in range(2):  # but our own earlier results are no sidecars
        assert run("measure", save("b.nii", TRUTH), "-o", "b.tsv", "-f").status == 0
        assert run("segment", save("c.nii", IMAGE), "-o", "c.stl", "-f").status == 0


def test_an_empty_map_gives_a_table_without_rows(run):
    save("a.nii", 0 * TRUTH)
    for more in ([], ["--objects"], ["--slices", 0]):
        assert run("measure", "a.nii", "-o", "t.tsv", "-f", *more).status == 0
        (header,) = Path("t.tsv").read_text().splitlines()
        assert "voxels" in header


@pytest.mark.parametrize("dtype", ["u1", ">i2", "f4", "f8", "i8"])
def test_the_statistics_are_numpys(dtype):
    rng = np.random.default_rng(0)
    labels = rng.integers(6, size=(9, 8, 7)) * 1000
    image = (rng.normal(0, 40, (*labels.shape, 2)) + 128 * (dtype == "u1")).astype(dtype)
    if image.dtype.kind == "f":
        image[0] = np.nan
    functions = {"min": np.nanmin, "max": np.nanmax, "sum": np.nansum, "median": np.nanmedian}
    functions |= {"mean": np.nanmean, "std": np.nanstd, "p2.5": lambda x: np.nanpercentile(x, 2.5)}
    for slices in (None, 1):
        for row in gpuseg.measure(labels, image, channel_axis=-1, slices=slices, percentiles=[2.5]):
            where = np.s_[:, row["slice"]] if slices else ...
            values = image[where][labels[where] == row["index"]].astype(float)
            for name, function in functions.items():
                assert (row[name], row[f"{name}_2"]) == pytest.approx([*map(function, values.T)])


@pytest.mark.parametrize("seed", range(8))
def test_the_longest_diameter_is_that_of_all_pairs_of_faces(seed):
    rng = np.random.default_rng(seed)
    shape = [(40, 40), (9, 8, 7), (16, 14, 15), (30, 30, 2)][seed % 4]
    spacing = rng.uniform(0.5, 3, len(shape))
    labels = ndimage.label(ndimage.gaussian_filter(rng.normal(size=shape), seed // 4 + 0.5) > 0.02)[
        0
    ]
    sides = np.vstack([np.eye(len(shape)), -np.eye(len(shape))]) / 2
    for row in gpuseg.measure(labels, spacing=spacing):
        faces = (np.argwhere(labels == row["index"])[:, None] + sides).reshape(-1, len(shape))
        assert row["longest_diameter_mm"] == pytest.approx(
            pdist(np.unique(faces, axis=0) * spacing).max()
        )


def test_slices_have_their_area_and_diameter():
    labels = np.zeros((9, 9, 3), np.uint8)
    labels[2:8, 4, 1] = 1
    rows = gpuseg.measure(labels, spacing=(2, 0.5, 5), slices=2)
    assert [(row["area_mm2"], row["longest_diameter_mm"]) for row in rows] == [
        (0, 0),
        (6, 12),
        (0, 0),
    ]


def test_a_thin_bone_is_smooth_and_keeps_its_volume(run):
    radius = np.linalg.norm(
        (np.indices((40, 36, 44)).T - [19.3, 17.6, 21.2]) / [1, 0.9, 1.1], axis=-1
    ).T
    shell = abs(radius - 15) < 0.9
    shell[1, 1, 1] = True
    save("a.nii", np.uint8(shell), np.diag([3, 3, 3, 1]))
    assert run("export", "a.nii", "-o", "a.stl").status == 0
    mesh = trimesh.load_mesh("a.stl")
    steps = np.array([[0, 0, 1], [0, 1, 1], [1, 1, 1]]) / np.sqrt([[1], [2], [3]])
    is_step = (np.sort(abs(mesh.face_normals)) @ steps.T).max(axis=1) > np.cos(np.radians(1))
    assert mesh.area_faces[is_step].sum() < 0.15 * mesh.area and mesh.body_count == 3
    assert mesh.volume == pytest.approx(27 * shell.sum(), 0.03)
    assert run("export", "a.nii", "--largest", "--fill-cavities", "-o", "b.stl").status == 0
    mesh = trimesh.load_mesh("b.stl")
    assert mesh.body_count == 1 and mesh.volume == pytest.approx(27 * np.sum(radius < 15.9), 0.03)


def test_a_ct_is_shown_in_the_window_for_soft_tissue(monkeypatch, tmp_path):
    windows, window = [], preview._window
    monkeypatch.setattr(preview, "_window", lambda *a: windows.append(window(*a)) or windows[-1])
    for image in (body()[0], body()[0] + 1100):
        gpuseg.segment(image, [image.min(), image.max()]).preview(
            tmp_path / "a.png", overwrite=True
        )
    assert windows[0] == (-160, 240) and np.ptp(windows[1]) > 1000
