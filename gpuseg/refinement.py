"""`gpuseg.refine`: a clean label map from a network's probabilities."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg import checks, defaults, inputs
from gpuseg.arrays import Array, bounding_box, device_of, move, namespace
from gpuseg.io.geometry import Geometry, align
from gpuseg.io.report import Record
from gpuseg.model import classes, energy, sample
from gpuseg.model import probabilities as network
from gpuseg.model.scene import Scene
from gpuseg.potts import backends
from gpuseg.potts.problem import Problem, SomeCosts
from gpuseg.potts.settings import Callback, Settings
from gpuseg.potts.solution import Frame, solve_in
from gpuseg.results import Refinement


def refine(
    probabilities: Any,
    image: Any = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    mask: Any = None,
    spacing: Any = None,
    channel_axis: int | None = None,
    logits: bool = False,
    edge_weight: float = 1.0,
    metric: str = "euclidean",
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    α: float | None = None,
    τ: float | None = None,
) -> Refinement:
    """Replace the argmax of a network's output by the likeliest labels with short boundaries.

    Parameters
    ----------
    probabilities : array of shape (classes, *grid), or a nibabel image with the classes last
        They must sum to 1 over the classes. A single map is the probability of the foreground.
    image : array or nibabel image on the same grid, optional
        Boundaries are cheaper along its edges.
    alpha : float
        The weight of boundaries, in nats. 0 gives the argmax. May be spelled `α`.
    logits : bool
        The values are taken before the softmax, or before the sigmoid for a single map.
    edge_weight : float
        How much the edges of `image` count. 0 turns them off.
    tau, mask, spacing, channel_axis, metric, tol, max_num_iter, backend, callback
        As for `segment`. `channel_axis` is that of `image`.

    Returns
    -------
    Refinement
        `labels` numbers the classes from 0, as argmax does, and is 0 outside the mask.
    """
    alpha = checks.number(checks.one_spelling("alpha", alpha, α, defaults.ALPHA), "alpha")
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    settings = Settings(tau, tol, max_num_iter, backend, callback)
    metric = checks.choice(metric, "metric", defaults.METRICS)
    edge_weight, logits = checks.number(edge_weight, "edge_weight"), checks.flag(logits, "logits")

    values, known = (None, None) if image is None else inputs.read_image(image, channel_axis)[:2]
    if known is None and (volume := inputs.as_volume(mask, "mask") if mask is not None else None):
        known = volume.geometry
    ndim = (
        len(known.shape)
        if known
        else np.ndim(mask) or np.size(spacing if spacing is not None else ())
    )
    maps, geometry = _maps(probabilities, known, ndim or None, logits)
    count = max(2, checks.integer(len(maps), "the number of classes", 1, checks.MAX_LABELS))
    grid = inputs.Grid.of(geometry, spacing, namespace(maps))
    if geometry.affine is not None:  # NIfTI's last axis is the slowest, and the best to cut along
        grid = replace(grid, layout=grid.layout.reversed())

    with device_of(maps):
        if values is not None and known is not None:
            values = move(align(values, known, geometry, "image"), grid.xp)
        inside = grid.mask(mask, values)
        inside, margins = network.check(
            grid.view(maps), None if inside is None else grid.view(inside), logits
        )
        if inside is not None:
            grid = grid.cropped(bounding_box(inside))
            inside, margins = inputs.contiguous(inside[grid.box]), margins[:, grid.box[0]]
        maps, values = grid.view(maps), None if values is None else grid.view(values)
        frame = Frame(geometry.shape, grid.view, np.arange(count, dtype=np.uint8), 0, grid.xp)

        def job(name: str) -> tuple[Any, ...]:
            xp, weights = backends.array_module(name), alpha
            if values is not None and edge_weight:
                scene = Scene(inputs.contiguous(values), inside, grid.steps).on(xp)
                weights = _along_edges(alpha, edge_weight, scene)

            def costs(rows: slice) -> Array | SomeCosts:
                # Each of many classes keeps to a few rows; the rest of its map need not be read.
                near = margins[:, rows].min(axis=1) <= problem.reach * problem.unit + 0.01
                near[:2] |= near.sum() < 2  # a single map would be taken for a foreground's
                some = np.flatnonzero(near).tolist()
                if near.all():
                    return network.costs(move(maps[:, rows], xp), logits)
                return SomeCosts(network.costs(move(maps[some, rows], xp), logits), some)

            problem = Problem(maps.shape[1:], count, costs, weights, grid.steps, inside, metric)
            return solve_in(frame, problem, replace(settings, backend=name))

        solution, index = backends.dispatch(backend, maps.shape[1:], count, job)
        sums = classes.tally(index, values, count)

    parameters = {
        "alpha": alpha,
        **settings.described(),
        "metric": metric,
        "logits": logits,
        "edge_weight": 0.0 if image is None else edge_weight,
        "mask": mask is not None,
    }
    record = Record(
        geometry,
        grid.spacing,
        parameters,
        list(range(count)),
        sums[:, 0].astype(int).tolist(),
        None if values is None else classes.means_of(sums),
        {"kind": "probabilities"},
        inputs.files_of(probabilities, image, mask),
    )
    return Refinement(**vars(solution), _record=record)


def _maps(
    value: Any, known: Geometry | None, ndim: int | None, logits: bool
) -> tuple[Array, Geometry]:
    """Return (classes or 1, *grid) and its geometry, which a bare array takes from `known`."""
    if (volume := inputs.as_volume(value, "probabilities")) is not None:
        maps, geometry = volume.frames_as_channels().data[0], volume.geometry
        network.refuse_classes_last(maps, logits, guess=False)
    else:
        maps = inputs.array_of(value, "probabilities")
        maps = network.without_batch_axis(maps, ndim, logits)
        if not maps.size or not network.has_class_axis(maps, ndim, logits):
            maps = maps[None]
        network.refuse_classes_last(maps, logits, guess=ndim is None)
        checks.grid(maps.shape[1:], "probabilities", "; their first axis is that of the classes")
        geometry = Geometry(maps.shape[1:])
    if geometry.spacing is None and known is not None:
        return align(maps, geometry, known, "probabilities"), known
    return maps, geometry


def _along_edges(alpha: float, weight: float, scene: Scene) -> float | Array:
    """Return alpha for each voxel. Where the image is NaN or infinite, it has no edges."""
    finite = scene.xp.isfinite(scene.values).all(axis=0)
    scene = replace(scene, inside=finite if scene.inside is None else finite & scene.inside)
    if not scene.count:
        return alpha
    scaled = sample.draw_points(scene).scale.apply(scene.values, scene.inside)
    return energy.edge_alpha(alpha, weight, scaled, scene)
