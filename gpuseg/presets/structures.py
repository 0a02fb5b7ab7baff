"""The preset for brain structures: the brain preset, and then the model of `labelling`."""

from dataclasses import replace
from functools import partial

import numpy as np

from gpuseg.base.arrays import Box, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.model.anatomy import structures
from gpuseg.model.anatomy.labelling import StructureModel
from gpuseg.model.anatomy.structures import KIND_OF, KINDS, LABELS
from gpuseg.model.classes import ClassRequest
from gpuseg.model.intensity.model import ClassModel
from gpuseg.model.scene import Scene
from gpuseg.presets import brain
from gpuseg.presets.base import Found, Prepared, Preset, Review, Scan

NAME = "brain-structures"

_TURNED = 0.5  # the cosine of the angle from which an axis of the header is not the head's
_TISSUES = np.array([KINDS[KIND_OF[label]].tissue for label in LABELS], np.uint8)


def _prepare(scan: Scan) -> Prepared:
    if scan.values.ndim != 4:
        raise InputError(f'preset="{NAME}" needs a volume, and image is a single slice')
    if not scan.is_oriented:
        raise InputError(
            f'preset="{NAME}" needs the orientation of the image to tell left from right, and it '
            "has none; give a DICOM series, or a NIfTI image whose qform or sform is set"
        )
    prepared = brain.prepare(scan)
    if prepared.space is None:
        raise InputError(
            "the registration to the adult brain template failed, so the structures cannot be "
            "labelled; check the voxel size and that the scan is of a whole human head"
        )
    matrix = prepared.space.matrix
    if (matrix.diagonal() / np.linalg.norm(matrix, axis=0)).min() < _TURNED:
        warn(
            "the head does not lie as the image's header says, so the header may also have left "
            "and right swapped; check it before you use the sides"
        )
    fit, review = partial(_fit, prepared), partial(_review, prepared)
    return replace(prepared, priors=None, fit=fit, review=review)


def _fit(prepared: Prepared, scene: Scene, box: Box, request: ClassRequest) -> StructureModel:
    assert prepared.priors is not None and prepared.space is not None
    within, trust, anchor = prepared.priors
    three = ClassRequest([1, 2, 3], bias=request.bias, prior_trust=trust, anchor=anchor)
    tissues = ClassModel.fit(replace(scene, priors=within(box)), three)
    return StructureModel.fit(scene, box, prepared.space, tissues)


def _review(prepared: Prepared, found: Found) -> Review:
    """Check the structures as the tissues that they consist of."""
    classes = np.append(_TISSUES, np.uint8(3)).take(to_host(found.classes))
    voxels = np.bincount(_TISSUES, found.voxels).astype(int)
    return prepared.review(found._replace(classes=classes, voxels=voxels))


STRUCTURES = Preset(
    NAME,
    _prepare,
    names=tuple(map(structures.name, LABELS)),
    bias=True,
    is_of_brains=True,
    classes={label: structures.colour(label) for label in LABELS},
)
