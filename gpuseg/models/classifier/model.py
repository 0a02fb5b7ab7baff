"""The pixel classifier. A class k costs

    -a log P(k | features(x)) - b log P(k | intensities(x)) - c log size_k.

The first probability is that of a small perceptron on multiscale features, much as in ilastik [1].
It is computed on a coarse grid, if the training images were large. The second is that of a Gaussian
mixture for each class. `fit.py` trains both, and `gpuseg.models.brightness` normalises each image.
With pretrained features, `gpuseg.models.dinov2.samples` adds a term.

[1] S. Berg and others, "ilastik: interactive machine learning for (bio)image analysis", Nature
    Methods 16, 2019.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Box, Floats, Integers, whole
from gpuseg.energy.costs import DataTerm
from gpuseg.imaging.lattice import Lattice
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene, Source, spread_over
from gpuseg.models.base import ClassRequest, ReusableModel
from gpuseg.models.brightness import Intensities, Match, Reference
from gpuseg.models.classifier import discriminant, features
from gpuseg.models.classifier.discriminant import Standardisation
from gpuseg.models.classifier.features import Features
from gpuseg.models.classifier.perceptron import Perceptron
from gpuseg.models.classifier.term import ClassifierTerm
from gpuseg.models.dinov2.samples import Pretrained
from gpuseg.models.intensity.fit import corrected_sample, field_beside_strokes
from gpuseg.models.strokes.coarse import Coarse
from gpuseg.models.strokes.evidence import Evidence
from gpuseg.models.strokes.mixture import Appearance

_MAX_TEXTURE_RATIO = 2.0  # of a feature's mean to that of the training images, without a warning
_LEAST_CONFIDENCE = 0.75
_ABSENT = 1e-3  # a class with a smaller fraction of the labels does not count in the confidence


class Filters(NamedTuple):
    """The sizes at which the features are computed."""

    scales: tuple[float, ...]
    """The Gaussians' standard deviations, as multiples of `unit`."""
    unit: float
    """A length in the unit of `spacing`."""
    spacing: tuple[float, ...]
    factors: tuple[int, ...]
    """The voxels along each axis that are joined into one of the coarse grid."""

    @classmethod
    def of(cls, lattice: Lattice, scene: Scene, scales: tuple[float, ...]) -> "Filters":
        return cls(scales, min(lattice.spacing), scene.spacing, lattice.factors)

    @property
    def steps(self) -> Floats:
        return self.unit / np.multiply(self.factors, self.spacing)

    def on(self, spacing: tuple[float, ...] | None) -> "Filters":
        """Return filters of the same physical size for other voxels. Axes pair up by their size."""
        if spacing is None:
            return self
        old, new = (np.argsort(steps, kind="stable") for steps in (self.spacing, spacing))
        sides = np.multiply(self.factors, self.spacing)[old][np.argsort(new)]
        factors = np.rint(sides / spacing).clip(1).astype(int)
        return self._replace(spacing=spacing, factors=tuple(factors.tolist()))

    def coarse(self, scene: Scene, places: list[Integers], scaling: Scaling) -> Coarse:
        lattice = Lattice.joining(scene.shape, self.spacing, self.factors)
        return Coarse.of(scene, places, scaling, lattice)

    def features(self, coarse: Coarse, keeps: bool = False) -> Features:
        return Features(coarse, self.scales, self.steps, keeps)


class Weights(NamedTuple):
    """a and b, and what is added to the first probability."""

    features: float
    mixture: float
    floor: float


