"""The iteration that the paper's methods share.

For min theta(x) over x in X with Ax >= b, the I-IDL-ALM is

    predicted = max(0, multipliers - beta (Ax - b))
    x+ = argmin over X of theta(x) - predicted . Ax + tau r |x - x_k|^2 / 2
    multipliers+ = predicted + beta A (x_k - x+)

which converges for r > beta rho(A^T A) and tau >= 0.75. A row with = in place of >= has no max.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.optimize.constraints import LinearConstraints
from gpuseg.optimize.updates import Update

_MAX_TUNINGS = 60  # afterwards the scheme is the paper's, and so is its guarantee


class Step(NamedTuple):
    x: Array
    ax: Array
    predicted: Array
    multipliers: Array
    primal: Array
    """The change of b that would make (x, predicted) meet the constraints' conditions."""
    dual: Array
    """Likewise for the slope of theta."""


def review_times() -> Iterator[int]:
    """Yield the iterations at which to look back, at lengthening intervals."""
    return itertools.accumulate(itertools.repeat(20), lambda done, more: done * 5 // 4 + more)


@dataclass
class Method:
    update: Update
    rows: LinearConstraints
    beta: float
    norm: float | None
    """Of A, if the scheme may be tuned as it runs."""

    def step(self, x: Array, ax: Array, multipliers: Array) -> Step:
        rows, beta = self.rows, self.beta
        predicted = np.maximum(multipliers - beta * (ax - rows.b), rows.floor)
        new_x, new_ax, dual = self.update(x, ax, predicted, beta)
        corrected = predicted + beta * (ax - new_ax)

        # This is (multipliers - corrected) / beta, without the cancellation.
        primal = new_ax - ax + np.minimum(ax - rows.b, (multipliers - rows.floor) / beta)
        return Step(new_x, new_ax, predicted, corrected, primal, dual)

    def run(self, x: Array, multipliers: Array) -> Iterator[Step]:
        now = self.step(x, self.rows.A @ x, multipliers)
        yield now
        reviews = itertools.islice(review_times(), _MAX_TUNINGS if self.norm else 0)
        for begin, end in itertools.pairwise([1, *reviews]):
            start, x_sum, multiplier_sum = now, 0 * x, 0 * multipliers
            for _ in range(begin, end):
                now = self.step(now.x, now.ax, now.multipliers)
                yield now
                x_sum += now.x
                multiplier_sum += now.multipliers
            # Where theta is nearly linear the iterates circle the solution, and their mean hits it.
            x, multipliers = x_sum / (end - begin), multiplier_sum / (end - begin)
            now = min(now, self.step(x, self.rows.A @ x, multipliers), key=self._error)
            now = self._rebalance(start, now)
        while True:
            now = self.step(now.x, now.ax, now.multipliers)
            yield now

    def _error(self, step: Step) -> float:
        """Return about the squared length of a step in the paper's H-norm."""
        assert self.norm
        return step.dual @ step.dual / (self.beta * self.norm) ** 2 + step.primal @ step.primal

    def _rebalance(self, start: Step, now: Step) -> Step:
        """Go half way to the beta at which x and the multipliers have moved alike in that norm."""
        assert self.norm
        x_moved = self.norm * np.linalg.norm(now.x - start.x)
        multipliers_moved = np.linalg.norm(now.predicted - start.predicted)
        if not (x_moved or multipliers_moved):
            return now
        wanted = multipliers_moved / x_moved if x_moved else math.inf
        factor = min(max(math.sqrt(wanted / self.beta), 0.2), 5)
        self.beta *= factor
        return now._replace(multipliers=now.predicted + factor * (now.multipliers - now.predicted))
