"""The relaxed Potts problem, in the form that every back end takes.

    minimise  sum over voxels x and labels i of  u_i(x) cost_i(x) + alpha(x) |grad u_i(x)|

with u(x) on the simplex. Differences are forward, and zero across the border and the mask's edge.
"""

import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from gpuseg.base.arrays import (
    Array,
    Box,
    along,
    extent,
    namespace,
    overlap,
    row_runs,
    shifted,
    to_host,
    whole,
)
from gpuseg.base.cuda import tallies
from gpuseg.base.errors import InputError

FORBIDDEN = 1e30
"""The cost of a label that a voxel cannot take. It is finite so that zero times it is zero."""

NOT_FINITE = "costs contain NaN or infinity; use a large finite cost to rule a label out"

# Bits of `Problem.flags`. Bit `axis`, for axis 0, 1 or 2, says that the voxel and the next one
# along that axis are both inside the mask.
INSIDE = 8
SCORED = 16


class Summary(NamedTuple):
    """What the reduction takes out of the costs."""

    offset: float
    """The sum of the cheapest costs over the scored voxels."""
    spread: float
    """The largest difference between two costs of one voxel, in `Problem.unit`."""

    @classmethod
    def of(cls, parts: Collection["Summary"]) -> "Summary":
        return cls(math.fsum(part.offset for part in parts), max(part.spread for part in parts))


class SomeCosts(NamedTuple):
    """The costs of a few labels, where all others are known to be beyond `Problem.reach`."""

    costs: Array
    labels: list[int]
    """In rising order."""


class Reduced(NamedTuple):
    """Some rows of the costs, prepared for the iteration."""

    costs: Array
    """float32, in `Problem.unit`; zero for each voxel's cheapest label, or FORBIDDEN."""
    summary: Summary
    labels: list[int] | slice = slice(None)
    """Those that `costs` has. The others are forbidden."""


class State(NamedTuple):
    """The iterates, with flows in `Problem.unit`."""

    u: Array
    """(labels, *grid): the multipliers, which become the memberships."""
    q: Array
    """(axes, labels, *grid): the spatial flows."""

    def rows(self, rows: slice) -> "State":
        return State(self.u[:, rows], self.q[:, :, rows])


Start: TypeAlias = Callable[[slice], State]
"""Gives some rows of a warm start. They begin at an even row."""


Filler: TypeAlias = Callable[[Array], None]
"""Writes memberships into zeros of shape (labels, *grid), touching as few of them as it can."""


class Sums(NamedTuple):
    """The terms of the certificate, on the reduced costs."""

    energy: float
    label_energy: float
    lower_bound: float

    @classmethod
    def total(cls, parts: Collection["Sums"]) -> "Sums":
        return cls(*map(sum, zip(*parts, strict=True)))


