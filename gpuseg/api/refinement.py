"""`gpuseg.refine`: a clean label map from a network's probabilities."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api import inputs, options, pipeline
from gpuseg.api.results import Refinement
from gpuseg.base import checks, defaults
from gpuseg.base.arguments import Map, Maps, Mask, Spacing
from gpuseg.base.arrays import Array, bounding_box, contiguous, device_of, move, namespace
from gpuseg.io.geometry import Geometry, align
from gpuseg.io.report import Record
from gpuseg.model import energy
from gpuseg.model.network import probabilities as network
from gpuseg.model.network.probabilities import NetworkTerm
from gpuseg.model.scene import Scene
from gpuseg.potts.settings import Callback, Settings


def refine(
    probabilities: Map,
    image: Maps | None = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    mask: Mask | None = None,
    spacing: Spacing | None = None,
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
    alpha = checks.one_spelling("alpha", alpha, α, defaults.ALPHA)
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    boundaries = options.boundaries(alpha, metric, edge_weight)
    if image is None:
        boundaries = replace(boundaries, edge_weight=0.0)
    settings = Settings(tau, tol, max_num_iter, backend, callback)
    logits = checks.flag(logits, "logits")

    values, known = (None, None) if image is None else inputs.read_image(image, channel_axis)[:2]
    if known is None and (volume := inputs.as_volume(mask, "mask")):
        known = volume.geometry
    maps, geometry = _maps(probabilities, known, _ndim(known, mask, spacing), logits)
    checks.integer(len(maps), "the number of classes", 1, checks.MAX_LABELS)
    grid = inputs.Grid.of(geometry, spacing, namespace(maps))
    if geometry.affine is not None:  # NIfTI's last axis is the slowest, and the best to cut along
        grid = replace(grid, layout=grid.layout.reversed())

    with device_of(maps):
        if values is not None and known is not None:
            values = move(align(values, known, geometry, "image"), grid.xp)
        grid, scene, data = _scene(grid, maps, values, mask, logits)
        costs = energy.network_costs(scene, data, boundaries)
        labels = list(range(data.count))
        solution, _, tally = pipeline.label(costs, settings, grid, labels)

    record = Record(
        geometry,
        grid.spacing,
        options.described(boundaries, settings, None, mask=mask) | {"logits": logits},
        labels,
        tally.voxels.tolist(),
        None if image is None else tally.means,
        {"kind": "probabilities"},
        inputs.files_of(probabilities, image, mask),
    )
    return Refinement(**vars(solution), _record=record, _image=values)


def _ndim(known: Geometry | None, mask: Any, spacing: Any) -> int | None:
    """Return the number of the grid's axes, if any argument tells it."""
    if known is not None:
        return len(known.shape)
    return np.ndim(mask) or (None if spacing is None else np.size(spacing) or None)


def _maps(
    value: Map, known: Geometry | None, ndim: int | None, logits: bool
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


def _scene(
    grid: inputs.Grid, maps: Array, values: Array | None, mask: Mask | None, logits: bool
) -> tuple[inputs.Grid, Scene, NetworkTerm]:
    """Check the maps, and crop all to the voxels that are in the mask and have some class."""
    inside = grid.mask(mask, values)
    inside, margins = network.check(
        grid.view(maps), None if inside is None else grid.view(inside), logits
    )
    if inside is not None:
        grid = grid.cropped(bounding_box(inside))
        inside, margins = contiguous(inside[grid.box]), margins[:, grid.box[0]]
    scene = replace(grid.scene(maps[:0] if values is None else values, None), inside=inside)
    return grid, scene, NetworkTerm(grid.view(maps), logits, margins)
