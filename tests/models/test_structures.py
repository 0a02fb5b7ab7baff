"""The preset for brain structures."""

import nibabel as nib
import numpy as np
import pytest

from gpuseg import segment
from gpuseg.errors import InputError
from heads import SIDE, T2, fitted, odd_head
from support import not_yet

HEAD, TISSUES = odd_head()
AFFINE = np.diag([SIDE] * 3 + [1])
SCAN = nib.Nifti1Image(HEAD, AFFINE)
WIDE = {"ventricles": 6, "degrees": (15, 0, 10)}
PAIRS = [(2, 41), (3, 42), (4, 43), (7, 46), (8, 47), (10, 49), (11, 50), (12, 51), (13, 52)]
PAIRS += [(17, 53), (18, 54), (26, 58)]


def structures(image=SCAN, **more):
    return segment(image, preset="brain-structures", **more)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.fixture(scope="module")
def plain():
    result, said = fitted("brain-structures")
    assert not said
    return result


def test_the_table_has_freesurfers_names_and_relative_volumes(plain):
    rows = {row["index"]: row for row in plain.table()}
    assert [(rows[k]["name"], rows[k]["color"]) for k in (17, 49, 16)] == [
        ("Left-Hippocampus", "#dcd814"),
        ("Right-Thalamus", "#00760e"),
        ("Brain-Stem", "#779fb0"),
    ]
    assert rows[17]["percent_of_icv"] == pytest.approx(100 * rows[17]["volume_ml"] / plain.icv_ml)
    assert 3 < rows[17]["volume_ml"] < 6 and plain.converged and plain.model is None
    assert all(row["voxels"] == (plain.labels == k).sum() for k, row in rows.items())


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["LAS", "PIL", "SRP"])
def test_left_is_left_in_any_storage_order(plain, axes):
    change = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", axes)))
    found = structures(SCAN.as_reoriented(change)).to_nifti()
    labels = np.asarray(found.dataobj)
    for pair in PAIRS:
        x = [nib.affines.apply_affine(found.affine, np.argwhere(labels == k))[:, 0] for k in pair]
        assert x[0].mean() < 111 < x[1].mean()
    assert (np.asarray(nib.as_closest_canonical(found).dataobj) == plain.labels).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "least_ml"),
    [
        ({"means": T2}, 10),
        (WIDE, 40),
        pytest.param(WIDE, 50, marks=not_yet("wide ventricles get only about 44 mL")),
    ],
)
def test_the_structures_follow_the_tissues(change, least_ml):
    image, truth = odd_head(3, **change)
    labels = structures(nib.Nifti1Image(image, AFFINE)).labels
    deep = truth[np.isin(labels, (4, 43))]
    assert dice(np.isin(labels, (2, 41, 7, 46, 16, 28, 60, 13, 52)), truth == 3) > 0.88
    assert np.mean(deep == 1) > 0.9 and len(deep) * SIDE**3 > 1000 * least_ml


@pytest.mark.slow
def test_seeds_correct_the_result(plain):
    seeds = np.where(plain.labels == 18, 17, 0).astype(np.uint8)
    seeds[np.indices(seeds.shape)[2] % 2 == 0] = 0
    labels = structures(seeds=seeds).labels
    assert (labels[seeds > 0] == 17).all() and np.mean(labels == plain.labels) > 0.999


@pytest.mark.slow
def test_a_gpu_gives_the_same(cupy, plain):
    mask = np.isin(plain.labels, (10, 49, 11, 50, 4, 43))
    with pytest.warns(UserWarning):
        ours, theirs = (structures(mask=mask, backend=name) for name in ("cuda", "cpu"))
    assert ours.backend == "cuda" and np.mean((ours.labels == theirs.labels)[mask]) > 0.995


@pytest.mark.slow
def test_a_header_that_contradicts_the_head_is_reported():
    with pytest.warns(UserWarning, match="left and right"):
        structures(nib.Nifti1Image(HEAD.transpose(2, 1, 0), AFFINE))


@pytest.mark.parametrize(
    ("image", "more", "words"),
    [
        (HEAD, {"spacing": (3, 3, 3)}, "left from right"),
        (nib.Nifti1Image(HEAD, None), {"spacing": (3, 3, 3)}, "left from right"),
        (SCAN.slicer[:, :, 40:41], {}, "single slice"),
        (SCAN, {"labels": 3}, "leave labels out"),
        (SCAN, {"seeds": np.full(HEAD.shape, 9)}, "value 9"),
    ],
)
def test_refusals(image, more, words):
    with pytest.raises(InputError, match=words):
        structures(image, **more)


def test_agreement_with_dlmuse(shared):
    scan, truth = (
        nib.load(shared / f"real/ageing/ixi204_{k}.nii.gz") for k in ("image", "structures")
    )
    labels, truth = structures(scan).labels, np.asarray(truth.dataobj)
    assert min(dice(labels == k, truth == k) for k in (4, 43, 10, 49, 12, 51, 17, 53, 16)) > 0.72
