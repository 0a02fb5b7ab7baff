"""`compare`, against MedPy."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from gpuseg import compare
from support import blobs, optional, save

binary = optional("medpy.metric.binary")

FIRST, SECOND = (np.uint8(np.rint(blobs(noise=n, size=3)[0]).clip(1, 3) - 1) for n in (0, 0.25))
SPACING = (0.7, 1.1, 3.0)


@pytest.mark.parametrize("part", [..., (..., 4)])
@pytest.mark.parametrize("shift", [0, 3])
def test_the_figures_are_medpys(part, shift):
    first, second = FIRST[part], np.roll(SECOND, shift, 0)[part]
    spacing = SPACING[: first.ndim]
    rows = compare(first, second, spacing)
    assert [row["label"] for row in rows] == [1, 2]
    for row in rows:
        ours, theirs = first == row["label"], second == row["label"]
        assert row["dice"] == pytest.approx(binary.dc(ours, theirs))
        assert row["hausdorff95_mm"] == pytest.approx(binary.hd95(ours, theirs, spacing))
        assert row["mean_surface_distance_mm"] == pytest.approx(binary.assd(ours, theirs, spacing))
        volume = pytest.approx(theirs.sum() * 0.00231) if first.ndim == 3 else None
        assert (row["voxels"], row["reference_volume_ml"]) == (ours.sum(), volume)


def test_the_command_with_another_storage_order_and_a_missing_label(run):
    affine = np.diag([*SPACING, 1])
    save("a.nii", FIRST, affine)
    other = nib.Nifti1Image(np.float32(np.where(SECOND == 2, 7, SECOND)), affine)
    nib.save(other.as_reoriented([[2, -1], [0, 1], [1, -1]]), "b.nii")
    rows = json.loads(run("compare", "a.nii", "b.nii", "--json").out)
    assert rows[0] == pytest.approx(compare(FIRST, SECOND, SPACING)[0], rel=1e-6)
    assert [(r["label"], r["dice"], r["hausdorff95_mm"]) for r in rows[1:]] == [
        (2, 0, None),
        (7, 0, None),
    ]
    assert run("compare", "a.nii", "b.nii").out.splitlines()[-1].split()[-2:] == ["inf", "inf"]
    assert compare(FIRST, nib.load("a.nii"))[0]["volume_ml"] == pytest.approx(rows[0]["volume_ml"])

    save("c.nii", FIRST), save("d.nii", FIRST / 2, affine)
    assert run("compare", "a.nii", "c.nii").refused("another grid")
    assert run("compare", "a.nii", "d.nii").refused("whole numbers")


def dices(rows):
    return {(row["label"], row["reference_label"]): row["dice"] for row in rows}


def test_labels_are_paired_by_name(run):
    save("a.nii", FIRST), save("b.nii", np.uint8([0, 2, 1])[FIRST])
    Path("a.tsv").write_text("index\tname\n1\tliver\n2\tcyst\n")
    Path("b.tsv").write_text("index,name\r\n1,Cyst\r\n2,Liver\r\n")
    done = run("compare", "a.nii", "b.nii", "--json")
    assert dices(json.loads(done.out)) == {(1, 2): 1, (2, 1): 1} and "names" in done.err
    assert run("compare", "a.nii", "b.nii").out.splitlines()[1].split()[-2:] == ["2", "liver"]


def test_another_numbering_gets_a_hint_and_can_be_matched():
    with pytest.warns(UserWarning, match="number their object differently"):
        assert dices(compare(FIRST == 1, 255 * (FIRST == 1))) == {(1, 255): 1}
    with pytest.warns(UserWarning, match="2 is the reference's 1.*--match"):
        assert compare(FIRST + 1, FIRST)[0]["dice"] == 0
    assert dices(compare(FIRST + 1, FIRST, match=True)) == {(1, None): 0, (2, 1): 1, (3, 2): 1}


def test_references_that_are_masks_too(run):
    plane = FIRST[..., 4]
    Image.fromarray(plane).save("a.png")
    Image.fromarray(np.uint8([[0, 0, 0], [128, 0, 0], [0, 128, 0]])[plane]).save("b.png")
    assert dices(json.loads(run("compare", "a.png", "b.png", "--json").out)) == {
        (1, 1): 1,
        (2, 2): 1,
    }
    for labels in ([0, 1, 2], [1, 2]):
        hot = nib.Nifti1Image(np.uint8(np.equal.outer(FIRST, labels)), np.eye(4))
        assert dices(compare(FIRST, hot)) == {(1, 1): 1, (2, 2): 1}
    with pytest.warns(UserWarning, match="soft"):
        assert compare(FIRST > 0, ndimage.gaussian_filter(1.0 * (FIRST > 0), 0.5))[0]["dice"] > 0.99


def test_the_surface_dice_and_a_label_to_ignore():
    first, second = np.zeros((2, 30, 40), int)
    first[10:20, 5:25], second[10:20, 5:28] = 1, 1
    assert compare(first, second, (1, 2), tolerance=6)[0]["surface_dice"] == 1
    # 56 and 62 surface pixels. Apart are 8 of the first's right side, and 14 of the second's.
    assert compare(first, second, (1, 2), tolerance=0)[0]["surface_dice"] == pytest.approx(96 / 118)
    second[:, 22:] = 255
    (row,) = compare(first, second, ignore=255, tolerance=0)
    assert (row["dice"], row["voxels"], row["surface_dice"], row["hausdorff95_mm"]) == (
        1,
        170,
        1,
        0,
    )
