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
    grown,
    move,
    shifted,
    to_host,
    trailing,
)
from gpuseg.base.errors import warn
from gpuseg.base.lazy import later
from gpuseg.model import parts
from gpuseg.model.costs import Costs, Placed, ReadyTerm
from gpuseg.model.cuda.fractions import fractions as cuda_fractions
from gpuseg.model.intensity.fractions import Fractions
from gpuseg.model.intensity.fractions import fractions as host_fractions
from gpuseg.potts import backends
from gpuseg.potts.settings import Settings
from gpuseg.potts.solution import Frame, Solution, Solved, solve_in
from gpuseg.potts.tally import Tally

Result = TypeVar("Result")

_MAX_SOLVES = 12


class Labelled(NamedTuple):
    solution: Solution
    classes: Array
    """The scene's class indices, with the number of classes outside the mask."""
    tally: Tally
    data: ReadyTerm
    fractions: Array | None = None
    """(classes, *scene)."""


def on_best(costs: Costs, settings: Settings, job: Callable[[Placed, Settings], Result]) -> Result:
    """Choose the back end, bring the costs to its device, and do `job` there.

    If the job runs out of a GPU's memory, "auto" does all of it again on the host.
    """

    def attempt(name: str) -> Result:
        return job(costs.on(backends.array_module(name)), replace(settings, backend=name))

    return backends.dispatch(settings.backend, costs.scene.shape, costs.data.count, attempt)


def label(
    costs: Costs,
    settings: Settings,
    grid: Grid,
    values: list[int],
    fractions: Fractions | None = None,
) -> Labelled:
    """Solve a whole scene, and place it on the caller's grid with `values` as its labels."""
    name = backends.preferred(settings.backend, costs.scene.shape, len(values), grid.xp)
    return on_best(costs, replace(settings, backend=name), partial(_label, grid, values, fractions))


def _label(
    grid: Grid, values: list[int], wanted: Fractions | None, placed: Placed, settings: Settings
) -> Labelled:
    costs, scene = placed.of, placed.scene
    solution, classes, native = _connected(placed, settings, grid, values)
    tally = count(solution.backend, native, scene.values, len(values))
    if costs.surround is not None:
        solution, classes, tally = _with_surround(costs, grid, solution, classes, tally, values)
    if wanted is None:
        return Labelled(solution, classes, tally, placed.data)
    if costs.surround is not None:
        scene, native = (
            replace(costs.surround[0], priors=None).on(scene.xp),
            move(classes, scene.xp),
        )
    if scene.xp is np:
        shares = host_fractions(wanted, scene, native)
    else:
        shares = cuda_fractions(wanted, scene, native, to_host(classes))
    return Labelled(solution, classes, tally, placed.data, move(shares, grid.xp))


def _connected(placed: Placed, settings: Settings, grid: Grid, values: list[int]) -> Solved:
    """Where a connected class has a stray part, forbid it there and solve all again.

    So the certificate is that of the labels returned.
    """
    numbers = np.array(values, np.min_scalar_type(max(values)))
    frame = Frame(grid.geometry.shape, partial(_view, grid, placed.scene.box), numbers, 0, grid.xp)
    for _ in range(_MAX_SOLVES):
        solved = solve_in(frame, placed.problem(), settings)
        if not (strays := _strays(placed.of, solved.classes)):
            return solved
        forbidden = parts.forbid(to_host(solved.classes), len(values), strays, placed.forbidden)
        placed = replace(placed, forbidden=forbidden)
    warn(
        f"label {values[min(strays)]} keeps a part that is not connected, as nothing else can "
        "take it; if the mask has several parts, draw a stroke in each"
    )
    return solved


def count(backend: str, classes: Array, values: Array, num_labels: int) -> Tally:
    """Tally on the named back end."""
    xp = backends.array_module(backend)
    return backends.load(backend).tally(move(classes, xp), move(values, xp), num_labels)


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
    costs: Costs, grid: Grid, solution: Solution, part: Array, tally: Tally, values: list[int]
) -> tuple[Solution, Array, Tally]:
    """Give all beyond the solved box to its class."""
    assert costs.surround is not None
    (scene, index), xp = costs.surround, grid.xp
    classes, slabs = xp.full(scene.shape, index, np.uint8), [*_beyond(costs.scene.box, scene.box)]
    classes[costs.scene.box] = part
    for slab in slabs:
        labels, image = grid.view(solution.labels)[slab], scene.values[trailing(slab)]
        if scene.inside is None:
            labels[...] = values[index]
            tally.voxels[index] += labels.size
        else:
            inside = scene.inside[slab]
            labels[inside], classes[slab][~inside] = values[index], len(values)
            tally.voxels[index] += int(inside.sum())
            image = image[:, inside]
        tally.sums[index] += [float(channel.sum(dtype=np.float64)) for channel in image]

    def memberships() -> Array:
        for slab in slabs:
            grid.view(solution.memberships)[index][slab] = classes[slab] == index
        return solution.memberships

    return replace(solution, memberships=later(memberships, classes)), classes, tally
