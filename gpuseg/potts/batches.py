"""Solve many problems on grids of one shape together.

The items are joined along their first axis, with rows between them that lie outside the mask. No
difference is taken across the mask's edge, so this is exact.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base.arrays import Array, Module, along, move, namespace
from gpuseg.potts import loop
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.loop import Certificate
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings

_ROW_MULTIPLE = 4  # so that no cell of the cpu back end holds two items
_MAX_ITEMS = 1024
_MAX_COSTS = 1 << 26  # in one solve, which bounds the memory


@dataclass(frozen=True)
class Batch:
    size: int
    num_labels: int
    grid: tuple[int, ...]
    xp: Module

    @property
    def pitch(self) -> int:
        """The rows that an item takes, with those that part it from the next."""
        return (self.grid[0] // _ROW_MULTIPLE + 1) * _ROW_MULTIPLE

    @property
    def most_items(self) -> int:
        """The number of items that are solved at once."""
        costs = self.num_labels * self.pitch * math.prod(self.grid[1:])
        return min(_MAX_ITEMS, max(1, _MAX_COSTS // costs))

    def joined(self, items: list[Array], dtype: type) -> Array:
        """Join arrays of shape (..., *grid). The rows between them are zero."""
        lead = items[0].shape[: -len(self.grid)]
        out = namespace(items[0]).zeros((*lead, len(items) * self.pitch, *self.grid[1:]), dtype)
        for place, item in enumerate(items):
            self.part(out, place)[...] = item
        return out

    def part(self, joined: Array, place: int) -> Array:
        rows = slice(place * self.pitch, place * self.pitch + self.grid[0])
        return joined[along(joined.ndim - len(self.grid), rows)]

    def joined_masks(self, masks: list[Array | None]) -> Array:
        full = self.xp.ones(self.grid, bool)
        return self.joined([full if mask is None else mask for mask in masks], bool)


def solve_joined(
    batch: Batch, items: list[int], problem: Problem, settings: Settings, out: Array
) -> Certificate:
    """Solve joined items on a named back end, until only a few of them are short of `tol`.

    Their labels go into `out`, or their memberships if it has a further axis.
    """
    problem = replace(problem, items=len(items))
    backend, certificate = loop.run(problem, settings)
    is_soft = out.ndim > 1 + len(batch.grid)
    found = _memberships(backend, problem, batch) if is_soft else None
    classes = move(backend.classes(), batch.xp)
    for place, (item, own) in enumerate(zip(items, certificate.items, strict=True)):
        labels = batch.part(classes, place)
        if found is None:
            out[item] = labels * (labels < batch.num_labels)
        elif own.rounded:
            for label in range(batch.num_labels):
                out[item, label] = labels == label
        else:
            out[item] = batch.part(found, place)
    return certificate


def _memberships(backend: Backend, problem: Problem, batch: Batch) -> Array:
    out = batch.xp.zeros((problem.num_labels, *problem.shape), np.float32)
    backend.memberships(batch.xp)(out)
    return out
