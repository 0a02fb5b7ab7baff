"""`gpuseg.refine`: a clean label map from a network's probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api import options
from gpuseg.api.images import (
    Image,
    array_of,
    as_volume,
    files_of,
    is_list_of_maps,
    warn_of_axis_order,
)
from gpuseg.api.maps import mask as read_mask
from gpuseg.api.results import Refinement
from gpuseg.base import checks, defaults
from gpuseg.base.arguments import Maps, Mask, Spacing
from gpuseg.base.arrays import Array, Integers, contiguous, device_of, move, namespace
from gpuseg.base.errors import InputError, warn
from gpuseg.base.inspection import bounding_box
from gpuseg.base.lazy import later
from gpuseg.energy import solving
from gpuseg.energy.costs import DeviceCosts
from gpuseg.imaging.scene import Grid, Scene
from gpuseg.io.geometry import orientation
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.geometry.placement import align
from gpuseg.io.volume import Volume
from gpuseg.models.base import parse_connected
from gpuseg.models.network import layouts
from gpuseg.models.network import probabilities as network
from gpuseg.models.network.term import NetworkTerm, network_costs
from gpuseg.potts.devices import with_cpu_fallback
from gpuseg.potts.settings import Callback, SolverSettings
from gpuseg.reports.report import Record

_MUCH = 1 / 3  # of a label's volume
_FEW = 20  # voxels that may change without a warning; a quarter of that if the label vanishes


@with_cpu_fallback
def refine(
    probabilities: Maps,
    image: Maps | None = None,
    alpha: float = defaults.ALPHA,
    tau: float = defaults.TAU,
    *,
    mask: Mask | None = None,
    spacing: Spacing | None = None,
    channel_axis: int | None = None,
    logits: bool = False,
    regions: bool | Sequence[int] = False,
    connected: bool | Sequence[int] = False,
    edge_weight: float = 1.0,
    metric: str = "euclidean",
    tol: float = defaults.TOL,
    max_num_iter: int = defaults.MAX_NUM_ITER,
    backend: str = "auto",
    callback: Callback | None = None,
    α: float | None = None,
    τ: float | None = None,
) -> Refinement:
    """Turn a network's output into labels without speckle, as a convex CRF.

    The labels minimise the negative log of the probabilities plus `alpha` times their total
    variation [1]_, with a correction that keeps the network's confident shapes from shrinking.

    Parameters
    ----------
    probabilities : array of shape (classes, *grid), or a nibabel image with the classes last
        They must sum to 1 over the classes. A single map is the probability of the foreground.
        Integers count out of 255, 65535 or 100. An array may also have its classes last.
    image : array or nibabel image on the same grid, optional
        Boundaries are cheaper along its edges.
    alpha : float
        The weight of the total variation, in nats. 0 gives the argmax. May be spelled `α`.
    logits : bool
        The values are taken before the softmax, or before the sigmoid for a single map.
    regions : bool or list of labels
        The maps are sigmoids of regions, nested or apart, as in nnU-Net's region-based training. A
        voxel gets the number, from 1, of the innermost region that holds it, or else 0. A list
        gives each region's label in place of its number.
    connected : bool or list of labels
        The labels that keep only their largest connected component. True means all but 0.
    edge_weight : float
        How much the edges of `image` count. 0 turns them off.
    tau, mask, spacing, channel_axis, metric, tol, max_num_iter, backend, callback
        As for `segment`. `channel_axis` is that of `image`.

    Returns
    -------
    Refinement
        `labels` numbers the classes from 0, as argmax does, and is 0 outside the mask.

    References
    ----------
    .. [1] B. He, S. Xu and J. Yuan, "Indefinite linearized augmented Lagrangian method for convex
       programming with linear inequality constraints", arXiv:2105.02425, 2021.

    Examples
    --------
    >>> import numpy as np
    >>> import gpuseg
    >>> foreground = np.pad(np.full((10, 10), 0.95), 10, constant_values=0.05)
    >>> foreground[2, 2] = 0.6  # a single wrong pixel
    >>> int(gpuseg.refine(foreground).labels.sum())
    100
    """
    alpha = checks.one_spelling("alpha", alpha, α, defaults.ALPHA)
    tau = checks.one_spelling("tau", tau, τ, defaults.TAU)
    boundaries = options.boundaries(alpha, metric, edge_weight)
    if image is None:
        boundaries = replace(boundaries, edge_weight=0.0)
    settings = SolverSettings(tau, tol, max_num_iter, backend, callback)
    renamed = None
    if isinstance(regions, list | tuple | np.ndarray):
        renamed, regions = (
            [checks.integer(k, "a label of regions", 1, 65535) for k in regions],
            True,
        )
    logits, regions = checks.flag(logits, "logits"), checks.flag(regions, "regions")

    warn_of_axis_order(image, probabilities, mask)
    if channel_axis is None:
        _refuse_batch_of_images(probabilities, image)
    guide = None if image is None else Image.read(image, channel_axis)
    if guide is not None and _ndim(None, mask, spacing) != 3:
        guide = _with_channels(guide, probabilities, logits or regions)
    values, known = (None, None) if guide is None else (guide.values, guide.geometry)
    if known is None and (volume := as_volume(mask, "mask")):
        known = volume.geometry
    output = _maps(probabilities, known, _ndim(known, mask, spacing), logits, regions)
    maps, geometry = output.values, output.geometry
    checks.integer(len(maps), "the number of classes", 1, checks.MAX_LABELS)
    grid = Grid.of(geometry, spacing, namespace(maps))
    if geometry.is_oriented:  # NIfTI's last axis is the slowest, and the best to cut along
        grid = replace(grid, layout=grid.layout.reversed())

    with device_of(maps):
        if values is not None and known is not None:
            values = move(align(values, known, geometry, "image"), grid.xp)
        inside = output.without_padding(read_mask(mask, grid, values))
        grid, scene, data, labels = _scene(grid, maps, values, inside, logits, regions)
        if renamed is not None:
            if not len(maps) == len(renamed) == len(set(renamed)):
                raise InputError(f"regions needs {len(maps)} different labels, not {renamed}")
            labels = [[0, *renamed][k] for k in labels]
        if values is not None and not hasattr(probabilities, "affine"):
            cut = (0.0 if logits else 0.5) if regions or len(maps) == 1 else None
            orientation.warn_if_unlikely(maps, values[0], cut)
        named = parse_connected(connected, labels, labels[1:])
        costs = network_costs(scene, data, boundaries, named)
        solution, index, tally, changes = solving.label(costs, settings, grid, labels, _changes)

    lost, gained = changes
    _warn_of_changes(labels, tally.voxels + lost - gained, tally.voxels)
    order = np.argsort(labels)
    if labels != sorted(labels):
        solved = solution
        solution = replace(solved, memberships=later(lambda: solved.memberships[order], index))
    more = {"logits": logits, "regions": regions, "connected": sorted(labels[k] for k in named)}
    record = Record(
        geometry,
        grid.spacing,
        vars(boundaries) | {"mask": mask is not None} | settings.described() | more,
        sorted(labels),
        tally.voxels[order].tolist(),
        None if image is None else tally.means[order],
        {"kind": "probabilities"},
        files_of(probabilities, image, mask),
        changes=np.column_stack([gained, lost])[order].tolist(),
    )
    return Refinement(**vars(solution), _record=record, _image=values)


def _changes(ready: DeviceCosts, scene: Scene, classes: Array, _: Array) -> Integers:
    """Count the voxels that each class has lost and gained against the argmax."""
    term: Any = ready.data
    return term.changes(classes)


def _warn_of_changes(labels: list[int], before: Integers, after: Integers) -> None:
    much = abs(after - before) > np.maximum(_MUCH * before, np.where(after > 0, _FEW, _FEW / 4))
    if changes := [
        f"label {labels[k]} from {before[k]} to {after[k]}" for k in np.flatnonzero(much)
    ]:
        warn(
            f"refine changed a label's volume by over a third, in voxels: {', '.join(changes[:5])}"
            f"{' and more' * (len(changes) > 5)}; look at the result, and unless this is speckle, "
            "lower alpha"
        )


def _refuse_batch_of_images(probabilities: Any, image: Any) -> None:
    maps, shape = (tuple(getattr(value, "shape", ())) for value in (probabilities, image))
    is_alike = len(shape) > 3 and (maps[:1], maps[2:]) == (shape[:1], shape[2:]) and shape[-1] > 1
    if is_alike and as_volume(image, "image") is None:
        raise InputError(
            f"probabilities of shape {maps} and an image of shape {shape} look like a batch, which "
            "gpuseg.nn.refine takes; if the image is a volume with channels, give its channel_axis"
        )


def _with_channels(guide: Image, probabilities: Any, logits: bool) -> Image:
    """Take a bare array (channels, H, W) for a picture, if the probabilities are those of one."""
    shape = guide.geometry.shape
    is_bare = guide.geometry.spacing is None and not guide.geometry.is_picture
    if not is_bare or guide.channel_axis is not None or len(shape) != 3:
        return guide
    first = probabilities[0] if is_list_of_maps(probabilities) else probabilities
    if as_volume(first, "probabilities"):
        return guide
    axis = network.implied_channel_axis(array_of(probabilities, "probabilities"), shape, logits)
    return guide if axis is None else Image.read(guide.values[0], axis)


def _ndim(known: Geometry | None, mask: Any, spacing: Any) -> int | None:
    """Return the number of the grid's axes, if any argument tells it."""
    if known is not None:
        return len(known.shape)
    return (0 if isinstance(mask, Volume) else np.ndim(mask)) or (
        None if spacing is None else np.size(spacing) or None
    )


