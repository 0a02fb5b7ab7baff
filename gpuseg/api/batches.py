"""`refine` and `solve` for a batch of arrays, (N, classes, *grid), on either device."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api import devices
from gpuseg.api.refinement import refine
from gpuseg.base import checks, masks
from gpuseg.base.arrays import Array, Module, contiguous, in_any_channel, move, namespace
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import count_true
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.network import probabilities as network
from gpuseg.model.network.costs import network_costs
from gpuseg.model.network.term import NetworkTerm
from gpuseg.model.scene import Scene
from gpuseg.potts import backends
from gpuseg.potts.batches import Batch, solve_joined
from gpuseg.potts.loop import Certificate
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import Settings


@devices.with_cpu_fallback
def refine_batch(
    maps: Array,
    images: Array | None,
    mask: Any,
    *,
    spacing: Any,
    logits: bool,
    regions: Any,
    connected: Any,
    boundaries: Boundaries,
    settings: Settings,
    backend: str,
) -> Array:
    """Return the labels, (N, *grid). `images` is (N, channels, *grid)."""
    batch, settings = _batch_of(maps, 1), replace(settings, backend=backend)
    if images is not None and (len(images), *images.shape[2:]) != (batch.size, *batch.grid):
        raise InputError(
            f"image has shape {images.shape}, but it must be (N, channels, *grid) with "
            f"N = {batch.size} and the grid {batch.grid}"
        )
    images = None if images is None else move(images, batch.xp)
    steps, insides = checks.spacing(spacing, len(batch.grid)), _masks(mask, batch, images)
    if not logits and regions is False and maps.shape[1] > 1:  # an item may be all padding
        insides = {item: own for item, own in insides.items() if count_true(maps[item])}
    labels = batch.xp.zeros((batch.size, *batch.grid), np.int32)
    if regions is not False or connected is not False:  # both depend on the whole of an item
        given = {"logits": logits, "regions": regions, "connected": connected, "spacing": steps}
        given |= vars(boundaries) | settings.described() | {"callback": settings.callback}
        for item, inside in insides.items():
            guide = {} if images is None else {"image": images[item], "channel_axis": 0}
            labels[item] = refine(maps[item], mask=inside, backend=backend, **guide, **given).labels
        return labels
    if logits and maps.shape[1] > 1 and batch.size:
        network.warn_if_sigmoids(maps[0])

    def problem_of(some: list[int], xp: Module) -> Problem:
        joined = batch.joined([maps[item] for item in some], np.float32)
        inside, margins = network.check(
            joined, batch.joined_masks([insides[item] for item in some]), logits
        )
        assert inside is not None
        data, weights = NetworkTerm(joined, logits, margins), None
        if images is not None and boundaries.follow_edges:
            scenes = [
                Scene(contiguous(images[item]), contiguous(batch.part(inside, place)), steps)
                for place, item in enumerate(some)
            ]
            each = [network_costs(s, data, boundaries, ()).weights(s.on(xp)) for s in scenes]
            weights = batch.joined([xp.zeros(batch.grid, np.float32) + w for w in each], np.float32)
        costs = Costs(Scene(joined[:0], inside, steps), data, boundaries.alpha, boundaries.metric)
        return costs.on(xp, weights).problem()

    _solve_items(batch, list(insides), problem_of, settings, labels)
    return labels


@devices.with_cpu_fallback
def solve_batch(
    costs: Array,
    mask: Any,
    *,
    spacing: Any,
    boundaries: Boundaries,
    settings: Settings,
    backend: str,
) -> Array:
    """Return the memberships, which have the shape of `costs`."""
    batch = _batch_of(costs, 2)
    steps, insides = checks.spacing(spacing, len(batch.grid)), _masks(mask, batch, None)

    def problem_of(some: list[int], _: Module) -> Problem:
        joined = batch.joined([costs[item] for item in some], np.float32)
        inside = batch.joined_masks([insides[item] for item in some])
        given = boundaries.alpha, steps, inside, boundaries.metric
        return Problem(inside.shape, len(joined), lambda rows: joined[:, rows], *given)

    memberships = batch.xp.zeros(costs.shape, np.float32)
    _solve_items(batch, list(insides), problem_of, replace(settings, backend=backend), memberships)
    return memberships


def _solve_items(
    batch: Batch,
    waiting: list[int],
    problem_of: Callable[[list[int], Module], Problem],
    settings: Settings,
    out: Array,
) -> None:
    """Solve each item to `tol`. The few that a solve leaves short start again among themselves.

    `problem_of` joins some items on a device.
    """
    may_use_gpu = devices.is_worth_a_gpu((len(waiting), *batch.grid), batch.num_labels, batch.xp)

    def job(name: str) -> Certificate:
        problem = problem_of(some, backends.array_module(name))
        return solve_joined(batch, some, problem, replace(settings, backend=name), out)

    while waiting:
        some, waiting = waiting[: batch.most_items], waiting[batch.most_items :]
        shape = (len(some) * batch.pitch, *batch.grid[1:])
        result = devices.dispatch(settings.backend, shape, batch.num_labels, may_use_gpu, job)
        if result.iterations < settings.max_num_iter:
            waiting += [k for k, own in zip(some, result.items, strict=True) if not own.converged]
        else:
            result.warn_if_capped(settings.tol)


def _batch_of(maps: Array, fewest: int) -> Batch:
    if maps.ndim not in (4, 5):
        raise InputError(
            f"a batch must have the shape (N, C, H, W) or (N, C, D, H, W), not {maps.shape}"
        )
    checks.grid(maps.shape[2:], "the batch")
    count = checks.integer(maps.shape[1], "the number of classes", fewest, checks.MAX_LABELS)
    return Batch(len(maps), max(2, count), maps.shape[2:], namespace(maps))


def _masks(mask: Any, batch: Batch, images: Array | None) -> dict[int, Array | None]:
    """Return the mask of each item that has any voxel to label."""
    if mask is None:
        return dict.fromkeys(range(batch.size))
    if isinstance(mask, str):
        if mask != "nonzero" or images is None:
            raise InputError('mask must be a tensor, or "nonzero" together with an image')
        each = [in_any_channel(masks.nonzero(image)) for image in images]
    elif mask.shape == batch.grid:
        each = [move(mask, batch.xp)] * batch.size
    elif mask.shape in ((batch.size, *batch.grid), (batch.size, 1, *batch.grid)):
        each = list(move(mask, batch.xp).reshape(batch.size, *batch.grid))
    else:
        raise InputError(
            f"mask has shape {mask.shape}; it must be (N, *grid), (N, 1, *grid) or the grid "
            f"{batch.grid}, with N = {batch.size}"
        )
    return {
        item: contiguous(masks.read(own, batch.grid, batch.xp))  # type: ignore[arg-type]
        for item, own in enumerate(each)
        if count_true(masks.nonzero(own))
    }
