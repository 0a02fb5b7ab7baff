"""Bring a volume onto another grid by the two affines."""

import math
from dataclasses import replace

import numpy as np

from gpuseg.base import memory
from gpuseg.base.arrays import Array, Booleans
from gpuseg.base.errors import InputError, warn
from gpuseg.io.geometry import placement
from gpuseg.io.geometry.affines import Geometry
from gpuseg.io.volume import Volume

_NUDGE = 1e-4  # of a voxel, so that rounding errors do not break ties now one way, now the other


def resample(volume: Volume, target: Geometry, *, nearest: bool) -> Volume:
    """Return `volume` on `target`, 0 and not valid where it has no data, unless it lies there."""
    geometry, place = volume.geometry, placement.find(volume.geometry, target)
    if place is not None and place.covers:
        return volume
    if place is not None:
        valid = np.ones(geometry.shape, bool) if volume.valid is None else volume.valid
        return replace(
            volume, data=place.apply(volume.data), geometry=target, valid=place.apply(valid)
        )
    if geometry.affine is None or target.affine is None:
        raise placement.another_grid(geometry, target, volume.name)

    maps = volume.data.reshape(-1, *geometry.shape)
    memory.require((4 * len(maps) + 2) * math.prod(target.shape), f"resampling {volume.name}")
    matrix = np.linalg.solve(placement.affine_3d(geometry), placement.affine_3d(target))
    covered = _covered(np.ones(geometry.shape, bool), matrix, target)
    own_voxels = math.prod(geometry.shape) / abs(np.linalg.det(matrix))  # in the target's
    if covered.sum() < max(1, placement.LEAST_OVERLAP * min(covered.size, own_voxels)):
        raise InputError(
            f"{volume.name} and the image hardly overlap: it is {geometry.describe()}, the image "
            f"{target.describe()}; --resample does not register them, so do that first"
        )
    valid = covered if volume.valid is None else _covered(volume.valid, matrix, target)
    is_plain = nearest and maps.dtype.kind in "biu"
    data = np.zeros((len(maps), *target.shape), maps.dtype if is_plain else np.float32)
    for source, out in zip(maps, data, strict=True):
        np.copyto(out, _sampled(source.astype(data.dtype), matrix, target, nearest), where=valid)
    if nearest and maps.dtype.kind in "iu" and len(maps) == 1:
        _warn_of_vanished(maps, data, volume.name)
    warn(
        f"{volume.name} is resampled onto the image's grid by their affines; that does not "
        "register them, so check that they match"
    )
    data = data.reshape(*volume.data.shape[:2], *target.shape)
    return replace(volume, data=data, geometry=target, valid=None if valid.all() else valid)


def _covered(valid: Booleans, matrix: Array, target: Geometry) -> Booleans:
    return _sampled(valid, matrix, target, True, "grid-constant")


def _sampled(
    source: Array, matrix: Array, target: Geometry, nearest: bool, mode: str = "nearest"
) -> Array:
    from scipy import ndimage

    return ndimage.affine_transform(
        np.atleast_3d(source),
        matrix[:3, :3],
        matrix[:3, 3] + _NUDGE * nearest,
        (*target.shape, 1)[:3],
        order=int(not nearest),
        mode=mode,
    ).reshape(target.shape)


def _warn_of_vanished(before: Array, after: Array, name: str) -> None:
    lost = np.setdiff1d(before[before != 0], after[after != 0])
    if 0 < len(lost) <= 20:  # with more, it holds no labels
        warn(f"{name} has no voxel of {', '.join(map(str, lost))} left on the image's grid")
