"""The constraints Ax >= b and Ax = b, and the checks of the arrays that state a problem."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from gpuseg.base.arrays import Array, as_real_array, to_host
from gpuseg.base.errors import InputError

_EXACT_SIDE = 100  # up to here, the Gram matrix is formed
_LANCZOS_TOL = 1e-3


def real(value: Any, name: str, *, infinite: bool = False) -> Array:
    """Return a float64 copy, dense or sparse as it came."""
    if sparse.issparse(value):
        array = sparse.csr_array(value)
        as_real_array(array.data, name)
        array = array.astype(np.float64)
        entries = array.data
    else:
        array = entries = to_host(as_real_array(value, name)).astype(np.float64)
    if (np.isnan(entries) if infinite else ~np.isfinite(entries)).any():
        raise InputError(f"{name} contains NaN{'' if infinite else ' or infinity'}")
    return array


def vector(value: Any, name: str, size: int, each: str) -> Array:
    array = real(value, name)
    if array.shape != (size,):
        raise InputError(f"{name} needs shape ({size},), one for each {each}, not {array.shape}")
    return array


class LinearConstraints:
    def __init__(self, matrix: Any, bounds: Any, equality: Any) -> None:
        self.A = matrix if isinstance(matrix, LinearOperator) else real(matrix, "A")
        if len(self.A.shape) != 2 or 0 in self.A.shape:
            raise InputError(f"A must be a matrix with a row for each constraint: {self.A.shape}")
        self.At = self.A.T
        self.rows, self.columns = self.A.shape
        self.b = vector(bounds, "b", self.rows, "row of A")
        equality = np.asarray(equality)
        if equality.dtype != bool or equality.shape not in ((), (self.rows,)):
            raise InputError("equality must be True, False, or one of them for each row of A")
        self.floor = np.where(equality, -np.inf, np.zeros(self.rows))
        """The least value of each multiplier."""
        if isinstance(matrix, LinearOperator):
            self._check_operator()

    def _check_operator(self) -> None:
        rng = np.random.default_rng(0)
        x, y = rng.standard_normal(self.columns), rng.standard_normal(self.rows)
        try:
            forth, back = real(self.A @ x, "A"), real(self.At @ y, "A")
        except NotImplementedError:
            raise InputError("A needs an rmatvec, the product with its transpose") from None
        if abs(forth @ y - x @ back) > 1e-5 * (abs(forth) @ abs(y)):
            raise InputError("the rmatvec of A is not the transpose of its matvec")

    @cached_property
    def row_lengths(self) -> Array:
        """Roughly the length of each row, from products alone."""
        probes = np.random.default_rng(0).standard_normal((8, self.columns))
        return np.sqrt(np.mean([(self.A @ probe) ** 2 for probe in probes], axis=0))

    def spectral_bound(self) -> float:
        """Return rho(A^T A), or a little more."""
        inner, outer = (self.A, self.At) if self.columns <= self.rows else (self.At, self.A)
        side = min(self.rows, self.columns)
        if not self.row_lengths.any():
            return 1.0
        if side <= _EXACT_SIDE:
            return float(np.linalg.eigvalsh([outer @ (inner @ unit) for unit in np.eye(side)])[-1])
        gram = LinearOperator((side, side), lambda v: outer @ (inner @ v), dtype=np.float64)
        start = np.random.default_rng(0).standard_normal(side)
        (ritz,) = eigsh(gram, 1, which="LA", v0=start, tol=_LANCZOS_TOL, return_eigenvectors=False)
        return float(ritz) * (1 + 10 * _LANCZOS_TOL)  # Lanczos approaches from below
