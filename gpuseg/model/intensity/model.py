"""The class model: Gaussian classes of intensity, which `fit.py` finds without strokes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gpuseg.base.arrays import Floats, Integers
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.edges import Edges
from gpuseg.model.fitted import FittedModel
from gpuseg.model.intensity.fit import fit
from gpuseg.model.intensity.fit_warnings import fit_warnings
from gpuseg.model.intensity.fractions import Fractions
from gpuseg.model.intensity.parameters import Diagnostics, IntensityModel
from gpuseg.model.intensity.term import IntensityTerm
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scene, Source


@dataclass(frozen=True, eq=False)
class ClassModel(FittedModel):
    fitted: IntensityModel
    given_means: Floats | None
    """(classes, channels), in the image's unit, if the caller gave them."""

    @classmethod
    def fit(cls, source: Source, request: ClassRequest) -> "ClassModel":
        fitted = fit(source, request)
        return cls(Scaling(fitted.scale, fitted.field), fitted, request.means)

    @property
    def diagnostics(self) -> Diagnostics:
        return self.fitted.diagnostics

    def costs(self, scene: Scene, request: ClassRequest, boundaries: Boundaries) -> Costs:
        edges, (alpha, metric, edge_weight) = None, vars(boundaries).values()
        if edge_weight:
            edges = Edges(edge_weight, Scaling.robust(scene, self.field))
        data = IntensityTerm(self.scaling, self.fitted.planes)
        prior_weight = request.prior_weight * self.fitted.prior_trust
        return Costs(scene, data, alpha, metric, edges, prior_weight, request.connected or ())

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        return fit_warnings(request, self.fitted, voxels, masked)

    def described(self) -> dict[str, Any]:
        return self.fitted.described()

    def means(self, measured: Floats) -> Floats:
        if self.given_means is not None:
            return self.given_means
        return self.scaling.scale.restore(self.fitted.classes.means)

    def fractions(self, scene: Scene, request: ClassRequest) -> Fractions:
        given = self.given_means
        means = None if given is None else self.scaling.scale.apply(given.T).T
        return Fractions(self.scaling, request.count, means)