@dataclass(frozen=True, eq=False)
class PixelClassifier(ReusableModel):
    kind, edge_weight, needs_same_axes = "pixel classifier", 1.0, True

    filters: Filters
    standardisation: Standardisation
    """Of features from which the image's `texture` has been subtracted."""
    perceptron: Perceptron
    appearance: Appearance
    weights: Weights
    size_costs: Floats
    reference: Reference
    textures: Floats
    """(training images, texture features): the mean of each."""
    texture: Floats
    """The same for the present image."""
    evidence: Evidence = Evidence()  # noqa: RUF009 - a named tuple is immutable
    match: Match | None = None
    """For any image but the one with the strokes."""
    pretrained: Pretrained | None = None
    confidence: float | None = None
    seen: tuple[Coarse, Features] | None = None
    """For the image with the strokes: what the fit has computed of it."""

    @property
    def reusable(self) -> "PixelClassifier":
        return replace(self, seen=None)

    @property
    def features(self) -> str:
        return "filters" if self.pretrained is None else "dinov2"

    @blas.single_threaded()
    def applied(
        self, source: Source, request: ClassRequest, spacing: tuple[float, ...] | None
    ) -> "PixelClassifier":
        field = field_beside_strokes(source, request.count) if request.bias else None
        match = self.reference.match(Intensities.of(corrected_sample(source, field)))
        scaling, filters = Scaling(match.scale, field), self.filters.on(spacing)
        if match.source is None:
            texture = _mean_texture(source, scaling, filters)
            if (texture - self.textures).max(axis=1).min() > np.log(_MAX_TEXTURE_RATIO):
                match = match._replace(differences=(*match.differences, "its texture is stronger"))
        else:
            texture = self.textures[match.source]
        changes: dict[str, Any] = {"texture": texture, "evidence": Evidence(), "match": match}
        return replace(self, scaling=scaling, filters=filters, **changes)

    def support(self, box: Box, within: Box) -> Box:
        """It begins at a whole coarse voxel, and has one more for the interpolation."""
        reach = features.reach(self.filters.scales, self.filters.steps) + 1
        return tuple(
            slice(
                max((part.start // n - more) * n, 0), min((-(-part.stop // n) + more) * n, end.stop)
            )
            for part, end, n, more in zip(
                box, within, self.filters.factors, reach.tolist(), strict=True
            )
        )

    @property
    def image_standardisation(self) -> Standardisation:
        """That of the present image's features as they are."""
        mean = self.standardisation.mean.copy()
        mean[features.textures(self.filters.scales)] += self.texture
        return self.standardisation._replace(mean=mean)

    def coarse_costs(self, scene: Scene, coarse: Coarse) -> Floats:
        standardisation, pretrained = self.image_standardisation, self.pretrained

        def of_features(table: Floats) -> Floats:
            table = standardisation.apply(table)
            chances = discriminant.probabilities(self.perceptron.scores(table)) + self.weights.floor
            costs = self.size_costs.astype(np.float32)[:, None] - self.weights.features * np.log(
                chances
            )
            if pretrained is None:
                return costs - costs[0]
            return np.vstack([costs, pretrained.of_filters.astype(np.float32) @ table])

        costs = (self.seen[1] if self.seen else self.filters.features(coarse)).mapped(of_features)
        if pretrained is None:
            return costs
        costs, scores = np.split(costs, 2)
        scene = replace(scene, spacing=self.filters.spacing)
        costs += pretrained.costs(scene, self.scaling.scale, coarse.lattice, scores)
        return costs - costs[0]

    def part_of(self, scene: Scene) -> Scene:
        return scene.cropped(whole(scene.shape))  # in contiguous arrays

    def data_term(self, scene: Scene, request: ClassRequest) -> ClassifierTerm:
        return ClassifierTerm(self, scene)

    def with_confidence(self, term: DataTerm, voxels: Integers) -> "PixelClassifier":
        """That is the Dice that its probabilities expect of the labels, times exp(-misfit)."""
        if self.match is None or not isinstance(term, ClassifierTerm):
            return self
        chances = discriminant.probabilities(-term.sample())
        won = chances.argmax(axis=0) == np.arange(len(chances))[:, None]
        dice = 2 * (chances * won).sum(axis=1) / (chances.sum(axis=1) + won.sum(axis=1) + 1e-9)
        expected = dice[voxels > _ABSENT * voxels.sum()].mean()
        return replace(self, confidence=float(expected * np.exp(-self.match.misfit)))

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        yield from self.evidence.warnings
        if self.match and self.match.differences:
            yield from self.match.warnings()
        elif self.confidence is not None and self.confidence < _LEAST_CONFIDENCE:
            yield (
                f"the model's confidence is only {self.confidence:.2f}, where over "
                f"{_LEAST_CONFIDENCE} is usual; check the result, and train on this image too"
            )

    def described(self) -> dict[str, Any]:
        weights = self.pretrained.provenance.described() if self.pretrained else {}
        if self.match is not None:
            sure = {} if self.confidence is None else {"confidence": self.confidence}
            return {"kind": self.kind} | self.match.described() | sure | weights
        return self.evidence.described("samples") | weights

    def to_json(self) -> dict[str, Any]:
        records = {name: getattr(self, name)._asdict() for name in _RECORDS}
        return {
            name: {key: np.asarray(value).tolist() for key, value in record.items()}
            for name, record in records.items()
        } | {
            "mixtures": self.appearance.to_json(),
            "size_costs": self.size_costs.tolist(),
            "reference": self.reference.to_json(),
            "textures": self.textures.tolist(),
            **({"dinov2": self.pretrained.to_json()} if self.pretrained else {}),
        }

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "PixelClassifier":
        def arrays(name: str) -> dict[str, Floats]:
            return {key: np.array(value, float) for key, value in stored[name].items()}

        sizes, reference = stored["filters"], Reference.from_json(stored["reference"])
        factors, textures = tuple(map(int, sizes["factors"])), np.array(stored["textures"], float)
        return cls(
            Scaling(reference.scales[0]),
            Filters(tuple(sizes["scales"]), sizes["unit"], tuple(sizes["spacing"]), factors),
            Standardisation(**arrays("standardisation")),
            Perceptron(**arrays("perceptron")),
            Appearance.from_json(stored["mixtures"]),
            Weights(**stored["weights"]),
            np.array(stored["size_costs"], float),
            reference,
            textures,
            textures[0],
            pretrained=Pretrained.from_json(stored["dinov2"]) if "dinov2" in stored else None,
        )


_RECORDS = ("filters", "standardisation", "perceptron", "weights")


def _mean_texture(source: Source, scaling: Scaling, filters: Filters) -> Floats:
    samples = []
    for patch in spread_over(source, filters.factors):
        coarse = filters.coarse(patch, [], scaling)
        inside, size = coarse.scene.inside, coarse.scene.values[0].size
        index = np.arange(size) if inside is None else np.flatnonzero(inside)
        samples.append(filters.features(coarse).at(index[::7])[features.textures(filters.scales)])
    return np.concatenate(samples, axis=1).mean(axis=1, dtype=float)
