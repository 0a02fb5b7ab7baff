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
from gpuseg.base.arrays import Booleans, Floats, enclosing, extent, grown, whole
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io import marks
from gpuseg.io.geometry import placement, units
from gpuseg.io.segments import Contours, Layer, Segments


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

    Labels are paired by name where both maps have names, and otherwise by number. Segments that
    overlap are each compared whole, on a grid that holds both maps.

    Parameters
    ----------
    labels, reference : arrays of whole numbers, nibabel images or results
        They must share their voxels. Those with an orientation may have any order and extent.
        Contours are drawn on the other's grid. Each colour of a picture is a label, and so is each
        of several masks. A map of fractions is cut at its half.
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
    warn_of_axis_order(labels, reference)
    return compared(labels, reference, spacing, tolerance=tolerance, ignore=ignore, match=match)


def compared(
    labels: Any,
    reference: Any,
    spacing: Any,
    *,
    tolerance: float | None,
    ignore: int | None,
    match: bool,
    resample: bool = False,
) -> list[dict[str, Any]]:
    tolerance = None if tolerance is None else checks.number(tolerance, "tolerance")
    ignore = None if ignore is None else checks.integer(ignore, "ignore", -(2**31), 2**32)
    match = checks.flag(match, "match")
    both = label_maps.read(labels, "labels"), label_maps.read(reference, "reference")
    with units.size_given(True):  # sizes that disagree are refused here
        first, second, grid = _on_one_grid(*both, spacing, resample)
    shape, ignored = grid.geometry.shape, None
    if ignore == 0 or ignore in second.labels:
        ignored = second.mask(ignore) if ignore else Layer(whole(shape), ~second.union())
        first, second = (_without(segments, ignored) for segments in (first, second))
    names, rows = [first.names, second.names], []
    for pair in pairing.pairs(pairing.Overlaps(first, second), names, match):
        masks = [
            segments.mask(k) if k in segments else None
            for segments, k in zip((first, second), pair, strict=True)
        ]
        box = grown(enclosing(mask.box for mask in masks if mask), 1, whole(shape))
        ours, theirs, left_out = (
            grid.layout.apply(mask.within(box) if mask else np.zeros(extent(box), bool))
            for mask in (*masks, ignored)
        )
        sizes = int(ours.sum()), int(theirs.sum())
        row: dict[str, Any] = {
            "label": pair[0] or pair[1],
            "dice": 2 * int((ours & theirs).sum()) / sum(sizes),
        }
        for prefix, size in zip(("", "reference_"), sizes, strict=True):
            row[f"{prefix}voxels"] = size
            row[f"{prefix}volume_ml"] = grid.voxel_ml and size * grid.voxel_ml
        row["hausdorff95_mm"] = row["mean_surface_distance_mm"] = math.inf
        distances = _surface_distances(ours, theirs, left_out, grid.steps)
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


def _on_one_grid(
    first: Segments | Contours, second: Segments | Contours, spacing: Any, resample: bool
) -> tuple[Segments, Segments, Grid]:
    """Return them on the lattice of the first that has one, over the extent of both."""
    if isinstance(first, Segments) and isinstance(second, Segments):
        source, target = second.geometry, first.geometry
        if (place := placement.find(source, target)) is None and not resample:
            raise placement.another_grid(source, target, "reference")
        if place and spacing is None and placement.differ_in_size(source, target, place):
            raise InputError(
                f"reference is on another grid than labels: {source.describe()} against "
                f"{target.describe()}; if they are the same voxels, give their size as spacing"
            )
        if place and spacing is None and not target.spacing and source.spacing:
            spacing = place.layout.pick((*source.spacing, 1)[:3])[: len(target.shape)]
        if place and place.shared == math.prod(source.shape):
            return first, marks.placed(second, target), Grid.of(target, spacing, np)
        if place:
            placement.require(source, target, "reference")  # it warns of a shifted header
        target = marks.holding(target, second)
    elif isinstance(first, Segments):
        target = marks.holding(first.geometry, second)
    elif isinstance(second, Segments):
        target = marks.holding(second.geometry, first)
    else:
        target = first.grid(second)
    return (
        marks.placed(first, target),
        marks.placed(second, target, resample),
        Grid.of(target, spacing, np),
    )


def _without(segments: Segments, ignored: Layer) -> Segments:
    layers = (Layer(box, values * ~ignored.within(box)) for box, values in segments.layers)
    return replace(segments, layers=tuple(layers))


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
