"""`refine` and `solve` for a batch of arrays, (N, classes, *grid), on either device."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api.refinement import refine
from gpuseg.base import checks, masks
from gpuseg.base.arrays import Array, Module, contiguous, in_any_channel, move, namespace
from gpuseg.base.cuda import tallies
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import count_true
from gpuseg.energy import cuda as cuda_edges
from gpuseg.energy.costs import Boundaries, Costs
from gpuseg.imaging.scene import Scene
from gpuseg.models.network import layouts, probabilities
from gpuseg.models.network.term import NetworkTerm, network_costs
from gpuseg.potts import backends, devices
from gpuseg.potts.batches import Batch, solve_joined
from gpuseg.potts.loop import Certificate
from gpuseg.potts.problem import Problem
from gpuseg.potts.settings import SolverSettings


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
    settings: SolverSettings,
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
    if logits and images is None and spacing is None:
        layouts.check_batch_of_logits(maps)
    steps, insides = checks.spacing(spacing, len(batch.grid)), _masks(mask, batch, images)
    waiting = _not_empty(insides) if mask is not None else [*range(batch.size)]
    if not logits and regions is False and maps.shape[1] > 1:  # an item may be all padding
        waiting = sorted(set(waiting) & set(_not_empty(maps)))
    labels = batch.xp.zeros((batch.size, *batch.grid), np.int32)
    if regions is not False or connected is not False:  # both depend on the whole of an item
        given = {"logits": logits, "regions": regions, "connected": connected, "spacing": steps}
        given |= vars(boundaries) | settings.described() | {"callback": settings.callback}
        for item in waiting:
            inside = None if mask is None else contiguous(insides[item, 0])
            guide = {} if images is None else {"image": images[item], "channel_axis": 0}
            labels[item] = refine(maps[item], mask=inside, backend=backend, **guide, **given).labels
        return labels
    if logits and maps.shape[1] > 1 and batch.size:
        probabilities.warn_if_sigmoids(maps[0])

    def problem_of(some: list[int], xp: Module) -> Problem:
        joined = batch.joined(maps, some, np.float32)
        inside, margins = probabilities.check(joined, batch.joined(insides, some)[0], logits)
        assert inside is not None
        data, weights = NetworkTerm(joined, logits, margins), None
        if images is not None and boundaries.follow_edges and xp is not np:
            scene = Scene(batch.joined(images, some), inside, steps).on(xp)
            weights = cuda_edges.of_batch(
                boundaries.alpha, boundaries.edge_weight, scene, len(some)
            )
        elif images is not None and boundaries.follow_edges:
            weights = np.zeros(inside.shape, np.float32)
            parts = batch.parts(inside[None]), batch.parts(weights[None])
            for item, (item_mask,), out in zip(some, *parts, strict=True):
                scene = Scene(contiguous(images[item]), contiguous(item_mask), steps).on(np)
                out[...] = network_costs(scene, data, boundaries, ()).weights(scene)
        costs = Costs(Scene(joined[:0], inside, steps), data, boundaries.alpha, boundaries.metric)
        return costs.on(xp, weights).problem()

    _solve_items(batch, waiting, problem_of, settings, labels)
    return labels


@devices.with_cpu_fallback
def solve_batch(
    costs: Array,
    mask: Any,
    *,
    spacing: Any,
    boundaries: Boundaries,
    settings: SolverSettings,
    backend: str,
) -> Array:
    """Return the memberships, which have the shape of `costs`."""
    batch = _batch_of(costs, 2)
    steps, insides = checks.spacing(spacing, len(batch.grid)), _masks(mask, batch, None)

    def problem_of(some: list[int], _: Module) -> Problem:
        joined, (inside,) = batch.joined(costs, some, np.float32), batch.joined(insides, some)
        given = boundaries.alpha, steps, inside, boundaries.metric
        return Problem(inside.shape, len(joined), lambda rows: joined[:, rows], *given)

    memberships = batch.xp.zeros(costs.shape, np.float32)
    waiting = _not_empty(insides) if mask is not None else [*range(batch.size)]
    _solve_items(batch, waiting, problem_of, replace(settings, backend=backend), memberships)
    return memberships


def _solve_items(
    batch: Batch,
    waiting: list[int],
    problem_of: Callable[[list[int], Module], Problem],
    settings: SolverSettings,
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
            waiting += [
                k
                for k, certificate in zip(some, result.items, strict=True)
                if not certificate.converged
            ]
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


def _masks(mask: Any, batch: Batch, images: Array | None) -> Array:
    """Return (N, 1, *grid)."""
    xp, shape = batch.xp, (batch.size, 1, *batch.grid)
    if mask is None or not batch.size:
        return xp.broadcast_to(xp.ones(1, bool), shape)
    if isinstance(mask, str):
        if mask != "nonzero" or images is None:
            raise InputError('mask must be a tensor, or "nonzero" together with an image')
        lines = images.reshape(*images.shape[:2], -1).swapaxes(0, 1)
        return in_any_channel(masks.nonzero(lines)).reshape(shape)
    if mask.shape not in (batch.grid, (batch.size, *batch.grid), shape):
        raise InputError(
            f"mask has shape {mask.shape}; it must be (N, *grid), (N, 1, *grid) or the grid "
            f"{batch.grid}, with N = {batch.size}"
        )
    joined = move(mask, xp).reshape(-1, *batch.grid[1:])
    marked = masks.nonzero(joined)
    inside = masks.read(joined, joined.shape, xp) if count_true(marked) else marked
    assert inside is not None
    return xp.broadcast_to(inside.reshape(-1, *shape[1:]), shape)


def _not_empty(arrays: Array) -> list[int]:
    """Return the items of (N, ...) that have any value other than 0."""
    if namespace(arrays) is np or not len(arrays):
        return [item for item, array in enumerate(arrays) if array.any()]
    return np.flatnonzero(tallies.sums((arrays != 0).reshape(len(arrays), 1, -1))).tolist()
