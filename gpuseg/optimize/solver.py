"""`minimize`: check the arguments, pick the x-step, and run the scheme until it stops."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpuseg.base import checks, defaults
from gpuseg.base.errors import ConvergenceWarning, InputError, warn
from gpuseg.optimize import updates
from gpuseg.optimize.constraints import LinearConstraints, vector
from gpuseg.optimize.proximal import Prox
from gpuseg.optimize.scheme import Method
from gpuseg.optimize.stopping import Result, StoppingCriterion

_STRICT = 1.01  # r over beta rho: at exactly 1, tau = 0.75 can oscillate for ever


def minimize(
    prox: Prox | None,
    A: Any,
    b: ArrayLike,
    *,
    equality: ArrayLike = False,
    method: str = "alm",
    tau: float = defaults.TAU,
    beta: float | None = None,
    rho: float | None = None,
    r: float | None = None,
    delta: float = 0.01,
    x_step: updates.XStep | None = None,
    x0: ArrayLike | None = None,
    multipliers0: ArrayLike | None = None,
    tol: float = 1e-8,
    max_num_iter: int = 200_000,
    callback: Callable[[Result], object] | None = None,
) -> Result:
    """Minimise a convex theta(x) over a convex set X, subject to Ax >= b or Ax = b.

    Parameters
    ----------
    prox : function (v, step) -> x
        The minimiser over X of theta(x) + |x - v|^2 / (2 step): `Linear`, `Quadratic`, `L1`, `Box`,
        `Ball`, or your own. With `x_step` it may be None; a problem without a solution then runs
        to `max_num_iter`.
    A : array, sparse matrix or LinearOperator of shape (m, n)
    b : vector of length m
    equality : bool, or one for each row
    method : {"alm", "extension", "pda"}
        The I-IDL-ALM [1]_, which is the IDL-ALM on equalities; the unlinearised method of the
        paper's section 6; or Chambolle and Pock's algorithm with steps 1 / r and beta, which
        ignores `tau`.
    tau : float
        At least 0.75, which is the fastest. 1 is the ordinary linearised ALM.
    beta : float, optional
        The penalty. Giving it runs the paper's scheme as it stands. By default it is rebalanced,
        and the iteration restarted from its mean, a bounded number of times.
        For "extension" the default is 1.
    rho : float, optional
        rho(A^T A) or a bound on it. By default it is estimated.
    r : float, optional
        The paper's r itself, in place of `rho`. It needs `beta`, and is not checked against A.
    delta : float
        For "extension". With equalities, tau + delta = 1 is the classical ALM.
    x_step : function (target, weight) -> x, optional
        For "extension": the minimiser over X of theta(x) + weight |Ax - target|^2 / 2. It is built
        in for a `Quadratic`.
    x0, multipliers0 : vectors, optional
        A warm start. By default zeros.
    tol : float
        On both residuals, relative to b and to A^T multipliers. 0 runs `max_num_iter` iterations.
    callback : function, optional
        Called with a `Result` after each iteration. Returning True stops the solve.

    Returns
    -------
    Result
        Any `status` but "converged" and "stopped" comes with a `ConvergenceWarning`.

    References
    ----------
    .. [1] B. He, S. Xu and J. Yuan, "Indefinite linearized augmented Lagrangian method for convex
       programming with linear inequality constraints", arXiv:2105.02425, 2021.

    Examples
    --------
    >>> from gpuseg.optimize import Box, Linear, minimize
    >>> result = minimize(Linear([1, 2], Box(0, 1)), [[1, 1]], [1.5])
    >>> result.x.round(3).tolist(), result.status
    ([1.0, 0.5], 'converged')
    """
    rows = LinearConstraints(A, b, equality)
    method = checks.choice(method, "method", ("alm", "extension", "pda"))
    tau, tol = checks.tau(tau), checks.number(tol, "tol")
    max_num_iter = checks.integer(max_num_iter, "max_num_iter")
    beta, rho, r = (
        None if value is None else checks.number(value, name, strict=True)
        for name, value in (("beta", beta), ("rho", rho), ("r", r))
    )
    for name, function in (("prox", prox), ("x_step", x_step), ("callback", callback)):
        if not callable(function) and (function is not None or (name == "prox" and not x_step)):
            raise InputError(f"{name} must be a function, not {function!r}")
    x = np.zeros(rows.columns) if x0 is None else vector(x0, "x0", rows.columns, "column of A")
    multipliers = np.zeros(rows.rows)
    if multipliers0 is not None:
        multipliers = vector(multipliers0, "multipliers0", rows.rows, "row of A")

    if method == "extension":
        if rho or r:
            raise InputError('method="extension" takes neither rho nor r')
        factor, beta, norm = tau + checks.number(delta, "delta", strict=True), beta or 1.0, None
        x_step = x_step or updates.quadratic_step(prox, rows, factor * beta)
        update = updates.exact(x_step, rows, factor)
    else:
        if x_step is not None or prox is None:
            raise InputError('x_step needs method="extension"')
        if r is not None and (beta is None or rho is not None):
            raise InputError("r needs beta, and takes the place of rho")
        ratio = r / beta if r and beta else _STRICT * (rho or rows.spectral_bound())
        beta, norm = (beta, None) if beta else (ratio**-0.5, math.sqrt(ratio))
        # Written in the predicted multipliers alone, tau = 1 is the primal-dual algorithm.
        update = updates.linearised(prox, rows, 1.0 if method == "pda" else tau, ratio)

    criterion = StoppingCriterion(prox, rows, tol)
    for step in Method(update, rows, beta, norm).run(x, multipliers):
        result, status = criterion.assess(step)
        if callback is not None and _is_true(callback(result)):
            status = status or "stopped"
        if status or result.iterations == max_num_iter:
            break
    result = replace(result, status=status or "max_num_iter")
    if status not in ("converged", "stopped") and (status or tol):
        warn(_COMPLAINTS[result.status].format(result), ConvergenceWarning)
    return result


_COMPLAINTS = {
    "infeasible": "the problem is infeasible: no x within 1e10 times its scale is feasible",
    "unbounded": "the problem is unbounded: theta still falls at 1e10 times its scale",
    "diverged": "the iteration diverged; check that rho or r is large enough, and prox convex",
    "max_num_iter": "stopped at max_num_iter={0.iterations} with residuals {0.primal_residual:.2g} "
    "and {0.dual_residual:.2g}; raise max_num_iter or tol, or scale the rows and columns of A",
}


def _is_true(answer: object) -> bool:
    return isinstance(answer, bool | np.bool_) and bool(answer)
