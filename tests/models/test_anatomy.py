"""Registration, brain extraction and the intracranial volume, on heads of known placement."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from gpuseg import segment
from gpuseg.base.errors import collected_warnings
from gpuseg.presets.brain.finding import find_brain
from phantoms import body, noise, template_head, whole_head
from support import load

HEAD, TISSUES, MATRIX = template_head()


def brain(image, side=3, **more):
    with collected_warnings() as messages:
        result = segment(nib.Nifti1Image(image, np.diag([side] * 3 + [1])), preset="brain", **more)
    return result, " ".join(messages)


def dice(a, b):
    return 2 * (a & b).sum() / (a.sum() + b.sum())


@pytest.mark.parametrize("seed", range(4))
def test_a_known_affine_transform_is_recovered_through_a_bias_field(seed):
    rng = np.random.default_rng(seed)
    degrees = rng.uniform(-1, 1, 3) * [30, 12, 12]
    image, _, matrix = template_head(3, degrees, rng.uniform(0.8, 1, 3))
    image *= np.exp(np.linspace(-0.3, 0.3, image.shape[1], dtype=np.float32))[:, None]
    found = find_brain(image[None], (3, 3, 3), True)
    assert found.tissues is not None
    np.testing.assert_allclose(found.registration.matrix, matrix, atol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("order", "flip"), [((2, 0, 1), 0), ((1, 0, 2), 2), ((0, 1, 2), 1)])
def test_an_array_may_have_any_orientation(order, flip):
    image, truth = (np.flip(part.transpose(order), flip) for part in (HEAD, TISSUES))
    result = segment(image, preset="brain", spacing=(3, 3, 3))
    assert dice(result.labels == 3, truth == 3) > 0.85
    assert result.icv_ml == pytest.approx(brain(HEAD)[0].icv_ml, rel=0.02)


@pytest.mark.slow
def test_the_intracranial_volume_follows_the_size_of_the_head():
    (small, said), (large, _) = brain(HEAD), brain(HEAD, 3.3)
    assert not said and dice(small.labels > 0, TISSUES > 0) > 0.96
    assert large.icv_ml / small.icv_ml == pytest.approx(1.1**3, rel=0.02)
    assert small.table()[0]["icv_ml"] == small.icv_ml
    assert brain(HEAD, mask=TISSUES > 0)[0].icv_ml == pytest.approx(small.icv_ml)
    assert segment(HEAD, 3, mask=TISSUES > 0).icv_ml is None


@pytest.mark.parametrize("more", [{}, {"mask": "nonzero"}])
def test_a_stripped_scan_has_no_intracranial_volume(more):
    result, said = brain(HEAD * (TISSUES > 0), **more)
    assert result.icv_ml is None and not said


@pytest.mark.parametrize("is_padded", [False, True])
def test_a_field_of_view_that_cuts_the_brain_gives_a_warning(is_padded):
    top = np.flatnonzero(TISSUES.any(axis=(0, 1)))[-1] - 6
    image = HEAD * (np.arange(HEAD.shape[2]) < top) if is_padded else HEAD[..., :top]
    result, said = brain(image)
    assert "field of view cuts off" in said
    assert dice(result.labels[..., :top] > 0, TISSUES[..., :top] > 0) > 0.95


@pytest.mark.parametrize("centre", [(0.5, 0.55, 0.56), (0.62, 0.57, 0.56), (0.63, 0.45, 0.7)])
def test_the_priors_do_not_overrule_a_large_ventricle_or_a_cavity(centre):
    radius = np.linalg.norm(np.indices(HEAD.shape).T - np.multiply(centre, HEAD.shape), axis=-1).T
    result, _ = brain(np.where(radius < 5, 30 + 2 * noise(HEAD.shape), HEAD).astype(np.float32))
    assert (result.labels[radius < 4.5] == 1).all()


def test_a_slab_and_a_small_animal_still_get_a_result():
    slab = np.s_[..., 44:52]
    result, said = brain(HEAD[slab])
    assert result.icv_ml is None and "field of view cuts off" in said
    assert dice(result.labels == 3, TISSUES[slab] == 3) > 0.8
    image, truth = whole_head()
    result, said = brain(image, 1.5)
    assert result.icv_ml is None and "registration" in said
    assert dice(result.labels == 3, truth == 3) > 0.9


@pytest.mark.parametrize(
    "image",
    [
        abs(noise((60, 60, 60))),
        100 + 20 * noise((60, 60, 60), 3),
        np.pad(100 + 3 * noise((40, 40, 40)), 10) + 1,
        np.tile(body()[0] + 1100, 8),
        np.ones((50, 50, 50)),
    ],
    ids=["noise", "texture", "water phantom", "abdomen", "constant"],
)
def test_an_image_that_is_no_head_is_refused(image):
    with pytest.raises(ValueError, match="found no brain"):
        brain(image.astype(np.float32))


@pytest.mark.parametrize("name", ["ixi034", "ixi383"])
def test_a_real_head_keeps_its_cortex_and_its_deep_grey_matter(shared, name):
    folder = shared / "real/brains"
    result = segment(nib.load(folder / f"{name}_image.nii.gz"), preset="brain")
    tissue, mask = (load(folder / f"{name}_{role}.nii.gz") for role in ("tissue", "mask"))
    expected = json.loads((folder / "heads.json").read_text())[name]["icv_ml"]
    assert result.icv_ml == pytest.approx(expected, rel=0.03)
    assert np.mean(result.labels[tissue > 1] == 0) < 0.03
    deep = ndimage.distance_transform_edt(mask > 0, 2) > 35
    assert np.mean(result.labels[deep & (tissue == 2)] == 2) > 0.6
