"""The brain presets: three tissues, structures, cortical parcels, and white matter lesions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from gpuseg.base.declarations import Option, Output
from gpuseg.base.errors import InputError, warn
from gpuseg.presets.base import Findings, Preset

if TYPE_CHECKING:
    from gpuseg.base.arrays import Array, Booleans, Box, Floats
    from gpuseg.energy.solving import Labelled
    from gpuseg.imaging.scene import Grid, Scene
    from gpuseg.models.base import ClassRequest, FittedModel
    from gpuseg.models.intensity.model import ClassModel
    from gpuseg.presets.brain.finding import Brain
    from gpuseg.presets.brain.lesions import Contrasts
    from gpuseg.presets.brain.transform import Transform

SPACE = "MNI152NLin2009aSym"

_WORTH_UPLOADING = 1 << 21  # voxels; the registration's arrays would dwarf a smaller scan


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
            # A further registration of the scan needs the last two.
            brings=("inverse_warp", "brain_mask", "stripped"),
        ),
        Output(
            "inverse_warp",
            "Write the ITK displacement field that resamples MNI space into the head.",
            lambda files: files.template_space.inverse_warp,
            "template",
            "inverse_warp.nii.gz",
            f"from-{SPACE}_to-{{contrast}}_mode-image_xfm",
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
    motion_mm: ClassVar[float | None] = 1.0
    template = SPACE
    bytes_per_voxel = 18
    registration_effort = 1e7
    """The work of its demons, in the unit of `devices.is_worth_a_gpu`."""

    brain: Brain | None = None
    """None for a slice, or without a voxel size, if the caller has a mask."""
    voxel_ml = 0.0
    has_tissues = False
    """Whether the classes are the three tissues, as the atlas names them."""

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
        backend = self._backend_for_registration(scene)
        self.brain = brain = finding.find_brain(
            image, steps, is_oriented, is_masked, lesion, backend=backend
        )
        mask = brain.mask if scene.inside is None else to_host(scene.inside)
        assert mask is not None
        checks.warn_of_saturation(image, mask if lesion is None else mask & ~lesion)
        self.voxel_ml = grid.voxel_ml or 0
        self.offset = brain.head.offset if brain.head.offset.any() else None
        if brain.tissues is not None:
            later = "cpu" if backend == "cpu" else "auto"  # a result may outlive its GPU
            self.transform = Transform(brain.tissues, mask, brain.registration.matrix, later)
        return brain.mask

    def _backend_for_registration(self, scene: Scene) -> str:
        from gpuseg.potts import devices

        if scene.values[0].size < _WORTH_UPLOADING or self.backend not in ("auto", "cuda"):
            return "cpu"
        is_worth = devices.is_worth_a_gpu((1,), self.registration_effort, scene.xp)
        return self.backend if is_worth or self.backend == "cuda" else "cpu"

    def adapt(self, scene: Scene, box: Box, request: ClassRequest) -> tuple[Scene, ClassRequest]:
        from gpuseg.presets.brain import adaptation

        if self.brain is None:
            return scene, request
        self.has_tissues = request.count == 3 and request.means is None and scene.seeds is None
        if self.has_tissues and self.brain.tissues is not None:
            scene, request = adaptation.with_priors(self.brain.tissues, scene, box, request)
        if self.offset is not None and request.means is not None:
            request = replace(request, means=request.means - self.offset)
        return adaptation.filled(self.brain, self.arguments["lesion_mask"], scene, box), request

    def finish(self, scene: Scene, box: Box, model: FittedModel, labelled: Labelled) -> Findings:
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain.checks import review

        classes, voxels = to_host(labelled.classes), labelled.tally.voxels
        return Findings(review(self.brain, scene, box, model, classes, voxels, self.voxel_ml))

    def tissue_fractions(
        self, scene: Scene, box: Box, model: FittedModel, fractions: Array | None
    ) -> Callable[[], Floats]:
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain import adaptation, tissue_maps

        assert self.transform is not None
        registered, fitted = self.transform.tissues, self._tissue_model(model)
        if fractions is not None and fitted is model:
            return lambda: to_host(fractions)

        def estimate() -> Floats:
            image = scene.on_host()
            tissues = fitted or adaptation.fit_tissues(registered, image.observed(), box, True)
            classes = tissue_maps.likeliest(image, tissues, registered.priors(box))
            return tissue_maps.of_classes(image, tissues, classes)

        return estimate

    def _tissue_model(self, model: Any) -> ClassModel | None:
        """Return the three tissues, if those have been fitted to this scan."""
        return model if self.has_tissues and getattr(model, "diagnostics", None) else None

    def _require_volume(self, scene: Scene) -> None:
        if len(scene.shape) != 3:
            raise InputError(f'preset="{self.name}" needs a volume, and image is a single slice')

    def _require_atlas(self, what: str) -> Transform:
        if self.transform is None:
            raise InputError(
                f"the registration to the adult brain template failed, so the {what} cannot be "
                "labelled; check the voxel size and that the scan is of a whole human head"
            )
        return self.transform


class StructuresPreset(BrainPreset):
    """The brain preset's registration and tissue classes, and then `StructureModel`."""

    name = "brain-structures"
    summary = "labels the structures of FreeSurfer's aseg."
    labels, fractions, percent_of_icv = None, False, True
    has_parcels, registration_effort = False, 3e7

    @classmethod
    def names(cls) -> tuple[str, ...]:
        from gpuseg.presets.brain import parcels

        return tuple(map(parcels.name, cls.colours()))

    @classmethod
    def colours(cls) -> Mapping[int, str]:
        from gpuseg.presets.brain import parcels, structures

        labels = parcels.LABELS if cls.has_parcels else structures.LABELS
        return {label: parcels.colour(label) for label in labels}

    def prepare(self, scene: Scene, grid: Grid) -> Booleans | None:
        from gpuseg.presets.brain import anatomy_checks

        self._require_volume(scene)
        if not grid.geometry.is_oriented:
            raise InputError(
                f'preset="{self.name}" needs the orientation of the image to tell left from right, '
                "and it has none; give a DICOM series, or a NIfTI image whose qform or sform is set"
            )
        mask = super().prepare(scene, grid)
        for message in anatomy_checks.of_scan(grid, self._require_atlas("structures").matrix):
            warn(message)
        return mask

    def fit(self, scene: Scene, box: Box, request: ClassRequest) -> FittedModel:
        from gpuseg.presets.brain.structure_model import StructureModel

        space = self._require_atlas("structures")
        return StructureModel.fit(scene.on_host(), box, space, request.bias, self.has_parcels)

    def finish(self, scene: Scene, box: Box, model: Any, labelled: Labelled) -> Findings:
        """Check the structures as the tissues that they consist of, and against the atlas."""
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain import anatomy_checks, checks, structures

        assert self.brain is not None
        table = structures.TISSUE_OF_CLASS[model.structure_of_class]
        tissues = checks.merged(table, to_host(labelled.classes), labelled.tally.voxels)
        findings = checks.review(self.brain, scene, box, model.tissues, *tissues, self.voxel_ml)
        for message in anatomy_checks.of_anatomy(model.space, self.brain):
            warn(message)
        return Findings(findings)

    def _tissue_model(self, model: Any) -> ClassModel | None:
        return model.tissues


