"""The class model: Gaussian classes of intensity, which `fit.py` finds without strokes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.base.arrays import Floats, Integers
from gpuseg.model.brightness import Intensities, Match, Reference
from gpuseg.model.classes import ClassRequest
from gpuseg.model.costs import Boundaries, Costs
from gpuseg.model.edges import Edges
from gpuseg.model.fitted import ReusableModel
from gpuseg.model.intensity.correction import corrected_sample
from gpuseg.model.intensity.fit import fit
from gpuseg.model.intensity.fit_warnings import fit_warnings
from gpuseg.model.intensity.fractions import Fractions
from gpuseg.model.intensity.parameters import Diagnostics, IntensityModel, planes_in_unit
from gpuseg.model.intensity.term import IntensityTerm
from gpuseg.model.scaling import Scaling
from gpuseg.model.scene import Scale, Scene, Source


@dataclass(frozen=True, eq=False)
class ClassModel(ReusableModel):
    kind, edge_weight, needs_same_axes = "classes", 0.0, False

    scale: Scale
    """That of the training image. The planes and centres are in its units."""
    planes: Floats
    """(classes, channels + 1): a class costs the value of its plane at (x, 1)."""
    centres: Floats
    """(classes, channels)."""
    given_means: Floats | None
    """The same in the image's unit, if the caller gave them. The brightness is then absolute."""
    prior_trust: float
    is_anchored: bool
    """Whether the centres come from an atlas, and so hold for the partial volumes too."""
    reference: Reference
    fitted: IntensityModel | None = None
    """The details of the fit, for the training image only."""
    match: Match | None = None
    """For any other image."""

    @classmethod
    def fit(cls, source: Source, request: ClassRequest) -> "ClassModel":
        fitted, sample, labels = fit(source, request)
        image = Intensities.of(sample)
        return cls(
            Scaling(fitted.scale, fitted.field),
            fitted.scale,
            fitted.planes,
            fitted.classes.means,
            request.means,
            fitted.prior_trust,
            request.anchor is not None,
            Reference.of([image], [image.own_scale()], [labels]),
            fitted,
        )

    def applied(
        self, source: Source, request: ClassRequest, spacing: tuple[float, ...] | None
    ) -> "ClassModel":
        field = None
        if request.bias:  # found as for the training image, and so the same on that one
            field = fit(source, replace(request, means=self.given_means)).model.field
        image, scale = Intensities.of(corrected_sample(source, field)), self.scale
        match = self.reference.match(image, may_change=self.given_means is None)
        if match.source is None:
            (old,), new = self.reference.scales, match.scale
            gain = new.unit / old.unit
            scale = Scale(new.origin + gain * (scale.origin - old.origin), gain * scale.unit)
        return replace(self, scaling=Scaling(scale, field), fitted=None, match=match)

    @property
    def diagnostics(self) -> Diagnostics | None:
        return None if self.fitted is None else self.fitted.diagnostics

    def costs(self, scene: Scene, request: ClassRequest, boundaries: Boundaries) -> Costs:
        edges, (alpha, metric, edge_weight) = None, vars(boundaries).values()
        if edge_weight:
            edges = Edges(edge_weight, Scaling.robust(scene, self.field))
        data = IntensityTerm(self.scaling, self.planes)
        prior_weight = request.prior_weight * self.prior_trust
        return Costs(scene, data, alpha, metric, edges, prior_weight, request.connected or ())

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        if self.fitted is not None:
            yield from fit_warnings(request, self.fitted, voxels, masked)
        if self.match is not None:
            yield from self.match.warnings()

    def described(self) -> dict[str, Any]:
        if self.fitted is not None:
            return self.fitted.described()
        return {
            "kind": "gaussian",
            "means": self.means(self.centres).tolist(),
            "cost_planes": planes_in_unit(self.planes, self.scaling.scale).tolist(),
            "prior_trust": self.prior_trust,
        } | (self.match.described() if self.match else {})

    def means(self, measured: Floats) -> Floats:
        given = self.given_means
        return self.scaling.scale.restore(self.centres) if given is None else given

    def fractions(self, scene: Scene, request: ClassRequest) -> Fractions:
        given = self.given_means
        means = None if given is None else self.scaling.scale.apply(given.T).T
        return Fractions(self.scaling, request.count, self.centres if self.is_anchored else means)

    def to_json(self) -> dict[str, Any]:
        return {
            "scale": np.array(self.scale).tolist(),
            "planes": self.planes.tolist(),
            "centres": self.centres.tolist(),
            "given_means": None if self.given_means is None else self.given_means.tolist(),
            "prior_trust": self.prior_trust,
            "anchored": self.is_anchored,
            "reference": self.reference.to_json(),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "ClassModel":
        scale, given = Scale(*np.array(stored["scale"], float)), stored["given_means"]
        return cls(
            Scaling(scale),
            scale,
            np.array(stored["planes"], float),
            np.array(stored["centres"], float),
            None if given is None else np.array(given, float),
            stored["prior_trust"],
            stored.get("anchored", False),
            Reference.from_json(stored["reference"]),
        )
