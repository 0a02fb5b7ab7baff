"""The transform between a scan and the template, in both directions, and what it carries over."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuseg.base import blas, threads
from gpuseg.base.arrays import Array, Booleans, Box, Floats, extent, row_runs
from gpuseg.base.cuda.launch import upload
from gpuseg.imaging import filters
from gpuseg.imaging.cuda import Filter
from gpuseg.imaging.lattice import to_coarse, to_fine
from gpuseg.presets.brain import template
from gpuseg.presets.brain.deformation import Deformation
from gpuseg.presets.brain.demons import gradient, volume_changes
from gpuseg.presets.brain.normalisation import normalise
from gpuseg.presets.brain.tissues import Tissues

SHAPE = (99, 117, 95)
AFFINE = np.array([[2.0, 0, 0, -98], [0, 2, 0, -134], [0, 0, 2, -72], [0, 0, 0, 1]])
"""The grid of results in template space, which is that of nilearn's template at 2 mm."""
WIDE_SHAPE = (101, 119, 103)
WIDE_AFFINE = np.array([[2.0, 0, 0, -100], [0, 2, 0, -136], [0, 0, 2, -84], [0, 0, 0, 1]])
"""That of the warp, which also covers the grids of FSL, SPM and the ICBM152 2009c."""
IN_WIDE = (slice(1, 100), slice(1, 118), slice(6, 101))

_NEWTON_STEPS = 12
_LONGEST_STEP = 1.0  # nodes


