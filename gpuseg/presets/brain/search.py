"""Find roughly where a head lies and which way it faces, whatever the scan's contrast."""

import itertools
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Booleans, Floats, Integers
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import to_fine
from gpuseg.presets.brain import atlas

SCALE = 0.9
"""The size of a usual adult head relative to the atlas, which is a large one."""

_VOXEL_MM = 5.0
_BLUR_MM = 4.0
_POINTS = 500
_SHELL_MM = 24.0  # around the brain, which takes in the scalp and a little air
_POSITIONS = (1200, 24)  # that are tried with a few rotations, and then with all
_TURN = 24.0  # degrees between the rotations. The registration reaches about as far.
_UPRIGHT = 60.0  # degrees
_BRIGHTEST = 2.0
_FEW_ROTATIONS = np.array(
    [np.eye(3), np.eye(3)[[1, 2, 0]], np.eye(3)[[2, 0, 1]], np.diag([1, -1, -1])]
)
_CONTRASTS = np.array(  # of CSF, grey and white matter, bone, soft tissue and air
    [
        [0.2, 0.7, 1.0, 0.1, 1.3, 0],  # T1
        [0.1, 0.3, 0.4, 0.15, 2.0, 0],  # T1 with a very bright scalp
        [0.2, 0.7, 1.0, 0.1, 0.6, 0],  # T1 with a dark scalp
        [1.6, 1.0, 0.7, 0.1, 0.8, 0],  # T2
        [0.3, 1.0, 0.9, 0.1, 0.9, 0],  # FLAIR
        [0.3, 0.7, 1.0, 0, 0, 0],  # and the same without the skull
        [1.6, 1.0, 0.7, 0, 0, 0],
    ],
    np.float32,
)


class Pose(NamedTuple):
    """The image has the atlas's point x at `matrix` x + `shift`."""

    matrix: Floats
    shift: Floats


def is_upright(matrices: Floats) -> Booleans:
    """Tell for (..., 3, 3) whether a head faces about as the axes R, A and S say."""
    scales = abs(np.linalg.det(matrices)) ** (1 / 3)
    return np.linalg.trace(matrices) / scales > 1 + 2 * np.cos(np.radians(_UPRIGHT))


def poses(image: Floats, steps: Floats) -> Iterator[Pose]:
    """Yield an upright pose and another in turn, from the best down, for (channels, *grid).

    They are ranked by the image's correlation with the atlas in the contrast that suits it best.
    """
    sizes = np.maximum(np.rint(image.shape[1:] * steps / _VOXEL_MM), 1).astype(int)
    sides = image.shape[1:] * steps / sizes
    nodes = [
        to_fine(np.arange(n), side / step)
        for n, side, step in zip(sizes, sides, steps, strict=True)
    ]
    matrices = [*map(filters.gaussian, image.shape[1:], _BLUR_MM / steps, nodes)]
    # The root keeps a bright scalp from outweighing the brain.
    small = filters.along_axes(np.sqrt(image.clip(0, _BRIGHTEST)), matrices)

    search, rotations = _Search(small, sides), _rotations()
    centres, upright = _centres(small.max(axis=0), sides), is_upright(rotations)
    centres = centres[
        np.argsort(-search.scores(centres, _FEW_ROTATIONS).max(axis=0))[: _POSITIONS[1]]
    ]
    scores, nearby = search.scores(centres, rotations), np.argwhere(np.ones((5, 5, 5))) - 2
    left = scores.max(axis=1)
    for group in itertools.cycle((upright, ~upright)):
        best = int(np.where(group, left, -np.inf).argmax())
        around = (centres[scores[best].argmax()] + nearby).clip(0, sizes - 1)
        centre = around[search.scores(around, rotations[best, None]).argmax()]
        yield Pose(SCALE * rotations[best], (centre + 0.5) * sides)
        left[_angles(rotations, rotations[best]) < 1.2 * _TURN] = -2


