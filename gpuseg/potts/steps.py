"""Step sizes that meet the paper's condition r > beta rho(A^T A)."""

from typing import NamedTuple

from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings

SOURCE_SHARE = 6

_BETA_TIMES_ALPHA = 0.13
_BETA_TIMES_ALPHA_FOR_TWO = 0.22


class Steps(NamedTuple):
    beta: float
    """The step of the multipliers u."""
    sigma: float
    """1 / (tau r): the step of the flows."""
    source: float
    """A voxel's source flow steps by this, divided by the number of labels that are open to it.

    0 says that there are two labels, and that it is solved for exactly: u is kept on the simplex.
    """
    fewest: float
    """That number counts as at least this."""


def step_sizes(problem: Problem, beta: float, tau: float, share: float | None = None) -> Steps:
    """Return the steps for the given beta, in `problem.unit`. Without `share`, the paper's.

    The divergence contributes at most 4 sum(1 / h^2) to rho(A^T A), and the source flow the number
    of labels that are open to a voxel. Rescaling each voxel's source flow is a change of variables
    that makes its contribution `share` everywhere. That keeps many labels from shortening all
    steps. With few, it damps the slowest mode, in which the sum of the memberships swings about 1.
    """
    fewest, share = (problem.num_labels, problem.num_labels) if share is None else (1, share)
    r = beta * (4 * sum(weight**2 for weight in problem.weights) + share + 0.1)
    return Steps(beta, 1 / (tau * r), share / (tau * r), float(fewest))


def choose(problem: Problem, settings: Settings, spread: float) -> Steps:
    """Return the steps of a solve. `spread` is that of the problem's costs."""
    # Folded, the I-IDL-ALM is the primal-dual algorithm with its step product divided by tau.
    tau = 1.0 if settings.method == "pda" else settings.tau
    if settings.beta is not None:
        return step_sizes(problem, settings.beta * problem.unit, tau)
    # beta balances u, of size 1, against the flows. They grow to alpha, unless the costs are too
    # flat to drive them so far.
    flow = min(problem.mean_alpha / problem.unit, spread * max(problem.shape) / 16)
    flow = flow if flow > 1e-12 else 1.0
    if problem.num_labels == 2:
        return step_sizes(problem, _BETA_TIMES_ALPHA_FOR_TWO / flow, tau, 0)
    return step_sizes(problem, _BETA_TIMES_ALPHA / flow, tau, SOURCE_SHARE)
