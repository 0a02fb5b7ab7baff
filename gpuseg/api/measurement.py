"""`gpuseg.measure` and `gpuseg.find_objects`: from a label map to objects and tables."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gpuseg.api import label_maps, maps
from gpuseg.api.images import Image, warn_of_axis_order
from gpuseg.api.label_maps import Labels
from gpuseg.api.results import LabelMap, Refinement
from gpuseg.base import checks, memory
from gpuseg.base.arguments import Map, Maps, Spacing
from gpuseg.base.arrays import Array, Integers, to_host
from gpuseg.base.errors import InputError
from gpuseg.imaging.scene import Grid
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import LPS, stated
from gpuseg.morphometry import objects, properties

Row = dict[str, Any]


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
    label_map = label_maps.read(mask, "mask")
    return objects_of(
        label_map._replace(values=label_map.values != 0), spacing, checks.flag(split, "split")
    )


def objects_of(labels: Labels, spacing: Any, split: bool) -> Integers:
    """Number the objects of each label. Split ones are the same in any storage order."""
    grid, values = Grid.of(labels.geometry, spacing, np), labels.values
    memory.require((60 if split else 14) * values.size, "finding objects")
    if not split:
        return objects.components(values)
    values, steps = np.ascontiguousarray(grid.view(values)), objects.relative(grid.steps)
    parts = objects.split(values != 0, steps)
    if values.dtype != bool:  # a border between two labels splits their objects too
        parts = objects.components(parts + (np.int64(parts.max()) + 1) * values)
    return grid.restored(parts[None])[0]


def measure(
    labels: Map,
    image: Maps | None = None,
    spacing: Spacing | None = None,
    *,
    mask: Map | None = None,
    channel_axis: int | None = None,
    slices: int | None = None,
) -> list[Row]:
    """Measure the size, shape, place and intensity of each label except 0.

    Parameters
    ----------
    labels : 2-D or 3-D array of whole numbers, an image or a result
        For a row for each object, give `result.objects` or what `find_objects` returns.
    image : array or image on the same grid, optional
        Its mean and standard deviation are taken over each label, without any NaN.
    spacing : one float for each axis, optional
        The voxel's size in mm. By default that of `labels` or of `image`.
    mask : array or image, optional
        Only its voxels count, and `fraction` is relative to it. By default that is relative to all
        labelled voxels, or to the whole image if there is just one label.
    channel_axis : int, optional
        The axis of `image` that holds its channels.
    slices : int, optional
        Give instead the `slice`, `index`, `voxels` and `fraction` for each slice along this axis.

    Returns
    -------
    list of dict
        For each label: `index`, `voxels`, `fraction` and `fraction_of_image`; `volume_mm3` and
        `surface_mm2`, or `area_mm2` and `perimeter_mm`; `diameter_mm` and `sphericity`;
        `centroid_x_mm` and so on; `touches_border`; and `mean` and `std`, then `mean_2` and so on.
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
    label_map = label_maps.read(labels, "labels", None if guide is None else guide.geometry)
    return measured(label_map, guide, spacing, mask, slices, isinstance(labels, Refinement))


def measured(
    label_map: Labels, guide: Image | None, spacing: Any, mask: Any, slices: Any, is_whole: bool
) -> list[Row]:
    """With `is_whole`, label 0 is a class, and so a part of the mask."""
    channels = np.zeros((0, *label_map.values.shape))
    if guide is not None:
        if (
            label_map.geometry.dicom == () or label_map.geometry.spacing is None
        ):  # it may lack slices
            label_map = label_maps.placed_on(label_map, guide.geometry)
        channels = placement.align(
            to_host(guide.values), guide.geometry, label_map.geometry, "image"
        )
    grid = Grid.of(label_map.geometry, spacing, np)
    inside, values = maps.mask(mask, grid), label_map.values
    index, numbers = properties.ranked(values if inside is None else values * inside)
    if inside is None and not is_whole and properties.has_several(index):
        inside = index
    if slices is not None:
        axis = checks.integer(slices, "slices", -index.ndim, index.ndim - 1)
        return _by_slice(index, numbers, inside, axis)
    total = index.size if inside is None else int(np.count_nonzero(inside))
    columns = _columns(grid, index, channels, len(numbers), total)
    present = np.flatnonzero(columns["voxels"])
    table: dict[str, list[Any]] = {"index": [numbers[k] for k in present.tolist()]}
    if names := label_map.names:
        table["name"] = [names.get(label) for label in table["index"]]
    for key, column in columns.items():
        table[key] = [None if value != value else value for value in column[present].tolist()]
    return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]


