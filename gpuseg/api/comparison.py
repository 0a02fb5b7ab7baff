"""`gpuseg.compare`: how well two label maps agree."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.api.grid import Grid
from gpuseg.api.images import Image, warn_of_axis_order
from gpuseg.api.results import LabelMap
from gpuseg.base.arguments import Map, Spacing
from gpuseg.base.arrays import Booleans, Floats, Integers, to_host
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry, Layout

_SLACK = 0.1  # integer maps saved with a scale factor come back a little off


def compare(labels: Map, reference: Map, spacing: Spacing | None = None) -> list[dict[str, Any]]:
    """Measure the Dice overlap [1]_ and the surface distances of each label except 0.

    Parameters
    ----------
    labels, reference : arrays of whole numbers, nibabel images or results
        They must share their voxels. Those with an orientation may have any order and extent.
    spacing : one float for each axis of `labels`, optional
        The voxel's size in mm. By default that of either map, or else lengths are in voxels.

    Returns
    -------
    list of dict
        For each `label`: `dice`; `voxels` and `volume_ml`, and the same with `reference_` in front;
        `hausdorff95_mm` and `mean_surface_distance_mm`. Those are the 95th percentile and the mean
        of the distances from each surface voxel of either map to the nearest of the other's.
        A label that one map lacks has a Dice of 0 and infinite distances.

    References
    ----------
    .. [1] L. Dice, "Measures of the amount of ecologic association between species", Ecology 26(3),
       1945.

    Examples
    --------
    >>> import gpuseg
    >>> (row,) = gpuseg.compare([[0, 1], [1, 1]], [[0, 0], [1, 1]])
    >>> row["label"], row["dice"]
    (1, 0.8)
    """
    (first, own), (second, other) = _label_map(labels, "labels"), _label_map(reference, "reference")
    warn_of_axis_order(labels, reference)
    found = placement.require(other, own, "reference")
    placed = found.apply(second)
    if found.shared < second.size and np.count_nonzero(placed) < np.count_nonzero(second):
        first, placed = _on_both_grids(first, second, found)
    second = placed
    by_shape = own.affine is None or other.affine is None
    if spacing is None and other.spacing is not None and by_shape:
        steps = other.spacing[: first.ndim]
        if own.spacing is not None and not np.allclose(own.spacing[: len(steps)], steps, 1e-3):
            raise InputError(
                f"reference is on another grid than labels: {other.describe()} against "
                f"{own.describe()}; if they are the same voxels, give their size as spacing"
            )
        own = replace(own, spacing=own.spacing or steps)
    grid = Grid.of(own, spacing, np)
    # A single slice has no surface towards its missing neighbours.
    grid = replace(grid, layout=Layout.canonical(replace(own, shape=first.shape)))
    layout = grid.layout
    first, second, rows = layout.apply(first), layout.apply(second), []
    for label in np.setdiff1d(np.union1d(np.unique(first), np.unique(second)), 0).tolist():
        masks = [first == label, second == label]
        box = bounding_box(masks[0] | masks[1])
        ours, theirs = (mask[box] for mask in masks)
        sizes = int(ours.sum()), int(theirs.sum())
        row = {"label": label, "dice": 2 * int((ours & theirs).sum()) / sum(sizes)}
        for prefix, size in zip(("", "reference_"), sizes, strict=True):
            row[f"{prefix}voxels"] = size
            row[f"{prefix}volume_ml"] = grid.voxel_ml and size * grid.voxel_ml
        row["hausdorff95_mm"] = row["mean_surface_distance_mm"] = math.inf
        if all(sizes):
            distances = _surface_distances(ours, theirs, grid.steps)
            row["hausdorff95_mm"] = float(np.percentile(distances, 95))
            row["mean_surface_distance_mm"] = float(distances.mean())
        rows.append(row)
    return rows


def _on_both_grids(
    first: Integers, second: Integers, found: placement.Placement
) -> tuple[Integers, Integers]:
    """Grow the grid of `first`, so that it holds all of `second` too."""
    sides = zip(found.box, first.shape, strict=False)
    margins = [(max(0, -part.start), max(0, part.stop - size)) for part, size in sides]
    both = tuple(
        slice(-low, size + high) for (low, high), size in zip(margins, first.shape, strict=True)
    )
    return np.pad(first, margins), found.read(second.__getitem__, both)


def _label_map(value: Map, name: str) -> tuple[Integers, Geometry]:
    if isinstance(value, LabelMap):
        return to_host(value.labels), replace(value._record.geometry, spacing=value._record.spacing)
    image = Image.read(value, None, name)
    values, geometry = image.values, image.geometry
    if len(values) > 1:
        raise InputError(f"{name} has {len(values)} channels; it must be one map of labels")
    array = to_host(values[0])
    if array.dtype.kind != "f":
        return array.astype(np.uint8) if array.dtype.kind == "b" else array, geometry
    with np.errstate(invalid="ignore"):
        wrong = ~((abs(array - np.rint(array)) <= _SLACK) & (abs(array) < 2**31))
    if wrong.any():
        raise InputError(f"{name} must hold whole numbers, but one is {array[wrong][0]:g}")
    return np.rint(array).astype(np.int32), geometry


def _surface_distances(first: Booleans, second: Booleans, steps: tuple[float, ...]) -> Floats:
    from scipy import ndimage, spatial

    surfaces = [
        np.argwhere(mask & ~ndimage.binary_erosion(mask)) * steps for mask in (first, second)
    ]
    pairs = (surfaces, surfaces[::-1])
    return np.concatenate([spatial.KDTree(to).query(start)[0] for start, to in pairs])
