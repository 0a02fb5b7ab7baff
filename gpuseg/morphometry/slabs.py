"""A solid that is given by outlines in parallel planes, and its voxels on any grid.

Each outline stands for a slab that reaches halfway to the neighbouring planes. Where the slabs are
the slices of a grid, a voxel belongs to the solid if its centre is inside an outline. On any other
grid that rule would gain or lose up to a slice at each end. So there each connected component gets
as many voxels as its volume fills, which are those that it covers most.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Booleans, Box, Floats, Integers, extent, row_runs
from gpuseg.morphometry import contours

_THICKEST_MM = 12.0  # a wider gap between two planes is no slice, unless it is repeated
_ON_SLICE = 0.25  # of the step between slices
_MOST_SAMPLES = 1 << 21
_MOST_PIXELS = 1 << 26


def reaches(heights: Floats, is_spanned: Booleans, step: float | None, is_source: bool) -> Floats:
    """Return how far each plane's slab reaches down and up, (2, planes). NaN if that is unknown.

    A gap `is_spanned` if a structure goes on from the one plane to the other. The others, and one
    that is plainly several even steps, hold slices on which nothing was drawn. `step` is that of
    the image; it `is_source` if the planes seem to be its slices.
    """
    gaps = np.diff(heights)
    before, after = np.append(np.nan, gaps[:-1])[: len(gaps)], np.append(gaps[1:], np.nan)
    beside, other = np.fmin(before, after), np.fmax(before, after)
    ratios = gaps / beside
    is_multiple = (abs(ratios - np.rint(ratios)) < 0.02) & (other < 1.02 * beside)
    is_slice = is_spanned & ~(is_multiple & (ratios > (1.5 if is_source else 2.5)))
    is_repeated = np.fmin(abs(before / gaps - 1), abs(after / gaps - 1)) < 0.3
    is_slice &= (gaps <= _THICKEST_MM) | is_repeated
    if is_slice.any():
        middles = heights[:-1][is_slice] + gaps[is_slice] / 2
        usual = gaps[is_slice][abs(heights[:, None] - middles).argmin(axis=1)]
    else:
        usual = np.full(len(heights), step or np.nan)
    halves = np.concatenate([[np.inf], gaps, [np.inf]]) / 2
    is_whole = np.concatenate([[False], is_slice, [False]])
    sides = slice(None, -1), slice(1, None)
    return np.array(
        [np.where(is_whole[s], halves[s], np.minimum(halves[s], usual / 2)) for s in sides]
    )


@dataclass(frozen=True)
class Solid:
    axes: Floats
    """Its columns are two directions in the planes, and their normal, all of length 1."""
    heights: Floats
    """Of its planes along the normal, rising."""
    outlines: list[list[Floats]]
    """In each plane, as (n, 2)."""
    toggles: bool = False
    """Whether each outline inverts what it covers, in place of being joined to the others."""

    def box(self, ends: Floats) -> Floats:
        """Return the least and the greatest coordinates along `axes`. `ends` are the slabs'."""
        points = np.concatenate([outline for plane in self.outlines for outline in plane])
        return np.column_stack([[points.min(axis=0), points.max(axis=0)], [ends.min(), ends.max()]])

    def corners(self, ends: Floats) -> Floats:
        return np.array([*itertools.product(*self.box(ends).T)]) @ self.axes.T

    def slices_in(self, affine: Floats) -> tuple[int, Integers] | None:
        """Return the axis across the slices of a grid and each plane's slice, if they coincide."""
        inverse = np.linalg.inv(affine)
        along = inverse[:3, :3] @ self.axes
        axis = int(np.linalg.norm(along[:, :2], axis=1).argmin())
        low, high = self.box(self.heights)[:, :2]
        middle = (low + high) / 2 @ along[axis, :2] + inverse[axis, 3]
        places = self.heights * along[axis, 2] + middle
        tilt = abs(along[axis, :2]) @ (high - low) / 2
        is_on = abs(places - np.rint(places)).max() + tilt <= _ON_SLICE
        return (axis, np.rint(places).astype(int)) if is_on else None

    def on_slices(self, affine: Floats, shape: tuple[int, ...]) -> tuple[Box, Booleans]:
        """Return a box of the grid, and the voxels in it whose centres are inside an outline."""
        axis, slices = self.slices_in(affine) or (0, np.zeros(0, int))
        box, inverse = self._box_in(self.heights, affine, shape), np.linalg.inv(affine)
        mask = np.zeros(extent(box), bool)
        planes, corner = np.moveaxis(mask, axis, 0), np.array([part.start for part in box])
        matrix = np.delete(inverse[:3, :3] @ self.axes, axis, 0)
        offset = np.delete(inverse[:3, 3] - corner, axis)
        for place, height, plane in zip(
            slices - corner[axis], self.heights, self.outlines, strict=True
        ):
            if 0 <= place < len(planes) and mask.size:
                shift = offset + height * matrix[:, 2]
                planes[place] |= self._filled(
                    [p @ matrix[:, :2].T + shift for p in plane], planes.shape[1:]
                )
        return box, mask

    def by_volume(
        self, ends: Floats, affine: Floats, shape: tuple[int, ...]
    ) -> tuple[Box, Booleans]:
        """Return a box of any grid, and the voxels in it that the slabs between `ends` fill."""
        box = self._box_in(ends, affine, shape)
        if not (size := math.prod(extent(box))):
            return box, np.zeros(extent(box), bool)
        matrix = self.axes.T @ affine[:3, :3]
        counts = _samples_per_voxel(matrix, size)
        (low, _), sides = self.box(ends), np.ptp(self.box(ends), axis=0)[:2]
        finest = (np.linalg.norm(matrix, axis=0) / counts)[abs(matrix[2]).argsort()[:2]].min()
        pixel = max(
            min(finest / 2, sides.max() / 64),
            (sides.prod() * len(self.heights) / _MOST_PIXELS) ** 0.5,
        )
        pixel = pixel or finest
        plane_shape = tuple((sides / pixel + 4).astype(int).tolist())
        origin = low[:2] - 1.5 * pixel
        stack = np.array(
            [
                self._filled([(p - origin) / pixel for p in plane], plane_shape)
                for plane in self.outlines
            ]
        )
        start = self.axes.T @ (affine[:3, :3] @ [part.start for part in box] + affine[:3, 3])
        to_pixels = np.array([1 / pixel, 1 / pixel, 1])
        start = (start - [*origin, 0]) * to_pixels
        cover = _coverage(stack, ends, matrix * to_pixels[:, None], start, extent(box), counts)
        volume = np.count_nonzero(stack, axis=(1, 2)) @ (ends[1] - ends[0]) * pixel**2
        is_whole = box == self._box_in(ends, affine, None)
        mask = _most_covered(cover, volume / abs(np.linalg.det(matrix)) if is_whole else None)
        if not mask.any():  # it is thinner than the samples are apart
            self._mark_outlines(affine, box, mask)
        return box, mask

    def _mark_outlines(self, affine: Floats, box: Box, mask: Booleans) -> None:
        for height, plane in zip(self.heights, self.outlines, strict=True):
            for outline in plane:
                point = self.axes @ [*outline.mean(axis=0), height]
                index = np.rint(np.linalg.solve(affine, [*point, 1])[:3]) - [p.start for p in box]
                if ((index >= 0) & (index < mask.shape)).all():
                    mask[*index.astype(int)] = True

    def _filled(self, outlines: list[Floats], shape: tuple[int, ...]) -> Booleans:
        if self.toggles and (mask := contours.filled(outlines, shape)).any():
            return mask
        return contours.joined(outlines, shape)

    def _box_in(self, ends: Floats, affine: Floats, shape: tuple[int, ...] | None) -> Box:
        """Return the voxels that the solid may touch, within `shape` if that is given."""
        index = np.linalg.solve(affine[:3, :3], (self.corners(ends) - affine[:3, 3]).T)
        low, high = np.floor(index.min(axis=1) + 0.501), np.ceil(index.max(axis=1) + 0.499)
        high = np.maximum(high, low + 1)
        if shape is not None:
            low, high = low.clip(0, shape), high.clip(0, shape)
        return tuple(map(slice, low.astype(int).tolist(), high.astype(int).tolist()))