def _by_slice(index: Integers, numbers: list[int], inside: Array | None, axis: int) -> list[Row]:
    planes = np.moveaxis(index, axis, 0)
    counts = [
        np.bincount(plane.ravel().astype(np.intp), minlength=len(numbers)) for plane in planes
    ]
    masks = np.moveaxis(np.broadcast_to(1 if inside is None else inside, index.shape), axis, 0)
    present = [k for k in np.flatnonzero(np.sum(counts, axis=0)).tolist() if k]
    return [
        {
            "slice": place,
            "index": numbers[k],
            "voxels": voxels[k],
            "fraction": voxels[k] / total if total else None,
        }
        for place, (voxels, total) in enumerate(
            zip(np.array(counts).tolist(), (int(np.count_nonzero(m)) for m in masks), strict=True)
        )
        for k in present
    ]


def _columns(grid: Grid, index: Integers, image: Array, count: int, total: int) -> dict[str, Array]:
    geometry, affine = grid.geometry, grid.world
    if not geometry.is_oriented and (geometry.is_picture or geometry.is_itk):
        affine = LPS @ affine  # x along the columns and y along the rows, as viewers have them
    axes = [axis for axis in range(index.ndim) if axis in grid.layout.order]
    if index.flags.f_contiguous:  # rows are cut along the slowest axis
        axes.reverse()
    order = [*axes, *(axis for axis in range(index.ndim) if axis not in axes)]
    index = index.transpose(order).reshape([index.shape[axis] for axis in axes])
    image = image.transpose(0, *(1 + axis for axis in order)).reshape(len(image), *index.shape)
    is_known = grid.spacing is not None and None not in [stated(grid.spacing)[k] for k in axes]
    vectors = affine[:3, axes]
    if not is_known:
        vectors, affine = abs(vectors) / np.linalg.norm(vectors, axis=0), np.zeros((4, 4))
    middle = image[:, *(size // 2 for size in index.shape)]
    origins = np.nan_to_num(middle.astype(float), posinf=0, neginf=0)
    sums = properties.sums(index, count, vectors, image, origins)

    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = sums.voxels * math.sqrt(np.linalg.det(vectors.T @ vectors))
        diameters = np.cbrt(6 / np.pi * sizes) if len(axes) == 3 else np.sqrt(4 / np.pi * sizes)
        centroids = vectors @ (sums.places / sums.voxels) + affine[:3, 3:]
        means = sums.values / sums.finite
        spreads = np.sqrt((sums.squares / sums.finite - means**2).clip(0))
        sphericity = (np.pi * diameters ** (len(axes) - 1) / sums.surfaces).clip(0, 1)
    size, surface = (
        ("volume_mm3", "surface_mm2") if len(axes) == 3 else ("area_mm2", "perimeter_mm")
    )
    lengths = {surface: sums.surfaces, "diameter_mm": diameters}
    has_z = len(axes) == 3 or geometry.is_oriented
    lengths |= {
        f"centroid_{k}_mm": column for k, column in zip("xyz"[: 2 + has_z], centroids, strict=False)
    }
    columns: dict[str, Array] = {
        "voxels": sums.voxels.astype(np.int64),
        "fraction": sums.voxels / max(total, 1),
    }
    columns["fraction_of_image"] = sums.voxels / index.size
    columns |= {
        key: column if is_known else column * np.nan
        for key, column in ({size: sizes} | lengths).items()
    }
    if not is_known:
        columns |= {f"{key.rpartition('_')[0]}_voxels": column for key, column in lengths.items()}
    columns |= {"sphericity": sphericity, "touches_border": properties.at_border(index, count)}
    for k, origin in enumerate(origins):
        ending = f"_{k + 1}" * bool(k)
        columns |= {f"mean{ending}": means[k] + origin, f"std{ending}": spreads[k]}
    return columns
