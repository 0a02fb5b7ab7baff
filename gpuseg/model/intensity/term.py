"""Costs from intensities."""

from dataclasses import dataclass

import numpy as np

from gpuseg.base.arrays import Box, Floats
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scene


@dataclass(frozen=True)
class IntensityTerm:
    """How much less likely each class is than the likeliest, by the voxel's intensities."""

    scaling: Scaling
    planes: Floats
    """(classes, channels + 1): a class costs the value of its plane at (x, 1)."""

    @property
    def count(self) -> int:
        return len(self.planes)

    def ready(self, scene: Scene, alpha: float | Floats) -> "IntensityTerm":
        return self

    def cropped(self, box: Box) -> "IntensityTerm":
        return self

    def costs(self, scene: Scene, rows: slice, reach: float) -> Floats:
        values = self.scaling.of_rows(scene, rows)
        planes = self.planes.T.astype(np.float32)
        *slopes, levels = planes.reshape(*planes.shape, *(1,) * len(scene.shape))
        costs: Floats = slopes[0] * values[0]
        for slope, channel in zip(slopes[1:], values[1:], strict=True):
            costs += slope * channel
        costs += levels
        costs -= costs.min(axis=0)
        return costs