class _Search:
    def __init__(self, image: Floats, sides: Floats) -> None:
        self._sides, (self._places, contrasts) = sides, _points()
        self._margin = np.ceil(np.linalg.norm(self._places, axis=0).max() / sides).astype(int)
        padding = [(n, n) for n in self._margin]
        self._padded = [np.pad(plane, padding, constant_values=-1) for plane in image]
        self._terms = np.vstack([np.ones(_POINTS, np.float32), contrasts, contrasts**2]).T

    def scores(self, centres: Integers, rotations: Floats) -> Floats:
        """Return (rotations, centres), from the points that lie within the grid."""
        strides = np.array(self._padded[0].strides) // self._padded[0].itemsize
        offsets = strides @ np.rint(SCALE * rotations @ self._places / self._sides[:, None])
        starts, offsets = (centres + self._margin) @ strides, offsets.astype(np.int32)
        step = max(1, 256 // len(centres))
        parts = (offsets[k : k + step, None] for k in range(0, len(offsets), step))
        column = starts.astype(np.int32)[:, None]
        return np.concatenate(
            threads.each(lambda change: self._correlation(column + change), parts)
        )

    def _correlation(self, index: Integers) -> Floats:
        total, kinds = 0, len(_CONTRASTS)
        for channel in self._padded:
            sampled = channel.take(index.reshape(-1, _POINTS))
            count, t, tt = np.split(
                (sampled >= 0).astype(np.float32) @ self._terms, [1, 1 + kinds], 1
            )
            np.maximum(sampled, 0, out=sampled)
            i, it = np.split(sampled @ self._terms[:, : 1 + kinds], [1], 1)
            ii = np.einsum("cn,cn->c", sampled, sampled)[:, None]
            scores = (it * count - i * t) / np.sqrt(
                np.maximum((ii * count - i**2) * (tt * count - t**2), 1e-6)
            )
            total += (scores * np.minimum(count / _POINTS / 0.7, 1)).max(
                axis=1
            )  # a sliver proves nothing
        return np.reshape(total, index.shape[:2])


@cache
def _points() -> tuple[Floats, Floats]:
    """Return points of the atlas, (3, n), and their intensity in each of the contrasts."""
    coarse = atlas.load()[1]
    places = np.random.default_rng(0).uniform(-120, 120, (3, 8 * _POINTS))
    index = coarse.index(places)
    kept = np.flatnonzero((coarse.depth(index) > -_SHELL_MM) & (places[2] > -85))[:_POINTS]
    return places[:, kept], np.sqrt(_CONTRASTS) @ coarse.classes(index[kept])


@cache
def _rotations() -> Floats:
    """Return rotations that are spread over all, and the identity first.

    The atlas is symmetric, so they match a mirrored head as well.
    """
    reach = np.arange(-8, 9) * np.radians(_TURN)
    vectors = np.array([*itertools.product(reach, repeat=3)])
    angles = np.linalg.norm(vectors, axis=1)
    vectors, angles = (array[np.argsort(angles, kind="stable")] for array in (vectors, angles))
    # Far from the identity such a lattice is needlessly dense.
    is_kept = (angles <= np.pi) & (
        np.arange(len(angles)) * 0.618034 % 1 < _sinc(angles / 2) ** 2 / 2
    )
    is_kept |= angles < np.radians(_UPRIGHT)
    vectors, angles = vectors[is_kept], angles[is_kept, None, None]
    cross = np.cross(vectors[:, None], -np.eye(3))
    sine, versine = _sinc(angles), _sinc(angles / 2) ** 2 / 2
    return np.eye(3) + sine * cross + versine * cross @ cross


def _sinc(angles: Floats) -> Floats:
    """Return sin(x) / x.

    Where long double is double, as on Windows and Apple silicon, NumPy 2.4 can mix up the `finfo`
    of the two types. `np.sinc` then returns long doubles, which `np.linalg` refuses.
    """
    return np.sinc(angles / np.pi).astype(np.float64)


def _angles(rotations: Floats, other: Floats) -> Floats:
    return np.degrees(np.arccos(((np.linalg.trace(rotations @ other.T) - 1) / 2).clip(-1, 1)))


def _centres(image: Floats, sides: Floats) -> Integers:
    """Return the voxels at which the brain's centre may lie: those amid much tissue."""
    fullness = filters.smoothed(image > 0.4, 25 / sides)
    for step in itertools.count(2):
        some = fullness[::step, ::step, ::step]
        if len(centres := np.argwhere(some >= 0.6 * some.max())) <= _POSITIONS[0]:
            break
    return step * centres