@dataclass(frozen=True, eq=False)
class Transform:
    """Its scan is in the layout that is solved. The registration runs when it is first needed."""

    tissues: Tissues
    inside: Booleans
    matrix: Floats
    """The linear part of the affine registration, from the template to the scan, in mm."""
    backend: str = "cpu"

    @cached_property
    def deformation(self) -> Deformation:
        return normalise(self.tissues, self.inside, self.backend)

    def places(self, box: Box) -> Floats:
        """Return the template's coordinates, (3, *box), of a box of the scan."""
        return self._interpolated(self._lines(box))

    def _lines(self, box: Box) -> list[Floats]:
        axes = zip(box, self.tissues.head.lattice.factors, strict=True)
        return [to_coarse(np.arange(part.start, part.stop), factor) for part, factor in axes]

    def places_on_gpu(self, box: Box) -> Array:
        taps = self.deformation.taps(self._within(self._lines(box)))
        return Filter(upload(self.deformation.places, np.float32), taps)()

    def _within(self, lines: list[Floats]) -> list[Floats]:
        return [line - part.start for line, part in zip(lines, self.tissues.box, strict=True)]

    def _interpolated(self, lines: list[Floats]) -> Floats:
        matrices = self.deformation.interpolation(self._within(lines))
        return filters.along_axes(self.deformation.places, matrices)

    def continued(self, lines: list[Floats]) -> Floats:
        """Return the template's coordinates on a grid that is given in coarse voxels of the head.

        Beyond the nodes, the transform goes on as the affine one does.
        """
        places, deformation = self._interpolated(lines), self.deformation
        linear = np.linalg.inv(self.matrix) * self.tissues.head.steps
        for axis, (line, part) in enumerate(zip(lines, self.tissues.box, strict=True)):
            last = part.start + (deformation.places.shape[1 + axis] - 1) * deformation.strides[axis]
            beyond = np.outer(linear[:, axis], line - np.clip(line, part.start, last))
            places += np.expand_dims(beyond, [k + 1 for k in range(3) if k != axis])
        return places

    def for_rows(self, box: Box, task: Callable[[slice, Floats], None]) -> None:
        """Give `task` each run of rows of a box of the scan, with its `continued` places."""
        first, *others = self._lines(box)
        self.deformation  # noqa: B018 - so that no two threads compute it

        def run(rows: slice) -> None:
            task(rows, self.continued([first[rows], *others]))

        with blas.single_threaded():
            threads.each(run, row_runs(extent(box), 1 << 18))

    @cached_property
    def sources(self) -> Floats:
        """(3, *WIDE_SHAPE): the index in the scan of each voxel of the template."""
        with blas.single_threaded():
            halves = [np.arange(0, size, 2) for size in WIDE_SHAPE]  # the sides are odd
            finer = [filters.linear(size // 2 + 1, np.arange(size) / 2) for size in WIDE_SHAPE]
            nodes = filters.along_axes(self._inverted(halves, None, _NEWTON_STEPS), finer)
            nodes = self._inverted([*map(np.arange, WIDE_SHAPE)], nodes, 1)
        starts, factors = [p.start for p in self.tissues.box], self.tissues.head.lattice.factors
        index = to_fine(nodes.T * self.deformation.strides + starts, factors)
        return np.ascontiguousarray(index.T, np.float32)

    def _inverted(self, lines: list[Array], start: Floats | None, steps: int) -> Floats:
        """Find by Newton's method where among the nodes some voxels of the template lie.

        Beyond the nodes, the transform goes on as the affine one does.
        """
        places, shape = self.deformation.places, tuple(map(len, lines))
        sides = self.tissues.head.steps * self.deformation.strides
        linear = (np.linalg.inv(self.matrix) * sides).astype(np.float32)
        wanted = np.reshape(np.meshgrid(*lines, indexing="ij"), (3, -1)).T * template.VOXEL_MM
        wanted = (wanted + WIDE_AFFINE[:3, 3] - template.CENTRE_MM).astype(np.float32)
        slopes = filters.smoothed(gradient(places, np.ones(3)), [0.5] * 3)
        inverses = np.linalg.inv(slopes.T)
        last = np.array(places.shape[1:], np.float32) - 1
        if start is None:
            middle = places.reshape(3, -1).mean(axis=1)
            nodes = last / 2 + (wanted - middle) @ np.linalg.inv(linear).T
        else:
            nodes = start.reshape(3, -1).T.copy()

        def refine(part: slice) -> None:
            for _ in range(steps):
                near = nodes[part].clip(0, last)
                reached = sampled(places, near.T).T + (nodes[part] - near) @ linear.T
                inverse = inverses[*(near[:, ::-1] + 0.5).astype(int).T]
                step = np.einsum("nij,nj->ni", inverse, wanted[part] - reached)
                nodes[part] += 0.8 * step.clip(-_LONGEST_STEP, _LONGEST_STEP)

        threads.each(refine, row_runs((len(nodes),), 1 << 16))
        return nodes.T.reshape(3, *shape)

    @blas.single_threaded()
    def modulated(self, fractions: Floats, box: Box, voxel_ml: float) -> Floats:
        """Return (n, *box of the scan) in the template, scaled so that each keeps its volume."""
        lattice, sources = self.tissues.head.lattice, self.sources[:, *IN_WIDE]
        # Without this blur, the template's wider voxels would miss some of the scan's.
        fine = np.divide(lattice.spacing, lattice.factors)
        sigmas = np.sqrt(np.maximum((template.VOXEL_MM / fine) ** 2 - 1, 0)) / 3
        margins = np.ceil(4 * sigmas).astype(int) + 1
        padded = np.pad(fractions, [(0, 0), *((n, n) for n in margins)])
        index = (sources.T - [part.start for part in box] + margins).T
        scale = abs(volume_changes(sources, np.ones(3))) * np.float32(
            1000 * voxel_ml / template.VOXEL_MM**3
        )
        return sampled(filters.smoothed(padded, sigmas), index) * scale


def sampled(fields: Array, index: Floats) -> Floats:
    """Interpolate (n, *grid) linearly at (3, ...), and hold its faces beyond it."""
    from scipy import ndimage

    return np.array(
        [ndimage.map_coordinates(f, index, np.float32, order=1, mode="nearest") for f in fields]
    )
