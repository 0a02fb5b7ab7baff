"""Easy images on which least squares, or the nearest stroke, would go wrong."""

import numpy as np
import pytest
from scipy import ndimage

from gpuseg import segment
from support import agreement

RADIUS = np.linalg.norm(np.indices((48, 48, 48)).T - 24, axis=-1)
SHELLS = 1 + (RADIUS < 12) + (RADIUS < 20)
ROWS, COLUMNS = np.indices((96, 96))
LEFT, RIGHT = (np.hypot(ROWS - 48, COLUMNS - at) < 15 for at in (25, 70))
DISCS = 1 + LEFT + 2 * RIGHT
STROKES = np.zeros((96, 96), int)
STROKES[4, 4:90], STROKES[48, 18:32], STROKES[48, 62:78] = 1, 2, 3


def noise(shape=RADIUS.shape, blur=0.0):
    field = ndimage.gaussian_filter(np.random.default_rng(0).standard_normal(shape), blur)
    return field / field.std()


def worst_dice(result, truth):
    pairs = [(result.labels == k, truth == k) for k in np.unique(truth)]
    return min(2 * (a & b).sum() / (a.sum() + b.sum()) for a, b in pairs)


@pytest.mark.parametrize("blur", [0, 0.7])
@pytest.mark.parametrize(
    "truth", [1 + (RADIUS < 5) + (RADIUS < 18), 1 + (RADIUS < 3), 2 - (RADIUS < 5)]
)
def test_a_small_class_is_preferred_to_half_of_a_large_one(truth, blur):
    assert worst_dice(segment(truth + 0.17 * noise(blur=blur), truth.max()), truth) > 0.85


@pytest.mark.parametrize("blur", [0, 0.7])
def test_a_noisy_class_does_not_take_two_labels(blur):
    image = np.array([0, 0, 100, 120])[SHELLS] + np.where(SHELLS == 1, 20, 2) * noise(blur=blur)
    assert worst_dice(segment(image, 3), SHELLS) > 0.9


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
def test_shading_across_one_large_class(truth, more, width):
    field = np.linspace(1 - width, 1 + width, len(truth))
    result = segment((1 + truth + 0.1 * noise(truth.shape)) * field, bias=True, **more)
    assert worst_dice(result, truth) > 0.99
    assert np.std(np.log(result.bias_field / field)) < 0.02


@pytest.mark.parametrize("slip", [5, 30])
def test_one_bright_pixel_under_a_stroke(slip):
    image = DISCS + 0.2 * noise(DISCS.shape)
    image[48, 20] = slip
    assert worst_dice(segment(image, seeds=STROKES), DISCS) > 0.98


def test_objects_that_look_alike_do_not_flood_the_background():
    assert worst_dice(segment((DISCS > 1) + 0.2 * noise(DISCS.shape), seeds=STROKES), DISCS) > 0.98


def test_a_short_stroke_in_heavy_noise():
    truth, seeds = 1 + (RADIUS < 12), np.zeros(RADIUS.shape, int)
    seeds[3, 24, 3:-3], seeds[24, 24, 19:29] = 1, 2
    assert worst_dice(segment(truth + 0.6 * noise(), seeds=seeds), truth) > 0.93
