"""The `numpy` back end: the definition of the iteration and of its certificate.

With A(p, q) = div q - p, the paper's scheme for the max-flow problem has four lines. Substituting
the last into the first leaves the three in `Plain.iterate`, with the same iterates.
"""

from typing import Any

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, along, move, namespace
from gpuseg.potts.problem import INSIDE, Problem, Start, State, Sums, cold_start
from gpuseg.potts.steps import Steps


class Plain:
    name = "numpy"

    def __init__(self, problem: Problem, start: Start | None = None) -> None:
        temporaries = 16 * (problem.ndim + 2)
        memory.require(problem.size * problem.num_labels * temporaries, "the numpy back end")
        self.flags = problem.flags(np)
        self.costs, self.options, self.summary, _ = problem.reduce_all(self.flags, 1 << 20)
        self.grid = Grid(problem, self.flags)
        self.u, self.p, self.q = problem.initial_state(self.costs, self.flags, start)

    def iterate(self, count: int, steps: Steps) -> None:
        u, p, q, grid = self.u, self.p, self.q, self.grid
        beta, sigma, source, fewest = steps
        source_step = source / np.maximum(self.options, np.float32(fewest))
        for _ in range(count):
            p_new = p + source_step * (1 - u.sum(axis=0))
            q_new = grid.project(q - sigma * grid.gradient(u))
            u = u - beta * (self.costs - (2 * p_new - p) + grid.div(2 * q_new - q))
            u = np.maximum(0, u) if source else self._onto_simplex(u)
            p, q = p_new, q_new
        self.u, self.p, self.q = u, p, q

    def _onto_simplex(self, u: Array) -> Array:
        """Project two labels, which takes the place of the source flow's step."""
        first = np.clip((u[0] - u[1] + 1) / 2, 0, 1)
        return np.stack([first, 1 - first]) * (self.options > 0)

    def measure(self, flag: int = INSIDE) -> Sums:
        return self.grid.sums(self.costs, self.u, self.q, flag)

    def state(self) -> State:
        return State(self.u, self.p, self.q)

    def finish(self, labels: Array, memberships: Array | None) -> None:
        xp, relaxed = namespace(labels), normalise(self.u, self.costs)
        labels[...] = move(relaxed.argmax(axis=0), xp)
        if memberships is not None:
            memberships[...] = move(relaxed, xp)


def normalise(u: Array, costs: Array) -> Array:
    """Scale `u` onto the simplex. Where it is all zero, take the cheapest label."""
    total = u.sum(axis=0)
    empty = total < 1e-20
    relaxed = u * (1 / np.where(empty, 1, total))
    if empty.any():
        relaxed[:, empty] = cold_start(costs[:, empty]).u
    return relaxed


class Grid:
    """The differential operators of one problem, and the sums that are made of them."""

    def __init__(self, problem: Problem, flags: Array) -> None:
        self.metric, self.weights, self.alpha = problem.metric, problem.weights, problem.radius(np)
        self.flags = flags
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

    def sums(self, costs: Array, u: Array, q: Array, flag: int) -> Sums:
        """Return the energies of `u`, normalised and rounded, and the bound that `q` proves."""
        relaxed, scored = normalise(u, costs), (self.flags & flag) != 0
        hard = np.equal.outer(np.arange(len(u)), relaxed.argmax(axis=0)).astype(u.dtype)

        def total(terms: Any) -> float:
            return float(terms[scored].sum(dtype=np.float64))

        def energy(v: Array) -> float:
            return total((v * costs + self.alpha * self.length(self.gradient(v))).sum(axis=0))

        return Sums(energy(relaxed), energy(hard), total((costs + self.div(q)).min(axis=0)))
