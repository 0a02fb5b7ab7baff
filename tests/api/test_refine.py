"""`refine`, from Python and from the command."""

import nibabel as nib
import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

from gpuseg import refine, solve
from gpuseg.base.arrays import row_runs
from gpuseg.models.network import probabilities
from phantoms import RADIUS, noise
from support import agreement, blobs, each_kind, load, one_hot, save

IMAGE, TRUTH = blobs((22, 24, 26), noise=0.05, size=4)
TRUTH -= 1
LOGITS = 2.0 * one_hot(TRUTH, 3) + np.random.default_rng(1).standard_normal((3, *TRUTH.shape))
MAPS = special.softmax(LOGITS, axis=0).astype(np.float32)
AFFINE = np.diag([-1, 1, 1, 1])


@each_kind
def test_cleans_the_argmax_and_follows_edges(backend):
    plain, guided = (refine(MAPS, image, backend=backend) for image in (None, IMAGE))
    assert (
        agreement(guided, TRUTH)
        > agreement(plain, TRUTH)
        > 0.95
        > 0.9
        > agreement(MAPS.argmax(0), TRUTH)
    )
    assert agreement(plain, TRUTH) >= agreement(solve(-np.log(MAPS), 0.5), TRUTH) - 0.001


def test_alpha_zero_is_the_argmax_and_the_outside_is_zero():
    assert agreement(refine(MAPS, alpha=0, mask=TRUTH > 0), MAPS.argmax(axis=0) * (TRUTH > 0)) == 1


def test_logits_exact_zeros_and_half_precision():
    assert agreement(refine(LOGITS, logits=True), refine(MAPS)) > 0.9995
    assert agreement(refine(MAPS.astype(np.float16)), refine(MAPS)) > 0.999
    certain = refine(one_hot(TRUTH, 3))
    assert agreement(certain, TRUTH) == 1 and np.isfinite(certain.energy)


@pytest.mark.parametrize("part", [..., 3])
def test_one_foreground_map_in_2d_and_3d(part):
    foreground = MAPS[2][part]
    assert agreement(refine(foreground), refine(np.stack([1 - foreground, foreground]))) == 1


@pytest.mark.parametrize(
    ("maps", "words"),
    [
        (LOGITS, "logits"),
        (255 * MAPS, "logits"),
        (MAPS / 2, "sum to 1"),
        (MAPS * np.nan, "NaN"),
        (MAPS[0, 0, 0], "2-D or 3-D"),
    ],
)
def test_what_cannot_be_probabilities_is_refused(maps, words):
    with pytest.raises(ValueError, match=words):
        refine(maps)


def test_a_hundred_classes():
    truth = np.arange(100).reshape(4, 5, 5).repeat(6, 0).repeat(6, 1).repeat(6, 2)
    assert agreement(refine(one_hot(truth, 100) * np.float32(0.999) + 1e-5), truth) == 1


@each_kind
@pytest.mark.parametrize(("dtype", "logits"), [("f2", False), ("f4", False), ("f4", True)])
def test_skipping_absent_classes_changes_nothing(backend, monkeypatch, dtype, logits):
    def single_rows(shape, entries, multiple=1):
        return row_runs(shape, 1, multiple)

    monkeypatch.setattr("gpuseg.models.network.probabilities.row_runs", single_rows)
    monkeypatch.setattr("gpuseg.potts.problem.row_runs", single_rows)
    jitter = np.random.default_rng(0).standard_normal((12, 40, 15))
    scores = 2 * jitter - abs(np.subtract.outer(4 * np.arange(12), np.arange(40)))[..., None]
    maps, mask = special.softmax(scores, axis=0).astype(dtype), jitter[0] > -1
    mask[:5] = False
    maps[:, 7, ~mask[7]] = np.nan
    given = {"mask": mask, "logits": logits, "tol": 0, "max_num_iter": 20}
    result = refine(scores if logits else maps, **given, backend=backend)
    monkeypatch.setattr(probabilities, "ValidMaps", lambda inside, margins: (inside, 0 * margins))
    dense = refine(scores if logits else maps, **given, backend="numpy")
    np.testing.assert_allclose(result.memberships, dense.memberships, atol=1e-3)


