"""The warp, the modulated maps and regional volumes, against SimpleITK and nilearn."""

import csv
import re
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import dicom_files
import gpuseg
from heads import SIDE, fitted, odd_head
from support import ROOT, SCRIPTS, column, load, not_yet, optional, report, save

bids = optional("bids")
sitk = optional("SimpleITK")
datasets = optional("nilearn.datasets")

HEAD, TISSUES = odd_head(2, degrees=(10, -5, 8))
AFFINE = np.diag([SIDE] * 3 + [1])
WARP, STUDY = re.findall(r"```py\n(.*?)```", (ROOT / "docs/template.md").read_text(), re.DOTALL)
BRAIN = ("--preset", "brain", "-o", "o.nii")


def oblique(path, values):
    """It is stored mirrored, with its axes in another order, and far from the origin."""
    affine = nib.affines.from_matvec(dicom_files.TURN * SIDE, [40, -300, 90])
    nib.Nifti1Image(values, affine).as_reoriented([[2, -1], [0, 1], [1, 1]]).to_filename(path)


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines(), delimiter="\t"))


@pytest.mark.slow
def test_the_warp_and_the_maps_lie_on_the_template(run):
    oblique("t1.nii", HEAD)
    oblique("pet.nii.gz", np.float32(TISSUES == 3))
    more = (
        "--warp",
        "warp.nii.gz",
        "--mni",
        "mni.nii",
        "--stripped",
        "s.nii",
        "--brain-mask",
        "m.nii",
    )
    assert run("segment", "t1.nii", *BRAIN, *more).status == 0
    white, names = datasets.load_mni152_wm_template(2), {}
    white.to_filename("template.nii.gz")
    exec(WARP, names)
    moved = sitk.GetArrayFromImage(names["in_template"]).T
    assert np.corrcoef(moved.ravel(), white.get_fdata().ravel())[0, 1] > 0.95

    field = sitk.ReadImage("warp.nii.gz")
    slopes = np.gradient(
        sitk.GetArrayFromImage(field).T * [[[[-1]]], [[[-1]]], [[[1]]]], 2, axis=(1, 2, 3)
    )
    assert (
        np.linalg.det(np.transpose(slopes) + np.eye(3))[6:101, 1:118, 1:100][moved.T > 0].min()
        > 0.1
    )

    maps = nib.load("mni.nii")
    np.testing.assert_allclose(maps.affine, white.affine)
    volumes = maps.get_fdata().sum(axis=(0, 1, 2)) * 8 / 1000
    np.testing.assert_allclose(volumes, column("fraction_volume_ml"), rtol=0.02)
    assert np.corrcoef(load("mni.nii")[..., 2].ravel(), white.get_fdata().ravel())[0, 1] > 0.95
    assert (load("m.nii") == (load("o.nii") > 0)).all()
    assert (load("s.nii") == load("t1.nii") * load("m.nii")).all()


def hemispheres():
    """An atlas on a grid that runs to the left, with a table as Excel saves it."""
    labels = np.zeros((40, 46, 42), np.int16)
    affine = nib.affines.from_matvec(np.diag([-4, 4, 4]), [78, -112, -74])
    x, y, z = nib.affines.apply_affine(affine, np.indices(labels.shape).T).T
    inside = (x / 78) ** 2 + ((y + 18) / 96) ** 2 + ((z - 8) / 80) ** 2 < 1
    save("atlas.nii.gz", np.int16(inside * np.where(x < 0, 7, 300)), affine)
    Path("atlas.tsv").write_text("Index;Name\r\n7;left\r\n", "utf-8-sig")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "slices"),
    [
        ("brain", 26),
        ("brain-structures", 26),
        pytest.param("brain", 22, marks=not_yet("the thinned side has 0.86 of the other's volume")),
    ],
)
def test_regional_volumes_are_those_in_the_head(run, preset, slices):
    thinned = np.where((TISSUES == 2) & (np.indices(HEAD.shape)[0] < slices), 105, HEAD)
    save("t1.nii", thinned, AFFINE)
    hemispheres()
    assert (
        run(
            "segment", "t1.nii", "--preset", preset, "-o", "o.nii", "--atlas", "atlas.nii.gz"
        ).status
        == 0
    )
    left, right = (float(rows_of("o.tsv")[0][f"gm_volume_ml_{k}"]) for k in ("left", 300))
    grey = np.count_nonzero((TISSUES == 2) & (thinned != 105)) * SIDE**3 / 1000
    assert left + right == pytest.approx(grey, rel=0.1) and left < 0.85 * right
    assert [row["index"] for row in report()["regions"]] == [7, 300]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["brain", "brain-structures"])
