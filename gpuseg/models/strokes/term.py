"""Costs from strokes: the mixture's at each voxel, plus the other terms from a coarse grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuseg.base import blas, threads
from gpuseg.base.arrays import Array, Box, Floats, move, row_runs
from gpuseg.base.cuda import structs
from gpuseg.base.cuda.launch import cupy, upload
from gpuseg.base.cuda.structs import Struct
from gpuseg.base.inspection import gather
from gpuseg.energy.costs import DenseTerm
from gpuseg.energy.cuda import FusedTerm
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.strokes.mixture import FLOOR, Appearance

_SAMPLE = 1 << 14


@dataclass(frozen=True)
class StrokeTerm:
    scaling: Scaling
    scaled: Array
    """What `scaling` makes of the scene. It is on the same device as `coarse_costs`."""
    appearance: Appearance
    gain: float
    lattice: Lattice
    coarse_costs: Array
    """(classes, *coarse grid). The first class has 0."""

    @property
    def count(self) -> int:
        return len(self.coarse_costs)

    def ready(self, scene: Scene, alpha: float | Floats) -> "StrokeTerm":
        _ = self._dense  # before the solver's threads ask for it
        return self

    def on_gpu(self, scene: Scene, alpha: float | Array) -> FusedTerm:
        position = {
            "costs": move(self.coarse_costs.astype(np.float32, copy=False), cupy()),
            "coarse": structs.grid(self.coarse_costs.shape[1:]),
            "factors": structs.triple(self.lattice.factors, 1),
        }
        arguments = {"appearance": _appearance(self), "gain": self.gain, "position": position}
        return FusedTerm("strokes.cu", "stroke_costs", self.scaling, self.count, scene, arguments)

    def costs(self, scene: Scene, rows: slice, reach: float) -> Floats:
        return self._dense[:, rows]

    def sample(self, inside: Array | None) -> Floats:
        """Return the costs of some voxels of the coarse grid, (classes, n)."""
        count, shape = self.coarse_costs[0].size, self.coarse_costs.shape[1:]
        cells = np.arange(0, count, 1 + count // _SAMPLE | 1)
        sides = zip(np.unravel_index(cells, shape), self.lattice.factors, strict=True)
        middles = [cell * n + n // 2 for cell, n in sides]
        at = np.ravel_multi_index(middles, self.scaled.shape[1:], mode="clip")
        costs = self.gain * self.appearance.costs(gather(self.scaled, at))
        costs += gather(self.coarse_costs, cells)
        return costs if inside is None else costs[:, gather(inside[None], at)[0]]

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
            for fine, coarse in zip(costs[1:], self.coarse_costs[1:], strict=True):
                fine += self.lattice.restored(coarse, rows)
            np.subtract(costs, costs.min(axis=0), out=out[:, rows])

        threads.each(fill, row_runs(shape, 1 << 17))
        return out


def _appearance(term: StrokeTerm) -> Struct:
    table, mixtures = term.appearance.table(term.scaled), term.appearance.mixtures
    gaussians = [
        np.concatenate(part, axis=None) for mixture in mixtures for part in mixture.gaussians()
    ]
    return {
        "table": table and upload(table.costs, np.float32),
        "steps": table.costs.shape[1] if table else 1,
        "low": table.low if table else 0,
        "rate": table.rate if table else 0,
        "gaussians": upload(gaussians, np.float32),
        "first": upload(np.cumsum([0, *(len(mixture.means) for mixture in mixtures)]), np.int32),
        "floor": FLOOR,
    }
