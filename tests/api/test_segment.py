"""`segment` on phantoms of known truth, and on real scans."""

import itertools

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

import gpuseg
from gpuseg import segment
from support import ROOT, agreement, blobs, each_kind, load, not_yet, one_hot

IMAGE, TRUTH = blobs()


def gain(shape, width=0.5):
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in shape), indexing="ij")
    return np.exp(width / 3 * (axes[0] + axes[1] ** 2 - axes[0] * axes[-1]))


@each_kind
@pytest.mark.parametrize("shape", [(24, 22, 20), (90, 101)])
def test_finds_the_classes_better_than_thresholds_do(backend, shape):
    image, truth = blobs(shape, noise=0.4, size=4)
    result = segment(image, 3, backend=backend)
    assert agreement(result, truth) > 0.94 > 0.88 > agreement(np.rint(image).clip(1, 3), truth)
    np.testing.assert_allclose(result.means, [1, 2, 3], atol=0.06)
    assert (result.gap <= 1e-3, result.bias_field, result.labels.dtype) == (True, None, np.uint8)


def test_given_intensities_keep_their_order():
    result = segment(IMAGE, [3, 1, 2], α=0.4, τ=1.0)
    assert agreement(result, np.array([0, 2, 3, 1])[TRUTH]) > 0.99
    assert result.means.tolist() == [3, 1, 2]
    assert np.unique(segment(blobs(count=2)[0]).labels).tolist() == [1, 2]


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e7), (40, -1000)])
def test_unit_and_offset_do_not_matter(unit, offset):
    assert agreement(segment(IMAGE.astype(float) * unit + offset, 3), segment(IMAGE, 3)) == 1


@pytest.mark.parametrize("more", [{}, {"bias": True}, {"edge_weight": 1}])
@pytest.mark.parametrize("outside", [np.nan, 1e30, 0])
def test_nothing_outside_the_mask_matters(outside, more):
    mask = blobs(count=2, seed=5)[1] == 1
    plain = segment(IMAGE, 3, mask=mask, **more)
    other = segment(np.pad(np.where(mask, IMAGE, outside), 3), 3, mask=np.pad(mask, 3), **more)
    np.testing.assert_array_equal(other.labels, np.pad(plain.labels, 3))
    assert not plain.labels[~mask].any()


@pytest.mark.parametrize("value", [1e4, -1e9, 30])
@pytest.mark.parametrize("shape", [(16, 16, 16), (60, 60, 60)])
def test_a_lone_extreme_voxel_takes_no_class(shape, value):
    image, truth = blobs(shape)
    image[5, 6, 7] = value
    assert agreement(segment(image, 3), truth) > 0.99


@pytest.mark.parametrize("sizes", list(itertools.permutations([2, 6, 56])))
def test_numbers_follow_intensity_whatever_the_class_sizes(sizes):
    truth = np.repeat([1, 2, 3], sizes)[:, None, None] * np.ones((1, 16, 16), int)
    image = 50 * truth + 4 * np.random.default_rng(0).standard_normal(truth.shape)
    assert agreement(segment(image, 3), truth) == 1


def test_a_class_is_never_lost_in_silence():
    with pytest.warns(UserWarning, match="empty|collapsed"):
        segment(np.random.default_rng(0).standard_normal((40, 40)), 3, alpha=20)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_voxel_that_is_not_finite_is_left_out(value):
    image, truth = blobs((16, 16, 16), noise=0.05)
    image[3, 4, 5], truth[3, 4, 5] = value, 0
    with pytest.warns(UserWarning, match="1 voxel that is NaN or infinite"):
        assert agreement(segment(image, 3), truth) == 1


def test_a_small_object_in_exact_zeros():
    image = np.zeros((64, 64, 64), np.float32)
    image[20:32, 20:32, 20:32], truth = blobs((12, 12, 12), 2, 0.1)
    with pytest.warns(UserWarning, match="--mask nonzero"):
        result = segment(image, 3)
    assert np.isfinite(result.memberships).all()
    np.testing.assert_array_equal(result.labels == 1, image == 0)
    assert agreement(segment(image, 2, mask="nonzero").labels[20:32, 20:32, 20:32], truth) == 1


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a,
        lambda a: a.astype(">i2"),
        lambda a: a.astype(np.float16),
        lambda a: a.astype(np.uint64),
        lambda a: a.astype(np.longdouble),
        lambda a: np.frombuffer(a.tobytes(), a.dtype).reshape(a.shape),
        lambda a: a[::-1].copy()[::-1],
        np.asfortranarray,
        lambda a: a.tolist(),
        lambda a: a[..., None],
    ],
)
def test_storage_does_not_matter(convert):
    image = (127.5 * (IMAGE - 1)).clip(0, 255).astype(np.uint8)
    assert agreement(segment(convert(image), 3), segment(image.astype(float), 3)) == 1