def test_python_has_what_the_command_writes(run, preset):
    oblique("t1.nii", HEAD)
    hemispheres()
    more = "--warp", "w.nii", "--mni", "m.nii", "--atlas", "atlas.nii.gz"
    assert run("segment", "t1.nii", "--preset", preset, "-o", "o.nii", *more).status == 0
    image = nib.load("t1.nii")
    image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    space = gpuseg.segment(image, preset=preset).template_space
    image.dataobj[...] = 0  # the maps are made later, but of the image as it was
    for made, name in ((space.warp, "w.nii"), (space.modulated, "m.nii")):
        assert (made.get_fdata() == load(name)).all() and (
            made.affine == nib.load(name).affine
        ).all()
    assert space.regions("atlas.nii.gz") == report()["regions"]
    assert gpuseg.segment(np.tri(9) + 1, 2).template_space is None


def test_refusals(run):
    save("t1.nii", HEAD, AFFINE)
    np.save("t1.npy", HEAD)
    save("real.nii", HEAD / 7, AFFINE)
    save("native.nii", np.uint8(TISSUES), AFFINE)
    assert run("segment", "t1.nii", "--warp", "w.nii").refused("--warp needs --preset")
    assert run("segment", "t1.nii", *BRAIN, "--mni", "m.tif").refused(".nii.gz")
    assert run("segment", "t1.npy", *BRAIN, "--warp", "w.nii").refused("orientation")
    assert run("segment", "t1.nii", *BRAIN, "--atlas", "real.nii").refused("whole number")
    assert run("segment", "t1.nii", *BRAIN, "--atlas", "native.nii").refused("MNI space")
    assert not list(Path().glob("[owm].*"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_voxel_based_study(run):
    ages = [20, 30, 40, 50, 60, 80]
    for age in ages:
        image, truth = odd_head(age)
        image[(truth == 2) & (np.indices(truth.shape)[0] < 22)] += 0.5 * (age - 20)
        Path(f"BIDS_FOLDER/sub-{age}/anat").mkdir(parents=True)
        save(f"BIDS_FOLDER/sub-{age}/anat/sub-{age}_T1w.nii", image, AFFINE)
    lines = ["participant_id\tage", *(f"sub-{age}\t{age}" for age in ages)]
    Path("BIDS_FOLDER/participants.tsv").write_text("\n".join(lines))
    hemispheres()
    out, more = "derivatives/gpuseg", ("--mni", "--warp", "--atlas", "atlas.nii.gz", "--workers", 1)
    assert run("batch", "BIDS_FOLDER", "--preset", "brain-structures", "-o", out, *more).status == 0
    names = {}
    exec(STUDY, names)
    z_map = names["z_map"].get_fdata()
    assert z_map[:28][z_map[:28] != 0].mean() > 0.7 + z_map[-28:][z_map[-28:] != 0].mean()

    row = rows_of(f"{out}/cohort.tsv")[0]
    assert (
        float(row["percent_of_icv_Left-Thalamus"]) > 0.3 and float(row["gm_volume_ml_left"]) > 200
    )
    assert "Left-Thalamus" in Path(out, "index.html").read_text()
    layout = bids.BIDSLayout(out, validate=False, is_derivative=True)
    for wanted in (
        {"space": "MNI152NLin2009aSym"},
        {"to": "MNI152NLin2009aSym"},
        {"suffix": "T1w"},
    ):
        assert len(layout.get(extension=".nii.gz", **wanted)) == len(ages)
    validator = SCRIPTS / "bids-validator-deno"
    done = subprocess.run([validator, out, "--ignoreWarnings"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
def test_structures_as_a_dicom_seg(run):
    for k, plane in enumerate(np.int16(HEAD[::-1, ::-1].T)):
        where = dicom_files.place((0, 0, SIDE * k)) | {"PixelSpacing": [SIDE, SIDE]}
        dicom_files.write(f"d/{k}.dcm", plane.copy(), k, **where)
    assert run("segment", "d", "--preset", "brain-structures", "-o", "o.dcm").status == 0
    found = gpuseg.load("o.dcm", labels=True)
    (label,) = (k for k, entry in found.legend.items() if entry.name == "Left-Hippocampus")
    places = nib.affines.apply_affine(found.affine, np.argwhere(found.data[0, 0] == label))
    assert len(places) > 80 and places[:, 0].max() < -HEAD.shape[0] * SIDE / 2


def by_itk(image, reference, field):
    transform = sitk.DisplacementFieldTransform(sitk.ReadImage(field, sitk.sitkVectorFloat64))
    moved = sitk.Resample(
        *map(sitk.ReadImage, (image, reference)), transform, sitk.sitkNearestNeighbor
    )
    return sitk.GetArrayFromImage(moved).T


@pytest.mark.slow
@pytest.mark.parametrize("code", [0, 1, 2, 4])
def test_both_warps_are_right_in_itk_whatever_the_forms(run, code):
    oblique("t1.nii", HEAD)
    image = nib.load("t1.nii", mmap=False)
    image = nib.Nifti1Image(image.get_fdata(dtype=np.float32), image.affine)
    image.set_qform(image.affine, 1)
    moved = nib.affines.from_matvec(nib.eulerangles.euler2mat(z=0.2), [20, 0, 0]) @ image.affine
    image.set_sform(moved, code)
    image.to_filename("t1.nii")
    done = run("segment", "t1.nii", *BRAIN, "--warp", "w.nii", "--inverse-warp", "i.nii")
    assert done.status == 0 and ("qform" in done.err) == (code > 1)
    brain = datasets.load_mni152_brain_mask(2)
    brain.to_filename("mni.nii")
    pairs = (
        (by_itk("o.nii", "mni.nii", "w.nii"), "mni.nii"),
        (by_itk("mni.nii", "t1.nii", "i.nii"), "o.nii"),
    )
    for a, b in ((a > 0, load(name) > 0) for a, name in pairs):
        assert 2 * (a & b).sum() / (a.sum() + b.sum()) > 0.94
    field = nib.load("w.nii")
    corners = nib.affines.apply_affine(field.affine, [[0] * 3, np.subtract(field.shape[:3], 1)])
    assert (corners[0] < (-98, -134, -79)).all() and (corners[1] > (98, 98, 116)).all()


@pytest.mark.slow
def test_to_the_template_and_back(run):
    oblique("t1.nii", HEAD)
    head = nib.load("t1.nii")
    result = gpuseg.segment(head, preset="brain")
    space, white = result.template_space, datasets.load_mni152_wm_template(2)
    points = nib.affines.apply_affine(head.affine, np.indices(head.shape).T).transpose(2, 1, 0, 3)
    there = space.to_template(nib.Nifti1Image(points, head.affine))
    back = space.to_native(there, labels=False)
    assert there.shape == (*white.shape, 3) and np.allclose(back.affine, head.affine, atol=1e-4)
    errors = np.linalg.norm(back.get_fdata() - points, axis=-1)[result.labels > 0]
    assert np.quantile(errors, 0.99) < 0.5
    labels = space.to_template(result.to_nifti(), labels=True)
    assert labels.get_data_dtype() == np.uint8
    assert np.mean((labels.get_fdata() == 3)[white.get_fdata() > 0.8]) > 0.95
    fine = datasets.load_mni152_wm_template(1)
    assert np.mean((result == 3)[space.to_native(fine, labels=False).get_fdata() > 0.8]) > 0.95
    with pytest.raises(ValueError, match="affine"):
        space.to_native(np.ones((5, 5, 5)))


@pytest.mark.slow
def test_the_structures_have_the_tissue_maps_of_the_brain_preset():
    ours, theirs = (
        fitted(preset)[0].template_space.modulated.get_fdata().sum(axis=(0, 1, 2))
        for preset in ("brain-structures", "brain")
    )
    np.testing.assert_allclose(ours, theirs, rtol=0.02)


@pytest.mark.slow
def test_a_thin_ribbon_is_filled_and_a_single_region_is_not(run):
    grey, white = datasets.load_mni152_gm_template(2), datasets.load_mni152_wm_template(2)
    x, y, z = nib.affines.apply_affine(grey.affine, np.indices(grey.shape).T).T
    sides, ribbon = 1 + (x > 0), (grey.get_fdata() > 0.7) & (z > 20)
    brain = ndimage.binary_dilation(datasets.load_mni152_brain_mask(2).get_fdata(), iterations=2)
    space, volumes = fitted()[0].template_space, {}
    for name, labels in {
        "solid": sides * (z > 20) + 3 * (z <= 20),
        "ribbon": np.select([ribbon, white.get_fdata() > 0.5, z <= 20], [sides, 9, 3]),
        "few": sides * (ribbon & (y > 30)),
        "wide": sides * ndimage.binary_dilation(ribbon & (y > 30), iterations=3),
    }.items():
        save(f"{name}.nii", np.int16(labels * brain), grey.affine)
        volumes[name] = np.array([row["gm_volume_ml"] for row in space.regions(f"{name}.nii")][:2])
    np.testing.assert_allclose(volumes["ribbon"], volumes["solid"], rtol=0.07)
    assert (volumes["few"] < 0.7 * volumes["wide"]).all()
