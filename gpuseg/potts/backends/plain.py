"""The `numpy` back end: the definition of the iteration and of its certificate.

With A(p, q) = div q - p, the paper's scheme for the max-flow problem has four lines. Substituting
the last into the first leaves the three in `Plain.iterate`, with the same iterates. Here
sigma is the paper's 1 / (tau r). Unless beta is given, the source flow p is solved for exactly,
which projects u onto the simplex.
"""

from typing import Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, Module, along, move
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.problem import INSIDE, Filler, Problem, Start, State, Sums, cold_start
from gpuseg.potts.steps import Scheme, Steps
from gpuseg.potts.tally import Tally


class Plain(Backend):
    name = "numpy"

    def __init__(self, problem: Problem, scheme: Scheme, start: Start | None = None) -> None:
        temporaries = 16 * (problem.ndim + 2)
        memory.require(problem.size * problem.num_labels * temporaries, "the numpy back end")
        self.flags = problem.flags()
        self.costs, self.summary, _ = problem.reduce_all(self.flags, 1 << 20)
        self.grid = Differences(problem, self.flags)
        self.u, self.q = problem.initial_state(self.costs, self.flags, start)
        self.p = np.zeros(problem.shape, np.float32) if scheme.source else None

    def iterate(self, count: int, steps: Steps) -> None:
        (beta, sigma), grid = steps, self.grid
        for _ in range(count):
            q = grid.project(self.q - sigma * grid.gradient(self.u))
            free = self.u - beta * (self.costs + grid.div(2 * q - self.q))
            if self.p is None:
                level = _simplex_threshold(free)
            else:
                p = self.p + sigma * (1 - self.u.sum(axis=0))
                level, self.p = -beta * (2 * p - self.p), p
            self.u, self.q = np.where(self.flags & INSIDE, np.maximum(0, free - level), 0), q

    def measure_items(self, flag: int = INSIDE) -> list[Sums]:
        return self.grid.sums(self.costs, self.u, self.q, flag)

    def state(self) -> State:
        return State(self.u, self.q)

    def classes(self) -> Array:
        winners = normalise(self.u, self.costs).argmax(axis=0)
        return np.where(self.flags & INSIDE, winners, len(self.u)).astype(np.uint8)

    def memberships(self, xp: Module = np) -> Filler:
        relaxed = normalise(self.u, self.costs)

        def fill(out: Array) -> None:
            out[...] = move(relaxed, xp)

        return fill

    @staticmethod
    def tally(classes: Array, values: Array, count: int) -> Tally:
        index, sums = classes.ravel(), np.zeros((count, len(values)))
        for total, channel in zip(sums.T, values, strict=True):
            with np.errstate(invalid="ignore"):  # anything may lie outside the mask
                total[:] = np.bincount(index, channel.ravel().astype(float), count)[:count]
        return Tally(np.bincount(index, minlength=count)[:count], sums)


def _simplex_threshold(free: Array) -> Array:
    """Return t such that max(0, free - t) is the Euclidean projection onto the simplex."""
    counts = np.arange(1, len(free) + 1, dtype=free.dtype).reshape(-1, *(1,) * (free.ndim - 1))
    with np.errstate(over="ignore"):  # forbidden labels may add up to minus infinity
        return ((np.sort(free, axis=0)[::-1].cumsum(axis=0) - 1) / counts).max(axis=0)


def normalise(u: Array, costs: Array) -> Array:
    """Scale `u` onto the simplex. Where it is all zero, take the cheapest label."""
    total = u.sum(axis=0)
    empty = total < 1e-20
    relaxed = u * (1 / np.where(empty, 1, total))
    if empty.any():
        relaxed[:, empty] = cold_start(costs[:, empty]).u
    return relaxed


class Differences:
    """The differential operators of one problem, and the sums that are made of them."""

    def __init__(self, problem: Problem, flags: Array) -> None:
        self.metric, self.weights, self.alpha = problem.metric, problem.weights, problem.radius()
        self.flags, self.items = flags, problem.items
        self.links = [
            ((flags >> axis) & 1) * np.float32(weight) for axis, weight in enumerate(self.weights)
        ]

    def gradient(self, u: Array) -> Array:
        """Return forward differences, of shape (axes, labels, *grid)."""
        return np.stack(
            [(np.roll(u, -1, axis + 1) - u) * link for axis, link in enumerate(self.links)]
        )

    def div(self, q: Array) -> Array:
        """Return minus the adjoint of `gradient`, for flows that are zero where it is."""
        out = np.zeros_like(q[0])
        for axis, (flow, weight) in enumerate(zip(q, self.weights, strict=True), start=1):
            out += weight * flow
            out[along(axis, slice(1, None))] -= weight * flow[along(axis, slice(None, -1))]
        return out

    def length(self, vectors: Array) -> Array:
        if self.metric == "grid":
            return np.abs(vectors).sum(axis=0)
        return np.sqrt((vectors * vectors).sum(axis=0))

    def project(self, q: Array) -> Array:
        """Return the nearest flow within the capacity alpha."""
        if self.metric == "grid":
            return np.clip(q, -self.alpha, self.alpha)
        return q * (self.alpha / np.maximum(self.length(q), np.maximum(self.alpha, 1e-18)))

    def sums(self, costs: Array, u: Array, q: Array, flag: int) -> list[Sums]:
        """Return each item's energies of `u`, normalised and rounded, and the bound of `q`."""
        relaxed, scored = normalise(u, costs), (self.flags & flag) != 0
        hard = np.equal.outer(np.arange(len(u)), relaxed.argmax(axis=0)).astype(u.dtype)

        def total(terms: Any) -> list[float]:
            return np.where(scored, terms, 0).reshape(self.items, -1).sum(1, np.float64).tolist()

        def energy(v: Array) -> list[float]:
            return total((v * costs + self.alpha * self.length(self.gradient(v))).sum(axis=0))

        bounds = total((costs + self.div(q)).min(axis=0))
        return list(map(Sums, energy(relaxed), energy(hard), bounds))
