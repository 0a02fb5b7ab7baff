"""The brain preset on generated heads that are unlike its atlas."""

import nibabel as nib
import numpy as np
import pytest

from gpuseg import segment
from gpuseg.base import threads
from gpuseg.base.errors import collected_warnings
from gpuseg.presets.brain import deformation, registration
from gpuseg.presets.brain.head import Head
from heads import FLAIR, SIDE, T2, fitted, odd_head
from support import ROOT

HEAD, TISSUES = odd_head()
ML = SIDE**3 / 1000


def brain(*images, **more):
    scans = [nib.Nifti1Image(np.float32(image), np.diag([SIDE] * 3 + [1])) for image in images]
    with collected_warnings() as messages:
        result = segment(scans, preset="brain", **more)
    return result, " ".join(messages)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


def worst_tissue(result, truth):
    return min(dice(result.labels == k, truth == k) for k in (2, 3))


def volumes(result):
    return np.array([row["fraction_volume_ml"] for row in result.table()[1:]])


def ball(radius):
    """In the white matter of one hemisphere."""
    places = np.indices(HEAD.shape).T * SIDE
    return (radius > np.linalg.norm(places - (135, 125, 152), axis=-1).T) & (TISSUES == 3)


@pytest.fixture(scope="module")
def plain():
    return volumes(fitted()[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1, "scalp": 330},
        {"seed": 2, "scalp": 35},
        {"seed": 3, "skull": 4},
        {"seed": 4, "ventricles": 9},
        {"seed": 5, "neck": 150},
        {"seed": 6, "degrees": (45, 0, 0)},
        {"seed": 7, "degrees": (0, -45, 0), "scalp": 250},
        {"seed": 8, "degrees": (-20, 0, 40), "ventricles": 6},
        {"seed": 9, "means": T2},
    ],
    ids=str,
)
def test_a_head_unlike_the_atlas_gives_its_mask_and_tissues(change):
    (_, truth), (result, said) = odd_head(**change), fitted(**change)
    assert not said and result.icv_ml is not None
    assert dice(result.labels > 0, truth > 0) > 0.95 and worst_tissue(result, truth) > 0.9


def test_flair_gives_a_mask_and_says_that_its_tissues_are_unreliable():
    result, said = brain(odd_head(means=FLAIR)[0])
    assert dice(result.labels > 0, TISSUES > 0) > 0.95
    assert "cannot separate grey from white" in said


@pytest.mark.slow
def test_the_order_of_the_contrasts_does_not_name_the_tissues():
    other = odd_head(means=T2)[0]
    for images in ((HEAD, other), (other, HEAD)):
        result, said = brain(*images)
        assert not said and worst_tissue(result, TISSUES) > 0.9


@pytest.mark.parametrize("offset", [-40, 300])
def test_an_offset_does_not_move_the_volumes(plain, offset):
    np.testing.assert_allclose(volumes(brain(HEAD + offset)[0]), plain, rtol=0.02)


def test_bright_arteries_do_not_move_the_volumes(plain):
    image, rng = HEAD.copy(), np.random.default_rng(0)
    image.flat[rng.choice(np.flatnonzero(TISSUES == 1), round(2 / ML))] = 900
    np.testing.assert_allclose(volumes(brain(image)[0]), plain, rtol=0.02)


def test_an_erased_region_is_filled_with_a_warning(plain):
    result, said = brain(HEAD * ~ball(16))
    assert "has been erased" in said
    np.testing.assert_allclose(volumes(result), plain, rtol=0.02)


@pytest.mark.slow
def test_what_lies_under_a_lesion_mask_plays_no_part(plain):
    lesion = ball(20)
    dark, bright = (brain(np.where(lesion, value, HEAD), lesion_mask=lesion) for value in (30, 250))
    assert not dark[1] and not bright[1]
    assert np.mean(dark[0].labels == bright[0].labels) > 0.999
    assert np.mean(dark[0].labels[lesion] == 3) > 0.8
    np.testing.assert_allclose(volumes(dark[0]), plain, rtol=0.02)


def test_saturation_gives_a_warning():
    assert "saturated" in brain(HEAD.clip(max=100))[1]


def test_a_mask_that_cuts_the_brain_gives_a_warning():
    mask = (TISSUES > 0) & (np.arange(HEAD.shape[2]) < 52)
    assert "surface is white matter" in brain(HEAD, mask=mask)[1]


def test_priors_in_another_order_keep_the_names_right():
    priors = np.float32([k == TISSUES for k in (2, 3, 1)]) + 0.1
    result, said = brain(HEAD, priors=priors)
    assert "order GM, WM, CSF" in said and worst_tissue(result, TISSUES) > 0.9


def test_a_bias_field_of_a_z_scored_scan_gives_a_warning():
    inside = TISSUES > 0
    image = (HEAD - HEAD[inside].mean()) / HEAD[inside].std() + 1
    with pytest.warns(UserWarning, match="z-scoring"):
        segment(image, 3, mask=inside, bias=True)


@pytest.mark.slow
def test_the_deformation_follows_large_ventricles_and_does_not_fold():
    image, truth = odd_head(4, ventricles=9)
    head = Head.of(image[None], (SIDE,) * 3, None)
    found, field = registration.register(head, True)
    warp = deformation.deform(head, head.values / field, found)
    slopes = np.array([np.gradient(line) for line in warp.places])
    assert np.linalg.det(slopes.T).min() > 0
    fluid = (truth == 1) & (odd_head(4)[1] > 1)
    assert np.mean(fitted(seed=4, ventricles=9)[0].labels[fluid] == 1) > 0.9


@pytest.mark.slow
def test_the_registration_does_not_depend_on_the_number_of_threads():
    image, found = nib.load(ROOT / "data_samples/brain.nii.gz"), []
    for count in (1, 3):
        with threads.limit(count):
            found.append(segment(image, preset="brain").template_space.warp.get_fdata())
    np.testing.assert_array_equal(*found)
