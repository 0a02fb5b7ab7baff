"""The demons algorithm [1], which both registrations to the template use.

A transform T is given by where its nodes lie in the template. It minimises the sum over x of
(F(x) - M(T(x)))^2, for the scan's image F and the template's M. Each step s is a Gauss-Newton step
that a Gaussian smooths. It is added to the transform, or composed with it, T(x) <- T(x + s(x)), so
that large changes do not fold [2]. Then another Gaussian smooths T's displacement.

[1] J.-P. Thirion, "Image matching as a diffusion process: an analogy with Maxwell's demons",
    Medical Image Analysis 2(3), 1998.
[2] T. Vercauteren, X. Pennec, A. Perchant and N. Ayache, "Diffeomorphic demons: efficient
    non-parametric image registration", NeuroImage 45(1), 2009.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuseg.base import threads
from gpuseg.base.arrays import Array, Booleans, Floats, along, row_runs
from gpuseg.imaging import filters
from gpuseg.imaging.filters import Taps, across_rows, within_rows
from gpuseg.potts import devices

_RUN = 1 << 18  # bytes of one field that stay in cache with the others


class Round(NamedTuple):
    """Lengths are in mm."""

    steps: int
    fluid: float
    """The smoothing of each step."""
    longest: float
    """The longest step along an axis."""
    local: float | None = None
    """The smoothing of the local mean of F - M, if that is to be taken away."""
    elastic: float = 2.2
    """The smoothing of the displacement after each step."""
    damping: float = 4e-4
    """The squared slope of the brightness, for each mm, below which little moves."""


@dataclass(frozen=True, eq=False)
class Moving:
    """The template's image M. Its grid is centred on the origin, and read at the nearest voxel."""

    values: Array
    """Bytes."""
    unit: float
    voxel_mm: float
    fineness: int = 1
    """With 2, it is first interpolated linearly to voxels of half the size."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.fineness * (size - 1) + 1 for size in self.values.shape)

    @cached_property
    def table(self) -> Array:
        """The image on the grid of `shape`, in whole multiples of `unit` / `fineness` ** 3."""
        table = self.values.astype(np.uint16, order="C")
        for axis in reversed(range(3 * (self.fineness - 1))):
            finer = np.empty((*table.shape[:axis], *self.shape[axis:]), np.uint16)
            np.add(table, table, out=finer[along(axis, slice(0, None, 2))])
            sides = table[along(axis, slice(None, -1))], table[along(axis, slice(1, None))]
            np.add(*sides, out=finer[along(axis, slice(1, None, 2))])
            table = finer
        return table

    def at(self, places: Floats) -> Floats:
        flat = np.zeros(places.shape[1:], np.int32)
        for line, size in zip(places, self.shape, strict=True):
            flat *= size
            index = line * (self.fineness / self.voxel_mm)
            index += size / 2
            flat += index.clip(0, size - 1, out=index).astype(np.int32)
        return self.table.take(flat) * places.dtype.type(self.unit / self.fineness**3)


class Smoothings(NamedTuple):
    """The filters of a round, each along the three axes."""

    local: list[Taps] | None
    to_nodes: list[Taps]
    elastic: list[Taps]


@dataclass(frozen=True)
class Demons:
    start: Floats
    """(3, *nodes): the first transform. Every step is computed in its dtype."""
    known: Booleans
    """Where F counts, on the grid of the images."""
    spacing: Floats
    """Of that grid."""
    strides: tuple[int, ...]
    """Its voxels from one node to the next."""
    moving: Moving
    composes: bool = True
    """Otherwise a step is added, as if T were still its start, which must be affine."""
    backend: str = "cpu"
    """With "cuda" the rounds run on the GPU, and with "auto" they do if they can."""

    @property
    def sides(self) -> Floats:
        return self.spacing * self.strides

    def run(self, places: Floats, fixed: Floats, settings: Round) -> Floats:
        """Return the transform after one round of steps."""

        def on_gpu() -> Floats:
            from gpuseg.presets.brain import demons_cuda  # which imports this module

            return demons_cuda.run(self, places, fixed, settings)

        def on_cpu() -> Floats:
            steps = _Steps(self, fixed.astype(self.start.dtype, copy=False), settings)
            return self.start + steps.taken(places - self.start)

        return devices.offloaded(self.backend, fixed.shape, on_gpu, on_cpu)

    def smoothings(self, settings: Round) -> Smoothings:
        shape, nodes = self.known.shape, self.start.shape[1:]
        centres = [np.arange(count) * n for count, n in zip(nodes, self.strides, strict=True)]
        local = settings.local and map(filters.gaussian_taps, shape, settings.local / self.spacing)
        return Smoothings(
            [*local] if local else None,
            [*map(filters.gaussian_taps, shape, settings.fluid / self.spacing, centres)],
            [*map(filters.gaussian_taps, nodes, settings.elastic / self.sides)],
        )

    def unfolded(self, places: Floats, least_volume: float, locally: bool = True) -> Floats:
        """Smooth a transform until it nowhere shrinks the start's volume to below a fraction.

        With a positive Jacobian determinant, nothing folds and the transform is invertible.
        """
        least = least_volume * np.median(volume_changes(self.start, self.sides))
        while (folds := volume_changes(places, self.sides) / least < 1).any():
            near = filters.smoothed(folds, np.ones(3)) > 1e-4 if locally else True
            places = np.where(near, self._relaxed(places, np.ones(3)), places)
            places += (0.01 if locally else 0.05) * (self.start - places)
        return places

    def _relaxed(self, places: Floats, sigmas: Floats) -> Floats:
        return self.start + filters.smoothed(places - self.start, sigmas)


class _Steps:
    """A round on the CPU. Each stage of a step is shared among the threads in runs of rows.

    The runs depend on the sizes alone, so the number of threads does not change the result.
    """

    def __init__(self, demons: Demons, fixed: Floats, settings: Round) -> None:
        self.demons, self.fixed, self.settings = demons, fixed, settings
        nodes, dtype = demons.start.shape[1:], demons.start.dtype
        self.local, self.to_nodes, self.elastic = (
            [taps.matrix().astype(dtype) for taps in axes or ()]
            for axes in demons.smoothings(settings)
        )
        self.to_voxels = [
            filters.linear(count, np.arange(size) / stride).astype(dtype)
            for count, size, stride in zip(nodes, fixed.shape, demons.strides, strict=True)
        ]
        corner = demons.start[:, :2, :2, :2]
        self.linear = gradient(corner, demons.sides)[..., 0, 0, 0].T
        self.total, self.difference, self.mean = np.empty((3, *fixed.shape), dtype)
        self.sums = np.empty((4, len(fixed), *nodes[1:]), dtype)
        self.places, self.stepped, self.shifts = np.empty((3, *demons.start.shape), dtype)

    def taken(self, shifts: Floats) -> Floats:
        """Return the displacement after the round."""
        voxels, nodes = (
            list(row_runs(shape, _RUN // self.fixed.itemsize))
            for shape in (self.fixed.shape, shifts.shape[1:])
        )
        self.shifts[...], self.places[...] = shifts, self.demons.start + shifts
        _ = self.demons.moving.table  # before the threads ask for it
        pool = threads.ThreadPool(min(threads.count(), len(voxels)))
        for _ in range(self.settings.steps):
            pool.run(self._compare, voxels)
            pool.run(self._sum_up, voxels)
            pool.run(self._step, nodes)
            pool.run(self._relax, nodes)
        return self.shifts

    def _compare(self, rows: slice) -> None:
        places, (first, *others) = self.places[:, rows], self.to_voxels
        if max(self.demons.strides) > 1:
            places = within_rows(across_rows(self.places, first[rows]), others)
        warped = self.demons.moving.at(places)
        np.add(self.fixed[rows], warped, out=self.total[rows])
        np.multiply(self.fixed[rows] - warped, self.demons.known[rows], out=self.difference[rows])
        if self.local:
            self.mean[rows] = within_rows(self.difference[rows], self.local[1:])

    def _sum_up(self, rows: slice) -> None:
        difference = self.difference[rows]
        if self.local:
            difference -= across_rows(self.mean, self.local[0][rows])
        slopes = gradient(self.total, 2 * self.demons.spacing, rows)
        slopes *= self.demons.known[rows]
        squares = np.einsum("i...,i...->...", slopes, slopes)
        slopes *= difference
        self.sums[:3, rows] = within_rows(slopes, self.to_nodes[1:])
        self.sums[3, rows] = within_rows(squares, self.to_nodes[1:])

    def _step(self, rows: slice) -> None:
        demons, longest = self.demons, self.settings.longest
        sums = across_rows(self.sums, self.to_nodes[0][rows])
        step = (sums[:3] / (sums[3] / 2 + self.settings.damping)).clip(-longest, longest)
        for axis, line in enumerate(self.places):
            if demons.composes:
                moved = np.einsum("i...,i...->...", gradient(line, demons.sides, rows), step)
            else:
                moved = np.tensordot(self.linear[axis], step, 1)
            moved += self.shifts[axis, rows]
            self.stepped[axis, rows] = within_rows(moved, self.elastic[1:])

    def _relax(self, rows: slice) -> None:
        self.shifts[:, rows] = across_rows(self.stepped, self.elastic[0][rows])
        np.add(self.demons.start[:, rows], self.shifts[:, rows], out=self.places[:, rows])


def gradient(values: Floats, sides: Floats, rows: slice = slice(None)) -> Floats:
    """Return (3, ...) for the last three axes, in some rows of the first of them."""
    index, part = np.arange(values.shape[-3])[rows], values[..., rows, :, :]
    low, high = np.maximum(index - 1, 0), np.minimum(index + 1, values.shape[-3] - 1)
    first = values.take(high, -3) - values.take(low, -3)
    first /= (sides[0] * np.maximum(high - low, 1)).astype(values.dtype)[:, None, None]
    others = (filters.derivative(part, part.ndim - n, 1 / float(sides[-n])) for n in (2, 1))
    return np.array([first, *others])


def volume_changes(places: Floats, sides: Floats) -> Floats:
    """Return the Jacobian determinant at each node."""
    (a, b, c), (d, e, f), (g, h, i) = gradient(places, sides)
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
