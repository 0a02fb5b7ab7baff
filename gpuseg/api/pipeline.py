"""Turn costs into a result. `segment`, `refine` and the blocks of a large volume all use this."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from gpuseg.api import devices
from gpuseg.api.grid import Grid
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
from gpuseg.base.cuda import tallies
from gpuseg.base.errors import warn
from gpuseg.base.lazy import later
from gpuseg.model import components
from gpuseg.model.costs import Costs, DeviceCosts
from gpuseg.model.cuda.fractions import fractions as cuda_fractions
from gpuseg.model.cuda.network import Network
from gpuseg.model.intensity.fractions import Fractions
from gpuseg.model.intensity.fractions import fractions as host_fractions
from gpuseg.model.network.term import CorrectedTerm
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
    changes: Array | None = None
    """For a network, the voxels that each class has lost and gained against its argmax."""
    fractions: Array | None = None
    """(classes, *grid), on the caller's grid."""
    fraction_voxels: list[float] | None = None


def on_backend(
    costs: Costs,
    settings: Settings,
    may_use_gpu: bool,
    job: Callable[[DeviceCosts, Settings], Result],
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
    settings: Settings,
    grid: Grid,
    values: list[int],
    fractions: Fractions | None = None,
) -> Labelled:
    """Solve a whole scene, and place it on the caller's grid with `values` as its labels."""
    may_use_gpu = devices.is_worth_a_gpu(costs.scene.shape, len(values), grid.xp)
    return on_backend(costs, settings, may_use_gpu, partial(_label, grid, values, fractions))


def _label(
    grid: Grid, values: list[int], wanted: Fractions | None, ready: DeviceCosts, settings: Settings
) -> Labelled:
    costs, scene = ready.costs, ready.scene
    solution, classes, native = _connected(ready, settings, grid, values)
    tally = count(solution.backend, native, scene.values, len(values))
    if costs.surround is not None:
        solution, classes, tally = _with_surround(costs, grid, solution, classes, tally, values)
    if isinstance(ready.data, CorrectedTerm | Network):
        return Labelled(solution, classes, tally, ready.data.changes(native))
    if wanted is None:
        return Labelled(solution, classes, tally)
    if costs.surround is not None:
        scene, native = (
            replace(costs.surround[0], priors=None).on(scene.xp),
            move(classes, scene.xp),
        )
    if scene.xp is np:
        fractions = host_fractions(wanted, scene, native)
        sums = fractions.reshape(len(fractions), -1).sum(axis=1, dtype=float).tolist()
    else:
        fractions = cuda_fractions(wanted, scene, native, to_host(classes))
        sums = tallies.sums(fractions)
    fractions = move(fractions, grid.xp)
    return Labelled(
        solution, classes, tally, None, later(partial(grid.restored, fractions), fractions), sums
    )


def _connected(ready: DeviceCosts, settings: Settings, grid: Grid, values: list[int]) -> Solved:
    """Solve until no connected label has a stray component, forbidding it on those that it has.

    Solving again, instead of relabelling the component, keeps the certificate true of the labels.
    """
    numbers = np.array(values, np.min_scalar_type(max(values)))
    frame = Frame(grid.geometry.shape, partial(_view, grid, ready.scene.box), numbers, 0, grid.xp)
    for _ in range(_MAX_SOLVES):
        solved = solve_in(frame, ready.problem(), settings)
        if not (strays := _stray_components(ready.costs, solved.classes)):
            return solved
        forbidden = components.forbid(to_host(solved.classes), len(values), strays, ready.forbidden)
        ready = replace(ready, forbidden=forbidden)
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
    if not costs.connected:
        return {}
    classes, seeds = to_host(classes), costs.scene.seeds
    found = {}
    for index in costs.connected:
        anchors = None if seeds is None else to_host(seeds) == index + 1
        if anchors is not None and costs.surround is not None and costs.surround[1] == index:
            for slab in _beyond(costs.scene.box, costs.surround[0].box):
                anchors[shifted(grown(slab, 1, costs.scene.box), costs.scene.box)] = True
        found[index] = components.without_seeds(classes == index, anchors)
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
    """Give everything outside the solved box to the background class."""
    assert costs.surround is not None
    (scene, index), xp = costs.surround, grid.xp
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
