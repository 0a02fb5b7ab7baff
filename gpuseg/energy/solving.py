"""Turn costs into a result. `segment`, `refine` and the blocks of a large volume all use this."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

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
from gpuseg.energy import constraints
from gpuseg.energy.costs import Costs, DeviceCosts
from gpuseg.imaging.scene import Grid, Scene
from gpuseg.potts import backends, devices
from gpuseg.potts.settings import SolverSettings
from gpuseg.potts.solution import Destination, Solution, Solved, solve_in
from gpuseg.potts.tally import Tally

Result = TypeVar("Result")

_MAX_SOLVES = 12


class Labelled(NamedTuple):
    solution: Solution
    classes: Array
    """The scene's class indices, with the number of classes outside the mask."""
    tally: Tally
    more: Any = None
    """What the caller's `afterwards` has returned."""


Afterwards = Callable[[DeviceCosts, Scene, Array, Array], Any]
"""More work for the solve's device. It gets the whole scene and its classes there, and the classes
on the caller's device."""


def on_backend(
    costs: Costs,
    settings: SolverSettings,
    may_use_gpu: bool,
    job: Callable[[DeviceCosts, SolverSettings], Result],
) -> Result:
    """Choose the back end, bring the costs to its device, and run `job` there.

    If that back end fails, as when a GPU runs out of memory, "auto" runs it again on the next best.
    """

    def attempt(name: str) -> Result:
        return job(costs.on(backends.array_module(name)), replace(settings, backend=name))

    return devices.dispatch(
        settings.backend, costs.scene.shape, costs.data.count, may_use_gpu, attempt
    )


def label(
    costs: Costs,
    settings: SolverSettings,
    grid: Grid,
    values: list[int],
    afterwards: Afterwards | None = None,
) -> Labelled:
    """Solve a whole scene, and place it on the caller's grid with `values` as its labels."""
    may_use_gpu = devices.is_worth_a_gpu(costs.scene.shape, costs.effort, grid.xp)
    return on_backend(costs, settings, may_use_gpu, partial(_label, grid, values, afterwards))


def _label(
    grid: Grid,
    values: list[int],
    afterwards: Afterwards | None,
    ready: DeviceCosts,
    settings: SolverSettings,
) -> Labelled:
    costs, scene = ready.costs, ready.scene
    solution, classes, native = _connected(ready, settings, grid, values)
    tally = count(solution.backend, native, scene.values, len(values))
    if (surround := costs.constraints.surround) is not None:
        solution, classes, tally = _with_surround(costs, grid, solution, classes, tally, values)
    if afterwards is None:
        return Labelled(solution, classes, tally)
    if surround is not None:
        scene, native = replace(surround[0], priors=None).on(scene.xp), move(classes, scene.xp)
    return Labelled(solution, classes, tally, afterwards(ready, scene, native, classes))


def _connected(
    ready: DeviceCosts, settings: SolverSettings, grid: Grid, values: list[int]
) -> Solved:
    """Solve until no connected label has a stray component, forbidding it on those that it has.

    Solving again, instead of relabelling the component, keeps the certificate true of the labels.
    """
    numbers = np.array(values, np.min_scalar_type(max(values)))
    frame = Destination(
        grid.geometry.shape, partial(_view, grid, ready.scene.box), numbers, 0, grid.xp
    )
    for _ in range(_MAX_SOLVES):
        solved = solve_in(frame, ready.problem(), settings)
        if not (strays := _stray_components(ready.costs, solved.classes)):
            return solved
        before = ready.costs.constraints
        forbidden = constraints.forbid(
            to_host(solved.classes), len(values), strays, before.forbidden
        )
        ready = ready.under(replace(before, forbidden=forbidden))
    warn(
        f"label {values[min(strays)]} keeps a connected component without a stroke, as no other "
        "label can take it; if the mask has several components, draw a stroke in each"
    )
    return solved


def count(backend: str, classes: Array, values: Array, num_labels: int) -> Tally:
    """Count the voxels and sum the intensities of each class, on the named back end."""
    xp = backends.array_module(backend)
    return backends.load(backend).tally(move(classes, xp), move(values, xp), num_labels)


def _view(grid: Grid, box: Box, array: Array) -> Array:
    return grid.view(array)[trailing(box)]


def _stray_components(costs: Costs, classes: Array) -> dict[int, Booleans]:
    connected, surround = costs.constraints.connected, costs.constraints.surround
    if not connected or costs.constraints.is_assured:
        return {}
    classes, seeds = to_host(classes), costs.scene.seeds
    strays = {}
    for index in connected:
        anchors = None if seeds is None else to_host(seeds) == index + 1
        if anchors is not None and surround is not None and surround[1] == index:
            for slab in _beyond(costs.scene.box, surround[0].box):
                anchors[shifted(grown(slab, 1, costs.scene.box), costs.scene.box)] = True
        strays[index] = constraints.without_seeds(classes == index, anchors)
    return {index: stray for index, stray in strays.items() if stray.any()}


def _beyond(box: Box, grid: Box) -> Iterator[Box]:
    """Yield boxes that make up the rest of `grid`."""
    for axis, (part, side) in enumerate(zip(box, grid, strict=True)):
        for rest in (slice(side.start, part.start), slice(part.stop, side.stop)):
            if rest.stop > rest.start:
                yield (*box[:axis], rest, *grid[axis + 1 :])


def _with_surround(
    costs: Costs, grid: Grid, solution: Solution, part: Array, tally: Tally, values: list[int]
) -> tuple[Solution, Array, Tally]:
    """Give everything outside the solved box to the background class."""
    assert costs.constraints.surround is not None
    (scene, index), xp = costs.constraints.surround, grid.xp
    classes, slabs = xp.full(scene.shape, index, np.uint8), [*_beyond(costs.scene.box, scene.box)]
    classes[costs.scene.box] = part
    for slab in slabs:
        labels, image = grid.view(solution.labels)[slab], to_host(scene.values[trailing(slab)])
        if scene.inside is None:
            labels[...] = values[index]
            tally.voxels[index] += labels.size
        else:
            xp.copyto(labels, labels.dtype.type(values[index]), where=scene.inside[slab])
            xp.copyto(classes[slab], np.uint8(len(values)), where=~scene.inside[slab])
            inside = to_host(scene.inside[slab])
            tally.voxels[index] += int(inside.sum())
            image = image[:, inside]
        tally.sums[index] += [float(channel.sum(dtype=np.float64)) for channel in image]

    def memberships() -> Array:
        for slab in slabs:
            grid.view(solution.memberships)[index][slab] = classes[slab] == index
        return solution.memberships

    return replace(solution, memberships=later(memberships, classes)), classes, tally
