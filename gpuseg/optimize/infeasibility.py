"""Proofs that a problem has no solution.

Without one, the iterates drift at a steady rate: the multipliers if the constraints cannot be met,
and x if theta falls for ever. A drift is only a candidate. It is tested here against A and the
proximal map, so a problem is reported as such only if any solution lies beyond FAR.
"""

import numpy as np

from gpuseg.base.arrays import Array
from gpuseg.optimize.constraints import LinearConstraints
from gpuseg.optimize.proximal import Prox

FAR = 1e10
"""Beyond this many times the problem's own scale counts as infinitely far."""

_NO_STEP = 1e-100  # with this, a proximal map is the projection onto X


def extent(rows: LinearConstraints) -> float:
    """Return how far the furthest plane that excludes the origin is from it."""
    shortfall, used = np.where(rows.floor < 0, abs(rows.b), rows.b), rows.row_lengths > 0
    return float((shortfall[used] / rows.row_lengths[used]).max(initial=0))


def is_infeasible(prox: Prox, rows: LinearConstraints, drift: Array) -> bool:
    """Whether the combination `drift` of the constraints excludes every x of X that is not FAR."""
    y = np.maximum(drift, rows.floor)
    nearest, g = prox(np.zeros(rows.columns), _NO_STEP), rows.At @ y
    length = float(np.linalg.norm(g))
    if y @ rows.b <= g @ nearest:
        return False
    if length == 0:
        return True
    # Every feasible x has g . x >= y . b. Project a point far along g onto X: the normal there
    # says what part of g the set absorbs, and the rest must be made up by going far out.
    scale = max(float(np.linalg.norm(nearest)), extent(rows))
    for reach in scale * np.logspace(-1, 17, 7) / length:
        edge = prox(nearest + reach * g, _NO_STEP)
        rest = (edge - nearest) / reach
        margin = y @ rows.b - (g - rest) @ edge
        rounding = 1e-12 * (abs(y) @ abs(rows.b) + abs(g) @ abs(edge))
        if margin > FAR * scale * np.linalg.norm(rest) + rounding:
            return True
    return False


def is_unbounded(prox: Prox, rows: LinearConstraints, x: Array, drift: Array, slope: float) -> bool:
    """Whether `drift` keeps to the constraints, and theta still falls FAR along it.

    `slope` is the rate at which it falls here.
    """
    length = float(np.linalg.norm(drift))
    change = rows.A @ drift
    if not length or (abs(_breach(rows, change)) > length * rows.row_lengths / FAR).any():
        return False
    times = 1e5 * FAR * (1 + np.linalg.norm(x) / length)
    # Far out, one small proximal step reveals a subgradient, or the end of X.
    outpost, probe = x + times * drift, 1e-5 * times * length / slope
    subgradient = (outpost - prox(outpost, probe)) / probe
    return bool(subgradient @ drift < -0.1 * slope * length)


def _breach(rows: LinearConstraints, slack: Array) -> Array:
    return np.where(rows.floor < 0, slack, np.minimum(slack, 0))


def is_feasible(rows: LinearConstraints, x: Array, allowed: Array) -> bool:
    rounding = 1e-13 * np.linalg.norm(x) * rows.row_lengths
    return bool((abs(_breach(rows, rows.A @ x - rows.b)) <= allowed + rounding).all())
