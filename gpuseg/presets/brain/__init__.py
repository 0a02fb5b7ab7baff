"""The brain presets: three tissues, or the structures of FreeSurfer's aseg."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from gpuseg.base.declarations import Option, Output
from gpuseg.base.errors import InputError, warn
from gpuseg.presets.base import Findings, Preset

if TYPE_CHECKING:
    from gpuseg.base.arrays import Array, Booleans, Box
    from gpuseg.energy.solving import Labelled
    from gpuseg.imaging.scene import Grid, Scene
    from gpuseg.models.base import ClassRequest, FittedModel
    from gpuseg.presets.brain.finding import Brain

SPACE = "MNI152NLin2009aSym"
_TURNED = 0.5  # the cosine of the angle from which an axis of the header is not the head's


def _stripped(files: Any) -> Array:
    """Return the first channel as it was given, with zeros around the brain."""
    import numpy as np

    return np.where(files.result.labels > 0, files.image.channels()[0], 0).astype(np.float32)


class BrainPreset(Preset):
    name: ClassVar[str | None] = "brain"
    summary = "finds the brain in an MR scan and labels CSF, GM and WM."
    options = (
        Option(
            "lesion_mask",
            "With a brain preset: leave these voxels out of the registration and the fit, and give "
            "them the tissue that the atlas has there.",
            'a lesion mask needs preset="brain"; otherwise leave it out of the mask',
            is_map=True,
        ),
    )
    outputs = (
        Output(
            "brain_mask",
            "Write the brain mask.",
            lambda files: (files.result.labels > 0).view("uint8"),
            suffix="brain_mask.nii.gz",
            bids="desc-brain_mask",
            is_standard=True,
        ),
        Output(
            "stripped",
            "Write the skull-stripped image.",
            _stripped,
            suffix="stripped.nii.gz",
            bids="desc-brain_{contrast}",
        ),
        Output(
            "warp",
            "Write the ITK displacement field that resamples the head into MNI space.",
            lambda files: files.template_space.warp,
            "template",
            "warp.nii.gz",
            f"from-{{contrast}}_to-{SPACE}_mode-image_xfm",
            brings=("brain_mask", "stripped"),  # which a further registration of the scan needs
        ),
        Output(
            "mni",
            "Write the modulated maps of CSF, GM and WM in MNI space.",
            lambda files: files.template_space.modulated,
            "template",
            "mni.nii.gz",
            f"space-{SPACE}_desc-modulated_probseg",
            brings=("brain_mask", "stripped"),
        ),
    )
    labels: ClassVar[Any] = 3
    bias = fractions = True
    template = SPACE
    bytes_per_voxel = 18

    brain: Brain | None = None
    """None for a slice, or without a voxel size, if the caller has a mask."""
    voxel_ml = 0.0

    @classmethod
    def names(cls) -> tuple[str, ...]:
        from gpuseg.presets.brain.adaptation import NAMES

        return NAMES

    def prepare(self, scene: Scene, grid: Grid) -> Booleans | None:
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain import checks, finding
        from gpuseg.presets.brain.transform import Transform

        is_volume, is_masked = len(scene.shape) == 3, scene.inside is not None
        lesion = self.arguments["lesion_mask"]
        if is_masked and lesion is None and (grid.spacing is None or not is_volume):
            return None
        steps = self.require_spacing(grid)
        if not is_volume:
            raise InputError('preset="brain" finds the brain only in a volume; give a slice a mask')
        image, is_oriented = scene.finite_values(), grid.geometry.is_oriented
        self.brain = brain = finding.find_brain(image, steps, is_oriented, is_masked, lesion)
        mask = brain.mask if scene.inside is None else to_host(scene.inside)
        assert mask is not None
        checks.warn_of_saturation(image, mask if lesion is None else mask & ~lesion)
        self.voxel_ml = grid.voxel_ml or 0
        self.offset = brain.head.offset if brain.head.offset.any() else None
        if brain.tissues is not None:
            self.transform = Transform(brain.tissues, mask, brain.registration.matrix)
        return brain.mask

    def adapt(self, scene: Scene, box: Box, request: ClassRequest) -> tuple[Scene, ClassRequest]:
        from gpuseg.presets.brain import adaptation

        if self.brain is None:
            return scene, request
        has_tissues = request.count == 3 and request.means is None and scene.seeds is None
        if has_tissues and self.brain.tissues is not None:
            scene, request = adaptation.with_priors(self.brain.tissues, scene, box, request)
        if self.offset is not None and request.means is not None:
            request = replace(request, means=request.means - self.offset)
        return adaptation.filled(self.brain, self.arguments["lesion_mask"], scene, box), request

    def finish(self, scene: Scene, box: Box, model: FittedModel, labelled: Labelled) -> Findings:
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain.checks import review

        classes, voxels = to_host(labelled.classes), labelled.tally.voxels
        return Findings(review(self.brain, scene, box, model, classes, voxels, self.voxel_ml))


class StructuresPreset(BrainPreset):
    """The brain preset's registration and tissue classes, and then `StructureModel`."""

    name = "brain-structures"
    summary = "labels the structures of FreeSurfer's aseg."
    labels, fractions, percent_of_icv = None, False, True

    @classmethod
    def names(cls) -> tuple[str, ...]:
        from gpuseg.presets.brain import structures

        return tuple(map(structures.name, structures.LABELS))

    @classmethod
    def colours(cls) -> Mapping[int, str]:
        from gpuseg.presets.brain import structures

        return {label: structures.colour(label) for label in structures.LABELS}

    def prepare(self, scene: Scene, grid: Grid) -> Booleans | None:
        if len(scene.shape) != 3:
            raise InputError(f'preset="{self.name}" needs a volume, and image is a single slice')
        if not grid.geometry.is_oriented:
            raise InputError(
                f'preset="{self.name}" needs the orientation of the image to tell left from right, '
                "and it has none; give a DICOM series, or a NIfTI image whose qform or sform is set"
            )
        mask = super().prepare(scene, grid)
        if self.transform is None:
            raise InputError(
                "the registration to the adult brain template failed, so the structures cannot be "
                "labelled; check the voxel size and that the scan is of a whole human head"
            )
        matrix = self.transform.matrix
        if (matrix.diagonal() / (matrix**2).sum(axis=0) ** 0.5).min() < _TURNED:
            warn(
                "the head does not lie as the image's header says, so the header may also have "
                "left and right swapped; check it before you use the sides"
            )
        return mask

    def fit(self, scene: Scene, box: Box, request: ClassRequest) -> FittedModel:
        from gpuseg.presets.brain.structure_model import StructureModel

        assert self.transform is not None
        return StructureModel.fit(scene.on_host(), box, self.transform, request.bias)

    def finish(self, scene: Scene, box: Box, model: Any, labelled: Labelled) -> Findings:
        """Check the structures as the tissues that they consist of."""
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain import structures
        from gpuseg.presets.brain.checks import review

        tissues = structures.as_tissues(to_host(labelled.classes), labelled.tally.voxels)
        return Findings(review(self.brain, scene, box, model.tissues, *tissues, self.voxel_ml))

    def of_tissues(self) -> Preset:
        preset = BrainPreset(self.arguments)
        vars(preset).update(vars(self))
        return preset
