"""The presets, on generated heads and bodies and on real ones."""

import nibabel as nib
import numpy as np
import pytest

from gpuseg import compare, segment
from phantoms import body, noise, whole_head
from support import ROOT, agreement, load, save

# This head is an ellipsoid that does not look like the template, so it tests the fallback.
pytestmark = pytest.mark.filterwarnings("ignore:the registration to the adult brain template")
HEAD, TISSUES = whole_head()
AFFINE = np.diag([3, 3, 3, 1])


def dices(labels, truth):
    return [row["dice"] for row in compare(np.asarray(labels), truth)]


@pytest.mark.parametrize(
    ("spacing", "bias"),
    [((3, 3, 3), 0), ((2, 2, 5), 0), ((3, 3, 3), 0.5)],
)
def test_a_raw_head_gives_its_tissues(spacing, bias):
    image, truth = whole_head(spacing)
    image = image * np.exp(bias * np.linspace(-1, 1, image.shape[1]))[:, None]
    result = segment(nib.Nifti1Image(image, np.diag([*spacing, 1])), preset="brain")
    assert dices(result.labels > 0, truth > 0)[0] > 0.93 and min(dices(result, truth)[1:]) > 0.95
    assert [row["name"] for row in result.table()] == ["CSF", "GM", "WM"]
    white = (truth == 3).sum() * np.prod(spacing) / 1000
    assert result.table()[2]["fraction_volume_ml"] == pytest.approx(white, rel=0.05)
    assert result.corrected.shape == image.shape


@pytest.mark.slow
def test_storage_order_changes_nothing_and_an_array_may_lie_any_way_up():
    image = nib.Nifti1Image(HEAD, AFFINE)
    turn, expected = [[2, -1], [0, 1], [1, -1]], segment(image, preset="brain")
    turned = segment(image.as_reoriented(turn), preset="brain")
    assert [row["dice"] for row in compare(turned, expected)] == [1, 1, 1]
    image, truth = (part.T[::-1] for part in whole_head())
    assert min(dices(segment(image, preset="brain", spacing=(3, 3, 3)), truth)[1:]) > 0.95


@pytest.mark.slow
def test_a_stripped_scan_keeps_its_mask():
    image = nib.load(ROOT / "data_samples" / "brain.nii.gz").slicer[::2, ::2, ::2]
    assert agreement(segment(image, preset="brain").labels > 0, image.get_fdata() > 0) > 0.999


@pytest.mark.slow
def test_further_contrasts_and_explicit_arguments():
    both = np.stack([HEAD, whole_head(means=(200, 90, 60))[0] + 3 * noise(HEAD.shape)[::-1]])
    result = segment(both, preset="brain", spacing=(3, 3, 3), channel_axis=0)
    assert min(dices(result, TISSUES)[1:]) > 0.95
    result = segment(HEAD, 2, preset="brain", mask=TISSUES > 1, bias=False, fractions=False)
    assert (result.bias_field, result.fractions, result.table()[0]["name"]) == (
        None,
        None,
        "class_1",
    )
    assert agreement(result, np.maximum(TISSUES - 1, 0)) > 0.995


@pytest.mark.slow
@pytest.mark.parametrize(
    ("image", "side", "words"),
    [(whole_head(means=(110, 85, 65))[0], 3, "not T1's"), (HEAD, 2.2, "mL, which is implausible")],
)
def test_an_implausible_brain_warns(image, side, words):
    with pytest.warns(UserWarning) as caught:
        segment(image, preset="brain", spacing=(side,) * 3)
    assert words in str(caught[0].message)


@pytest.mark.parametrize(
    ("image", "more", "words"),
    [
        (HEAD, {"spacing": None}, "voxel size"),
        (HEAD[30], {"spacing": (3, 3)}, "only in a volume"),
        (HEAD, {"spacing": (0.3,) * 3}, "found no brain"),
        (0 * HEAD, {}, "found no brain"),
        (body()[0], {}, "negative values"),
        (HEAD, {"preset": "ct"}, "Hounsfield"),
        (body()[0] + 1024, {"preset": "ct"}, "rescale intercept"),
        (body()[0] / 1000, {"preset": "ct"}, "Hounsfield"),
        (HEAD, {"preset": "liver"}, "one of brain, ct"),
    ],
)
def test_what_a_preset_cannot_take_is_refused(image, more, words):
    with pytest.raises(ValueError, match=words):
        segment(image, **{"preset": "brain", "spacing": (3, 3, 3)} | more)


@pytest.mark.parametrize("part", [..., (..., 3)])
@pytest.mark.parametrize(
    ("rows", "density"), [(slice(101, 103), 300), (slice(101, 107), 0), (slice(104, 118), 200)]
)
def test_ct_leaves_out_padding_and_table(rows, density, part):
    image, truth, _ = (np.pad(a, ((0, 20), (0, 0), (0, 0)), "edge") for a in body())
    image[rows, 5:105], image[:8, :8] = density, -3024
    image, truth = image[part], truth[part]
    result = segment(image, preset="ct", spacing=(3,) * image.ndim)
    assert not result.labels[:8, :8].any() and result.labels[108:].max() == 1
    assert (
        result.labels[rows, :30].max() == result.labels[rows, 80:].max() == 1
    )  # beside the contact
    assert agreement(result.labels[8:97], truth[8:97]) > 0.98
    assert [row["name"] for row in result.table()] == ["air", "fat", "soft_tissue", "bone"]


@pytest.mark.slow
def test_from_the_command_and_on_a_device(run, cupy):
    save("head.nii", HEAD, AFFINE)
    outcome = run(
        "segment", "head.nii", "--preset", "brain", "--backend", "cpu", "--corrected", "c.nii"
    )
    assert "GM" in outcome.out and min(dices(load("head_dseg.nii.gz"), TISSUES)[1:]) > 0.95
    result = segment(cupy.asarray(HEAD), preset="brain", spacing=(3, 3, 3), backend="cpu")
    assert type(result.labels) is cupy.ndarray and agreement(result, load("head_dseg.nii.gz")) == 1
    assert run("segment", "head.nii", "--preset", "ct", "--block-size", 32, "-f").refused(
        "--preset"
    )


@pytest.mark.slow
def test_a_real_head_and_a_real_ct(shared):
    head, truth = (shared / f"real/heads/p04_visit1_{role}.nii.gz" for role in ("image", "truth"))
    assert dices(segment(nib.load(head), preset="brain").labels > 0, load(truth) > 0)[0] > 0.935
    scan = nib.load(shared / "real/ct/abdomen_image.nii.gz")
    labels, units = segment(scan, preset="ct").labels, scan.get_fdata()
    for label, (low, high) in enumerate([(-1100, -900), (-130, -70), (20, 70), (300, 4000)], 1):
        assert np.mean(labels[(units > low) & (units < high)] == label) > 0.97
