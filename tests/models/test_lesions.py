"""White matter lesions, and the registration of further contrasts, on generated heads."""

import csv
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from gpuseg import segment
from gpuseg.base.errors import collected_warnings
from gpuseg.errors import InputError
from gpuseg.presets.brain import motion
from heads import FLAIR, SIDE, T2, fitted, odd_head
from support import load, save

AFFINE = np.diag([SIDE] * 3 + [1])
HEALTHY, TISSUES = odd_head()
PLACES = np.indices(HEALTHY.shape).T * SIDE
LESIONS = (TISSUES == 3) & np.any(
    [np.linalg.norm(PLACES - at, axis=-1).T < 10 for at in ((135, 125, 152), (87, 110, 152))], 0
)
HEAD = np.where(LESIONS, HEALTHY - 35, HEALTHY)
BRIGHT = odd_head(means=FLAIR)[0] + 80 * LESIONS


def scan(values, affine=AFFINE):
    return nib.Nifti1Image(np.float32(values), affine)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def movement(degrees, shift):
    turn = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    return nib.affines.from_matvec(turn, np.add(shift, 115) - turn @ np.full(3, 115))


@pytest.fixture(scope="module")
def plain():
    return segment([scan(HEAD), scan(BRIGHT)], preset="brain-lesions")


def test_lesions_are_found_counted_and_filled(plain):
    assert dice(plain == 4, LESIONS) > 0.9 and plain.converged
    rows = plain.table()
    assert [row["name"] for row in rows] == ["CSF", "GM", "WM", "Lesion"]
    assert rows[3]["lesion_count"] == plain.objects.max() == 2
    assert rows[3]["lesion_ml"] == pytest.approx((plain == 4).sum() * SIDE**3 / 1000)
    assert rows[3]["mean"] < 0.8 * rows[2]["mean"]
    for ours, healthy in zip(rows[1:3], fitted()[0].table()[1:], strict=True):
        assert ours["fraction_volume_ml"] == pytest.approx(healthy["fraction_volume_ml"], rel=0.02)
    np.testing.assert_allclose(plain.fractions.sum(axis=0), plain.labels > 0, atol=1e-5)
    white = plain.template_space.modulated.get_fdata()[..., 2].sum() * 8 / 1000
    assert white == pytest.approx(rows[2]["fraction_volume_ml"], rel=0.02)
    assert [m["moved"] for m in plain.report["motion"]] == [False]


@pytest.mark.slow
def test_a_healthy_head_has_none_and_the_order_is_free():
    result = segment([scan(odd_head(means=FLAIR)[0]), scan(HEALTHY)], preset="brain-lesions")
    assert result.report["lesion_ml"] < 0.2 and dice(result == 3, TISSUES == 3) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("in_header", [True, False])
def test_a_flair_that_has_moved_is_registered(plain, in_header):
    moved = movement((3, 0, 4), (3, -4, 0)) @ AFFINE
    if in_header:
        result = segment([scan(HEAD), scan(BRIGHT, moved)], preset="brain-lesions")
    else:
        flair = ndimage.affine_transform(BRIGHT, np.linalg.solve(AFFINE, moved), order=3)
        both = {"channel_axis": 0, "spacing": (SIDE,) * 3, "preset": "brain-lesions"}
        result = segment(np.float32([HEAD, flair]), **both)
    assert result.report["motion"][0]["degrees"] == pytest.approx(5, abs=0.5)
    assert dice(result == 4, LESIONS) > dice(plain == 4, LESIONS) - (0.03 if in_header else 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_random_movement_is_recovered(seed):
    rng = np.random.default_rng(seed)
    true = movement(rng.uniform(-8, 8, 3), rng.uniform(-8, 8, 3) * (1 + 5 * (seed == 3)))
    other = motion.Scan.of(odd_head(means=(T2, FLAIR)[seed % 2])[0], true @ AFFINE)
    found = motion.find_motion(motion.Scan.of(HEALTHY, AFFINE), other, 1)
    errors = nib.affines.apply_affine(found.matrix - true, PLACES[TISSUES.T > 0])
    assert abs(errors).max() < 1 and not found.is_negligible


def test_a_further_contrast_that_does_not_cover_the_brain():
    with collected_warnings() as messages:
        segment([scan(HEALTHY), scan(odd_head(means=T2)[0][..., :54])], preset="brain")
    assert "further contrast cuts off" in messages[0]


@pytest.mark.parametrize(
    ("others", "words"),
    [
        ([], "needs two scans"),
        ([scan(odd_head(means=T2)[0])], "do not look so"),
        ([scan(HEAD)], "do not look so"),
        ([scan(np.ones((40, 40, 40)), 2 * AFFINE - np.diag([0, 0, 0, 1]))], "cannot be registered"),
    ],
)
def test_refusals(others, words):
    with pytest.raises(InputError, match=words):
        segment([scan(HEAD), *others], preset="brain-lesions")


@pytest.mark.slow
def test_a_gpu_gives_the_same(cupy, plain):
    mask = (TISSUES > 0) & (abs(PLACES.T[2] - 152) < 10)
    with pytest.warns(UserWarning):
        ours, theirs = (
            segment([scan(HEAD), scan(BRIGHT)], preset="brain-lesions", mask=mask, backend=name)
            for name in ("cuda", "cpu")
        )
    assert np.mean((ours.labels == theirs.labels)[mask]) > 0.995 and (ours == 4).any()


@pytest.mark.slow
def test_a_bids_study(run):
    Path("bids/sub-1/anat").mkdir(parents=True)
    save("bids/sub-1/anat/sub-1_T1w.nii", HEAD, AFFINE)
    save(
        "bids/sub-1/anat/sub-1_FLAIR.nii",
        np.float32(BRIGHT),
        movement((0, 4, 0), (0, 3, 3)) @ AFFINE,
    )
    done = run(
        "batch", "bids", "--preset", "brain-lesions", "-o", "out", "--objects", "--workers", 1
    )
    assert done.status == 0 and "warning" not in done.err, done
    (row,) = csv.DictReader(Path("out/cohort.tsv").read_text().splitlines(), delimiter="\t")
    assert row["lesion_count"] == "2" and len(Path("out/objects.tsv").read_text().splitlines()) == 3
    assert dice(load("out/sub-1/anat/sub-1_label-Lesion_probseg.nii.gz") > 0, LESIONS) > 0.85
