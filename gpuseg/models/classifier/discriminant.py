"""A linear discriminant on standardised features, and its accuracy on held-out strokes."""

from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Booleans, Floats, Integers

_FOLDS = 4
_MAX_EXAMPLES = 4096  # of each class in each image
LIMIT = 5  # standard deviations


class Standardisation(NamedTuple):
    mean: Floats
    deviation: Floats

    @classmethod
    def of(cls, features: Floats) -> "Standardisation":
        return cls(features.mean(axis=1, dtype=float), features.std(axis=1, dtype=float) + 1e-4)

    def apply(self, features: Floats) -> Floats:
        mean, deviation = np.array(self, np.float32)[..., None]
        out = (features - mean) / deviation
        return out.clip(-LIMIT, LIMIT, out=out)


def marked(seeds: Booleans) -> tuple[Integers, Integers]:
    """Return flat indices of one class's seeds, and the number from 0 of the stroke of each."""
    from scipy import ndimage

    index = np.flatnonzero(seeds)
    index = index[:: 1 + len(index) // _MAX_EXAMPLES]
    return index, ndimage.label(seeds, np.ones((3,) * seeds.ndim))[0].ravel()[index] - 1


def fit(examples: list[Floats], shrinkage: float) -> Floats:
    """Fit to (features, n) of each class. A class scores its row of the result at (x, 1)."""
    return _planes([*map(_moments, examples)], shrinkage)


def _moments(features: Floats) -> tuple[Floats, Floats]:
    return features.mean(axis=1, dtype=float), np.cov(features, bias=True)


def _planes(moments: list[tuple[Floats, Floats]], shrinkage: float) -> Floats:
    means = np.array([mean for mean, _ in moments])
    covariance = np.mean([scatter for _, scatter in moments], axis=0)
    slopes = np.linalg.solve(covariance + shrinkage * np.eye(len(covariance)), means.T).T
    return np.column_stack([slopes, -(slopes * means).sum(axis=1) / 2])


def scores(planes: Floats, features: Floats) -> Floats:
    planes = planes.astype(features.dtype)
    return planes[:, :-1] @ features + planes[:, -1:]


def probabilities(scores: Floats) -> Floats:
    """Return them for classes that are equally likely beforehand."""
    odds = np.exp(np.maximum(scores - scores.max(axis=0), -30))
    return odds / odds.sum(axis=0)


def held_out_accuracy(
    examples: list[Floats], strokes: list[Integers], shrinkage: float
) -> float | None:
    """Return the fraction of a stroke that is labelled rightly by all the other strokes.

    It is the mean over the classes that have several strokes, and None if no class has.
    """
    moments = [*map(_moments, examples)]
    folds = [np.unique(numbers, return_inverse=True)[1] % _FOLDS for numbers in strokes]

    def hits(task: tuple[int, int]) -> int:
        k, is_held = task[0], folds[task[0]] == task[1]
        rest = _moments(examples[k][:, ~is_held])
        planes = _planes([*moments[:k], rest, *moments[k + 1 :]], shrinkage)
        return int(np.count_nonzero(scores(planes, examples[k][:, is_held]).argmax(0) == k))

    tasks = [
        (k, n) for k, numbers in enumerate(folds) if numbers.any() for n in range(numbers.max() + 1)
    ]
    accuracies = [
        n / len(folds[k]) for n, (k, _) in zip(threads.each(hits, tasks), tasks, strict=True)
    ]
    return sum(accuracies) / len({k for k, _ in tasks}) if tasks else None
