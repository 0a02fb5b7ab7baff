"""Contours keep their volume and place on any grid, and segments that overlap stay whole."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from scipy.spatial.transform import Rotation

import gpuseg
from plans import cylinder, plan, ring, scan, series
from support import load, optional, save

sitk = optional("SimpleITK")
SLICES = 3.0 * np.arange(2, 10)
RADII = {"Body": 30, "PTV": 16, "GTV": 7}
NESTED = {name: cylinder(32, 32, SLICES, radius) for name, radius in RADII.items()}
VOLUMES = {name: np.pi * radius**2 * 24 for name, radius in RADII.items()}


def volumes(run, *arguments):
    done = run("measure", *arguments, "--json")
    assert done.status == 0, done
    return {row["name"]: row["volume_mm3"] for row in json.loads(done.out)}


@pytest.mark.parametrize("seed", range(16))
def test_a_random_solid_on_random_planes_keeps_its_volume_and_place(run, seed):
    rng = np.random.default_rng(seed)
    radii, centre = rng.uniform(6, 16, 3), rng.uniform(-200, 200, 3)
    turn, grid = (Rotation.random(random_state=rng).as_matrix() for _ in range(2))
    heights = np.cumsum(rng.uniform(0.6, 2.4, 60)) - 20
    heights = heights[abs(heights) < radii[2]]
    widths = np.sqrt(1 - (heights / radii[2]) ** 2)
    outlines = [ring(0, 0, z, w) * [*radii[:2], 1] for z, w in zip(heights, widths, strict=True)]
    plan("s.dcm", {"GTV": [outline @ turn.T + centre for outline in outlines]})

    sides = rng.uniform(0.7, 4, 3)
    shape, axes = (50 / sides).astype(int), (turn if seed % 2 else grid) * sides
    affine = np.diag([-1, -1, 1, 1]) @ nib.affines.from_matvec(axes, centre - axes @ shape / 2)
    for image in (None, nib.Nifti1Image(np.zeros(shape, np.uint8), affine)):
        (row,) = gpuseg.measure(gpuseg.load("s.dcm"), image)
        assert row["volume_mm3"] == pytest.approx(4 / 3 * np.pi * radii.prod(), 0.03)
        place = [row[f"centroid_{axis}_mm"] for axis in "xyz"]
        np.testing.assert_allclose(place, centre * [-1, -1, 1], atol=0.6)


@pytest.mark.parametrize("step", [None, 0.7, 1, 2, 3, 5, 8])
def test_nested_structures_and_lesions_on_one_slice_each(run, step):
    lesions = [ring(20.1, 30.2, 6, 4), ring(40.3, 35.1, 27, 4)]
    plan("s.dcm", NESTED | {"Lesions": lesions})
    image = ["--image", scan("ct.nii", step, 0.5)] if step else []
    assert volumes(run, "s.dcm", *image) == pytest.approx(VOLUMES | {"Lesions": 96 * np.pi}, 0.03)
    rows = json.loads(
        run("measure", "s.dcm", *image, "--structure", "lesions", "--objects", "--json").out
    )
    assert [row["volume_mm3"] for row in rows] == pytest.approx([48 * np.pi] * 2, 0.05)


@pytest.mark.parametrize(
    ("heights", "length"),
    [
        ([0, 3, 6, 9, 15, 21, 27], 31.5),
        ([0, 1, 2, 3, 8, 13, 18], 21),
        ([0, 3, 6, 30, 33, 36], 18),
        ([0, 3, 6, 15, 18, 21], 18),
        ([0, 3, 6, 12, 15], 18),
    ],
)
def test_uneven_slices_and_gaps(run, heights, length):
    plan("s.dcm", {"A": cylinder(30, 30, heights, 10)})
    assert volumes(run, "s.dcm")["A"] == pytest.approx(100 * np.pi * length, 0.01)


def test_a_thickness_that_the_file_does_not_show_comes_from_the_image(run):
    plan("s.dcm", {"A": cylinder(30, 30, [6, 45], 5)})
    assert "how thick" in run("measure", "s.dcm").err and volumes(run, "s.dcm") == {"A": None}
    image = scan("ct.nii", pixel=0.25)
    assert volumes(run, "s.dcm", "--image", image)["A"] == pytest.approx(150 * np.pi, 0.02)


@pytest.mark.parametrize(
    ("circles", "kind", "area"),
    [
        ([(0, 10), (0, 10)], "CLOSED_PLANAR", 100),
        ([(0, 10), (10, 10)], "CLOSED_PLANAR", 160.9),
        ([(0, 10), (0, 6), (0, 6), (0, 2)], "CLOSED_PLANAR", 68),
        ([(0, 10), (-2, 4), (2, 4)], "CLOSED_PLANAR", 100 - 25.7),
        ([(0, 10), (4, 6)], "CLOSED_PLANAR", 64),
        ([(0, 10), (10, 10)], "CLOSEDPLANAR_XOR", 121.8),
    ],
)
def test_only_an_outline_within_another_is_a_hole(run, circles, kind, area):
    plan("s.dcm", {"A": [ring(30 + x, 30, z, r) for z in (3, 6) for x, r in circles]}, kind)
    for image in ([], ["--image", scan("ct.nii", pixel=0.25)]):
        assert volumes(run, "s.dcm", *image)["A"] == pytest.approx(6 * np.pi * area, 0.02)


@pytest.mark.parametrize("step", [None, 3, 5])
def test_no_structure_vanishes_without_a_word(run, step):
    thin = {"Seed": [ring(50.5, 50.5, 6, 0.2)], "Wire": [[[40, 10, 9], [55, 10, 9]]]}
    plan("s.dcm", NESTED | thin | {"Isocentre": [[[1, 2, 3]]], "Empty": []})
    image = ["--image", scan("ct.nii", step)] if step else []
    assert {"Seed", "Wire"} < set(volumes(run, "s.dcm", *image))
    assert "Isocentre, Empty" in run("measure", "s.dcm", *image).err


def test_what_lies_beyond_the_image_is_named(run):
    plan(
        "s.dcm",
        {
            "In": cylinder(9, 9, [3, 6], 5),
            "Cut": cylinder(62, 9, [3, 6], 5),
            "Out": cylinder(99, 9, [3, 6], 5),
        },
    )
    said = run("measure", "s.dcm", "--image", scan("ct.nii")).err
    assert "cut off: Cut" in said and "within the image: Out" in said
    assert run("measure", "s.dcm", "--image", scan("far.nii", start=500)).refused("outside")


def test_compare_holds_both_files_and_each_structure_whole(run):
    plan("a.dcm", NESTED | {"Nodes": cylinder(32, 32, SLICES[:2], 3)})
    plan(
        "b.dcm",
        {"Nodes": cylinder(32, 32, SLICES[:2], 3) + cylinder(99, 0, SLICES[:2], 3)} | NESTED,
    )
    run("export", "a.dcm", "--source", scan("ct.nii"), "--structure", "Nodes", "-o", "m.nii")
    for pair in (("a.dcm", "b.dcm"), ("b.dcm", "a.dcm")):
        dice = {row["name"]: row["dice"] for row in json.loads(run("compare", *pair, "--json").out)}
        assert dice == pytest.approx(dict.fromkeys(NESTED, 1) | {"Nodes": 2 / 3}, abs=0.02)
    for pair in (("m_Nodes.nii", "b.dcm"), ("b.dcm", "m_Nodes.nii")):
        (row,) = json.loads(run("compare", *pair, "--structure", "Nodes", "--json").out)
        assert row["dice"] == pytest.approx(2 / 3, abs=0.02)


@pytest.mark.parametrize("more", [["--rtstruct"], []])
def test_overlaps_survive_export_and_become_a_mask_each(run, more):
    plan("s.dcm", NESTED), series()
    done = run("export", "s.dcm", "--source", "ct", "-o", "again.dcm", *more)
    assert (done.status, done.err) == (0, "") and "Body" in done.out and "67." in done.out
    assert run("export", "again.dcm", "--source", "ct", "-o", "mask.nii.gz").status == 0
    x, y, z = np.indices((64, 64, 12))
    for name, radius in RADII.items():
        distances = np.where(np.isin(3 * z, SLICES), np.hypot(x - 32, y - 32), 99)
        mask = load(f"mask_{name}.nii.gz")
        assert mask[distances < radius - 0.1].all() and not mask[distances > radius].any()
    assert (nib.load("mask_GTV.nii.gz").affine == gpuseg.load("ct").affine).all()
    drawn = {name: 3 * load(f"mask_{name}.nii.gz").sum() for name in RADII}
    assert volumes(run, "again.dcm") == pytest.approx(drawn, 0.02)


def test_several_masks_become_one_structure_set(run):
    affine = gpuseg.load(series(IssuerOfPatientID="CLINIC")).affine
    masks = np.zeros((2, 64, 64, 12), np.uint8)
    masks[0, 10:40, 10:40, 2:9], masks[1, 20:25, 20:30, [3, 5, 7]] = 1, 255
    given = save("PTV.nii", masks[0], affine), save("nodes.nii", masks[1], affine)
    given += "--source", "ct", "--rtstruct", "-o", "rs.dcm"
    assert run("export", *given, "--types", "PTV,tumour").refused("'tumour'", "GTV")
    assert run("export", *given, "--types", "PTV").refused("1 entries for 2")
    assert run("export", *given, "--types", "ptv,").status == 0
    dataset = pydicom.dcmread("rs.dcm")
    assert [item.RTROIInterpretedType for item in dataset.RTROIObservationsSequence] == ["PTV", ""]
    assert dataset.IssuerOfPatientID == "CLINIC"
    assert volumes(run, "rs.dcm", "--image", "ct") == pytest.approx({"PTV": 18900, "nodes": 450})


def test_our_own_file_says_how_thick_its_slices_are(run):
    mask = np.zeros((64, 64, 12), np.uint8)
    mask[10:40, 10:40, 1::2] = 1
    save("a.nii", mask, gpuseg.load(series()).affine)
    run("export", "a.nii", "--source", "ct", "--rtstruct", "--names", "A", "-o", "rs.dcm")
    assert volumes(run, "rs.dcm")["A"] == pytest.approx(3 * mask.sum(), 0.02)
    assert gpuseg.compare(nib.load("a.nii"), gpuseg.load("rs.dcm"))[0]["dice"] == 1


def test_slicers_layers_are_whole(run):
    layers = np.zeros((8, 20, 20, 2), np.uint8)
    layers[1:7, 2:18, 2:18, 0] = layers[3:5, 5:9, 5:9, 1] = 1
    image = sitk.GetImageFromArray(layers, isVector=True)
    for k, name in enumerate(("Liver", "Tumour")):
        for key, text in {"Name": name, "LabelValue": "1", "Layer": str(k)}.items():
            image.SetMetaData(f"Segment{k}_{key}", text)
    sitk.WriteImage(image, "s.seg.nrrd")
    assert volumes(run, "s.seg.nrrd") == {"Liver": 1536, "Tumour": 32}
    assert [row["voxels"] for row in gpuseg.measure(gpuseg.load("s.seg.nrrd"))] == [1536, 32]
    assert np.count_nonzero(gpuseg.load("s.seg.nrrd", structure="Liver")) == 1536


def test_a_small_structure_has_a_small_mesh(run):
    plan("s.dcm", {"GTV": cylinder(30, 30, range(20, 32, 2), 8)})
    assert run("export", "s.dcm", "-o", "gtv.stl").status == 0
    assert 500 < Path("gtv.stl").stat().st_size / 50 < 10_000
