"""Easy images on which the nearest stroke, or appearance alone, would go wrong."""

import numpy as np
import pytest

from gpuseg import segment
from phantoms import DISCS, RADIUS, STROKES, noise, worst_dice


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
