"""The result of a solve, and the step from a finished back end to it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, Module, move, namespace, row_runs, to_host
from gpuseg.base.cuda import arrays
from gpuseg.base.lazy import LazyField, later
from gpuseg.potts import loop
from gpuseg.potts.problem import Filler, Problem
from gpuseg.potts.settings import SolverSettings


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A label map with its optimality certificate.

    `numpy.asarray(solution)` is the label map, and so is `torch.from_dlpack(solution)`, which
    leaves it on its device. `solution == 2` is the mask of that label.

    Attributes
    ----------
    labels : array of integers, shaped like the grid
    memberships : float32 array of shape (classes, *grid)
        They sum to 1 inside the mask and are 0 outside. They are not calibrated probabilities.
        The array is made when it is first read.
    energy, label_energy : float
        The Potts energy of `memberships` and of `labels`.
    lower_bound : float
        No labelling, hard or relaxed, has a lower energy (up to float32 rounding).
    gap : float
        (energy - lower_bound) / (energy - the sum of each voxel's cheapest cost).
    iterations : int
    converged : bool
        Whether `gap` is within `tol`.
    backend : str
        The back end that ran: "cuda", "cpu" or "numpy".
    """

    labels: Array
    memberships: Array
    energy: float
    label_energy: float
    lower_bound: float
    gap: float
    iterations: int
    converged: bool
    backend: str

    def __repr__(self) -> str:
        state = f"gap {self.gap:.1e}{', not converged' * (not self.converged)}"
        shape = " x ".join(map(str, self.labels.shape))
        return (
            f"<{type(self).__name__} of {shape}{self._summary()}; "
            f"{state}, {self.iterations} iterations on {self.backend}>"
        )

    def _summary(self) -> str:
        return f": energy {self.energy:.6g}"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        labels = np.asarray(to_host(self.labels), dtype)
        return labels.copy() if copy else labels

    def __eq__(self, other: object) -> Any:
        return self.labels == other if _is_numeric(other) else NotImplemented

    def __ne__(self, other: object) -> Any:
        return self.labels != other if _is_numeric(other) else NotImplemented

    def __hash__(self) -> int:
        return id(self)

    def __dlpack__(self, **options: Any) -> Any:
        return self.labels.__dlpack__(**options)

    def __dlpack_device__(self) -> tuple[int, int]:
        return self.labels.__dlpack_device__()


def _is_numeric(value: object) -> bool:
    return isinstance(value, int | float) or hasattr(value, "dtype")


Solution.memberships = LazyField("memberships")  # type: ignore[misc, assignment]


@dataclass(frozen=True)
class Destination:
    """Where a problem lies in the arrays that the caller gets, and how they number its labels."""

    shape: tuple[int, ...]
    view: Callable[[Array], Array]
    """Takes an array of shape (..., *shape) to the part of it that the problem covers."""
    values: Array
    """The label map's value for each class. Its dtype is the map's."""
    outside: int
    xp: Module


class Solved(NamedTuple):
    solution: Solution
    classes: Array
    """The class index of each voxel of the problem: `num_labels` outside the mask."""
    native: Array
    """The same on the back end's device."""


def solve_in(frame: Destination, problem: Problem, settings: SolverSettings) -> Solved:
    """Solve `problem` on a named back end, and place the result in `frame`."""
    backend, certificate = loop.run(problem, settings)
    native = backend.classes()
    classes = move(native, frame.xp)
    fill = partial(_one_hot, classes) if certificate.rounded else backend.memberships(frame.xp)
    del backend
    certificate.warn_if_capped(settings.tol)
    solution = Solution(
        _labels(frame, classes),
        later(partial(_memberships, frame, fill), classes),
        certificate.energy,
        certificate.label_energy,
        certificate.lower_bound,
        certificate.gap,
        certificate.iterations,
        certificate.converged,
        settings.backend,
    )
    return Solved(solution, classes, native)


def _labels(frame: Destination, classes: Array) -> Array:
    xp, values, count = frame.xp, frame.values, len(frame.values)
    labels = xp.zeros(frame.shape, values.dtype)
    if frame.outside:
        labels[...] = frame.outside
    table, view = np.append(values, frame.outside).astype(values.dtype), frame.view(labels)
    if xp is not np:
        arrays.look_up(table, classes, view)
    elif (np.diff(values) != 1).any():
        view[...] = table.take(classes)
    else:
        for rows in row_runs(classes.shape, 1 << 17):  # arithmetic is five times as fast
            part = classes[rows]
            view[rows] = (part + (values[0] - table[-1])) * (part != count) + table[-1]
    return labels


def _memberships(frame: Destination, fill: Filler) -> Array:
    shape = (len(frame.values), *frame.shape)
    try:  # on the host, this takes no memory until it is written
        memberships = frame.xp.zeros(shape, np.float32)
    except MemoryError as error:
        if frame.xp is not np:
            raise
        need = 4 * np.prod(shape, dtype=float)
        raise memory.too_large(need, memory.available(), "the array of memberships") from error
    fill(frame.view(memberships))
    return memberships


def _one_hot(classes: Array, out: Array) -> None:
    """Set the ones in zeroed `out`, touching no row from which a class is absent."""
    if namespace(out) is not np:
        for label in range(len(out)):
            out[label] = classes == label
        return
    for rows in row_runs(classes.shape, 1 << 20):
        for label in np.flatnonzero(np.bincount(classes[rows].ravel())[: len(out)]).tolist():
            out[label, rows] = classes[rows] == label
