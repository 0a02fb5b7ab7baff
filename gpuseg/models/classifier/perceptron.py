"""A perceptron with one hidden layer, beside a direct path from the features to the scores.

    scores(x) = B max(A (x, 1), 0) + C (x, 1)

It minimises the cross-entropy, in which all classes count the same, plus a penalty on the squared
weights. It starts from fixed random numbers, so the same strokes give the same weights.
"""

from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Floats
from gpuseg.models.classifier import discriminant
from gpuseg.models.classifier.settings import ClassifierSettings


class Perceptron(NamedTuple):
    hidden: Floats
    """A: (units, features + 1)."""
    output: Floats
    """B: (classes, units)."""
    direct: Floats
    """C: (classes, features + 1)."""

    def scores(self, features: Floats) -> Floats:
        units = np.maximum(discriminant.scores(self.hidden, features), 0)
        return self.output.astype(units.dtype) @ units + discriminant.scores(self.direct, features)


def fit(examples: list[Floats], settings: ClassifierSettings) -> Perceptron:
    """Fit to (features, n) of each class, and average the scores with a linear discriminant's."""
    from scipy import optimize

    count, most = len(examples), max(50, settings.examples // len(examples))
    some = [example[:, :: -(-example.shape[1] // most)] for example in examples]
    sizes = np.array([table.shape[1] for table in some])
    inputs = np.vstack([np.concatenate(some, axis=1), np.ones(sizes.sum())])
    targets, weights = np.eye(count).repeat(sizes, axis=1), (1 / count / sizes).repeat(sizes)
    shapes = (settings.hidden, len(inputs)), (count, settings.hidden), (count, len(inputs))
    decay = settings.decay / min(sizes.sum(), settings.independent)

    def unpacked(vector: Floats) -> Perceptron:
        parts = np.split(vector, np.cumsum(np.prod(shapes, axis=1))[:-1])
        return Perceptron(*map(np.reshape, parts, shapes))

    def objective(vector: Floats) -> tuple[float, Floats]:
        hidden, output, direct = unpacked(vector)
        units = np.maximum(hidden @ inputs, 0)
        chances = discriminant.probabilities(output @ units + direct @ inputs)
        errors = (chances - targets) * weights
        slopes = (output.T @ errors * (units > 0)) @ inputs.T, errors @ units.T, errors @ inputs.T
        loss = decay / 2 * vector @ vector - weights @ np.log((chances * targets).sum(0))
        return float(loss), np.concatenate(slopes, axis=None) + decay * vector

    rng, spreads = np.random.default_rng(0), (len(inputs) ** -0.5, 0.1, 0.0)
    start = np.concatenate([*map(rng.normal, (0, 0, 0), spreads, shapes)], axis=None)
    options = {"maxiter": settings.iterations}
    best = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    (hidden, output, direct), linear = unpacked(best.x), settings.linear_weight
    planes = discriminant.fit(examples, settings.shrinkage)
    return Perceptron(hidden, (1 - linear) * output, (1 - linear) * direct + linear * planes)
