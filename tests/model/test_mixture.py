"""The mixture's density and its fit, on points with no image behind them."""

import numpy as np
import pytest
from scipy import stats

from gpuseg.model.intensity import search
from gpuseg.model.intensity.mixture import FREEDOM, fitted_each
from gpuseg.model.intensity.points import Points

MEANS = np.array([[-0.4, 0.1, 0.3], [0.0, -0.2, 0.2], [0.5, 0.3, -0.3]])


def drawn(channels, count):
    """Points of three classes, and starts: one right, and the others in slices of random ways."""
    rng = np.random.default_rng(channels)
    truth = rng.integers(3, size=count)
    values = MEANS[truth, :channels].T + rng.normal(0, 0.04, (channels, count))
    points = Points.of(values, np.ones(count), 0)
    lines = rng.normal(size=(6, channels)) @ values
    guesses = [np.digitize(x, np.quantile(x, np.sort(rng.uniform(0.1, 0.9, 2)))) for x in lines]
    return points, [search.from_shares(points, np.eye(3)[own].T) for own in (truth, *guesses)]


@pytest.mark.parametrize("channels", [1, 2, 3])
def test_the_density_is_that_of_scipys_t(channels):
    points, (mixture, *_) = drawn(channels, 200)
    density = points.outliers + sum(
        weight
        * stats.multivariate_t(centre, np.linalg.inv(precision), FREEDOM).pdf(points.values.T)
        for weight, centre, precision in zip(mixture.weights, *mixture.components, strict=True)
    )
    assert mixture.posterior(points).objective == pytest.approx(np.log(density).mean())


@pytest.mark.parametrize("count", [200, 700])  # all at once, and three at a time
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_starts_that_are_fitted_together_end_as_they_would_alone(channels, count):
    points, starts = drawn(channels, count)
    together = list(fitted_each(starts, points, 60))
    assert together[0].means == pytest.approx(MEANS[:, :channels], abs=0.02)
    for start, found in zip(starts, together, strict=True):
        alone = start.fitted(points, 60)
        for name in ("means", "covariances", "weights", "objective"):
            assert getattr(found, name) == pytest.approx(getattr(alone, name), rel=1e-8)
