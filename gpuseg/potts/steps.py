"""Step sizes that meet the paper's condition r > beta rho(A^T A)."""

from typing import NamedTuple

from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings

CROWD = 4

_BETA_TIMES_ALPHA = 0.13


class Steps(NamedTuple):
    beta: float
    """The step of the multipliers u."""
    sigma: float
    """1 / (tau r): the step of the flows."""
    crowd: float
    """Where more labels than this are open to a voxel, its source flow steps that much less."""


def step_sizes(problem: Problem, beta: float, tau: float, crowd: int) -> Steps:
    """Return the steps for the given beta, in `problem.unit`.

    The divergence contributes at most 4 sum(1 / h^2) to rho(A^T A), and the source flow the number
    of labels that are open to a voxel. Shortening the source step where that exceeds `crowd` is a
    change of variables that brings it down to `crowd`; `crowd = num_labels` is the paper's scheme.
    """
    rho = 4 * sum(weight**2 for weight in problem.weights) + crowd
    r = beta * (rho + 0.1)
    return Steps(beta, 1 / (tau * r), float(crowd))


def choose(problem: Problem, settings: Settings, spread: float) -> Steps:
    """Return the steps of a solve. `spread` is that of the problem's costs."""
    # Folded, the I-IDL-ALM is the primal-dual algorithm with its step product divided by tau.
    tau = 1.0 if settings.method == "pda" else settings.tau
    if settings.beta is not None:
        return step_sizes(problem, settings.beta * problem.unit, tau, problem.num_labels)
    # beta balances u, of size 1, against the flows. They grow to alpha, unless the costs are too
    # flat to drive them so far.
    flow = min(problem.mean_alpha / problem.unit, spread * max(problem.shape) / 16)
    beta = _BETA_TIMES_ALPHA / (flow if flow > 1e-12 else 1.0)
    return step_sizes(problem, beta, tau, min(problem.num_labels, CROWD))
