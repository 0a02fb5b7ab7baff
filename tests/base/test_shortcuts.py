"""Each quicker way gives what the library's own does."""

import numpy as np
import pytest
from scipy import ndimage

from gpuseg.base import threads
from gpuseg.base.arrays import first_greatest, unravelled
from gpuseg.model import edges
from gpuseg.potts import backends

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("count", [1, 3, 300])
def test_first_greatest_is_argmax_ties_included(count):
    scores = RNG.integers(4, size=(count, 50, 7))
    np.testing.assert_array_equal(first_greatest(scores), scores.argmax(axis=0))


@pytest.mark.parametrize("shape", [(7, 1), (5, 9, 4), (3000, 4000, 5000)])
def test_unravelled(shape):
    index = RNG.integers(np.prod(shape), size=200)
    np.testing.assert_array_equal(unravelled(index, shape), np.unravel_index(index, shape))


def test_smoothing_in_runs_is_a_convolution(monkeypatch):
    monkeypatch.setattr(edges, "_RUN", 1)
    wanted = values = RNG.random((2, 70, 9), np.float32)
    for axis in (1, 2) * 3:
        wanted = ndimage.convolve1d(wanted, [0.2, 0.6, 0.2], axis)
    np.testing.assert_allclose(edges.smooth(values, None, (1, 1), 0.2, 3), wanted, atol=1e-6)


@pytest.mark.parametrize(("channels", "dtype"), [(0, "f4"), (1, ">i2"), (2, "f8")])
def test_tallies(channels, dtype):
    classes = RNG.integers(4, size=(90, 80, 70), dtype=np.uint8)
    values = (1e4 * RNG.random((channels, 70, 80, 90))).astype(dtype).transpose(0, 3, 2, 1)
    found = backends.load("cpu").tally(classes, values, 3)
    for k in range(3):
        assert found.voxels[k] == np.sum(classes == k)
        np.testing.assert_allclose(found.sums[k], values[:, classes == k].sum(axis=1, dtype=float))


def test_each_keeps_the_order_and_passes_on_an_error():
    with threads.limit(3):
        assert threads.each(lambda k: k * k, range(50)) == [k * k for k in range(50)]
        with pytest.raises(ZeroDivisionError):
            threads.each(lambda k: 1 / k, range(-20, 20))
