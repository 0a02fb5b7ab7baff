"""The pixel classifier's costs, computed on the device that solves them."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Box, Floats
from gpuseg.energy.costs import DenseTerm, ReadyTerm
from gpuseg.imaging import cuda as images
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import FAR
from gpuseg.imaging.scene import Scene
from gpuseg.models.classifier import cuda
from gpuseg.models.strokes.term import StrokeTerm

if TYPE_CHECKING:
    from gpuseg.models.classifier.model import PixelClassifier

_EFFORT = 8  # of the features and the perceptron, at each coarse voxel


class ClassifierTerm:
    def __init__(self, model: "PixelClassifier", scene: Scene) -> None:
        self._model, self._scene, self.count = model, scene, len(model.size_costs)
        self._sample: Floats | None = None
        if model.pretrained is not None:
            _ = self._on_host  # while the network's tiles are kept

    @property
    def effort(self) -> float:
        return self.count + (
            0 if self._is_for_host else _EFFORT / math.prod(self._model.filters.factors)
        )

    @property
    def _is_for_host(self) -> bool:
        """Whether the host has the features already."""
        return "_on_host" in vars(self) or self._model.seen is not None

    def ready(self, scene: Scene, alpha: float | Floats) -> StrokeTerm:
        return self._on_host.ready(scene, alpha)

    def on_gpu(self, scene: Scene, alpha: float | Array) -> ReadyTerm:
        if self._is_for_host:
            return self._on_host.on_gpu(scene, alpha)
        scaled = images.scaled(scene, self._model.scaling, FAR)
        term = self._with(scaled, cuda.coarse_costs(self._model, scene, scaled))
        self._sample = term.sample(scene.inside)
        return term.on_gpu(scene, alpha)

    def cropped(self, box: Box) -> DenseTerm:
        return self._on_host.cropped(box)

    def sample(self) -> Floats:
        """Return the costs of some voxels of the mask, (classes, n)."""
        return self._on_host.sample(self._scene.inside) if self._sample is None else self._sample

    @cached_property
    @blas.single_threaded()
    def _on_host(self) -> StrokeTerm:
        model, host = self._model, self._scene.on_host()
        coarse = model.seen[0] if model.seen else model.filters.coarse(host, [], model.scaling)
        return self._with(coarse.fine.values, model.coarse_costs(host, coarse))

    def _with(self, scaled: Array, coarse_costs: Array) -> StrokeTerm:
        model, filters = self._model, self._model.filters
        lattice = Lattice.joining(self._scene.shape, filters.spacing, filters.factors)
        gain = model.weights.mixture
        return StrokeTerm(model.scaling, scaled, model.appearance, gain, lattice, coarse_costs)
