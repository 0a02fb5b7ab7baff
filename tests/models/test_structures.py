"""The preset for brain structures."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from gpuseg import segment
from gpuseg.base.errors import collected_warnings
from gpuseg.errors import InputError
from heads import SIDE, T2, fitted, odd_head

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
@pytest.mark.parametrize(("change", "least_ml"), [({"means": T2}, 10), (WIDE, 40)])
def test_the_structures_follow_the_tissues(change, least_ml):
    image, truth = odd_head(3, **change)
    labels = structures(nib.Nifti1Image(image, AFFINE)).labels
    deep = truth[np.isin(labels, (4, 43))]
    assert dice(np.isin(labels, (2, 41, 7, 46, 16, 28, 60, 13, 52)), truth == 3) > 0.88
    assert np.mean(deep == 1) > 0.9 and len(deep) * SIDE**3 > 1000 * least_ml


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "least_ml"), [(6, 40), (9, 60)])
def test_wide_ventricles_are_measured_whole(growth, least_ml):
    """The head's fluid grows in the midline too, so the truth is what grew from the ventricles."""
    before = np.isin(fitted("brain-structures", 3, degrees=WIDE["degrees"])[0].labels, (4, 43))
    tissues = odd_head(3, **WIDE | {"ventricles": growth})[1]
    true = (tissues == 1) & (ndimage.distance_transform_edt(~before, SIDE) <= growth)
    result, said = fitted("brain-structures", 3, **WIDE | {"ventricles": growth})
    found = np.isin(result.labels, (4, 43))
    assert ("very wide ventricle" in said) == (growth > 6)
    assert dice(found, true) > 0.93 and found.sum() == pytest.approx(true.sum(), rel=0.08)
    assert found.sum() * SIDE**3 > 1000 * least_ml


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


def said_of(values, affine=AFFINE):
    with collected_warnings() as messages:
        structures(nib.Nifti1Image(np.float32(values), affine))
    return " ".join(messages)


@pytest.mark.slow
def test_where_the_atlas_does_not_fit(plain):
    hindbrain = ndimage.binary_dilation(np.isin(plain.labels, (7, 8, 46, 47, 16)))
    assert "atlas's cerebellum" in said_of(HEAD * ((TISSUES > 0) & ~hindbrain))
    cavity = np.linalg.norm(np.indices(HEAD.shape).T * SIDE - (138, 125, 150), axis=-1).T < 18
    assert "unlike the atlas" in said_of(np.where(cavity, 25, HEAD))
    assert "6 mm thick" in said_of(HEAD[..., ::2], np.diag([SIDE, SIDE, 2 * SIDE, 1]))


@pytest.mark.slow
def test_forms_that_disagree_on_the_sides():
    image = nib.Nifti1Image(HEAD, None)
    image.set_qform(np.diag([-SIDE, SIDE, SIDE, 1]), 1)
    image.set_sform(AFFINE, 1)
    with pytest.warns(UserWarning, match="qform and the sform"):
        structures(image)


def test_the_parcels_split_the_cortex(plain):
    result, said = fitted("brain-parcels")
    rows, labels = {row["index"]: row for row in result.table()}, result.labels
    assert not said and len(rows) == 98 and result.converged
    assert (rows[2024]["name"], rows[2024]["color"]) == ("ctx-rh-precentral", "#3c14dc")
    merged = np.where(labels > 2000, 42, np.where(labels > 1000, 3, labels))
    assert np.mean((merged == plain.labels)[labels > 0]) > 0.98
    frontal, central, occipital = (np.argwhere(labels == k).mean(0) for k in (1028, 1024, 1011))
    assert frontal[1] > central[1] > occipital[1] and central[0] < 111 / SIDE


@pytest.mark.slow
def test_agreement_with_freesurfer_and_a_planted_atrophy(shared):
    scan = nib.as_closest_canonical(nib.load(shared / "real/brains/aomic2_image.nii.gz"))
    truth = nib.as_closest_canonical(nib.load(shared / "real/cortex/aomic2_parcels.nii.gz"))
    labels, truth = segment(scan, preset="brain-parcels").labels, np.asarray(truth.dataobj)
    assert dice(labels > 1000, truth > 1000) > 0.87
    assert np.mean((labels == truth)[(labels > 1000) & (truth > 1000)]) > 0.8
    truth = nib.as_closest_canonical(nib.load(shared / "real/cortex/aomic2_aseg.nii.gz"))
    truth = np.asarray(truth.dataobj)
    assert min(dice(labels == k, truth == k) for k in (14, 15, 10, 49)) > 0.8
    whole, values = np.isin(truth, (17, 53)), scan.get_fdata(dtype=np.float32)
    lost = whole & (np.cumsum(whole, 2, np.int16) > 0.8 * whole.sum(2, keepdims=True))
    values[lost] = np.median(values[truth == 4])
    after = structures(nib.Nifti1Image(values, scan.affine)).labels
    assert np.isin(labels, (17, 53)).sum() - np.isin(after, (17, 53)).sum() > 0.7 * lost.sum()


@pytest.mark.slow
def test_a_head_with_little_information_passes_by_its_white_matter(monkeypatch):
    monkeypatch.setattr("gpuseg.presets.brain.finding._AMPLE_INFORMATION", 9)
    assert structures().report["brain_method"] == "atlas"
    texture = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(HEAD.shape), 2)
    with pytest.raises(InputError, match="registration"), collected_warnings():
        phantom = np.where(TISSUES > 0, 85 + 20 * texture / texture.std(), HEAD)
        structures(nib.Nifti1Image(np.float32(phantom), AFFINE))
