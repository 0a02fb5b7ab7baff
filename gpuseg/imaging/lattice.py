"""A coarse copy of a grid, with morphology in millimetres."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Box, Floats, along

_LARGEST_BALL = 2.3  # voxels; a larger ball is made of several


def to_coarse(index: Any, factor: Any) -> Floats:
    """Return where fine voxels lie on a grid that joins `factor` of them, as fractional indices."""
    return (index + 0.5) / factor - 0.5


def to_fine(index: Any, factor: Any) -> Floats:
    """Return where the centres of coarse voxels lie on the fine grid: the reverse."""
    return (index + 0.5) * factor - 0.5


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    """Of the fine grid."""
    factors: tuple[int, ...]
    spacing: tuple[float, ...]
    """Of the coarse one."""

    @classmethod
    def joining(cls, shape: tuple[int, ...], spacing: tuple[float, ...], factors: Any) -> "Lattice":
        """Join so many voxels along each axis."""
        sides = np.multiply(factors, spacing)
        return cls(shape, tuple(np.asarray(factors).tolist()), tuple(sides.tolist()))

    @classmethod
    def of(cls, shape: tuple[int, ...], spacing: tuple[float, ...], side: float) -> "Lattice":
        """Join whole voxels into ones of about `side` mm."""
        factors = np.clip(np.floor(side / np.array(spacing) + 0.4), 1, shape).astype(int)
        return cls.joining(shape, spacing, factors)

    @classmethod
    def within(cls, shape: tuple[int, ...], spacing: tuple[float, ...], nodes: int) -> "Lattice":
        """Join voxels along their shortest side until there are at most so many."""
        factors = np.ones(len(shape), int)
        while np.ceil(shape / factors).prod() > nodes:
            factors[np.where(factors < shape, factors * spacing, np.inf).argmin()] += 1
        return cls.joining(shape, spacing, factors)

    @property
    def millilitres(self) -> float:
        return math.prod(self.spacing) / 1000

    def fine_box(self, cells: Box) -> Box:
        """Return the fine voxels that make up a box of coarse ones."""
        axes = zip(cells, self.factors, self.shape, strict=True)
        return tuple(slice(part.start * n, min(part.stop * n, size)) for part, n, size in axes)

    def pooled(self, values: Array) -> Floats:
        """Return the mean of each coarse voxel."""
        for axis, factor in enumerate(self.factors):
            sums = values[along(axis, slice(0, None, factor))].astype(np.float32)
            for offset in range(1, factor):
                part = values[along(axis, slice(offset, None, factor))]
                sums[along(axis, slice(0, part.shape[axis]))] += part
            if rest := values.shape[axis] % factor:
                sums[along(axis, -1)] *= factor / rest
            values = sums
        return values / np.float32(math.prod(self.factors))

    def restored(self, values: Floats, rows: slice = slice(None)) -> Floats:
        """Return `values` on some rows of the fine grid, by linear interpolation."""
        lines = [
            np.clip(to_coarse(np.arange(size), factor), 0, count - 1)
            for size, factor, count in zip(self.shape, self.factors, values.shape, strict=True)
        ]
        first, last = int(lines[0][rows][0]), math.ceil(lines[0][rows][-1])
        values, lines[0] = values[first : last + 1], lines[0][rows] - first
        for axis, places in reversed([*enumerate(lines)]):
            if self.factors[axis] > 1:
                low, high = (values.take(places.astype(int) + k, axis, mode="clip") for k in (0, 1))
                high -= low
                high *= np.float32(places % 1).reshape(-1, *(1,) * (values.ndim - axis - 1))
                values = np.add(low, high, out=low)
        return values

    def dilated(self, mask: Booleans, radius: float) -> Booleans:
        """Shifted copies are several times as fast as SciPy's dilation."""
        steps = math.ceil(radius / (_LARGEST_BALL * max(self.spacing)))
        reach = [int(radius / steps / side + 0.01) for side in self.spacing]
        every = itertools.product(*(range(-n, n + 1) for n in reach))
        ball = [
            offset
            for offset in every
            if math.hypot(*np.multiply(offset, self.spacing)) <= radius / steps + 0.01
        ]
        for _ in range(steps):
            padded = np.pad(np.ascontiguousarray(mask), [(n, n) for n in reach])
            grown, edge = np.zeros(padded.size, bool), np.dot(reach, padded.strides)
            for shift in np.dot(ball, padded.strides):
                grown[edge : grown.size - edge] |= padded.ravel()[edge + shift :][
                    : grown.size - 2 * edge
                ]
            mask = grown.reshape(padded.shape)[tuple(map(slice, reach, np.add(reach, mask.shape)))]
        return mask

    def eroded(self, mask: Booleans, radius: float) -> Booleans:
        """The border of the grid does not erode."""
        return ~self.dilated(~mask, radius)

    def closed(self, mask: Booleans, radius: float) -> Booleans:
        margins = [math.ceil(radius / side) for side in self.spacing]
        padded = np.pad(mask, [(n, n) for n in margins], "edge")
        closed = self.eroded(self.dilated(padded, radius), radius)
        return closed[tuple(slice(n, -n) for n in margins)]


def filled(mask: Booleans, axes: tuple[int, ...]) -> Booleans:
    """Fill the holes of each slice across each of `axes`. The grid cuts many open in 3-D."""
    from scipy import ndimage

    for axis in axes:
        links = ndimage.generate_binary_structure(3, 1)
        links[along(axis, slice(0, None, 2))] = False
        components, count = ndimage.label(~mask, links)
        is_open = np.zeros(count + 1, bool)
        for other in {0, 1, 2} - {axis}:
            is_open[components.take([0, -1], other)] = True
        mask = mask | ~is_open[components]
    return mask
