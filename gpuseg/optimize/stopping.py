"""When to stop, and why."""

from dataclasses import dataclass, field

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.optimize import infeasibility
from gpuseg.optimize.constraints import LinearConstraints
from gpuseg.optimize.proximal import Prox
from gpuseg.optimize.scheme import Step, review_times


@dataclass(frozen=True, eq=False)
class Result:
    """An iterate, or the last one.

    Attributes
    ----------
    x, multipliers : vectors
        The multipliers are the paper's predicted ones: not negative on an inequality.
    primal_residual, dual_residual : float
        The pair is exactly optimal once b, and the slope of theta, change by this much at most.
    iterations : int
    status : str
        "converged", "infeasible", "unbounded", "diverged", "max_num_iter", or "stopped" by the
        callback, which itself sees "running".
    """

    x: Array = field(repr=False)
    multipliers: Array = field(repr=False)
    primal_residual: float
    dual_residual: float
    iterations: int
    status: str

    @property
    def converged(self) -> bool:
        return self.status == "converged"


class StoppingCriterion:
    def __init__(self, prox: Prox | None, rows: LinearConstraints, tol: float) -> None:
        self.prox, self.rows, self.tol = prox, rows, tol
        # Where b is 0, a row's scale is its length times that of x, for which a guess must do.
        self.allowed = tol * (
            abs(rows.b) + rows.row_lengths * (min(1, infeasibility.extent(rows)) or 1)
        )
        self.count, self.slope = 0, 0.0
        self.reviews = review_times()
        self.review = next(self.reviews)
        self.first: Step | None = None
        self.past: list[Step] = []
        """The step at the last review, and the one just before the present one."""

    def assess(self, step: Step) -> tuple[Result, str | None]:
        """Return the iterate, and the reason to stop at it, if any."""
        self.count += 1
        primal, dual = float(abs(step.primal).max()), float(abs(step.dual).max())
        result = Result(step.x, step.predicted, primal, dual, self.count, "running")
        if not primal + dual < 1e100:
            return result, "diverged"
        if not self.tol:
            return result, None
        self.slope = max(self.slope, min(1, dual))  # a scale, should the multipliers vanish
        self.first = self.first or step
        if (abs(step.primal) <= self.allowed).all() and self._is_stationary(step, dual):
            return result, "converged"
        status = None
        if self.count == self.review:
            status, self.review, self.past = self._drift(step), next(self.reviews), []
        self.past = [*self.past[:1], step]
        return result, status

    def _is_stationary(self, step: Step, dual: float) -> bool:
        dual_scale = abs(self.rows.At @ step.predicted).max()
        if dual <= self.tol * dual_scale or dual > self.tol * (dual_scale + self.slope):
            return bool(dual <= self.tol * dual_scale)
        if self.prox is None or self.first is None:
            return True
        # The first steps may have been long for the sake of b alone, so ask theta for its scale.
        size = max(abs(self.first.x).max(), abs(step.x).max()) or 1.0
        probe = size / self.slope
        moved = max(abs(x - self.prox(x, probe)).max() for x in (self.first.x, step.x))
        return bool(moved < 1e-14 * size or dual <= self.tol * (dual_scale + moved / probe))

    def _drift(self, now: Step) -> str | None:
        prox, rows = self.prox, self.rows
        if prox is None:
            return None
        if any(
            infeasibility.is_infeasible(prox, rows, now.predicted - p.predicted) for p in self.past
        ):
            return "infeasible"
        if now.dual.any() and infeasibility.is_feasible(rows, now.x, self.allowed):
            slope = float(np.linalg.norm(now.dual))
            if any(
                infeasibility.is_unbounded(prox, rows, now.x, now.x - p.x, slope) for p in self.past
            ):
                return "unbounded"
        return None
