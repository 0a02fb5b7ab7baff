"""Solve many problems on grids of one shape together.

The items are joined along their first axis, with rows between them that lie outside the mask. No
difference is taken across the mask's edge, so this is exact.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Module, move, namespace
from gpuseg.potts import loop
from gpuseg.potts.backends.base import Backend
from gpuseg.potts.loop import Certificate
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import SolverSettings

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

    def joined(self, arrays: Array, items: list[int], dtype: Any = None) -> Array:
        """Join some items of (N, channels, *grid) into (channels, rows, ...), zeros between."""
        shape = (arrays.shape[1], len(items) * self.pitch, *self.grid[1:])
        out = namespace(arrays).zeros(shape, dtype or arrays.dtype)
        for places, run in runs(items):
            self.parts(out)[places] = arrays[run]
        return out

    def parts(self, joined: Array) -> Array:
        """Return a view of (channels, rows, ...) as (items, channels, *grid)."""
        split = joined.reshape(len(joined), -1, self.pitch, *self.grid[1:])
        return split[:, :, : self.grid[0]].swapaxes(0, 1)


def runs(items: list[int]) -> Iterator[tuple[slice, slice]]:
    """Yield the runs of consecutive items, as places in the list and as items.

    Copying run by run keeps the launches on a GPU from growing with the batch.
    """
    starts = [k for k, item in enumerate(items) if not k or item != items[k - 1] + 1]
    for start, stop in itertools.pairwise([*starts, len(items)]):
        yield slice(start, stop), slice(items[start], items[stop - 1] + 1)


def solve_joined(
    batch: Batch, items: list[int], problem: Problem, settings: SolverSettings, out: Array
) -> Certificate:
    """Solve joined items on a named back end, until only a few of them are short of `tol`.

    Their labels go into `out`, or their memberships if it has a further axis.
    """
    problem = replace(problem, items=len(items))
    backend, certificate = loop.run(problem, settings)
    labels = batch.parts(move(backend.classes(), batch.xp)[None])
    if out.ndim == 1 + len(batch.grid):
        values = (labels * (labels < batch.num_labels))[:, 0]
    else:
        ones = (1,) * len(batch.grid)
        numbers = np.arange(batch.num_labels, dtype=np.uint8).reshape(-1, *ones)
        is_rounded = np.reshape([item.rounded for item in certificate.items], (-1, 1, *ones))
        values = batch.parts(_memberships(backend, problem, batch))
        batch.xp.copyto(values, labels == move(numbers, batch.xp), where=move(is_rounded, batch.xp))
    for places, run in runs(items):
        out[run] = values[places]
    return certificate


def _memberships(backend: Backend, problem: Problem, batch: Batch) -> Array:
    out = batch.xp.zeros((problem.num_labels, *problem.shape), np.float32)
    backend.memberships(batch.xp)(out)
    return out