def _maps(
    value: Maps, known: Geometry | None, ndim: int | None, logits: bool, regions: bool
) -> Image:
    """Return an image with a channel for each map. A bare array takes the geometry `known`."""
    valid, grid = None, None if known is None else known.shape
    if isinstance(value, list | tuple) and value and as_volume(value[0], "probabilities"):
        each = Image.read(value, None, "probabilities")
        maps, geometry, valid = each.values, each.geometry, each.valid
        maps = maps if logits else layouts.from_integers(maps)
    elif (volume := as_volume(value, "probabilities")) is not None:
        if volume.geometry.dicom == () and known is not None:  # a SEG leaves out its empty slices
            volume = volume.placed_on(known)
        maps, geometry, valid = volume.frames_as_channels().data[0], volume.geometry, volume.valid
        maps = maps if logits else layouts.from_integers(maps)
        axis = layouts.class_axis(maps[0], grid, logits) if len(maps) == 1 else None
        if axis == (0 if geometry.is_picture else -1) and ndim != 3:  # as pages, or as slices
            maps, valid = np.moveaxis(maps[0], axis, 0), None
            sides = geometry.spacing and tuple(np.delete(geometry.spacing, axis).tolist())
            geometry = replace(geometry, shape=maps.shape[1:], spacing=sides)
        network.refuse_classes_last(maps, logits, guess=False)
    else:
        maps = array_of(value, "probabilities")
        maps = maps if logits else layouts.from_integers(maps)
        maps = layouts.classes_first(maps, grid, logits or regions)
        if regions and ndim is None and maps.ndim == 3 and len(maps) <= 8:
            ndim = 2
        maps = network.without_batch_axis(maps, ndim, logits or regions)
        network.check_for_batch(maps, ndim, logits or regions)
        if not maps.size or not network.has_class_axis(maps, ndim, logits):
            maps = maps[None]
        network.refuse_classes_last(maps, logits, guess=ndim is None)
        checks.grid(maps.shape[1:], "probabilities", "; their first axis is that of the classes")
        geometry = Geometry(maps.shape[1:])
    if geometry.spacing is None and known is not None:
        maps, geometry = align(maps, geometry, known, "probabilities"), known
    return Image(maps, geometry, valid=valid, name="probabilities")


def _scene(
    grid: Grid,
    maps: Array,
    values: Array | None,
    inside: Array | None,
    logits: bool,
    regions: bool,
) -> tuple[Grid, Scene, NetworkTerm, list[int]]:
    """Check the maps, and crop all to the voxels that are in the mask and have some class.

    Also returns the label of each class.
    """
    labels = [*range(max(2, len(maps)))]
    if logits and len(maps) > 1 and not regions:
        network.warn_if_sigmoids(maps)
    if regions:
        (maps, labels), logits = network.nested(maps, inside, logits), True
    inside, margins = network.check(
        grid.view(maps), None if inside is None else grid.view(inside), logits
    )
    if inside is not None:
        grid = grid.cropped(bounding_box(inside))
        inside, margins = contiguous(inside[grid.box]), margins[:, grid.box[0]]
    scene = grid.scene(maps[:0] if values is None else values, None)
    scene = replace(scene.cropped(scene.box), inside=inside)
    return grid, scene, NetworkTerm(grid.view(maps), logits, margins), labels
