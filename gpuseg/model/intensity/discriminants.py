"""From the fitted mixture to the costs of labels.

A voxel's label is the class that has the larger part of it, so between two classes the cost is
linear: Fisher's discriminant in their mean covariance, with its zero about half way. The mixture's
own densities would hand whatever lies far out to the widest class, even beyond a narrow one.
"""

import itertools

import numpy as np

from gpuseg.base.arrays import Floats, Integers
from gpuseg.model.intensity.mixture import Mixture
from gpuseg.model.intensity.parameters import Classes

# Common classes are likelier. The boundary term says so too, so only a part of the log-odds counts,
# but more for a rare class, which the noise of a large one would otherwise swamp.
_SIZE_WEIGHT = 0.2
_RARE = 8.0
_SLOPE = 1.2  # the covariances include some mixed voxels, which makes them this much too wide
_MAX_PAIRED = 8  # with more classes and several channels, all share one covariance


def classes_of(mixture: Mixture, covariances: Floats, order: Integers, is_free: bool) -> Classes:
    sizes = mixture.sizes
    rarity = np.log((sizes.max() + 1e-4) / (sizes + 1e-4)) * is_free
    costs = rarity * (1 - (1 - _SIZE_WEIGHT) * np.exp(-rarity / _RARE))
    return Classes(
        *(part[order] for part in (mixture.means, covariances, sizes, mixture.purity, costs))
    )


def planes(classes: Classes) -> Floats:
    """Return (classes, n, channels + 1). A class costs the greatest of its planes at (x, 1)."""
    count, channels = classes.means.shape
    if channels == 1:  # a class meets only the next darker and brighter, so the steps add up
        order = np.argsort(classes.means[:, 0], kind="stable")
        steps = [np.zeros(2), *(_excess(classes, k, j) for j, k in itertools.pairwise(order))]
        return np.cumsum(steps, axis=0)[np.argsort(order), None]
    if count > _MAX_PAIRED:
        slopes = _SLOPE * np.linalg.solve(classes.covariance, classes.means.T).T
        levels = (slopes * classes.means).sum(axis=1) / 2 + classes.costs
        return np.column_stack([-slopes, levels])[:, None]
    return np.array([[_excess(classes, j, k) for k in range(count)] for j in range(count)])


def _excess(classes: Classes, j: int, k: int) -> Floats:
    """Return the plane that says how much more class j costs than class k."""
    pair, way = [j, k], classes.means[k] - classes.means[j]
    slope = _SLOPE * np.linalg.solve(classes.covariances[pair].mean(axis=0), way)
    own, other = np.sqrt(classes.covariances[pair] @ slope @ slope) + 1e-30
    slope *= (own / other + other / own) / 2  # as steep as the Gaussians' odds where they meet
    # The zero moves towards a much narrower class, as far as mixed voxels do not fill the gap.
    contrast = (own - other) / (own + other)
    middle = 0.5 + 0.5 * contrast * abs(contrast) * classes.purity[pair].min() ** 3
    level = classes.costs[j] - classes.costs[k] - slope @ (classes.means[j] + middle * way)
    return np.append(slope, level)
