"""The one way from costs to a result, for `segment`, `refine` and each block of a large volume."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from gpuseg.api.inputs import Grid
from gpuseg.base.arrays import Array, Box, Floats, Integers, namespace, row_runs, to_host
from gpuseg.model.costs import Costs
from gpuseg.potts import backends
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings
from gpuseg.potts.solution import Frame, Solution, solve_in

Result = TypeVar("Result")


def solve(
    costs: Costs,
    settings: Settings,
    solver: Callable[[Problem, Settings], Result],
    scored: Box | None = None,
) -> Result:
    """Choose the back end, bring the costs to its device, and call `solver` on them."""

    def attempt(name: str) -> Result:
        problem = costs.problem(backends.array_module(name), scored)
        return solver(problem, replace(settings, backend=name))

    return backends.dispatch(settings.backend, costs.scene.shape, costs.data.count, attempt)


def label(
    costs: Costs, settings: Settings, grid: Grid, values: list[int]
) -> tuple[Solution, Array, "Tally"]:
    """Solve a whole scene, and place it on the caller's grid with `values` as its labels.

    Also returns the scene's class indices, with the number of classes outside the mask.
    """
    numbers = np.array(values, np.min_scalar_type(max(values)))
    frame = Frame(grid.geometry.shape, grid.view, numbers, 0, grid.xp)
    solution, classes = solve(costs, settings, partial(solve_in, frame))
    return solution, classes, Tally.of(classes, costs.scene.values, len(values))


class Tally(NamedTuple):
    """What each class has got. The tallies of blocks add up."""

    voxels: Integers
    sums: Floats
    """(classes, channels): of the image as given."""

    @classmethod
    def of(cls, classes: Array, values: Array, count: int) -> "Tally":
        """Count on the arrays' device. `classes` is `count` outside the mask."""
        xp = namespace(classes)
        voxels, sums = np.zeros(count + 1, np.int64), np.zeros((count + 1, len(values)))
        for rows in row_runs(classes.shape, 1 << 17 if xp is np else 1 << 24):
            index = classes[rows].ravel().astype(np.int64)
            voxels += to_host(xp.bincount(index, minlength=count + 1))
            for total, channel in zip(sums.T, values, strict=True):
                with np.errstate(invalid="ignore"):  # anything may lie outside the mask
                    weights = channel[rows].ravel().astype(np.float64)
                    total += to_host(xp.bincount(index, weights, count + 1))
        return cls(voxels[:count], sums[:count])

    @classmethod
    def total(cls, parts: list["Tally"]) -> "Tally":
        return cls(*(np.sum(field, axis=0) for field in zip(*parts, strict=True)))

    @property
    def means(self) -> Floats:
        """NaN for an empty class."""
        with np.errstate(invalid="ignore"):
            return self.sums / self.voxels[:, None]
