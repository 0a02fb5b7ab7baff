"""A network's maps: which way round they lie, and what lies beside them."""

import json
import pickle
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import tifffile

import gpuseg
from support import agreement, column, load, nested, optional, save

ml_dtypes = optional("ml_dtypes")

IMAGE, TRUTH = nested((24, 24, 24))
MAPS = np.float32([0.05 + 0.85 * (k == TRUTH) for k in (1, 2, 3)])
LPS = np.diag([-1, -1, 1, 1])
SAGITTAL = np.array([[0, 0, -1, 0], [1, 0, 0, 0], [0, -1, 0, 0], [0, 0, 0, 1]])


def predict(affine, reoriented, image=IMAGE, maps=MAPS):
    save("c_0000.nii", image, affine)
    stored = nib.Nifti1Image(np.moveaxis(maps, 0, -1), affine)
    stored = nib.as_closest_canonical(stored) if reoriented else stored
    np.savez("c.npz", probabilities=np.asarray(stored.dataobj).T)
    return "refine", "c.npz", "--image", "c_0000.nii", "-o", "o.nii"


@pytest.mark.parametrize("beside", ["labels", "pickle", "plans"])
@pytest.mark.parametrize("reoriented", [False, True])
@pytest.mark.parametrize("affine", [LPS, SAGITTAL])
def test_what_lies_beside_an_npz_settles_its_layout(run, affine, reoriented, beside):
    command = predict(affine, reoriented, np.random.default_rng(0).random(TRUTH.shape))
    if beside == "labels":
        save("c.nii.gz", TRUTH - 1, affine)
    elif beside == "pickle":
        keys = ["original_affine", "reoriented_affine"][: 1 + reoriented]
        Path("c.pkl").write_bytes(pickle.dumps({"nibabel_stuff": dict.fromkeys(keys, affine)}))
    else:
        reader = "NibabelIOWithReorient" if reoriented else "SimpleITKIO"
        Path("plans.json").write_text(json.dumps({"image_reader_writer": reader}))
    assert run(*command)[::2] == (0, "")
    assert agreement(load("o.nii"), TRUTH - 1) > 0.99


@pytest.mark.parametrize("reoriented", [False, True])
@pytest.mark.parametrize("affine", [LPS, SAGITTAL])
def test_with_nothing_beside_it_the_image_decides(run, affine, reoriented):
    assert ("the latter fits the image" in run(*predict(affine, reoriented)).err) == reoriented
    assert agreement(load("o.nii"), TRUTH - 1) > 0.99


def test_where_nothing_decides_it_says_so(run):
    assert "the former is taken" in run(*predict(LPS, False, 0 * IMAGE)).err


@pytest.mark.parametrize(
    ("maps", "words"),
    [(MAPS[:, ::-1], r"\[0\] flipped"), (MAPS.swapaxes(1, 3), "fit the image far better")],
)
def test_an_array_that_lies_the_wrong_way_is_not_taken_in_silence(maps, words):
    with pytest.warns(UserWarning, match=words):
        gpuseg.refine(maps, IMAGE)


def test_regions_get_the_labels_of_their_dataset(run):
    regions = np.float32([0.002 + 0.97 * (k <= TRUTH) for k in (2, 3)])
    command = predict(LPS, False, maps=regions)
    assert run(*command).refused("--regions")
    Path("dataset.json").write_text(json.dumps({"regions_class_order": [4, 1]}))
    assert run(*command)[::2] == (0, "")
    assert agreement(load("o.nii"), np.take([0, 0, 4, 1], TRUTH)) > 0.99
    assert column("index") == [0, 1, 4]


class Tensor:
    """As PyTorch has it: bfloat16 has no NumPy array."""

    dtype = "torch.bfloat16"

    def __array__(self, *_, **__):
        raise TypeError("Got unsupported ScalarType BFloat16")

    def float(self):
        return MAPS.astype(ml_dtypes.bfloat16).astype(np.float32)


@pytest.mark.parametrize("maps", [Tensor(), MAPS.astype(ml_dtypes.bfloat16)])
def test_bfloat16(maps):
    assert agreement(gpuseg.refine(maps).labels, TRUTH - 1) > 0.99


PLANE, PICTURE = MAPS[..., 11], np.uint8(IMAGE[..., 11] / 2)


@pytest.mark.parametrize("full", [np.uint8(255), np.uint16(65535), np.int16(255)])
@pytest.mark.parametrize("maps", [MAPS, PLANE, 1 - PLANE[0]])
def test_probabilities_as_integers(full, maps):
    stored = np.rint(maps * int(full)).astype(full.dtype)
    assert agreement(gpuseg.refine(stored), gpuseg.refine(maps)) == 1


@pytest.mark.parametrize("maps", [MAPS, PLANE])
def test_classes_on_the_last_axis(maps):
    last, wanted = np.moveaxis(maps, 0, -1), gpuseg.refine(maps)
    assert (
        agreement(gpuseg.refine(last), wanted) == agreement(gpuseg.refine(last[None]), wanted) == 1
    )
    assert agreement(gpuseg.refine(np.log(last), wanted.labels, logits=True), wanted) > 0.99
    with pytest.raises(ValueError, match="last axis"):
        gpuseg.refine(np.log(last), logits=True)


@pytest.mark.parametrize("logits", [False, True])
def test_classes_as_pages(run, logits):
    tifffile.imwrite("p.tif", np.log(PLANE) if logits else PLANE, photometric="minisblack")
    tifffile.imwrite("i.tif", PICTURE)
    assert (
        run("refine", "p.tif", "-o", "o.npy", *["--logits", "--image", "i.tif"] * logits).status
        == 0
    )
    assert agreement(np.load("o.npy"), TRUTH[..., 11] - 1) > 0.98


def test_sigmoid_logits_without_a_background():
    logits = np.float32([np.where(k <= TRUTH, 6, -4 * k) for k in (2, 3)])
    with pytest.warns(UserWarning, match="no background"):
        gpuseg.refine(logits, logits=True)
    assert agreement(gpuseg.refine(logits, logits=True, regions=True), TRUTH - 1) > 0.995


@pytest.mark.parametrize(
    "labels",
    [{"background": 0, "kidney": 1, "cyst": 2}, {"0": "background", "1": "kidney", "2": "cyst"}],
)
def test_the_names_in_a_dataset_json(run, labels):
    Path("dataset.json").write_text(json.dumps({"labels": labels}))
    assert run(*predict(np.eye(4), False)).status == 0
    assert column("name") == ["background", "kidney", "cyst"]


def test_regions_that_lie_apart(run):
    wanted = TRUTH - 1
    wanted[18:, 18:, 18:] = 5
    maps = 0.02 + 0.96 * np.float32([TRUTH > 1, TRUTH > 2, wanted == 5])
    labels = {"background": 0, "liver": [1, 2], "lesion": 2, "spleen": 5}
    Path("dataset.json").write_text(
        json.dumps({"labels": labels, "regions_class_order": [1, 2, 5]})
    )
    assert run(*predict(np.eye(4), False, maps=maps)).status == 0
    assert agreement(load("o.nii"), wanted) > 0.995 and column("name") == list(labels)
