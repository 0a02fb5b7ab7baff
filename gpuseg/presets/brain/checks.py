"""The warnings of the brain presets."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuseg.base.arrays import Booleans, Box, Integers
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.scene import Scene
from gpuseg.models.base import FittedModel
from gpuseg.models.intensity.model import ClassModel
from gpuseg.presets.brain import atlas, quality
from gpuseg.presets.brain.finding import NO_HEAD, Brain


@dataclass(frozen=True)
class Limits:
    """Beyond each of these there is a warning."""

    brain_ml: tuple[float, float] = (800, 2100)
    csf: float = 0.4
    tissue: float = 0.2
    """The greatest fraction of CSF, and the least of grey and of white matter."""
    coverage: float = 0.99
    exposed_cm2: float = 30.0
    cortex_mm: float = 3.0
    """Of white matter at the surface of the mask. More shows in voxels wider than the cortex."""
    agreement: float = 0.55
    """The fraction of grey and white matter that lies where the atlas has the same."""
    separation: float = 0.45
    saturated: float = 0.01
    """The fraction of the brain that has the image's greatest value."""


LIMITS = Limits()


def warn_of_saturation(image: np.ndarray, mask: Booleans) -> None:
    every = (slice(None, None, 3),) * 3
    for values in image[:, *every][:, mask[every]]:
        if values.size and LIMITS.saturated < (part := np.mean(values == values.max())) < 1:
            warn(
                f"{part:.0%} of the brain is saturated at the image's greatest value, which may "
                "shift the tissue volumes; use the scan as it was before it was clipped"
            )


def merged(table: Any, classes: Integers, voxels: Integers) -> tuple[Integers, Integers]:
    """Turn a map of classes, and the count of each, into those of the tissue that each is."""
    return np.array([*table, 3], np.uint8).take(classes), np.bincount(table, voxels).astype(int)


def review(
    brain: Brain | None,
    scene: Scene,
    box: Box,
    model: FittedModel,
    classes: Integers,
    voxels: Integers,
    voxel_ml: float,
) -> dict[str, Any]:
    """Warn of what looks wrong in the classes of a scene, and return the report's entries."""
    has_tissues, contrast = len(voxels) == 3, quality.Contrast(None, None)
    if has_tissues:
        contrast = quality.contrast(scene, classes, model.field)
    is_registered = brain is not None and brain.tissues is not None
    diagnostics = model.diagnostics if isinstance(model, ClassModel) else None
    is_collapsed = has_tissues and diagnostics is not None and diagnostics.collapsed
    if brain is not None and brain.mask is not None and not is_registered and is_collapsed:
        raise InputError(NO_HEAD)  # it has neither a brain's shape nor its tissues
    messages = [*of_size(brain, voxels.sum() * voxel_ml)]
    if has_tissues:
        messages += _of_tissues(brain, scene, box, model, classes, voxels)
    for message in (*messages, *_of_registration(brain)):
        warn(message)
    return {
        "icv_ml": brain and brain.icv_ml,
        "brain_method": "atlas" if is_registered else "fallback",
        "registration_score": brain and brain.registration.information,
        **contrast._asdict(),
    }


def of_size(brain: Brain | None, volume: float) -> Iterator[str]:
    least, most = LIMITS.brain_ml
    if brain is not None and brain.mask is not None and not least < volume < most:
        yield (
            f"the brain that was found has {volume:.0f} mL, which is implausible for a whole adult "
            f"one ({least} to {most} mL); look at the QC image, check the voxel size, or give a "
            "mask"
        )


def _of_registration(brain: Brain | None) -> Iterator[str]:
    if brain is None:
        return
    if brain.coverage < LIMITS.coverage:
        missing = "a part" if brain.tissues is None else f"about {1 - brain.coverage:.0%}"
        yield (
            f"the field of view cuts off {missing} of the brain, so the tissue volumes are too "
            "small; do not compare them with those of whole brains"
        )
    if brain.tissues is None:
        yield (
            "the registration to the adult brain template failed, so the result uses no tissue "
            "priors and has no intracranial volume; look at the QC image, and check the voxel size "
            "and that the scan is of a human head"
        )


def _of_tissues(
    brain: Brain | None,
    scene: Scene,
    box: Box,
    model: FittedModel,
    classes: Integers,
    voxels: Integers,
) -> Iterator[str]:
    """Yield the first of the faults that would each explain the later ones."""
    fractions, fitted = voxels / voxels.sum(), None if brain is None else brain.tissues
    if fitted is None and not _has_t1_contrast(model):
        yield (
            "the contrast is not T1's, in which white matter is brighter than the cortex and CSF "
            "is darker, and there is no atlas to name the classes, so the labels may not be CSF, "
            "grey and white matter; give the T1 scan first"
        )
    elif fitted is not None and fitted.separations.max() < LIMITS.separation:
        yield (
            "the contrast of this scan cannot separate grey from white matter, so their labels and "
            "volumes are unreliable, though the brain mask is not affected; add a T1- or "
            "T2-weighted scan"
        )
    elif fractions[0] > LIMITS.csf or fractions[1:].min() < LIMITS.tissue:
        yield (
            f"CSF, grey and white matter are {', '.join(f'{part:.0%}' for part in fractions)} of "
            f"the brain, where under {LIMITS.csf:.0%} of CSF and over {LIMITS.tissue:.0%} of each "
            "tissue are usual; check the brain mask and the scan's contrast"
        )
    elif brain is not None and fitted is not None:
        table = quality.overlaps(fitted, classes, box)[atlas.TISSUE]
        agreement = np.trace(table[:, atlas.TISSUE]) / max(table.sum(), 1)
        exposed = quality.exposed_white_matter(classes, scene.spacing)
        side = np.prod(scene.spacing) ** (1 / 3)
        usual = LIMITS.exposed_cm2 * max(1, side / LIMITS.cortex_mm)
        if agreement < LIMITS.agreement:
            yield (
                f"only {agreement:.0%} of the grey and white matter lies where the atlas has it, "
                f"where over {LIMITS.agreement:.0%} is usual, so the registration or the labels "
                "may be wrong; look at the QC image"
            )
        elif exposed > usual and brain.coverage >= LIMITS.coverage:
            yield (
                f"{exposed:.0f} cm² of the brain's surface is white matter, where under "
                f"{usual:.0f} is usual, so a part of the brain is cut off, or the "
                "mask takes in scalp; look at the QC image"
            )


def _has_t1_contrast(model: FittedModel) -> bool:
    if not isinstance(model, ClassModel) or model.diagnostics is None:
        return True
    (_, grey, white), means = model.diagnostics.rim, model.means(np.zeros((3, 1)))[:, 0]
    return bool(white <= grey and means[0] < means[1] < means[2])