@pytest.mark.parametrize("more", [{}, {"bias": True, "edge_weight": 1}])
@pytest.mark.parametrize("angle", [0, 0.3, np.pi / 4])
def test_any_axis_order_gives_the_same_label_at_each_place(angle, more):
    turn = nib.affines.from_matvec(nib.eulerangles.euler2mat(angle), [4, 5, 6])
    affine = turn @ np.diag([1, 1.3, 2, 1])
    image = nib.Nifti1Image(blobs(noise=0.5)[0] + 2, affine)
    mask = nib.Nifti1Image(np.uint8(blobs(seed=3)[1] > 1), affine)
    expected = nib.Nifti1Image(segment(image, 3, mask=mask, **more).labels, affine)
    flips = itertools.cycle([(-1, 1, 1), (1, -1, -1), (1, 1, -1), (-1, -1, -1)])
    for order in itertools.permutations(range(3)):
        change = np.column_stack([order, next(flips)])
        result = segment(image.as_reoriented(change), 3, mask=mask, **more)
        np.testing.assert_array_equal(result.labels, expected.as_reoriented(change).dataobj)


def test_spacing_weakens_the_pull_across_thick_slices():
    truth = 1 + np.arange(12) % 2 * np.ones((20, 20, 1), int)
    image = truth + 0.4 * np.random.default_rng(0).standard_normal(truth.shape)
    thick = segment(nib.Nifti1Image(image, np.diag([1, 1, 8, 1])), [1, 2], 1.0)
    assert agreement(thick, truth) > 0.99 > 0.9 > agreement(segment(image, [1, 2], 1.0), truth)
    assert agreement(thick, segment(image, [1, 2], 1.0, spacing=(0.5, 0.5, 4))) == 1


@each_kind
def test_bias_is_found_and_does_no_harm(backend):
    image, truth = blobs((28, 26, 24), noise=0.15)
    field = gain(image.shape, 0.6)
    result = segment((image + 1) * field, 3, bias=True, backend=backend)
    assert agreement(result, truth) > 0.99 > 0.9 > agreement(segment((image + 1) * field, 3), truth)
    assert np.std(np.log(result.bias_field / field)) < 0.1 * np.std(np.log(field))
    assert abs(np.log(segment(image + 1, 3, bias=True).bias_field)).max() < 0.02


def test_a_bias_field_strong_enough_to_swap_classes():
    brain = load(ROOT / "data_samples" / "brain.nii.gz")[:, :, 60]
    biased = brain * np.linspace(0.7, 1.3, len(brain))[:, None]
    even, corrected = (segment(image, 3, mask=brain, bias=True) for image in (brain, biased))
    assert agreement(even.labels[brain > 0], corrected.labels[brain > 0]) > 0.95


@each_kind
@pytest.mark.parametrize("axis", [0, -1])
def test_channels_use_their_covariance(backend, axis):
    truth, rng = blobs((50, 60), 2)[1], np.random.default_rng(1)
    common = 0.4 * rng.standard_normal(truth.shape)
    image = np.stack([truth + common, common - truth]) + 0.05 * rng.standard_normal((2, 50, 60))
    result = segment(np.moveaxis(image, 0, axis), 2, 0.0, channel_axis=axis, backend=backend)
    assert agreement(result, truth) == 1
    np.testing.assert_allclose(result.means, [[1, -1], [2, -2]], atol=0.05)


@each_kind
def test_seeds_are_kept_and_tell_look_alikes_apart(backend):
    rows, columns = np.indices((60, 90))
    discs = [np.hypot(rows - 30, columns - at) < 12 for at in (22, 68)]
    image = np.where(discs[0] | discs[1], 1.0, np.where(rows < 30, 0, 2))
    image += 0.15 * np.random.default_rng(0).standard_normal(image.shape)
    seeds = np.zeros(image.shape, int)
    seeds[30, 16:28], seeds[30, 62:74], seeds[:, [2, 45, 87]] = 7, 300, 2
    seeds[0, 0] = 7  # against all evidence
    result = segment(image, seeds=seeds, backend=backend)
    np.testing.assert_array_equal(result.labels[seeds > 0], seeds[seeds > 0])
    assert agreement(result, np.select(discs, [7, 300], 2)) > 0.99


