"""The one reader of masks, strokes, label maps and references, and what puts them on a grid.

A caller that needs one label for each voxel gets it last, after `--structure` has chosen.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from gpuseg.base.arrays import extent, overlap, shifted, whole
from gpuseg.base.errors import InputError, warn
from gpuseg.io import legends, reading
from gpuseg.io.geometry import placement, resampling
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.segments import Contours, Layer, Segments, chosen_labels
from gpuseg.io.volume import Volume

Role = Literal["mask", "strokes", "labels", "maps"]
"""What a file is read as. "maps" are probabilities or further channels."""


def read(paths: Sequence[Path], structures: Sequence[str] = ()) -> list[Volume]:
    """Read a command's files, with only any `structures` of those that name them."""
    return chosen([reading.read(path, indices=True) for path in paths], structures)


def chosen(volumes: Sequence[Volume], structures: Sequence[str]) -> list[Volume]:
    """Each name must be in one of the files, or in the table beside it. A file is taken whole if it
    has no names, or only a table without any of these.
    """
    if not structures:
        return list(volumes)
    each = [legends.of(volume) for volume in volumes]
    if not any(each):
        raise InputError("--structure needs a file with named structures (in Python, structure=)")
    keys = [{(entry.name or "").casefold() for entry in legend.values()} for legend in each]
    known, result = set[str]().union(*keys), []
    for volume, legend, present in zip(volumes, each, keys, strict=True):
        names = [
            name
            for name in structures
            if name.strip().casefold() in present or name.casefold() in present
        ]
        unknown = [
            name for name in structures if not {name.casefold(), name.strip().casefold()} & known
        ]
        if volume.legend and not names:
            unknown = list(structures)
        if legend and (labels := chosen_labels(legend, names + unknown, volume.name)):
            volume = (volume if volume.legend else replace(volume, legend=legend)).chosen(labels)
        result.append(volume)
    return result


def onto(
    volume: Volume, target: Geometry, role: Role, resample: bool = False, name: str = ""
) -> Volume:
    """Return a file with one value for each voxel of `target`, and 0 where it does not reach."""
    name = name or volume.name
    if volume.segments is not None and role != "maps":
        segments = placed(volume.segments, target, resample, is_cut_silently=role == "mask")
        flat, shared = (segments.union(), 0) if role == "mask" else segments.flattened()
        if shared:
            winner = "later" if isinstance(volume.segments, Segments) else "smaller"
            warn(
                f"the segments of {volume.name} overlap in {shared} voxels, which go to the "
                f"{winner} one; choose among them with --structure (in Python, structure= of "
                "gpuseg.load)"
            )
        return Volume(
            flat[None, None], target, volume.name, legend=volume.legend, files=volume.files
        )
    if volume.geometry is target:
        return volume
    if resample and placement.find(volume.geometry, target) is None:
        return resampling.resample(volume, target, nearest=role != "maps", says_cut=role != "mask")
    place = placement.require(volume.geometry, target, name)
    data = place.apply(volume.data)
    if role in ("strokes", "labels") and place.shared < math.prod(volume.geometry.shape):
        _warn_of_cut(name, np.count_nonzero(volume.data) - np.count_nonzero(data))
    return replace(volume, data=data, geometry=target, valid=None, segments=None)


def placed(
    segments: Segments | Contours,
    target: Geometry | None,
    resample: bool = False,
    is_cut_silently: bool = False,
) -> Segments:
    """Return segments on a grid. Without one, contours get a grid of their own."""
    if not isinstance(segments, Segments):
        return segments.drawn_on(target or segments.grid())
    if target is None or target is segments.geometry:
        return segments
    source, layers, cut = segments.geometry, [], list[int]()
    if resample and placement.find(source, target) is None:
        return _resampled(segments, target, is_cut_silently)
    place = placement.require(source, target, segments.name)
    for layer in segments.layers:
        moved = Layer(*place.of_box(layer.box, layer.values))
        if all(extent(common := overlap(moved.box, whole(target.shape)))):
            layers.append(Layer(common, moved.within(common)))
        if common != moved.box:
            outside = moved.values.copy()
            outside[shifted(common, moved.box)] *= not all(extent(common))
            cut += np.unique(outside[outside != 0]).tolist()
    if cut and not is_cut_silently:
        _warn_of_segments(segments, cut)
    return replace(segments, geometry=target, layers=tuple(layers))


def _resampled(segments: Segments, target: Geometry, is_cut_silently: bool) -> Segments:
    source, layers, cut = segments.geometry, [], list[int]()
    matrix = resampling.matrix_to(source, target, segments.name)
    for layer in segments.layers:
        box, values = resampling.of_box(layer.box, layer.values, matrix, target.shape)
        layers += [Layer(box, values)] if values.size else []
        cut += resampling.labels_beyond(layer.box, layer.values, matrix, target.shape)
    result = replace(segments, geometry=target, layers=tuple(layers))
    if cut and not is_cut_silently:
        _warn_of_segments(segments, cut)
    if lost := [label for label in segments.labels if label not in {*result.labels, *cut}]:
        warn(f"{segments.name} has no voxel of {_listed(segments, lost)} left on the image's grid")
    return result


def holding(grid: Geometry, other: Segments | Contours) -> Geometry:
    """Return a grid with the same lattice that is large enough for other segments too."""
    if grid.affine is None or (isinstance(other, Segments) and other.geometry.affine is None):
        return grid
    if isinstance(other, Segments):
        corners = np.array(
            [*itertools.product(*((0, n - 1) for n in (*other.geometry.shape, 1)[:3]))]
        )
        affine = placement.affine_3d(other.geometry)
        points = corners @ affine[:3, :3].T + affine[:3, 3]
    else:
        points = other.corners()
    affine, ndim = placement.affine_3d(grid), len(grid.shape)
    index = np.linalg.solve(affine[:3, :3], (points - affine[:3, 3]).T)[:ndim]
    low = np.minimum(np.floor(index.min(axis=1) + 0.51), 0)
    high = np.maximum(np.ceil(index.max(axis=1) + 0.49), grid.shape)
    if not low.any() and (high == grid.shape).all():
        return grid
    moved = grid.affine.copy()
    moved[:3, 3] += moved[:3, :ndim] @ low
    return replace(grid, shape=tuple((high - low).astype(int).tolist()), affine=moved, header=None)


def _listed(segments: Segments, labels: Sequence[int]) -> str:
    titles = [*map(segments.title, sorted(set(labels)))]
    return ", ".join(titles[:10]) + f" and {len(titles) - 10} more" * (len(titles) > 10)


def _warn_of_segments(segments: Segments, labels: Sequence[int]) -> None:
    warn(
        f"in {segments.name}, these reach beyond the image, and are cut off: "
        f"{_listed(segments, labels)}"
    )


def _warn_of_cut(name: str, count: Any) -> None:
    if count:
        warn(f"{name} has {count} marked voxels beyond the image, which are left out")
