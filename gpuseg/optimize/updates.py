"""The x-step: the one line in which the paper's methods differ.

Each takes x, Ax, the predicted multipliers and beta. It returns the new x and Ax, and the dual
residual: the member of (subdifferential of theta at the new x) - A^T multipliers that it proves.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator

from gpuseg.base import memory
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.optimize.constraints import LinearConstraints
from gpuseg.optimize.proximal import Prox, Quadratic, positive_factor

Update: TypeAlias = Callable[[Array, Array, Array, float], tuple[Array, Array, Array]]
XStep: TypeAlias = Callable[[Array, float], Array]


def linearised(prox: Prox, rows: LinearConstraints, tau: float, r_over_beta: float) -> Update:
    """Section 3: minimise theta(x) - multipliers . Ax + tau r |x - x_k|^2 / 2."""

    def update(x: Array, ax: Array, predicted: Array, beta: float) -> tuple[Array, Array, Array]:
        step = 1 / (tau * beta * r_over_beta)
        new = _like(x, prox(x + step * (rows.At @ predicted), step), "prox")
        return new, rows.A @ new, (x - new) / step

    return update


def exact(x_step: XStep, rows: LinearConstraints, factor: float) -> Update:
    """Section 6: minimise theta(x) - multipliers . Ax + (tau + delta) beta |A(x - x_k)|^2 / 2."""

    def update(x: Array, ax: Array, predicted: Array, beta: float) -> tuple[Array, Array, Array]:
        weight = factor * beta
        new = _like(x, x_step(ax + predicted / weight, weight), "x_step")
        new_ax = rows.A @ new
        return new, new_ax, weight * (rows.At @ (ax - new_ax))

    return update


def quadratic_step(theta: Prox | None, rows: LinearConstraints, weight: float) -> XStep:
    """Return the x-step of a quadratic theta for one weight, with P + weight A^T A factorised."""
    if not isinstance(theta, Quadratic) or theta.within is not None:
        raise InputError(
            'method="extension" needs x_step, unless prox is a Quadratic without a set'
        )
    size, matrix = rows.columns, rows.A
    theta(np.zeros(size), 1.0)  # checks the sizes
    if isinstance(matrix, LinearOperator):
        memory.require(16 * size * (size + rows.rows), "factorising P + A^T A")
        matrix = matrix @ np.eye(size)
    system = theta.matrix(size) + weight * (matrix.T @ matrix)
    solve = (
        getattr(positive_factor(system), "solve", None)
        if sparse.issparse(system)
        else _dense(system)
    )
    if solve is None:
        raise InputError(
            'P + A^T A is singular, so the x-step has no unique solution; use method="alm"'
        )
    return lambda target, _: solve(weight * (rows.At @ target) - theta.q)


def _dense(system: Array) -> Callable[[Array], Array] | None:
    try:
        factor = linalg.cho_factor(system)
    except linalg.LinAlgError:
        return None
    pivots = factor[0].diagonal() ** 2
    if pivots.min() <= 1e-14 * pivots.max():
        return None
    return lambda right: linalg.cho_solve(factor, right, check_finite=False)


def _like(x: Array, value: Array, name: str) -> Array:
    if np.shape(value) != x.shape:
        raise InputError(f"{name} must return shape {x.shape}, not {np.shape(value)}")
    return np.array(value, np.float64)  # a copy, in case the function reuses its buffer
