"""The one way from costs to a result, for `segment`, `refine` and each block of a large volume."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from gpuseg.api.inputs import Grid
from gpuseg.base.arrays import (
    Array,
    Booleans,
    Box,
    Floats,
    Integers,
    grown,
    namespace,
    row_runs,
    shifted,
    to_host,
    trailing,
)
from gpuseg.base.errors import warn
from gpuseg.model import parts
from gpuseg.model.costs import Costs
from gpuseg.potts import backends
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings
from gpuseg.potts.solution import Frame, Solution, solve_in

Result = TypeVar("Result")

_MAX_SOLVES = 12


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

    Where a connected class has a stray part, it is forbidden there and all is solved again, so the
    certificate is that of the labels returned. Also returns the scene's class indices, with the
    number of classes outside the mask.
    """
    numbers = np.array(values, np.min_scalar_type(max(values)))
    frame = Frame(grid.geometry.shape, partial(_view, grid, costs.scene.box), numbers, 0, grid.xp)
    for _ in range(_MAX_SOLVES):
        solution, classes = solve(costs, settings, partial(solve_in, frame))
        if not (strays := _strays(costs, classes)):
            break
        forbidden = parts.forbid(to_host(classes), len(values), strays, costs.forbidden)
        costs = replace(costs, forbidden=forbidden)
    else:
        warn(
            f"label {values[min(strays)]} keeps a part that is not connected, as nothing else can "
            "take it; if the mask has several parts, draw a stroke in each"
        )
    tally = Tally.of(classes, costs.scene.values, len(values))
    if costs.surround is None:
        return solution, classes, tally
    return solution, *_with_surround(costs, grid, solution, classes, tally, values)


def _view(grid: Grid, box: Box, array: Array) -> Array:
    return grid.view(array)[trailing(box)]


def _strays(costs: Costs, classes: Array) -> dict[int, Booleans]:
    if not costs.connected:
        return {}
    classes, seeds = to_host(classes), costs.scene.seeds
    found = {}
    for index in costs.connected:
        anchors = None if seeds is None else to_host(seeds) == index + 1
        if anchors is not None and costs.surround is not None and costs.surround[1] == index:
            for slab in _beyond(costs.scene.box, costs.surround[0].box):
                anchors[shifted(grown(slab, 1, costs.scene.box), costs.scene.box)] = True
        found[index] = parts.unanchored(classes == index, anchors)
    return {index: stray for index, stray in found.items() if stray.any()}


def _beyond(box: Box, grid: Box) -> Iterator[Box]:
    """Yield boxes that make up the rest of `grid`."""
    for axis, (part, side) in enumerate(zip(box, grid, strict=True)):
        for rest in (slice(side.start, part.start), slice(part.stop, side.stop)):
            if rest.stop > rest.start:
                yield (*box[:axis], rest, *grid[axis + 1 :])


def _with_surround(
    costs: Costs, grid: Grid, solution: Solution, part: Array, tally: "Tally", values: list[int]
) -> tuple[Array, "Tally"]:
    """Give all beyond the solved box to its class. Returns the whole scene's classes and tally."""
    assert costs.surround is not None
    (scene, index), xp = costs.surround, grid.xp
    classes = xp.full(scene.shape, index, np.uint8)
    classes[costs.scene.box] = part
    for slab in _beyond(costs.scene.box, scene.box):
        labels, shares = (
            grid.view(solution.labels)[slab],
            grid.view(solution.memberships)[index][slab],
        )
        image = scene.values[trailing(slab)]
        if scene.inside is None:
            labels[...], shares[...] = values[index], 1
            tally.voxels[index] += labels.size
        else:
            inside = scene.inside[slab]
            labels[inside], shares[inside], classes[slab][~inside] = values[index], 1, len(values)
            tally.voxels[index] += int(inside.sum())
            image = image[:, inside]
        tally.sums[index] += [float(channel.sum(dtype=np.float64)) for channel in image]
    return classes, tally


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