@pytest.mark.slow
def test_every_kind_of_file_gives_the_same_labels(run):
    save("image.nii", IMAGE, AFFINE)
    save("maps.nii.gz", np.moveaxis(MAPS, 0, -1), AFFINE)
    np.save("maps.npy", MAPS)
    np.savez_compressed("nnunet.npz", probabilities=MAPS.transpose(0, 3, 2, 1))
    np.save("logits.npy", LOGITS)
    expected = refine(nib.load("maps.nii.gz"), nib.load("image.nii"))
    assert agreement(expected, TRUTH) > 0.97
    for name, *more in (["maps.nii.gz"], ["maps.npy"], ["nnunet.npz"], ["logits.npy", "--logits"]):
        assert (
            run(
                "refine",
                name,
                "--image",
                "image.nii",
                "-o",
                "out.nii",
                "-f",
                "--preview",
                "p.png",
                *more,
            ).status
            == 0
        )
        assert agreement(load("out.nii"), expected) > 0.9995
        np.testing.assert_array_equal(nib.load("out.nii").affine, AFFINE)
    assert run("refine", "logits.npy").refused("--logits")
    save("one.nii", MAPS[2])
    assert run("refine", "one.nii", "--preview", "one.png").status == 0
    assert agreement(load("one_dseg.nii.gz"), TRUTH == 2) > 0.97


def test_a_batch_of_one_and_classes_last():
    flat = MAPS[:, 3]
    for maps in (flat, MAPS):
        assert agreement(refine(maps[None]), refine(maps)) == 1
    assert agreement(refine(nib.Nifti1Image(np.moveaxis(flat, 0, -1), AFFINE)), refine(flat)) > 0.98
    with pytest.raises(ValueError, match="last axis"):
        refine(np.moveaxis(LOGITS, 0, -1), logits=True)


def test_nnunet_output_for_a_tiff_keeps_its_axes(run):
    tifffile.imwrite(
        "v.tif", IMAGE[:, :22, :22], imagej=True, metadata={"axes": "ZYX", "unit": "mm"}
    )
    np.savez("p.npz", probabilities=MAPS[..., :22, :22])
    assert run("refine", "p.npz", "--image", "v.tif", "-o", "o.npy").status == 0
    assert agreement(np.load("o.npy"), TRUTH[:, :22, :22]) > 0.97
    assert "give --image" in run("refine", "p.npz").err


@pytest.mark.parametrize("alpha", [0.5, 2])
def test_a_smooth_shape_keeps_its_volume_where_the_plain_model_shrinks_it(alpha):
    logits = np.clip(3 * (6.2 - RADIUS), -9, 5)
    sizes = [np.sum(logits > 0), refine(logits, alpha=alpha, logits=True).labels.sum()]
    plain = solve(np.stack([0 * logits, -logits]), alpha).labels.sum()
    assert (
        sizes[1] == pytest.approx(sizes[0], rel=0.05)
        and abs(sizes[1] - sizes[0]) < sizes[0] - plain
    )


def test_speckle_goes_while_a_thin_vessel_and_a_small_sure_lesion_stay():
    logits = np.where(RADIUS < 14, 5.0, -5.0)
    kept = np.zeros(logits.shape, bool)
    kept[4, 4, :], kept[42:44, 42:44, 5:7] = True, True
    speckle = (noise() > 2.8) & ~ndimage.binary_dilation(kept | (RADIUS < 14), iterations=2)
    logits[speckle], logits[kept] = 1.5, 4
    result = refine(logits, logits=True)
    assert agreement(result, kept | (RADIUS < 14)) == 1
    assert [(row["voxels_gained"], row["voxels_lost"]) for row in result.table()] == [
        (speckle.sum(), 0),
        (0, speckle.sum()),
    ]


@each_kind
def test_connected_keeps_the_largest_part_and_a_great_loss_is_told_of(backend):
    truth = np.zeros((30, 40), int)
    truth[2:12, 2:12], truth[2:11, 20:29], truth[20:26, 2:8], truth[20:23, 20:23] = 1, 1, 2, 2
    maps = 0.97 * one_hot(truth, 3) + 0.01
    with pytest.warns(UserWarning, match="label 1 from 181 to 100"):
        result = refine(maps, connected=[1], backend=backend)
    truth[2:11, 20:29] = 0
    assert agreement(result, truth) == agreement(result.memberships.argmax(axis=0), truth) == 1
    assert ndimage.label(refine(0.97 * one_hot(truth, 3) + 0.01, connected=True).labels)[1] == 2


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 0, 2)])
def test_nested_regions(run, order):
    depth = np.digitize(RADIUS, [20, 14, 8])
    logits = np.array([np.where(depth > k, 3.0, -3.0) for k in order])
    logits += np.random.default_rng(0).standard_normal(logits.shape)
    expected = np.array([0, *(1 + np.argsort(order))])[depth]
    result = refine(logits, regions=True, logits=True)
    assert (
        agreement(result, expected) > 0.999
        and agreement(result.memberships.argmax(axis=0), result) == 1
    )
    np.save("p.npy", special.expit(logits))
    assert run("refine", "p.npy", "--regions", "--connected", "-o", "o.npy").status == 0
    assert agreement(np.load("o.npy"), expected) > 0.999
    assert run("refine", "p.npy").refused("--regions")
    assert "--regions" in run("refine", "p.npy", "--logits").err
