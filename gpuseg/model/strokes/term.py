"""Costs from strokes: the mixture's at each voxel, plus the other terms from a coarse grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuseg.base import blas, threads
from gpuseg.base.arrays import Box, Floats, row_runs
from gpuseg.model.dense import DenseTerm
from gpuseg.model.lattice import Lattice
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scene
from gpuseg.model.strokes.mixture import Appearance


@dataclass(frozen=True)
class StrokeTerm:
    scaling: Scaling
    scaled: Floats
    """What `scaling` makes of the scene, which the fit has left on the host."""
    appearance: Appearance
    gain: float
    lattice: Lattice
    coarse_costs: Floats
    """(classes, *coarse grid). The first class has 0."""

    @property
    def count(self) -> int:
        return len(self.coarse_costs)

    def ready(self, scene: Scene, alpha: float | Floats) -> "StrokeTerm":
        _ = self._dense  # before the solver's threads ask for it
        return self

    def costs(self, scene: Scene, rows: slice, reach: float) -> Floats:
        return self._dense[:, rows]

    def cropped(self, box: Box) -> DenseTerm:
        return DenseTerm(self._dense).cropped(box)

    @cached_property
    @blas.single_threaded()
    def _dense(self) -> Floats:
        table, shape = self.appearance.table(self.scaled), self.scaled.shape[1:]
        out = np.empty((self.count, *shape), np.float32)

        def fill(rows: slice) -> None:
            costs = self.appearance.costs(self.scaled[:, rows], table)
            costs *= self.gain
            for own, coarse in zip(costs[1:], self.coarse_costs[1:], strict=True):
                own += self.lattice.restored(coarse, rows)
            np.subtract(costs, costs.min(axis=0), out=out[:, rows])

        threads.each(fill, row_runs(shape, 1 << 17))
        return out
