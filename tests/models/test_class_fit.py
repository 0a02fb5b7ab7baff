"""Small images with each of the things that the class model must account for."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage.filters import threshold_otsu

from gpuseg import segment
from gpuseg.base.errors import collected_warnings
from gpuseg.models.intensity import fit
from phantoms import (
    COLUMNS,
    DISCS,
    LEFT,
    RADIUS,
    ROWS,
    SHELLS,
    STROKES,
    body,
    head,
    noise,
    soft,
    worst_dice,
)
from support import agreement, blobs, each_kind, energy, one_hot, reported_costs


@pytest.mark.parametrize("blur", [0, 0.7])
@pytest.mark.parametrize(
    "truth", [1 + (RADIUS < 5) + (RADIUS < 18), 1 + (RADIUS < 3), 2 - (RADIUS < 5)]
)
def test_a_small_class_is_preferred_to_half_of_a_large_one(truth, blur):
    assert worst_dice(segment(truth + 0.1 * noise(blur=blur), truth.max()), truth) > 0.95
    assert worst_dice(segment(truth + 0.17 * noise(blur=blur), truth.max()), truth) > 0.85


@pytest.mark.xfail(strict=True, reason="all classes share one covariance; see docs/accuracy.md")
@pytest.mark.parametrize("blur", [0, 0.7])
def test_a_noisy_class_does_not_take_two_labels(blur):
    image = np.array([0, 0, 100, 120])[SHELLS] + np.where(SHELLS == 1, 20, 2) * noise(blur=blur)
    assert worst_dice(segment(image, 3), SHELLS) > 0.9


def test_a_layer_of_one_voxel_gets_its_class():
    truth = np.repeat([1, 2, 3], [6, 1, 57])[:, None, None] * np.ones((1, 16, 16), int)
    with collected_warnings():
        assert worst_dice(segment(50 * truth + 4 * noise(truth.shape), 3), truth) > 0.99


@pytest.mark.parametrize("blur", [0, 0.7])
@pytest.mark.parametrize("count", [3, 2])
def test_a_class_that_is_split_by_its_noise_comes_with_a_warning(count, blur):
    very_noisy = np.array([0, 0, 100, 120])[SHELLS] + np.where(SHELLS == 1, 20, 2) * noise(
        blur=blur
    )
    faint_and_rare = (RADIUS < 3) + 0.2 * noise(blur=blur)
    with collected_warnings() as messages:
        segment(very_noisy if count == 3 else faint_and_rare, count)
    assert any("classes 1 and 2 have collapsed" in message for message in messages)


def test_a_channel_of_pure_noise_does_no_harm():
    image = np.stack([SHELLS + 0.05 * noise(), noise().T])
    assert worst_dice(segment(image, 3, channel_axis=0), SHELLS) > 0.99


def test_classes_that_form_no_regions_are_still_found():
    truth = np.random.default_rng(1).integers(1, 4, (80, 80))
    assert agreement(segment(truth + 0.08 * noise(truth.shape), 3), truth) == 1


@pytest.mark.parametrize("size", [(1, 1, 2), (2, 1, 1), (2, 2, 2)])
def test_an_extreme_speck_takes_no_class_from_a_tissue(size):
    speck = np.zeros(RADIUS.shape, bool)
    speck[tuple(slice(2, 2 + n) for n in size)] = True
    image = np.where(speck, 100, SHELLS + 0.2 * noise())
    assert agreement(segment(image, 3), SHELLS) > 0.999


@pytest.mark.parametrize("width", [0.15, 0.3])
@pytest.mark.parametrize(
    ("truth", "more"),
    [(SHELLS, {"labels": 3}), (DISCS, {"labels": 3}), (DISCS, {"seeds": STROKES})],
)
def test_a_bias_field_across_one_large_class(truth, more, width):
    field = np.linspace(1 - width, 1 + width, len(truth))
    result = segment((1 + truth + 0.1 * noise(truth.shape)) * field, bias=True, **more)
    assert worst_dice(result, truth) > 0.99
    assert np.std(np.log(result.bias_field / field)) < 0.02


@pytest.mark.filterwarnings("ignore:the rim of the mask is unlike")
@pytest.mark.parametrize("contrasts", [1, 2, 3])
@pytest.mark.parametrize("radius", [19, 20, 20.5])
def test_a_dark_rim_in_the_mask_takes_no_class(contrasts, radius):
    image, truth = head(contrasts)
    result = segment(image, 3, mask=radius > RADIUS, channel_axis=0, bias=True)
    assert agreement(result.labels[RADIUS < 17], truth[RADIUS < 17]) > 0.93


def recalls(result, truth):
    interiors = [
        ndimage.binary_erosion(truth == k, iterations=2, border_value=1) for k in np.unique(truth)
    ]
    return [np.mean(result.labels[own] == k) for k, own in enumerate(interiors, 1)]


def test_mixed_voxels_take_no_class_and_a_rare_wide_one_gets_its_own():
    image, truth, _ = body()
    result = segment(image, 4)
    assert min(recalls(result, truth)) > 0.97
    np.testing.assert_allclose(result.means[:3], [-1000, -100, 40], atol=10)


@pytest.mark.parametrize("labels", [4, [-1000, -100, 40, 400]])
@pytest.mark.parametrize("fill", [-3024, -1024, 0, 30000])
def test_a_fill_outside_the_field_of_view_changes_nothing_inside(labels, fill):
    image, truth, seen = body()
    padded = segment(np.where(seen, image, fill), labels)
    assert agreement(padded.labels[truth > 1], segment(image, labels).labels[truth > 1]) > 0.99
    assert padded._record.model["fill"]["value"] == [fill]


def test_a_constant_surround_is_a_class_where_the_rest_has_too_few():
    truth = 1 + (np.hypot(ROWS - 48, COLUMNS - 48) < 47)
    assert agreement(segment((truth - 1) * (5 + noise(truth.shape) / 3), 2), truth) == 1


@pytest.mark.parametrize("ceiling", [1000, 110])
def test_dim_nuclei_are_kept_beside_bright_and_saturated_ones(ceiling):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((200, 200))
    centres = 20 + 40 * np.indices((5, 5)).reshape(2, -1).T
    discs = np.array([np.hypot(rows - y, columns - x) < 8 for y, x in centres])
    levels = np.geomspace(38, 130, len(discs))
    image = rng.poisson(4 + ndimage.gaussian_filter(np.tensordot(levels, discs, 1), 1))
    found = segment(np.minimum(image, ceiling), 2).labels == 2
    assert min(found[disc].mean() for disc in discs) > 0.6
    assert agreement(found, discs.any(axis=0)) > 0.97


def test_each_channel_tells_other_classes_apart():
    image = np.stack([(SHELLS > 1) + 0.1 * noise(), 900 * (SHELLS > 2) + 150 * noise().T])
    found = segment(image, 3, channel_axis=0).labels
    assert max(agreement(np.array(n)[found], SHELLS) for n in ([0, 1, 2, 3], [0, 1, 3, 2])) > 0.999


def test_scattered_junk_takes_no_class():
    rng = np.random.default_rng(0)
    junk = rng.random(SHELLS.shape) < 0.02
    result = segment(np.where(junk, rng.uniform(-5, 12, junk.shape), SHELLS + 0.15 * noise()), 3)
    np.testing.assert_allclose(result.means, [1, 2, 3], atol=0.05)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("where", [np.s_[::19, ::17], np.s_[:, 5], np.s_[4:11, 4:11]])
@pytest.mark.parametrize("value", [65535, 0])
def test_hot_and_dead_pixels_take_no_class(channels, where, value):
    image = np.stack([9000 + 300 * DISCS + 30 * noise(DISCS.shape)] * channels)
    image[0][where] = value
    assert agreement(segment(image, 3, channel_axis=0), DISCS) > 0.985


def test_a_rare_bright_object_keeps_its_class_and_warns_if_the_rest_needs_it():
    bead = 60 * np.exp(-((ROWS - 12) ** 2 + (COLUMNS - 12) ** 2) / 8) + 0.1 * noise(ROWS.shape)
    assert (segment(bead, 2).labels == 2).sum() < 60
    with pytest.warns(UserWarning, match="debris or other outliers"):
        assert (segment(bead + 2 * LEFT, 2).labels == 2).sum() < 60


def test_a_long_thin_volume_gets_no_false_bias_field():
    truth = np.random.default_rng(0).integers(1, 4, (600, 1, 1)).repeat(16, 0) * np.ones((4, 4))
    result = segment(1 + truth + 0.25 * noise(truth.shape), 3, bias=True)
    np.testing.assert_allclose(result.means, [2, 3, 4], atol=0.1)


@pytest.mark.parametrize("limit", ["max_iterations", "max_bias_iterations"])
def test_a_fit_that_reaches_its_iteration_limit_says_so(monkeypatch, limit):
    image = (1 + DISCS + 0.4 * noise(DISCS.shape)) * (1 + ((ROWS - 48) / 100) ** 2)
    assert segment(image, 3, bias=True)._record.model["converged"]
    monkeypatch.setattr(fit, "SETTINGS", replace(fit.SETTINGS, **{limit: 1}))
    with collected_warnings() as messages:
        assert not segment(image, 3, bias=True)._record.model["converged"]
    assert any("iteration limit" in message for message in messages)


@pytest.mark.parametrize("seed", range(4))
def test_overlapping_classes_of_equal_width_get_the_thresholds_of_otsu(seed):
    rng = np.random.default_rng(seed)
    image = ndimage.gaussian_filter(rng.standard_normal((200, 200)), 8)
    image = np.tanh(image / image.std())
    found = segment(image, 2, alpha=0.01).labels
    assert agreement(found, 1 + (image > threshold_otsu(image))) > 0.98


def test_classes_that_are_close_for_the_range_are_told_apart():
    assert agreement(segment(np.array([0, 0, 6, 1000])[SHELLS] + noise() / 2, 3), SHELLS) > 0.999


@pytest.mark.parametrize(
    ("count", "channels"), [(7, 1), (20, 1), (40, 1), (6, 3), (12, 3), (24, 3)]
)
def test_many_classes(count, channels):
    truth, rng = blobs((150, 150), count, size=12)[1], np.random.default_rng(count)
    means = np.vstack([np.arange(count + 1), rng.uniform(0, count, (channels - 1, count + 1))])
    image = means[:, truth] + rng.normal(0, 0.1, (channels, *truth.shape))
    assert agreement(segment(image, count, channel_axis=0), truth) > 0.995


def test_a_value_that_the_first_sample_misses_is_found():
    image = np.zeros((128, 128, 64), np.uint8)
    image[60:62, 60:62, 30] = 9
    with pytest.warns(UserWarning, match="exactly zero"):
        assert agreement(segment(image, 2), 1 + (image > 0)) == 1


def atlas(truth, shift):
    return ndimage.gaussian_filter(np.roll(one_hot(truth - 1, 3), shift, 1) * 1.0, (0, 1, 1, 1))


def test_a_rough_atlas_does_not_overrule_a_clean_scan():
    truth = blobs(RADIUS.shape, size=4)[1]
    image = soft(truth, (40, 270, 360), 0.6) + 30 * noise(blur=2) + 4 * noise()
    result = segment(image, priors=atlas(truth, 5))
    assert np.mean(result.labels[(image > 360) & (truth == 3)] != 3) < 0.01


def test_a_good_atlas_helps_a_noisy_scan():
    image, truth = blobs((40, 40, 40), noise=0.9)
    helped, plain = segment(image, priors=atlas(truth, 0)), segment(image, 3)
    assert agreement(helped, truth) > max(agreement(plain, truth) + 0.01, 0.9)


@pytest.mark.parametrize(
    ("image", "more", "words"),
    [
        (soft(1 + (RADIUS < 15), (0, 1), 1) + 0.03 * noise(), {}, "class 2 is only the boundary"),
        (SHELLS + 0.1 * noise(), {"labels": 2}, "two clearly different.*more labels"),
        (
            np.select([RADIUS > 21, RADIUS < 12], [0, 3], 2) + 0.1 * noise(),
            {"mask": RADIUS < 22},
            "class 1 lies only at the rim.*tighter mask",
        ),
        (head(2)[0], {"mask": RADIUS < 20.5, "channel_axis": 0}, "rim of the mask.*tighter mask"),
        ((RADIUS < 18) + 0.1 * noise(), {}, "fewer (labels|classes)"),
    ],
)
def test_a_poor_fit_warns_and_says_what_to_try(image, more, words):
    with collected_warnings() as messages:
        result = segment(image, **{"labels": 3} | more)
    assert any(re.search(words, message) for message in messages), messages
    assert set(result._record.model["diagnostics"]) == {"rim", "between", "dip", "unexplained"}


@each_kind
def test_the_report_gives_the_costs_that_were_solved(backend):
    image = np.stack(
        [1000 + 50 * blobs()[0], np.array([0, 2, 0, 3])[blobs()[1]] + noise((20, 22, 18))]
    )
    result = segment(image, 3, channel_axis=0, backend=backend)
    costs = reported_costs(result._record.model, image)
    assert energy(one_hot(result.labels - 1, 3), costs, 0.5) == pytest.approx(
        result.label_energy, rel=1e-5
    )


def test_any_small_image_gives_labels_or_a_clear_error():
    rng = np.random.default_rng(0)
    for _ in range(60):
        shape = rng.integers(1, 9, rng.integers(2, 4))
        image = rng.integers(
            0, rng.choice([2, 4, 100]), (rng.integers(1, 3), *shape)
        ) * 10.0 ** rng.integers(-9, 9)
        mask, count = rng.random(shape) > rng.choice([0, 0.5]), int(rng.integers(2, 5))
        try:
            with collected_warnings():
                result = segment(
                    image, count, mask=mask, channel_axis=0, bias=rng.random() > 0.5, fractions=True
                )
        except ValueError as error:
            assert re.search("distinct|constant|mask is empty", str(error))
        else:
            np.testing.assert_array_equal(result.labels > 0, mask)
            np.testing.assert_allclose(result.fractions.sum(axis=0), mask, atol=1e-5)