class ParcelsPreset(StructuresPreset):
    name = "brain-parcels"
    summary = "also splits the cortex into 68 parcels."
    has_parcels = True


class LesionsPreset(BrainPreset):
    """The brain preset's registration of the T1 scan, and then `LesionModel`."""

    name = "brain-lesions"
    summary = "adds white matter lesions, from a T1 and a FLAIR."
    labels, contrasts, bytes_per_voxel = None, ("T1w", "FLAIR"), 24
    motion_mm = 2.5  # the FLAIR alone outlines the lesions, and resampling blurs it

    roles: Contrasts

    @classmethod
    def names(cls) -> tuple[str, ...]:
        return (*super().names(), "Lesion")

    @classmethod
    def colours(cls) -> Mapping[int, str]:
        from gpuseg.io.colours import colour

        return {label: colour(label) for label in (1, 2, 3)} | {4: "#ff00ff"}

    def prepare(self, scene: Scene, grid: Grid) -> Booleans | None:
        from gpuseg.presets.brain.lesions import Contrasts

        if len(scene.values) != 2:
            raise InputError(
                f'preset="{self.name}" needs two scans, a T1-weighted one and a FLAIR, and has '
                f"{len(scene.values)}"
            )
        self._require_volume(scene)
        self.require_spacing(grid)
        for t1 in (0, 1):
            self.roles = Contrasts(t1, 1 - t1)
            mask = super().prepare(self._t1(scene), grid)
            tissues = self._require_atlas("lesions").tissues
            if self.roles.are_so(scene.finite_values(), tissues):
                if self.offset is not None:
                    self.offset = self.offset * [t1 == 0, t1 == 1]
                return mask
        raise InputError(
            f'preset="{self.name}" needs a T1-weighted scan and a FLAIR, and these do not look so: '
            "CSF must be dark in both, and white matter brighter than the cortex in only one"
        )

    def _t1(self, scene: Scene) -> Scene:
        return replace(scene, values=scene.values[self.roles.t1 : self.roles.t1 + 1])

    def adapt(self, scene: Scene, box: Box, request: ClassRequest) -> tuple[Scene, ClassRequest]:
        """Only the T1 scan is filled. A lesion has the prior of white matter."""
        import numpy as np

        from gpuseg.base.arrays import move, to_host
        from gpuseg.presets.brain import adaptation

        assert self.brain is not None
        t1 = adaptation.filled(self.brain, self.arguments["lesion_mask"], self._t1(scene), box)
        values = to_host(scene.values).astype(np.result_type(scene.values.dtype, np.float32))
        values[self.roles.t1] = to_host(t1.values)[0]
        priors = self._require_atlas("lesions").tissues.priors(box)[[0, 1, 2, 2]]
        return replace(t1, values=move(values, scene.xp), priors=move(priors, scene.xp)), request

    def fit(self, scene: Scene, box: Box, request: ClassRequest) -> FittedModel:
        from gpuseg.presets.brain.lesions import LesionModel

        tissues = self._require_atlas("lesions").tissues
        return LesionModel.fit(scene.on_host(), box, tissues, self.roles, request.bias)

    def finish(self, scene: Scene, box: Box, model: Any, labelled: Labelled) -> Findings:
        from gpuseg.base.arrays import to_host
        from gpuseg.presets.brain import checks, lesions

        classes, voxels = to_host(labelled.classes), labelled.tally.voxels
        tissues = checks.merged([0, 1, 2, 2], classes, voxels)
        findings = checks.review(self.brain, scene, box, model, *tissues, self.voxel_ml)
        numbers, count = lesions.numbered(classes == lesions.LESION)
        volume = float(voxels[lesions.LESION] * self.voxel_ml)
        return Findings(
            findings | {"lesion_ml": volume, "lesion_count": count},
            {"objects": numbers.astype("u2" if count < 1 << 16 else "u4")},
        )

    def tissue_fractions(
        self, scene: Scene, box: Box, model: Any, fractions: Array | None
    ) -> Callable[[], Floats]:
        from gpuseg.presets.brain import lesions

        tissues = self._require_atlas("lesions").tissues
        return lambda: lesions.filled_fractions(model, scene, tissues.priors(box), fractions)
