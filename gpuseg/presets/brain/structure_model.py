"""The model of brain structures: a registered atlas, and a Gaussian of intensity for each.

The atlas gives each voxel one fluid and three tissues as candidates, with probabilities p_k. At
corrected intensities x, a candidate costs -c log p_k plus

    a tissue:   w (d_k(x + s) - the least such distance among the voxel's tissues),
    the fluid:  its log-odds against grey matter,

where d_k(x) = (x - m_k)' inv(S) (x - m_k) / 2. The bias field and S are those of the three tissues,
and m_k is the median of the voxels at which the atlas is sure of k. So intensity decides between
fluid and tissue everywhere, and between cortex and white matter. The deep nuclei shade into the
white matter, so near them the weight w is lower, which leaves their borders to the atlas. Elsewhere
s moves the border between grey and white matter to where FreeSurfer draws it.

This follows B. Fischl and others, "Whole brain segmentation", Neuron 33(3), 2002.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Box, Floats, Integers
from gpuseg.imaging.scaling import Scaling
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import ClassRequest, FittedModel
from gpuseg.models.intensity.clustering import Classes
from gpuseg.models.intensity.model import ClassModel, planes_in_unit
from gpuseg.presets.brain import adaptation, atlas, parcels, structures
from gpuseg.presets.brain.structure_term import Candidates, Likelihoods, StructureTerm
from gpuseg.presets.brain.structures import KIND_OF, KINDS, LABELS
from gpuseg.presets.brain.transform import Transform


@dataclass(frozen=True)
class StructureSettings:
    contrast: float = 4.0
    deep_contrast: float = 2.0
    """The greatest distance from grey to white matter in standard deviations, and near `deep`."""
    deep: tuple[int, ...] = (10, 11, 12, 13, 16, 26, 28)
    """The deep nuclei and the brain stem, by their left labels."""
    nearness: float = 10.0
    """A voxel counts as near them once their probability is the reciprocal of this."""
    cortex_border: float = 0.4
    """Where the cortex ends, as a fraction of the way from grey to white matter."""
    fluid_border: dict[int, float] = field(
        default_factory=lambda: {24: 0.47, 4: 0.5, 5: 0.65, 14: 0.65, 15: 0.65}
    )
    """The same from CSF to grey matter. The small ventricles are too thin to have pure voxels."""
    sure: float = 0.7
    """The atlas's probability from which a voxel is a sample of a structure."""
    least_samples: int = 5
    sample_mm: float = 4.0
    """The distance between the sagittal slices that are sampled."""


SETTINGS = StructureSettings()

_LISTED = 12
_LIKE_TISSUES = (2, 3)  # the atlas is nowhere sure of the folds
_KINDS = np.array([KIND_OF[label] for label in LABELS])


@dataclass(frozen=True, eq=False)
class StructureModel(FittedModel):
    space: Transform
    box: Box
    """The place of the scene in the scan."""
    has_parcels: bool
    tissues: ClassModel
    centres: Floats
    """(classes, channels)."""
    likelihoods: Likelihoods

    @classmethod
    @blas.single_threaded()
    def fit(
        cls, scene: Scene, box: Box, space: Transform, bias: bool, has_parcels: bool
    ) -> "StructureModel":
        tissues = adaptation.fit_tissues(space.tissues, scene, box, bias)
        assert tissues.classes is not None
        kinds = _KINDS[parcels.STRUCTURE_OF_CLASS] if has_parcels else _KINDS
        centres = _centres(scene, box, space, tissues)[kinds]
        likelihoods = _likelihoods(centres, kinds, tissues.classes)
        return cls(tissues.scaling, space, box, has_parcels, tissues, centres, likelihoods)

    @property
    def structure_of_class(self) -> Integers:
        return np.array(parcels.STRUCTURE_OF_CLASS if self.has_parcels else range(len(LABELS)))

    def data_term(self, scene: Scene, request: ClassRequest) -> StructureTerm:
        source = Candidates(self.space, self.box, scene.on_host().inside, self.has_parcels)
        return StructureTerm(source, self.scaling, self.likelihoods, request.prior_weight)

    def edge_scaling(self, scene: Scene) -> Scaling:
        return self.tissues.edge_scaling(scene)

    def warnings(self, request: ClassRequest, voxels: Integers, masked: bool) -> Iterator[str]:
        small = (5, 44)  # in the young these ventricles are closed
        absent = [
            k for k, n in zip(request.values, voxels, strict=True) if not n and k not in small
        ]
        names = [*map(parcels.name, absent[:_LISTED]), *["..."] * (len(absent) > _LISTED)]
        if absent:
            yield (
                f"no voxel was labelled {', '.join(names)}; look at the QC image, and check that "
                "the scan and any mask cover the whole brain"
            )

    def described(self) -> dict[str, Any]:
        return {
            "kind": "structures",
            "means": self.means(self.centres).tolist(),
            "cost_planes": planes_in_unit(self.likelihoods.planes, self.scaling.scale).tolist(),
        }

    def means(self, measured: Floats) -> Floats:
        return self.scaling.scale.restore(self.centres)


def _centres(scene: Scene, box: Box, space: Transform, tissues: ClassModel) -> Floats:
    """Return the intensities of each kind of structure, (kinds, channels)."""
    assert tissues.classes is not None
    source, parts = Candidates(space, box, scene.inside), []
    for row in range(0, scene.shape[0], max(1, round(SETTINGS.sample_mm / scene.spacing[0]))):
        index, classes, costs = source.of_rows(rows := slice(row, row + 1))
        is_sure = costs[1] * structures.NATS < -np.log(SETTINGS.sure)
        values = tissues.scaling.of_rows(scene, rows).reshape(len(scene.values), -1)
        parts.append((values[:, index[is_sure]], _KINDS[classes[1, is_sure]]))
    values, kinds = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
    is_tissue = tissues.classes.classify(values) != atlas.CSF

    centres = tissues.centres[[kind.tissue for kind in KINDS]]
    for k, kind in enumerate(KINDS):
        samples = values[:, (kinds == k) & is_tissue]
        if samples.shape[1] >= SETTINGS.least_samples and kind.labels[0] not in _LIKE_TISSUES:
            centres[k] = np.median(samples, axis=1)
    return centres


def _likelihoods(centres: Floats, kinds: Integers, tissues: Classes) -> Likelihoods:
    csf, grey, white = tissues.means
    squared = (white - grey) @ np.linalg.solve(tissues.covariance, white - grey)
    narrow, wide = (max(1, squared / d**2) for d in (SETTINGS.contrast, SETTINGS.deep_contrast))
    covariance = narrow * tissues.covariance
    planes = Classes(centres, covariance, np.ones(len(kinds))).planes()
    shifts = planes[:, :-1] @ ((0.5 - SETTINGS.cortex_border) * (white - grey))
    slopes, left = np.linalg.solve(covariance, grey - csf), [KINDS[k].labels[0] for k in kinds]
    for k, label in enumerate(left):
        if (border := SETTINGS.fluid_border.get(label)) is not None:
            planes[k] = *slopes, -slopes @ (csf + border * (grey - csf))
    return Likelihoods(
        planes, shifts, SETTINGS.nearness * np.isin(left, SETTINGS.deep), narrow / wide
    )
