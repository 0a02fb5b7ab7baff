"""RTSTRUCT in both directions, against rt-utils, dciodvfy and plain geometry."""

import json
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from scipy import ndimage
from skimage.draw import polygon2mask

import dicom_files
import gpuseg
from dicom_files import TILT, TURN, series
from gpuseg.io import marks
from gpuseg.morphometry import contours
from support import agreement, load, missing, save

# rt-utils needs square slices.
STORED, TRUTH = (own[..., :24].copy() for own in (dicom_files.STORED, dicom_files.TRUTH))
LABELS = np.uint8(TRUTH - 1).T.copy()
LABELS[:3, :2, 4:], LABELS[20, 20, 3] = 2, 7
NAMES = ("--names", "Körper,=GTV,007")
POSES = {
    "axial": {},
    "oblique": {"step": -2.5 * TURN[2], "directions": TURN[:2].ravel()},
    "tilted": {"directions": (1, 0, 0, 0, np.cos(TILT), -np.sin(TILT))},
}


def exported(run, pose="axial", *more):
    patient = {"PatientID": "1", "PatientName": "A^B", "StudyID": "1", "StudyDate": "20200101"}
    patient |= {"StudyTime": "1200", "FrameOfReferenceUID": "1.2.9"}
    series(STORED, **POSES[pose], **patient)
    image = nib.Nifti1Image(LABELS, gpuseg.load("d").affine)
    image.as_reoriented([[1, -1], [2, 1], [0, -1]]).to_filename("a.nii")
    done = run(
        "export", "a.nii", "--source", "d", "-o", "rs.dcm", *NAMES, *(more or ["--rtstruct"])
    )
    assert (done.status, done.err) == (0, "")


def drawn(path, **more):
    return marks.onto(gpuseg.load(path, **more), gpuseg.load("d").geometry, "labels").data[0, 0]


def test_polygons_hold_exactly_their_pixels():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        mask = ndimage.gaussian_filter(rng.standard_normal((25, 30)), seed % 3) > rng.uniform(
            -0.1, 0
        )
        polygons = contours.polygons(mask)
        assert len(polygons) == ndimage.label(mask)[1]
        assert (contours.filled(polygons, mask.shape) == mask).all()
        added = [polygon2mask(mask.shape, own) for own in polygons]
        assert (np.any(added, axis=0) == mask).all()


@pytest.mark.parametrize("pose", POSES)
def test_the_round_trip_is_exact(run, pose):
    exported(run, pose)
    for pair in (("a.nii", "rs.dcm"), ("rs.dcm", "a.nii")):
        rows = json.loads(run("compare", *pair, "--json").out)
        assert [(row["name"], row["dice"]) for row in rows] == [
            ("Körper", 1),
            ("=GTV", 1),
            ("007", 1),
        ]
    assert gpuseg.load("rs.dcm").legend[2].colour == "#e69f00"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("pose", ["axial", "oblique"])
def test_rt_utils_reads_ours_and_we_read_its(run, pose, monkeypatch):
    place, square = dicom_files.place, {"PixelSpacing": [0.7, 0.7]}  # it swaps the two sides
    monkeypatch.setattr(dicom_files, "place", lambda *given: place(*given) | square)
    rt_utils = pytest.importorskip("rt_utils")
    exported(run, pose)
    theirs = rt_utils.RTStructBuilder.create_from("d", "rs.dcm")
    assert theirs.get_roi_names() == ["Körper", "=GTV", "007"]
    wanted = drawn("rs.dcm")
    assert agreement(theirs.get_roi_mask_by_name("Körper").swapaxes(0, 1), wanted == 1) == 1

    made = rt_utils.RTStructBuilder.create_new("d")
    made.add_roi((wanted > 0).swapaxes(0, 1).copy(), name="all", approximate_contours=False)
    made.save("theirs.dcm")
    found = drawn("theirs.dcm") > 0
    # It draws through the centres of the rim's pixels, so those may fall on either side.
    assert found[ndimage.binary_erosion(wanted > 0, np.ones((3, 3, 1)))].all()
    assert not found[wanted == 0].any()


@pytest.mark.parametrize("kind", ["--rtstruct", "--force"])
def test_dciodvfy_finds_no_error(run, kind):
    if not shutil.which("dciodvfy"):
        missing("dciodvfy is not installed; it comes with dicom3tools")
    exported(
        run,
        "oblique",
        *([kind] if kind == "--rtstruct" else ["--label", 1, "--label", 2, "--names", "a,b"]),
    )
    said = subprocess.run(
        ["dciodvfy", "rs.dcm"], capture_output=True, text=True, errors="replace"
    ).stderr
    assert ("RTStructureSet" in said or "Segmentation" in said) and "Error" not in said, said


def test_a_structure_by_name_as_mask_and_strokes(run):
    exported(run)
    assert (
        run("segment", "d", "--mask", "rs.dcm", "--structure", "körper", "-o", "o.nii", "-q").status
        == 0
    )
    assert ((load("o.nii") > 0) == (LABELS == 1)).all()
    both = "--structure", "Körper", "--structure", "=GTV"
    assert run("segment", "d", "--seeds", "rs.dcm", *both, "-o", "s.nii", "-q").status == 0
    assert (load("s.nii") == LABELS)[np.isin(LABELS, (1, 2))].all()
    assert "=GTV" in Path("s.tsv").read_text()
    assert run("segment", "d", "--mask", "rs.dcm", "--structure", "PTV").refused("'PTV'", "'=GTV'")
    assert run("segment", "d", "--mask", "a.nii", "--structure", "PTV").refused("named structures")
    (row,) = gpuseg.measure(gpuseg.load("rs.dcm", structure="Körper"))
    assert row["volume_mm3"] == pytest.approx((LABELS == 1).sum() * 1.2, 0.03)


def test_separate_holes_and_overlapping_structures(run):
    exported(run)
    dataset = pydicom.dcmread("rs.dcm")

    def square(item, low, high):
        corners = np.array([[low, low], [high, low], [high, high], [low, high]]) * [0.8, 0.5]
        item.ContourData = (
            np.column_stack([corners + np.array([10, -20]), [36] * 4]).round(4).ravel().tolist()
        )
        return item

    outer, inner, _ = dataset.ROIContourSequence
    outer.ContourSequence = [*map(square, outer.ContourSequence[:2], (1.5, 5.5), (15.5, 8.5))]
    inner.ContourSequence = [square(inner.ContourSequence[0], 10.5, 12.5)]
    dataset.save_as("rs.dcm")
    assert drawn("rs.dcm", structure="Körper").sum() == 14**2 - 3**2
    with pytest.warns(UserWarning, match="overlap in 4 voxels"):
        assert (drawn("rs.dcm") == 2).sum() == 4


def test_a_seg_from_any_label_map(run):
    exported(run, "oblique", "--force")
    assert agreement(gpuseg.load("rs.dcm").data[0, 0], LABELS[..., LABELS.any(axis=(0, 1))]) == 1
    assert list(gpuseg.load("rs.dcm", structure="007").legend) == [7]


def test_refusals(run):
    series(STORED)
    save("other.nii", LABELS), save("image.nii", STORED.T)
    given = "export", "other.nii", "-o", "rs.dcm", "--rtstruct"
    assert run(*given).refused("--source")
    assert run(*given, "--source", "d").refused("another grid")
    assert run(*given, "--source", "image.nii").refused("DICOM series")
    assert run("export", "other.nii", "-o", "a.stl", "--rtstruct").refused(".dcm")
    assert not list(Path().glob("*.dcm")) and not list(Path().glob(".gpuseg*"))
