"""The model of brain structures: a registered atlas, and a Gaussian of intensity for each.

At a voxel with corrected intensities x, structure k costs

    (x - m_k)' inv(S) (x - m_k) / 2 - c log p_k,

where p is the atlas. m_k is the median of the voxels at which the atlas is sure of k, and
which look like CSF only if k is. The bias field and S are those of the three tissues, with S
widened to allow for the variation within a structure.
This follows B. Fischl and others, "Whole brain segmentation", Neuron 33(3), 2002.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Box, Floats, Integers, shifted
from gpuseg.energy.cuda import UploadedTerm
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel
from gpuseg.models.intensity.clustering import Classes
from gpuseg.models.intensity.model import ClassModel, planes_in_unit
from gpuseg.potts.problem import SomeCosts
from gpuseg.presets.brain import adaptation, atlas, structures
from gpuseg.presets.brain.structures import KIND_OF, KINDS, LABELS
from gpuseg.presets.brain.transform import Transform


@dataclass(frozen=True)
class StructureSettings:
    contrast: float = 2.0
    """The greatest distance from grey to white matter, in standard deviations."""
    sure: float = 0.7
    """The atlas's probability from which a voxel is a sample of a structure."""
    least_samples: int = 5
    sample_mm: float = 4.0
    """The distance between the sagittal slices that are sampled."""
    excluded: float = 1e6
    """The cost of a structure that is no candidate at a voxel."""


SETTINGS = StructureSettings()

_LIKE_TISSUES = {2: atlas.WHITE, 3: atlas.GREY, 24: atlas.CSF}  # the atlas is nowhere sure of them
_LIKE_VENTRICLES = (5, 14, 15)  # these are too thin to have pure voxels
_KINDS = np.array([KIND_OF[label] for label in LABELS])


@dataclass(frozen=True, eq=False)
class StructureModel(FittedModel):
    space: Transform
    box: Box
    """The place of the scene in the scan."""
    tissues: ClassModel
    classes: Classes

    @classmethod
    @blas.single_threaded()
    def fit(cls, scene: Scene, box: Box, space: Transform, bias: bool) -> "StructureModel":
        three = ClassRequest([1, 2, 3], bias=bias)
        tissues = ClassModel.fit(*adaptation.with_priors(space.tissues, scene, box, three))
        assert tissues.classes is not None
        term = StructureTerm(scene, box, space, tissues.scaling, np.zeros(0), 1)
        stride = max(1, round(SETTINGS.sample_mm / scene.spacing[0]))
        parts = [term.voxels(slice(row, row + 1))[1:] for row in range(0, scene.shape[0], stride)]
        values, classes, costs = (
            np.concatenate(pieces, axis=1) for pieces in zip(*parts, strict=True)
        )
        is_sure = costs[0] * structures.NATS < -np.log(SETTINGS.sure)
        values, kinds = values[:, is_sure], _KINDS[classes[0, is_sure]]
        is_fluid = tissues.classes.classify(values) == atlas.CSF

        means = tissues.centres[[kind.tissue for kind in KINDS]]
        for k, kind in enumerate(KINDS):
            samples = values[:, (kinds == k) & (is_fluid == (kind.tissue == atlas.CSF))]
            if samples.shape[1] >= SETTINGS.least_samples and kind.labels[0] not in _LIKE_TISSUES:
                means[k] = np.median(samples, axis=1)
        means[[KIND_OF[label] for label in _LIKE_VENTRICLES]] = means[KIND_OF[4]]

        covariance = tissues.classes.covariance
        step = tissues.centres[atlas.WHITE] - tissues.centres[atlas.GREY]
        widening = max(1, step @ np.linalg.solve(covariance, step) / SETTINGS.contrast**2)
        gaussians = Classes(means[_KINDS], widening * covariance, np.ones(len(LABELS)))
        return cls(tissues.scaling, space, box, tissues, gaussians)

    def data_term(self, scene: Scene, request: ClassRequest) -> "StructureTerm":
        planes, weight = self.classes.planes(), request.prior_weight
        return StructureTerm(scene.on_host(), self.box, self.space, self.scaling, planes, weight)

    def edge_scaling(self, scene: Scene) -> Scaling:
        return self.tissues.edge_scaling(scene)

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        small = (5, 44)  # in the young these ventricles are closed
        absent = [k for k, n in zip(LABELS, voxels, strict=True) if not n and k not in small]
        if absent:
            yield (
                f"no voxel was labelled {', '.join(map(structures.name, absent))}; look at the QC "
                "image, and check that the scan and any mask cover the whole brain"
            )

    def described(self) -> dict[str, Any]:
        return {
            "kind": "structures",
            "means": self.means(self.classes.means).tolist(),
            "cost_planes": planes_in_unit(self.classes.planes(), self.scaling.scale).tolist(),
        }

    def means(self, measured: Floats) -> Floats:
        return self.scaling.scale.restore(self.classes.means)


@dataclass(frozen=True, eq=False)
class StructureTerm:
    """It holds its scene on the host, and has no kernel."""

    scene: Scene
    box: Box
    space: Transform
    scaling: Scaling
    planes: Floats
    prior_weight: float

    @property
    def count(self) -> int:
        return len(LABELS)

    def ready(self, scene: Scene, alpha: float | Floats) -> "StructureTerm":
        return self

    def on_gpu(self, scene: Scene, alpha: float | Array) -> UploadedTerm:
        return UploadedTerm(self.rows)

    def cropped(self, box: Box) -> "StructureTerm":
        return replace(self, scene=self.scene.cropped(box), box=shifted(box, self.box, 1))

    def voxels(self, rows: slice) -> tuple[Integers, Floats, Integers, Integers]:
        """Return the flat indices of the mask in some rows, their intensities and candidates."""
        assert self.scene.inside is not None
        index = np.flatnonzero(self.scene.inside[rows])
        places = self.space.places((*shifted((rows,), self.box[:1], 1), *self.box[1:]))
        values, places = (
            array.reshape(len(array), -1).take(index, axis=1)
            for array in (self.scaling.of_rows(self.scene, rows), places)
        )
        return index, values, *structures.candidates(places)

    def costs(self, scene: Scene, rows: slice, reach: float) -> Array | SomeCosts:
        index, values, classes, priors = self.voxels(rows)
        *slopes, levels = self.planes.T.astype(np.float32)
        candidate_costs = priors * np.float32(structures.NATS * self.prior_weight) + levels.take(
            classes
        )
        for slope, channel in zip(slopes, values, strict=True):
            candidate_costs += slope.take(classes) * channel
        candidate_costs -= candidate_costs.min(
            axis=0, where=priors < structures.ABSENT, initial=np.inf
        )

        is_dense = reach > SETTINGS.excluded / 2 or not len(index)
        present = np.bincount(classes.ravel(), minlength=self.count) + is_dense > 0
        shape = self.scene.values[0, rows].shape
        costs = np.full((present.sum(), np.prod(shape)), SETTINGS.excluded, np.float32)
        starts = (np.cumsum(present) - 1) * costs.shape[1]
        for candidate in reversed(range(len(candidate_costs))):  # an absent one repeats the first
            costs.ravel()[starts.take(classes[candidate]) + index] = candidate_costs[candidate]
        costs = costs.reshape(-1, *shape)
        return costs if is_dense else SomeCosts(costs, np.flatnonzero(present).tolist())

    def rows(self, rows: slice) -> Array:
        costs = self.costs(self.scene, rows, np.inf)
        assert not isinstance(costs, SomeCosts)
        return costs
