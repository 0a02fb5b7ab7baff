"""`gpuseg.compare`: how well two label maps agree."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api import label_maps, pairing
from gpuseg.api.images import warn_of_axis_order
from gpuseg.base import checks
from gpuseg.base.arguments import Map, Spacing
from gpuseg.base.arrays import Booleans, Floats, Integers, grown, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.scene import Grid
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Layout


def compare(
    labels: Map,
    reference: Map,
    spacing: Spacing | None = None,
    *,
    tolerance: float | None = None,
    ignore: int | None = None,
    match: bool = False,
) -> list[dict[str, Any]]:
    """Measure the Dice overlap [1]_ and the surface distances of each label except 0.

    Labels are paired by name where both maps have names, and otherwise by number.

    Parameters
    ----------
    labels, reference : arrays of whole numbers, nibabel images or results
        They must share their voxels. Those with an orientation may have any order and extent.
        A soft mask, a picture in colours and one-hot maps are read as labels.
    spacing : one float for each axis of `labels`, optional
        The voxel's size in mm. By default that of either map, or else lengths are in voxels.
    tolerance : float, optional
        Also give the `surface_dice` [2]_: the fraction of the surface voxels of both maps that lie
        within this many mm of the other's.
    ignore : int, optional
        A label of `reference` whose voxels count in neither map.
    match : bool
        Pair the labels by their overlap, as for the classes of an unsupervised method.

    Returns
    -------
    list of dict
        For each `label`: `dice`; `voxels` and `volume_ml`, and the same with `reference_` in front;
        `hausdorff95_mm` and `mean_surface_distance_mm`. Those are the 95th percentile and the mean
        of the distances from each surface voxel of either map to the nearest of the other's.
        A label that one map lacks has a Dice of 0 and infinite distances. `reference_label`
        is the label that it was paired with, and where a map has names, `name` is its name.

    References
    ----------
    .. [1] L. Dice, "Measures of the amount of ecologic association between species", Ecology 26(3),
       1945.
    .. [2] S. Nikolov and others, "Clinically applicable segmentation of head and neck anatomy for
       radiotherapy", Journal of Medical Internet Research 23(7), 2021.

    Examples
    --------
    >>> import gpuseg
    >>> (row,) = gpuseg.compare([[0, 1], [1, 1]], [[0, 0], [1, 1]])
    >>> row["label"], row["dice"]
    (1, 0.8)
    """
    tolerance = None if tolerance is None else checks.number(tolerance, "tolerance")
    ignore = None if ignore is None else checks.integer(ignore, "ignore", -(2**31), 2**32)
    match = checks.flag(match, "match")
    if getattr(labels, "redraw", None) and not getattr(reference, "redraw", None):
        second_map = label_maps.read(reference, "reference")
        both = label_maps.read(labels, "labels", second_map.geometry), second_map
    else:
        first_map = label_maps.read(labels, "labels")
        both = first_map, label_maps.read(reference, "reference", first_map.geometry)
    (first, geometry, _), (second, other, _) = both
    warn_of_axis_order(labels, reference)
    place = placement.require(other, geometry, "reference")
    placed = place.apply(second)
    if place.shared < second.size and np.count_nonzero(placed) < np.count_nonzero(second):
        first, placed = _on_both_grids(first, second, place)
    second = placed
    by_shape = geometry.affine is None or other.affine is None
    if spacing is None and other.spacing is not None and by_shape:
        steps = other.spacing[: first.ndim]
        if geometry.spacing is not None and not np.allclose(
            geometry.spacing[: len(steps)], steps, 1e-3
        ):
            raise InputError(
                f"reference is on another grid than labels: {other.describe()} against "
                f"{geometry.describe()}; if they are the same voxels, give their size as spacing"
            )
        geometry = replace(geometry, spacing=geometry.spacing or steps)
    grid = Grid.of(geometry, spacing, np)
    # A single slice has no surface towards its missing neighbours.
    grid = replace(grid, layout=Layout.canonical(replace(geometry, shape=first.shape)))
    layout = grid.layout
    first, second, rows = layout.apply(first), layout.apply(second), []
    ignored = np.zeros(second.shape, bool) if ignore is None else second == ignore
    if ignored.any():
        first, second = first * ~ignored, second * ~ignored
    names = [label_map.names for label_map in both]
    for pair in pairing.pairs(pairing.Overlaps(first, second), names, match):
        masks = [
            values == k if k else np.zeros_like(ignored)
            for values, k in zip((first, second), pair, strict=True)
        ]
        box = grown(bounding_box(masks[0] | masks[1]), 1, whole(first.shape))
        ours, theirs = (mask[box] for mask in masks)
        sizes = int(ours.sum()), int(theirs.sum())
        row: dict[str, Any] = {
            "label": pair[0] or pair[1],
            "dice": 2 * int((ours & theirs).sum()) / sum(sizes),
        }
        for prefix, size in zip(("", "reference_"), sizes, strict=True):
            row[f"{prefix}voxels"] = size
            row[f"{prefix}volume_ml"] = grid.voxel_ml and size * grid.voxel_ml
        row["hausdorff95_mm"] = row["mean_surface_distance_mm"] = math.inf
        distances = _surface_distances(ours, theirs, ignored[box], grid.steps)
        if len(distances):
            row["hausdorff95_mm"] = float(np.percentile(distances, 95))
            row["mean_surface_distance_mm"] = float(distances.mean())
        if tolerance is not None:
            row["surface_dice"] = float(
                np.sum(distances <= tolerance + 1e-6) / max(len(distances), 1)
            )
        row["reference_label"] = pair[1]
        if any(names):
            row["name"] = names[0].get(pair[0] or 0) or names[1].get(pair[1] or 0)
        rows.append(row)
    return rows


def _on_both_grids(
    first: Integers, second: Integers, place: placement.Placement
) -> tuple[Integers, Integers]:
    """Grow the grid of `first`, so that it holds all of `second` too."""
    sides = zip(place.box, first.shape, strict=False)
    margins = [(max(0, -part.start), max(0, part.stop - size)) for part, size in sides]
    both = tuple(
        slice(-low, size + high) for (low, high), size in zip(margins, first.shape, strict=True)
    )
    return np.pad(first, margins), place.read(second.__getitem__, both)


def _surface_distances(
    first: Booleans, second: Booleans, ignored: Booleans, steps: tuple[float, ...]
) -> Floats:
    """Where a label meets the ignored voxels, it has no surface."""
    from scipy import ndimage, spatial

    surfaces = [
        np.argwhere(mask & ~ndimage.binary_erosion(mask | ignored)) * steps
        for mask in (first, second)
    ]
    if not all(map(len, surfaces)):
        return np.zeros(int(first.any() and (first == second).all()))
    pairs = (surfaces, surfaces[::-1])
    return np.concatenate([spatial.KDTree(to).query(start)[0] for start, to in pairs])
