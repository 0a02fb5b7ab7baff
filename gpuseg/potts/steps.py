"""Step sizes that meet the paper's condition r > beta rho(A^T A), and how exactly to take them."""

from typing import NamedTuple

from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import SolverSettings

_BETA_TIMES_ALPHA = 0.17
_BETA_TIMES_ALPHA_ON_THE_GRID = 0.24
_FINEST_TOL = {"euclidean": 5e-4, "grid": 1e-4}  # that 16 bits reach with ease
_SMALL = 1 << 20  # costs; where no tolerance is given, fewer are iterated exactly
_MAX_COST_STEP = 3.8  # in full memberships; 16 bits end at 4

MAX_INT16_ITERATIONS = 200
"""A longer solve continues in floats, in case rounding is what slows it down."""


class Steps(NamedTuple):
    beta: float
    """The step of the multipliers u."""
    sigma: float
    """1 / (tau r): the step of the flows."""


class Scheme(NamedTuple):
    source: bool = False
    """Whether the source flow takes the paper's steps. Otherwise it is solved for exactly, which
    keeps u on the simplex."""
    int16: bool = False
    """Whether a back end may round its state to 16 bits. The certificate is exact all the same."""


def step_sizes(problem: Problem, beta: float, tau: float, scheme: Scheme) -> Steps:
    """Return the steps for the given beta, in `problem.unit`.

    The divergence contributes at most 4 sum(1 / h^2) to rho(A^T A), and a source flow that takes
    steps the number of labels.
    """
    rho = 4 * sum(weight**2 for weight in problem.weights) + scheme.source * problem.num_labels
    return Steps(beta, 1 / (tau * beta * (rho + 0.1)))


def scheme_of(problem: Problem, settings: SolverSettings) -> Scheme:
    if settings.beta is not None:
        return Scheme(source=True)
    if settings.tol == 0:
        return Scheme(int16=problem.size * problem.num_labels > _SMALL)
    return Scheme(int16=settings.tol >= _FINEST_TOL[problem.metric])


def suit_16_bits(problem: Problem, steps: Steps) -> bool:
    """They do not where the flows stay far below the greatest alpha."""
    return 0 < steps.beta * problem.reach < _MAX_COST_STEP


def typical_flow(problem: Problem, spread: float) -> float:
    """Flows grow to alpha, unless costs that differ by `spread` are too flat to drive them."""
    flow = min(problem.mean_alpha / problem.unit, spread * max(problem.shape) / 16)
    return flow if flow > 1e-12 else 1.0


def choose(problem: Problem, settings: SolverSettings, spread: float) -> Steps:
    """Return the steps of a solve. beta balances u, of size 1, against the flows."""
    # Folded, the I-IDL-ALM is the primal-dual algorithm with its step product divided by tau.
    tau = 1.0 if settings.method == "pda" else settings.tau
    if settings.beta is not None:
        return step_sizes(problem, settings.beta * problem.unit, tau, Scheme(source=True))
    product = _BETA_TIMES_ALPHA_ON_THE_GRID if problem.metric == "grid" else _BETA_TIMES_ALPHA
    return step_sizes(problem, product / typical_flow(problem, spread), tau, Scheme())
