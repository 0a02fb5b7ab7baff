"""Local corrections of a label map."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg import correct
from gpuseg.errors import InputError
from support import load, report, save


def ball(shape, centre, radius):
    return radius > np.linalg.norm(np.indices(shape).T - centre[: len(shape)], axis=-1).T


def scene(ndim=3, seed=0):
    """Return an image and its labels: 7 and 300, which are bright, on 0."""
    shape = (90, 70, 50)[:ndim]
    truth = 7 * ball(shape, (28, 30, 25), 16) + 300 * ball(shape, (68, 45, 25), 10)
    noise = np.random.default_rng(seed).normal(0, 0.15, shape)
    return (truth > 0) + noise, truth.astype(np.int16)


def click(truth, place, label):
    seeds = np.zeros_like(truth)
    seeds[place[: truth.ndim]] = label
    return seeds


def wrong(result, truth):
    return np.count_nonzero(np.asarray(result) != truth)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("fault", ["dent", "leak", "missed", "false", "new label", "only false"])
def test_one_click_mends_each_kind_of_error(ndim, fault):
    image, truth = scene(ndim)
    labels, shape = truth.copy(), truth.shape
    if fault == "dent":
        labels[ball(shape, (42, 30, 25), 9) & (truth == 7)], seeds = (
            0,
            click(truth, (38, 30, 25), 7),
        )
    elif fault == "leak":
        labels[ball(shape, (28, 48, 25), 9)], seeds = 7, click(truth, (28, 52, 25), 9)
    elif fault in ("false", "only false"):
        labels[ball(shape, (70, 14, 25), 7)] = 7 if fault == "false" else 5
        seeds = click(truth, (70, 14, 25), 9)
    else:
        truth[truth == 300] = labels_there = 7 if fault == "missed" else 300
        labels[labels == 300], seeds = 0, click(truth, (66, 44, 24), labels_there)
    before = labels.copy()
    result = correct(labels, image, seeds, background=9)
    assert wrong(result, truth) < 0.1 * wrong(labels, truth) and (labels == before).all()
    assert result.report["corrected_voxels"] == wrong(result, labels)


@pytest.mark.parametrize("seed", range(12))
def test_it_is_local_and_strokes_that_agree_change_nothing(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(30, 60, 2 + seed % 2))
    spacing = rng.uniform(0.5, 2, len(shape))
    fields = ndimage.gaussian_filter(rng.standard_normal((4, *shape)), (0, *[4] * len(shape)))
    labels = np.uint8([0, 3, 4, 9])[fields.argmax(axis=0)]
    image = rng.normal(np.roll(labels, 2, 0)[..., None], 1, (*shape, 1 + seed % 3))
    agreeing = labels * (rng.random(shape) < 0.01)
    assert (correct(labels, image, agreeing, spacing).labels == labels).all()

    distances = ndimage.distance_transform_edt(labels != 4, spacing)
    place = tuple(rng.choice(np.argwhere((distances > 0) & (distances < 4) & (agreeing == 0))))
    agreeing[place] = 4
    result = correct(labels, image, agreeing, spacing).labels
    changed = result != labels
    assert (result[agreeing > 0] == agreeing[agreeing > 0]).all()
    assert (result[changed] == 4).all() and (labels[changed] == labels[place]).all()
    reach = abs((np.argwhere(changed) - place) * spacing).max()
    assert reach <= 4 * distances[place] + spacing.max() and ndimage.label(changed)[1] == 1
    assert (correct(result, image, agreeing, spacing).labels == result).all()


def test_a_click_in_the_middle_does_not_lose_an_object_nor_invent_one():
    image, truth = scene()
    assert wrong(correct(truth, image, click(truth, (28, 30, 25), 9), background=9), truth) < 1500
    assert wrong(correct(truth, image, click(truth, (70, 10, 10), 4)), truth) == 1


def test_any_storage_order_nan_and_real_labels():
    image, truth = scene()
    labels, seeds = truth * ~ball(truth.shape, (42, 30, 25), 9), click(truth, (38, 30, 25), 7)
    image[40, 31, 25] = np.nan
    scans = [
        nib.Nifti1Image(np.float32(a), np.diag([1, 1, 1.5, 1])) for a in (labels, image, seeds)
    ]
    plain, turn = correct(*scans), [[2, -1], [0, 1], [1, -1]]
    turned = correct(*(scan.as_reoriented(turn) for scan in scans))
    assert (turned.labels == nib.orientations.apply_orientation(plain.labels, turn)).all()
    assert [row["index"] for row in plain.table()] == [7, 300] and wrong(plain, truth) < 100
    assert (plain.memberships[1] == (truth == 300)).all()


def test_arrays_on_a_gpu_come_back_there(cupy):
    image, truth = scene(2)
    labels, seeds = truth * ~ball(truth.shape, (42, 30), 9), click(truth, (38, 30), 7)
    result = correct(*map(cupy.asarray, (labels, image, seeds)))
    assert (result.labels.get() == correct(labels, image, seeds).labels).all()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"labels": np.zeros((5, 5))}, "labels has shape"),
        ({"labels": np.random.default_rng(0).uniform(0, 5, (90, 70))}, "whole numbers"),
        ({"seeds": np.full((90, 70), -1)}, "whole numbers"),
        ({"background": 0}, "background"),
    ],
)
def test_refusals(change, words):
    image, truth = scene(2)
    with pytest.raises(InputError, match=words):
        correct(**{"labels": truth, "image": image, "seeds": truth} | change)


def test_the_command_keeps_names_and_its_inputs(run):
    image, truth = scene()
    save("ct.nii", image), save("net.nii", truth * ~ball(truth.shape, (42, 30, 25), 9))
    save("s.nii", click(truth, (38, 30, 25), 7) + click(truth, (68, 45, 34), 2))
    Path("net.tsv").write_text("index\tname\n7\tliver\n300\tspleen\n")
    given = "correct", "net.nii", "--image", "ct.nii", "--seeds", "s.nii", "--background", 2
    done = run(*given, "-o", "o.nii", "--preview", "o.png")
    assert done.status == 0 and "voxels changed" in done.out
    assert [row["name"] for row in report()["classes"]] == ["liver", "spleen"]
    assert wrong(load("o.nii"), truth) < 120 and load("o.nii")[68, 45, 34] == 0
    assert run(*given, "-o", "net.nii", "--force").refused("input")
    assert run(*given, "-o", "o.nii").refused("exists")
    assert run(*given[:4], "-o", "p.nii").refused("--seeds")


def test_a_result_keeps_its_objects():
    image, truth = scene(2)
    first = gpuseg.segment(image, box=np.s_[10:47, 12:49])
    result = correct(first, image, click(truth, (68, 45), 1))
    assert result.report["parameters"]["connected"] == [1]
    assert wrong(result == 1, truth > 0) < 30
