"""`compare`, against MedPy."""

import json

import nibabel as nib
import numpy as np
import pytest
from medpy.metric import binary

from gpuseg import compare
from support import blobs, save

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
