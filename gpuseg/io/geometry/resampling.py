"""Bring a volume onto another grid by the two affines."""

import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gpuseg.base import memory, threads
from gpuseg.base.arrays import Array, Booleans, Box, row_runs, whole
from gpuseg.base.errors import InputError, warn
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Volume

_NUDGE = 1e-4  # of a voxel, so that rounding errors do not break ties now one way, now the other


def resample(volume: Volume, target: Geometry, *, nearest: bool, says_cut: bool = False) -> Volume:
    """Return `volume` on `target`, 0 and not valid where it has no data, unless it lies there."""
    geometry, place = volume.geometry, placement.find(volume.geometry, target)
    if place is not None and place.covers:
        return volume
    if place is not None:
        valid = np.ones(geometry.shape, bool) if volume.valid is None else volume.valid
        return replace(
            volume, data=place.apply(volume.data), geometry=target, valid=place.apply(valid)
        )
    maps = volume.data.reshape(-1, *geometry.shape)
    memory.require((4 * len(maps) + 2) * math.prod(target.shape), f"resampling {volume.name}")
    matrix = matrix_to(geometry, target, volume.name)
    covered = covered_by(np.ones(geometry.shape, bool), matrix, target)
    if (
        nearest
        and says_cut
        and labels_beyond(whole(geometry.shape), np.max(maps != 0, axis=0), matrix, target.shape)
    ):
        warn(f"{volume.name} has marked voxels beyond the image, which are left out")
    valid = covered if volume.valid is None else covered_by(volume.valid, matrix, target)
    is_plain = nearest and maps.dtype.kind in "biu"
    data = np.zeros((len(maps), *target.shape), maps.dtype if is_plain else np.float32)
    for source, out in zip(maps, data, strict=True):
        np.copyto(out, sampled(source.astype(data.dtype), matrix, target, nearest), where=valid)
    if nearest and maps.dtype.kind in "iu" and len(maps) == 1:
        _warn_of_vanished(maps, data, volume.name)
    data = data.reshape(*volume.data.shape[:2], *target.shape)
    return replace(
        volume, data=data, geometry=target, valid=None if valid.all() else valid, segments=None
    )


def matrix_to(source: Geometry, target: Geometry, name: str) -> Array:
    """Return the affine from the indices of `target` to those of `source`, with a warning."""
    if source.affine is None or target.affine is None:
        raise placement.another_grid(source, target, name)
    matrix = np.linalg.solve(placement.affine_3d(source), placement.affine_3d(target))
    sizes = np.array([(*grid.shape, 1)[:3] for grid in (target, source)])
    points = np.random.default_rng(0).random((4096, 3))
    shares = [
        _is_within((points * size - 0.5) @ way[:3, :3].T + way[:3, 3], other).mean()
        for way, size, other in ((matrix, *sizes), (np.linalg.inv(matrix), *sizes[::-1]))
    ]
    if max(shares) < placement.LEAST_OVERLAP:
        raise InputError(
            f"{name} and the image hardly overlap: it is {source.describe()}, the image "
            f"{target.describe()}; --resample does not register them, so do that first"
        )
    warn(
        f"{name} is resampled onto the image's grid by their affines; that does not register them, "
        "so check that they match"
    )
    return matrix


def _is_within(index: Array, shape: Any) -> Booleans:
    return ((index >= -0.5) & (index <= np.subtract(shape, 0.5))).all(axis=1)


def of_box(box: Box, labels: Array, matrix: Array, shape: tuple[int, ...]) -> tuple[Box, Array]:
    """Resample the labels in a box of the source, by the nearest voxel, into the target."""
    box, inverse = (*box, slice(0, 1))[:3], np.linalg.inv(matrix)
    corners = np.array([*itertools.product(*((p.start - 0.5, p.stop - 0.5) for p in box))])
    index = (corners @ inverse[:3, :3].T + inverse[:3, 3])[:, : len(shape)]
    low, high = (
        end.clip(0, shape).astype(int)
        for end in (np.floor(index.min(axis=0)), np.ceil(index.max(axis=0)) + 1)
    )
    moved = matrix.copy()
    moved[:3, 3] += matrix[:3, : len(shape)] @ low - [part.start for part in box]
    part = Geometry(tuple((high - low).tolist()))
    values = (
        sampled(labels, moved, part, True, "grid-constant")
        if all(part.shape)
        else np.zeros(part.shape, labels.dtype)
    )
    return tuple(map(slice, low.tolist(), high.tolist())), values


def labels_beyond(box: Box, labels: Array, matrix: Array, shape: tuple[int, ...]) -> list[int]:
    """Return the labels in a box of the source that have a voxel outside the target."""
    inverse, beyond = np.linalg.inv(matrix), set[int]()
    labels, corner = np.atleast_3d(labels), [part.start for part in (*box, slice(0, 1))[:3]]
    for rows in row_runs(labels.shape, 1 << 20):
        index = np.argwhere(labels[rows]) + np.array([rows.start, 0, 0])
        places = (index + corner) @ inverse[:3, :3].T + inverse[:3, 3]
        beyond.update(np.unique(labels[*index[~_is_within(places, (*shape, 1)[:3])].T]).tolist())
    return sorted(beyond)


def covered_by(valid: Booleans, matrix: Array, target: Geometry) -> Booleans:
    return sampled(valid, matrix, target, True, "grid-constant")


def sampled(
    source: Array, matrix: Array, target: Geometry, nearest: bool, mode: str = "nearest"
) -> Array:
    from scipy import ndimage

    out = np.empty((*target.shape, 1)[:3], source.dtype)

    def fill(rows: slice) -> None:
        offset = matrix[:3, 3] + matrix[:3, 0] * rows.start + _NUDGE * nearest
        how = {"output": out[rows], "order": int(not nearest), "mode": mode}
        ndimage.affine_transform(np.atleast_3d(source), matrix[:3, :3], offset, **how)

    threads.each(fill, row_runs(out.shape, 1 << 20))
    return out.reshape(target.shape)


def _warn_of_vanished(before: Array, after: Array, name: str) -> None:
    lost = np.setdiff1d(before[before != 0], after[after != 0])
    if 0 < len(lost) <= 20:  # with more, it holds no labels
        warn(f"{name} has no voxel of {', '.join(map(str, lost))} left on the image's grid")