@dataclass(frozen=True)
class Problem:
    """Its arrays may be on a GPU. The methods prepare them on the host, for its back ends."""

    shape: tuple[int, ...]
    num_labels: int
    costs: Callable[[slice], Array | SomeCosts]
    """Gives the costs of some rows of the first axis, so that they need never exist as a whole."""
    alpha: float | Array
    spacing: tuple[float, ...]
    mask: Array | None = None
    metric: str = "euclidean"
    scored: Box | None = None
    """If this is a piece of a larger problem, the voxels that count towards that one's sums."""
    items: int = 1
    """For a batch, the number of equal runs of the first axis that are problems of their own."""
    alpha_bound: float | None = None
    """If this is a piece of a larger problem, a bound on that one's alpha."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def weights(self) -> tuple[float, ...]:
        """The factor on the differences along each axis."""
        return tuple(min(self.spacing) / step for step in self.spacing)

    @property
    def max_alpha(self) -> float:
        return self.alpha_bound or self._mean_and_max_alpha[1]

    @property
    def mean_alpha(self) -> float:
        return self._mean_and_max_alpha[0]

    @cached_property
    def _mean_and_max_alpha(self) -> tuple[float, float]:
        if isinstance(self.alpha, float):
            return self.alpha, self.alpha
        if namespace(self.alpha) is not np:
            return tallies.mean_and_max(self.alpha, self.mask)
        inside = self.alpha if self.mask is None else self.alpha[self.mask]
        return float(inside.mean(dtype=np.float64)), float(self.alpha.max())

    @cached_property
    def unit(self) -> float:
        """A power of two that divides costs and alpha, to keep their squares within float32."""
        if self.max_alpha == 0 or 1e-6 < self.max_alpha < 1e6:
            return 1.0
        return 2.0 ** math.frexp(self.max_alpha)[1]

    @cached_property
    def reach(self) -> float:
        """The excess over a voxel's cheapest cost beyond which a label is absent at any optimum.

        Moving membership between two labels at one voxel changes each one's boundary term by at
        most the largest feasible divergence. So forbidding such labels changes neither the optimum
        nor the lower bound of any feasible flow.
        """
        length = math.hypot(*self.weights) if self.metric == "euclidean" else sum(self.weights)
        return 2.0001 * self.max_alpha / self.unit * (length + sum(self.weights))

    def radius(self) -> Array:
        """Return alpha in `unit`, as float32: a 0-d array, or one over the grid."""
        return np.asarray(to_host(cast(Array, self.alpha)) / self.unit, dtype=np.float32)

    def flags(self, rows: slice | None = None) -> Array:
        """Return one byte for each voxel of some rows: its links to the next, INSIDE and SCORED."""
        rows = rows or slice(0, self.shape[0])
        box = (slice(rows.start, min(rows.stop + 1, self.shape[0])), *whole(self.shape)[1:])
        inside = np.ones(extent(box), np.uint8)
        if self.mask is not None:
            inside[...] = to_host(self.mask[box])
        if self.scored is None:
            flags = inside * np.uint8(INSIDE | SCORED)
        else:
            flags, scored = inside * np.uint8(INSIDE), shifted(overlap(self.scored, box), box)
            flags[scored] |= inside[scored] * np.uint8(SCORED)
        for axis in range(self.ndim):  # flat, which is several times as fast
            stride, links = math.prod(inside.shape[axis + 1 :]), np.empty_like(inside)
            links.ravel()[:-stride] = inside.ravel()[:-stride] & inside.ravel()[stride:]
            links[along(axis, -1)] = 0
            flags |= links * np.uint8(1 << axis)
        return flags[: rows.stop - rows.start]

    def slabs(self, entries: int, multiple: int = 1) -> Iterator[slice]:
        """Split the first axis into runs of rows that hold about `entries` costs."""
        return row_runs(self.shape, entries // self.num_labels, multiple)

    def given(self, rows: slice) -> SomeCosts:
        costs = self.costs(rows)
        return costs if isinstance(costs, SomeCosts) else SomeCosts(costs, [*range(len(costs))])

    def excess(self, costs: Array, flags: Array) -> tuple[Array, Summary]:
        """Subtract each voxel's cheapest cost, in the costs' own precision, and apply `unit`."""
        costs = to_host(costs)
        costs = costs.astype(np.result_type(costs.dtype, np.float32), order="C", copy=False)
        inside = (flags & INSIDE) != 0
        with np.errstate(invalid="ignore", over="ignore"):  # anything may lie outside the mask
            cheapest, costliest = costs.min(axis=0), costs.max(axis=0)
            if not (np.isfinite(cheapest) & np.isfinite(costliest) | ~inside).all():
                raise InputError(NOT_FINITE)
            spread = float(np.where(inside, costliest - cheapest, 0).max()) / self.unit
            excess = costs - cheapest
            if self.unit != 1:
                excess = excess.astype(np.float64) / self.unit
            excess = excess.astype(np.float32, copy=False)
        offset = np.where((flags & SCORED) != 0, cheapest, 0).sum(dtype=np.float64)
        return np.fmin(excess, np.float32(FORBIDDEN), out=excess), Summary(float(offset), spread)

    def reduce(self, rows: slice, flags: Array) -> Reduced:
        """Take the `excess`, and forbid the labels that cannot win."""
        costs, labels = self.given(rows)
        excess, (offset, spread) = self.excess(costs, flags[rows])
        viable = (excess <= np.float32(self.reach)) & ((flags[rows] & INSIDE) != 0)
        # Arithmetic, not `where`, whose branches cost ten times as much on noisy data.
        np.maximum(excess, ~viable * np.float32(FORBIDDEN), out=excess)
        if len(labels) < self.num_labels:
            spread = max(spread, self.reach)
        return Reduced(excess, Summary(offset, spread), labels)

    def reduce_all(self, flags: Array, entries: int) -> Reduced:
        """Reduce the costs of the whole grid, `entries` at a time."""
        parts = []
        costs = np.full((self.num_labels, *self.shape), FORBIDDEN, np.float32)
        for rows in self.slabs(entries):
            some, part, labels = self.reduce(rows, flags)
            costs[labels, rows] = some
            parts.append(part)
        return Reduced(costs, Summary.of(parts))

    def admit(self, start: Start, rows: slice, flags: Array) -> State:
        """Return a copy of some rows of `start`, with nothing outside the mask or leaving it."""
        flags = flags[rows]
        u, q = (to_host(part).astype(np.float32, order="C") for part in start(rows))
        u *= (flags & INSIDE) != 0
        for axis in range(self.ndim):
            q[axis] *= (flags & (1 << axis)) != 0
        return State(u, q)

    def initial_state(self, costs: Array, flags: Array, start: Start | None) -> State:
        """Return the whole of `start`, or else a cold start."""
        if start is None:
            return cold_start(costs)
        return self.admit(start, slice(0, self.shape[0]), flags)


def cold_start(costs: Array) -> State:
    """Return the optimum for alpha = 0 of the reduced `costs`: each voxel's cheapest label."""
    cheapest = costs.argmin(axis=0)
    u = np.empty_like(costs)
    for label in range(len(costs)):
        u[label] = (cheapest == label) & (costs[label] == 0)
    return State(u, np.zeros((costs.ndim - 1, *costs.shape), costs.dtype))
