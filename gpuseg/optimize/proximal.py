"""Common proximal maps.

Each is called as `prox(v, step)` and returns the x in X that minimises
theta(x) + |x - v|^2 / (2 step). Any function of that form can stand in for them.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gpuseg.base import checks
from gpuseg.base.arrays import Array
from gpuseg.base.errors import InputError
from gpuseg.optimize.constraints import real

Prox: TypeAlias = Callable[[Array, float], Array]


def _per_entry(value: Any, name: str, *, infinite: bool = False) -> Array:
    array = real(value, name, infinite=infinite)
    if array.ndim > 1:
        raise InputError(f"{name} must be a number or a vector, not of shape {array.shape}")
    return array


def _fitted(array: Array, v: Array, name: str) -> Array:
    if array.ndim and len(array) != len(v):
        raise InputError(f"{name} has length {len(array)}, but A has {len(v)} columns")
    return array


class Box:
    """theta = 0 on X = {lower <= x <= upper}. Each bound is a number or a vector."""

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower = _per_entry(lower, "lower", infinite=True)
        self.upper = _per_entry(upper, "upper", infinite=True)
        if self.lower.ndim and self.upper.ndim and len(self.lower) != len(self.upper):
            raise InputError("lower and upper must have the same length")
        if ((self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)).any():
            raise InputError("the box is empty: lower must be at most upper")

    def __call__(self, v: Array, step: float) -> Array:
        return np.clip(v, _fitted(self.lower, v, "lower"), _fitted(self.upper, v, "upper"))


class Ball:
    """theta = 0 on X = {|x - centre| <= radius}."""

    def __init__(self, radius: float = 1.0, centre: Any = 0.0) -> None:
        self.radius, self.centre = checks.number(radius, "radius"), _per_entry(centre, "centre")

    def __call__(self, v: Array, step: float) -> Array:
        offset = v - _fitted(self.centre, v, "centre")
        length = np.linalg.norm(offset)
        return v if length <= self.radius else self.centre + offset * (self.radius / length)


class Linear:
    """theta = c . x, added to whatever `within` stands for: a set, or any proximal map."""

    def __init__(self, c: Any, within: Prox | None = None) -> None:
        if within is not None and not callable(within):
            raise InputError("within must be a proximal map, such as Box(0, 1)")
        self.c, self.within = _per_entry(c, "c"), within or Box()

    def __call__(self, v: Array, step: float) -> Array:
        return self.within(v - step * _fitted(self.c, v, "c"), step)


class L1:
    """theta = sum of weight |x|, `within` a Box or a Ball about the origin."""

    def __init__(self, weight: Any = 1.0, within: Box | Ball | None = None) -> None:
        self.weight, self.within = _per_entry(weight, "weight"), within or Box()
        if (self.weight < 0).any():
            raise InputError("weight must not be negative")
        is_centred = isinstance(self.within, Ball) and not self.within.centre.any()
        if not (isinstance(self.within, Box) or is_centred):
            raise InputError("within must be a Box, or a Ball about the origin")

    def __call__(self, v: Array, step: float) -> Array:
        threshold = step * _fitted(self.weight, v, "weight")
        return self.within(v - np.clip(v, -threshold, threshold), step)


class Quadratic:
    """theta = x . P x / 2 + q . x, for a positive semi-definite P, dense or sparse.

    A number or a vector for P is its diagonal. Only then can x be kept `within` a Box.
    """

    def __init__(self, P: Any = 1.0, q: Any = 0.0, within: Box | None = None) -> None:
        self.P, self.q, self.within = real(P, "P"), _per_entry(q, "q"), within
        shape = self.P.shape
        if len(shape) > 1:
            if shape != (shape[0], shape[0]) or 0 in shape:
                raise InputError(f"P must be square, not of shape {shape}")
            self.P = (self.P + self.P.T) / 2
        if within is not None and (len(shape) > 1 or not isinstance(within, Box)):
            raise InputError("within must be a Box, and P diagonal; otherwise add rows to A")
        if not self._is_convex():
            raise InputError("P must be positive semi-definite, or the problem is not convex")

    def _is_convex(self) -> bool:
        slack = 1e-7 * abs(self.P).max()
        if self.P.ndim < 2:
            return bool((self.P >= 0).all())
        if not sparse.issparse(self.P):
            return bool(self._spectrum[0][0] >= -slack)
        return not slack or positive_factor(self.P + slack * _identity(self.P)) is not None

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        return np.linalg.eigh(self.P)

    @cached_property
    def _solver(self) -> Callable[[float], Any]:
        return lru_cache(4)(lambda step: splu((_identity(self.P) + step * self.P).tocsc()).solve)

    def matrix(self, size: int) -> Any:
        """Return P as a dense or sparse matrix."""
        return self.P if self.P.ndim == 2 else sparse.diags_array(self.P * np.ones(size))

    def __call__(self, v: Array, step: float) -> Array:
        v = v - step * _fitted(self.q, v, "q")
        if self.P.ndim < 2:
            x = v / (1 + step * _fitted(self.P, v, "P"))
            return x if self.within is None else self.within(x, step)
        if self.P.shape[0] != len(v):
            raise InputError(f"P has shape {self.P.shape}, but A has {len(v)} columns")
        if sparse.issparse(self.P):
            return self._solver(step)(v)
        values, axes = self._spectrum
        values = np.where(values > 1e-14 * values[-1], values, 0)
        return axes @ (v @ axes / (1 + step * values))


def _identity(matrix: Any) -> Any:
    return sparse.eye_array(matrix.shape[0])


def positive_factor(matrix: Any) -> Any:
    """Return the factors of a sparse symmetric matrix, or None unless it is positive definite."""
    try:  # with pivots on the diagonal, their signs are those of the eigenvalues
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    pivots = factors.U.diagonal()
    on_diagonal = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if on_diagonal and pivots.min() > 1e-14 * pivots.max() else None