def test_seeds_that_were_stored_with_a_scale_factor():
    seeds = np.where(np.indices(TRUTH.shape)[0] % 6 == 0, np.minimum(TRUTH, 2), 0)
    rounded = segment(IMAGE, seeds=np.array([0, 0.9882, 2.0235])[seeds])
    assert agreement(rounded, segment(IMAGE, seeds=seeds)) == 1


@each_kind
def test_channels_mask_priors_bias_and_seeds_together(backend):
    shape = (30, 28, 26)
    (first, truth), rng = blobs(shape, noise=0.3, size=3), np.random.default_rng(1)
    second = 6 - truth + 0.3 * rng.standard_normal(shape)
    image = np.stack([(first + 2) * gain(shape), second / gain(shape)], axis=-1)
    order, mask = np.array([0, 3, 1, 2]), blobs(shape, 5, seed=9)[1] > 1
    priors = ndimage.gaussian_filter(one_hot(order[truth] - 1, 3).astype(float), (0, 2, 2, 2))
    seeds = np.zeros(shape, int)
    seeds[tuple(np.argwhere(mask & (truth == 1))[0])] = 2
    result = segment(
        image, mask=mask, channel_axis=-1, priors=priors, bias=True, seeds=seeds, backend=backend
    )
    assert agreement(result, order[truth] * mask) > 0.99
    assert (result.labels[seeds > 0], result.bias_field.shape) == (2, image.shape)


def test_priors_separate_classes_that_look_alike_by_their_weight():
    left = np.indices((30, 40))[1] < 20
    image, priors = np.random.default_rng(0).random((30, 40)), 0.1 + 0.8 * np.stack([left, ~left])
    strong, weak = (segment(image, [0.4, 0.6], 0, priors=priors, prior_weight=w) for w in (9, 0))
    assert agreement(strong, 2 - left) == agreement(weak, 1 + (image > 0.5)) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"image": np.minimum(TRUTH, 2)}, "only 2 distinct values"),
        ({"image": np.ones((9, 9))}, "constant"),
        ({"image": np.full((9, 9), np.nan)}, "only NaN"),
        ({"image": np.ones(9)}, "2-D or 3-D"),
        ({"image": np.ones((4, 4, 4, 2))}, "channel_axis"),
        ({"image": "scan.nii"}, "load"),
        ({"image": IMAGE - 3, "bias": True}, "negative"),
        ({"mask": 0 * TRUTH}, "mask is empty"),
        ({"mask": TRUTH[1:]}, "mask has shape"),
        ({"labels": 1}, "labels"),
        ({"labels": 256}, "labels"),
        ({"labels": 2.5}, "labels"),
        ({"labels": [1, 1]}, "different"),
        ({"labels": [[1, 2], [3, 4]]}, "channel"),
        ({"channel_axis": 3}, "channel_axis"),
        ({"seeds": TRUTH * 1.5}, "whole numbers.*1.5|whole numbers.*4.5"),
        ({"seeds": -TRUTH}, "whole numbers"),
        ({"seeds": 0 * TRUTH}, "seeds is empty"),
        ({"seeds": TRUTH == 1, "labels": None}, "only one class"),
        ({"seeds": TRUTH, "mask": TRUTH > 1}, "only outside the mask"),
        ({"priors": np.ones((2, *TRUTH.shape))}, "priors has 2 maps"),
        ({"priors": -np.ones((3, *TRUTH.shape))}, "negative"),
        ({"edge_weight": -1}, "edge_weight"),
        ({"bias": "yes"}, "bias"),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises(ValueError, match=words):
        gpuseg.segment(**{"image": IMAGE, "labels": 3} | change)


@pytest.mark.parametrize(
    ("noise", "bias", "least"),
    [
        (0, 0, 0.925),
        (0.09, 0, 0.885),
        (0.05, 0.4, 0.905),
        pytest.param(0.05, 0.4, 0.91, marks=not_yet("averaging the noise costs 0.004 at 2 mm")),
    ],
)
def test_dice_on_the_brain_phantom(shared, cases, noise, bias, least):
    image, truth, spacing = cases.phantom(shared).degraded(noise, bias)
    result = segment(image, 3, mask=truth > 0, spacing=spacing, bias=True)
    assert cases.dice(result.labels, truth) >= least


@pytest.mark.slow
def test_dice_on_tumours_from_strokes(shared, cases):
    scores = []
    for case in cases.tumours(shared).values():
        result = segment(case.image, seeds=cases.strokes(case), spacing=case.spacing)
        scores.append(cases.dice(result.labels, case.truth, (2,)))
    assert len(scores) == 6 and np.mean(scores) >= 0.80
