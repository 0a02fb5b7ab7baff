"""Each quicker way gives what the library's own does."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse import csgraph

from gpuseg.base import threads
from gpuseg.base.arrays import contiguous, first_greatest, unravelled
from gpuseg.imaging import filters
from gpuseg.imaging.filters import smooth
from gpuseg.models.intensity import clustering
from gpuseg.models.intensity.settings import ClassFitSettings
from gpuseg.models.network import curvature
from gpuseg.models.prompted import geodesic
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


@pytest.mark.parametrize("seed", range(8))
def test_the_gaussian_filter_is_scipys(seed):
    rng = np.random.default_rng(seed)
    values = rng.random((2, *rng.choice([1, 3, 40, 150], 2 + seed % 2)), "fd"[seed // 4])
    sigmas = rng.choice([0, 0.4, 2, 30], values.ndim - 1)
    wanted = ndimage.gaussian_filter(values, (0, *sigmas), truncate=3)
    np.testing.assert_allclose(filters.smoothed(values, sigmas, 3), wanted, rtol=1e-5)


def test_smoothing_in_runs_is_a_convolution(monkeypatch):
    monkeypatch.setattr(filters, "_RUN", 1)
    wanted = values = RNG.random((2, 70, 9), np.float32)
    for axis in (1, 2) * 3:
        wanted = ndimage.convolve1d(wanted, [0.2, 0.6, 0.2], axis)
    np.testing.assert_allclose(smooth(values, None, (1, 1), 0.2, 3), wanted, atol=1e-6)


@pytest.mark.parametrize(("channels", "dtype"), [(0, "f4"), (1, ">i2"), (2, "f8")])
def test_tallies(channels, dtype):
    classes = RNG.integers(4, size=(90, 80, 70), dtype=np.uint8)
    values = (1e4 * RNG.random((channels, 70, 80, 90))).astype(dtype).transpose(0, 3, 2, 1)
    found = backends.load("cpu").tally(classes, values, 3)
    for k in range(3):
        assert found.voxels[k] == np.sum(classes == k)
        np.testing.assert_allclose(found.sums[k], values[:, classes == k].sum(axis=1, dtype=float))


@pytest.mark.parametrize("shape", [(1, 90, 130, 101), (1100, 1001), (3, 1, 400_000), (1 << 20,)])
def test_a_contiguous_copy_from_any_order(shape):
    stored = RNG.integers(999, size=shape).astype(">i2")
    for view in (stored, stored.T, np.flip(stored).swapaxes(0, -1), np.moveaxis(stored, -1, 0)):
        found = contiguous(view)
        assert found.flags.c_contiguous and found.dtype.isnative and (found == view).all()


def test_each_keeps_the_order_and_passes_on_an_error():
    with threads.limit(3):
        assert threads.each(lambda k: k * k, range(50)) == [k * k for k in range(50)]
        with pytest.raises(ZeroDivisionError):
            threads.each(lambda k: 1 / k, range(-20, 20))


@pytest.mark.parametrize("shape", [(14, 17), (7, 8, 6), (1, 9)])
@pytest.mark.parametrize("host", ["cpu", "numpy"])
def test_geodesic_distances_are_dijkstras_on_a_smooth_cost(shape, host, monkeypatch):
    monkeypatch.setattr(geodesic.backends, "on_cpu", lambda job: job(host))
    rng, spacing = np.random.default_rng(0), (1.0, 2.0, 1.5)[: len(shape)]
    local_cost, seeds = 1 + rng.random(shape, np.float32) / 5, np.zeros((2, *shape), bool)
    seeds[0].flat[3] = seeds[1].flat[-2] = True
    ways = (places := np.indices(shape).reshape(len(shape), -1).T)[:, None] - places
    is_move = (abs(ways).max(axis=2) == 1) & (abs(ways).sum(axis=2) <= 2)
    graph = (
        is_move
        * np.linalg.norm(ways * spacing, axis=2)
        * np.add.outer(*[local_cost.ravel()] * 2)
        / 2
    )
    wanted = csgraph.dijkstra(graph, indices=[3, local_cost.size - 2]).reshape(seeds.shape)
    np.testing.assert_allclose(geodesic.distances(seeds, local_cost, spacing), wanted, rtol=5e-3)


def test_starts_that_are_refined_together_end_as_they_do_alone():
    rng, settings = np.random.default_rng(0), ClassFitSettings()
    values = rng.normal(rng.integers(3, size=500) / 3, 0.08, (2, 500))
    points = clustering.Points(values, np.full(500, 1 / 500))
    labels = (np.digitize(values[0], cuts) for cuts in ((0, 0.1), (0.2, 0.5), (0.6, 0.7)))
    starts = [clustering.estimate_classes(points, own == np.c_[:3], settings) for own in labels]
    for start, found in zip(
        starts, clustering.refine_classes(points, starts, settings), strict=True
    ):
        (alone,) = clustering.refine_classes(points, [start], settings)
        np.testing.assert_allclose(found.means, alone.means, atol=1e-9)
    capped = clustering.refine_classes(points, starts, replace(settings, max_iterations=1))
    assert found.converged and not capped[0].converged


@pytest.mark.parametrize("count", [2, 12])
def test_uncertain_components_are_those_that_scipy_finds(count):
    rng = np.random.default_rng(0)
    classes = ndimage.median_filter(rng.integers(count, size=(14, 15, 16), dtype="u1"), 2)
    sure, wanted = rng.random(classes.shape) < 0.05, np.zeros(classes.shape, bool)
    for index in range(count):
        parts = ndimage.label(classes == index)[0]
        firm = sure | ndimage.binary_erosion(parts > 0, np.ones((3, 3, 3)), border_value=1)
        wanted |= ~np.isin(parts, [0, *parts[firm]])
    found = curvature.uncertain(classes, count, sure, curvature.surroundings(classes, count))
    assert wanted.any() and (found == ndimage.binary_dilation(wanted, np.ones((3, 3, 3)))).all()