def _samples_per_voxel(matrix: Floats, voxels: int) -> Integers:
    """Return their number along each axis. The one across the slabs comes first."""
    budget, across = _MOST_SAMPLES / voxels, int(abs(matrix[2]).argmax())
    counts = np.full(3, np.clip(int((budget / 8) ** 0.5), 1, 4))
    counts[across] = np.clip(int(budget / counts[0] ** 2), 1, 12)
    return counts


def _coverage(
    stack: Booleans,
    ends: Floats,
    matrix: Floats,
    start: Floats,
    shape: tuple[int, ...],
    counts: Integers,
) -> Floats:
    """Return the fraction of each voxel's samples that lie in the slabs, whose pixels are `stack`.

    A voxel lies at `matrix` times its index plus `start`: at a row and a column, and at a height.
    """
    cover, borders = np.zeros(shape, np.float32), ends.T.ravel()
    borders, matrix = np.maximum.accumulate(borders), matrix.astype(np.float32)
    lines = [
        (np.arange(size * n, dtype=np.float32) + 0.5) / n - 0.5
        for size, n in zip(shape, counts.tolist(), strict=True)
    ]

    # Neighbouring samples are staggered in height, which places the slabs' ends more finely.
    _, beside, across = abs(matrix[2]).argsort().tolist()
    stagger = matrix[2, across] / counts[across]

    def sample(rows: slice) -> None:
        index = np.ix_(lines[0][rows.start * counts[0] : rows.stop * counts[0]], *lines[1:])
        row, column, height = (
            sum(
                (w * x for w, x in zip(weights, index, strict=True) if abs(w) > 1e-9),
                np.float32(at),
            )
            for weights, at in zip(matrix, start + np.array([0.5, 0.5, 0]), strict=True)
        )
        height = height + np.float32(stagger) * (index[beside] - np.rint(index[beside]))
        border = np.searchsorted(borders, height + 1e-4)
        at = (
            np.clip(x, 0, n - 1).astype(np.int32)
            for x, n in zip((row, column), stack.shape[1:], strict=True)
        )
        inside = stack[np.minimum(border // 2, len(stack) - 1), *at] & (border % 2 == 1)
        split = itertools.chain(*zip(cover[rows].shape, counts, strict=True))
        cover[rows] = inside.reshape(*split).mean(axis=(1, 3, 5), dtype=np.float32)

    threads.each(sample, row_runs(shape, max(1, (1 << 20) // int(counts.prod()))))
    return cover


def _most_covered(cover: Floats, volume: float | None) -> Booleans:
    """Give each connected component its share of `volume` voxels, or else of the sum of `cover`."""
    from scipy import ndimage

    mask = cover == 1
    if not (cover[~mask] > 0).any():
        return mask
    components, _ = ndimage.label(cover > 0, np.ones((3, 3, 3)))
    scale = 1 if volume is None else volume / cover.sum(dtype=float)
    # In a slice that is partly covered, the voxels near the middle are taken first.
    scores = cover + 0.01 * ndimage.gaussian_filter(cover, 3, mode="constant", truncate=2)
    for number, box in enumerate(ndimage.find_objects(components), 1):
        members = components[box] == number
        count = np.clip(round(scale * cover[box][members].sum(dtype=float)), 1, members.sum())
        chosen = np.zeros(members.sum(), bool)
        chosen[np.argpartition(-scores[box][members], count - 1)[:count]] = True
        mask[box][members] = chosen
    return mask
