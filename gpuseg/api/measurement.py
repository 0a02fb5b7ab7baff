"""`gpuseg.measure` and `gpuseg.find_objects`: from a label map to objects and tables."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gpuseg.api import label_maps
from gpuseg.api.images import Image, warn_of_axis_order
from gpuseg.api.results import LabelMap, Refinement
from gpuseg.api.tables import Row, Table, as_rows
from gpuseg.base import checks, memory
from gpuseg.base.arguments import Map, Maps, Spacing
from gpuseg.base.arrays import Array, Integers
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io import marks
from gpuseg.morphometry import objects


def find_objects(mask: Map, spacing: Spacing | None = None, split: bool = False) -> Array:
    """Number the connected components of a mask, in which voxels meet at their faces.

    Parameters
    ----------
    mask : 2-D or 3-D array, or an image
        Its voxels that are not zero, as in ``result.labels == 2``.
    spacing : one float for each axis, optional
        The voxel's size. By default that of the image, or else equal sides.
    split : bool
        Also split round objects that touch, by a watershed of their distance to the background.

    Returns
    -------
    array of unsigned integers
        0, and a number from 1 for each object.

    Examples
    --------
    >>> import gpuseg
    >>> gpuseg.find_objects([[1, 1, 0], [0, 0, 1]]).tolist()
    [[1, 1, 0], [0, 0, 2]]
    """
    if isinstance(mask, LabelMap) and not isinstance(mask, Refinement):
        raise InputError("every class of a result is non-zero; give one, as in result.labels == 2")
    segments = marks.placed(label_maps.read(mask, "mask"), None)
    grid = Grid.of(segments.geometry, spacing, np)
    return objects_of(segments.union(), grid, checks.flag(split, "split"))


def objects_of(values: Array, grid: Grid, split: bool) -> Integers:
    """Number the objects of each label. Split ones are the same in any storage order."""
    memory.require((60 if split else 14) * values.size, "finding objects")
    if not split:
        return objects.components(values)
    shape, values = values.shape, np.ascontiguousarray(grid.layout.apply(values))
    parts = objects.split(values != 0, objects.relative(grid.steps))
    if values.dtype != bool:  # a border between two labels splits their objects too
        parts = objects.components(parts + (np.int64(parts.max()) + 1) * values)
    stored = np.zeros(shape, parts.dtype)
    grid.layout.apply(stored)[...] = parts
    return stored


def measure(
    labels: Map,
    image: Maps | None = None,
    spacing: Spacing | None = None,
    *,
    mask: Map | None = None,
    channel_axis: int | None = None,
    slices: int | None = None,
    percentiles: Sequence[float] = (),
    unit: str = "mm",
) -> list[Row]:
    """Measure the size, shape, place and intensity of each label except 0.

    Segments that overlap, as in a structure set, are each measured whole.

    Parameters
    ----------
    labels : 2-D or 3-D array of whole numbers, an image or a result
        For a row for each object, give `result.objects` or what `find_objects` returns.
    image : array or image on the same grid, optional
        Its statistics are taken over each label, without any NaN.
    spacing : one float for each axis, optional
        The voxel's size in mm. By default that of `image` or of `labels`.
    mask : array or image, optional
        Only its voxels count, and `fraction` is relative to it. By default that is relative to all
        labelled voxels, or to the whole image if there is just one label.
    channel_axis : int, optional
        The axis of `image` that holds its channels.
    slices : int, optional
        Give instead a row for each label in each slice along this axis: `slice`, `index`, `voxels`
        and `fraction`; in a volume, `area_mm2` and `longest_diameter_mm`; and the statistics.
    percentiles : list of numbers from 0 to 100
        Also give these of `image`, as `p5`, `p95` and so on.
    unit : {"mm", "um"}
        Of the lengths, areas and volumes in the rows. Their keys then end in `_um`, and so on.

    Returns
    -------
    list of dict
        For each label: `index`, `voxels`, `fraction` and `fraction_of_image`; `volume_mm3` and
        `surface_mm2`, or `area_mm2` and `perimeter_mm`; `diameter_mm`, `longest_diameter_mm` and
        `sphericity`; `centroid_x_mm` and so on; `touches_border`; and `mean`, `std`, `min`, `max`,
        `sum` and `median`, then `mean_2` and so on.
        Without a voxel size, the figures in mm are None, and there are others in voxels.

    Examples
    --------
    >>> import gpuseg
    >>> rows = gpuseg.measure([[1, 1, 1], [1, 2, 2]], spacing=(2, 1))
    >>> [(row["index"], row["area_mm2"]) for row in rows]
    [(1, 8.0), (2, 4.0)]
    """
    warn_of_axis_order(labels, image, mask)
    guide = None if image is None else Image.read(image, channel_axis)
    segments, is_whole = label_maps.read(labels, "labels"), isinstance(labels, Refinement)
    table = Table.of(segments, guide, mask, spacing, is_whole, percentiles, unit)
    return as_rows(table.by_label() if slices is None else table.by_slice(slices))
