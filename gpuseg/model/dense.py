"""A data term whose costs exist as an array."""

from dataclasses import dataclass

from gpuseg.base.arrays import Box, Floats, trailing
from gpuseg.model.scene import Scene


@dataclass(frozen=True)
class DenseTerm:
    """Costs that have been computed on the host."""

    values: Floats
    """(classes, *grid)."""

    @property
    def count(self) -> int:
        return len(self.values)

    def ready(self, scene: Scene, alpha: float | Floats) -> "DenseTerm":
        return self

    def costs(self, scene: Scene, rows: slice, reach: float) -> Floats:
        return self.rows(rows)

    def rows(self, rows: slice) -> Floats:
        return self.values[:, rows]

    def cropped(self, box: Box) -> "DenseTerm":
        return DenseTerm(self.values[trailing(box)])
