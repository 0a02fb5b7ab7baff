"""The brain preset: brain extraction, tissue priors, the intracranial volume, and checks."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuseg.base.arrays import Booleans, Box, to_host
from gpuseg.base.errors import InputError, warn
from gpuseg.model.anatomy import atlas, quality, repair, tissues
from gpuseg.model.anatomy.brain import NO_HEAD, Brain, find_brain
from gpuseg.model.anatomy.space import TemplateSpace
from gpuseg.model.scene import Scene
from gpuseg.presets.base import Found, Prepared, Preset, Priors, Repair, Review, Scan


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


def prepare(scan: Scan) -> Prepared:
    is_volume, is_masked = scan.values.ndim == 4, scan.mask is not None
    if is_masked and scan.lesion is None and (scan.spacing is None or not is_volume):
        return Prepared(review=partial(_review, None, 0))
    spacing = scan.require_spacing("brain")
    if not is_volume:
        raise InputError('preset="brain" finds the brain only in a volume; give a slice a mask')
    lesion = None if scan.lesion is None else to_host(scan.lesion)
    brain = find_brain(image := scan.on_host(), spacing, scan.is_oriented, is_masked, lesion)
    mask = brain.mask if scan.mask is None else to_host(scan.mask)
    assert mask is not None
    _warn_of_saturation(image, mask if lesion is None else mask & ~lesion)
    review = partial(_review, brain, scan.voxel_ml or 0)
    offset = brain.head.offset if brain.head.offset.any() else None
    if brain.tissues is None:
        return Prepared(brain.mask, None, partial(_plain_repair, brain, lesion), offset, review)
    priors = Priors(brain.tissues.priors, tissues.SETTINGS.trust, tissues.SETTINGS.anchor)
    space = TemplateSpace(brain.tissues, mask, brain.registration.matrix)
    repaired = partial(_repair, brain, lesion)
    return Prepared(brain.mask, priors, repaired, offset, review, space=space)


def extract(scan: Scan) -> Booleans:
    """Run brain extraction alone, also where a rough mask has been applied already."""
    if scan.values.ndim != 4:
        raise InputError("brain extraction needs a volume, and the image is a single slice")
    spacing = scan.require_spacing("brain")
    brain = find_brain(scan.on_host(), spacing, scan.is_oriented, keep_stripped=False)
    assert brain.mask is not None
    for message in _of_size(brain, np.count_nonzero(brain.mask) * (scan.voxel_ml or 0)):
        warn(message)
    if brain.tissues is None:
        warn("the registration to the adult brain template failed, so check the mask")
    return brain.mask


def _warn_of_saturation(image: np.ndarray, mask: Booleans) -> None:
    every = (slice(None, None, 3),) * 3
    for values in image[:, *every][:, mask[every]]:
        if values.size and LIMITS.saturated < (part := np.mean(values == values.max())) < 1:
            warn(
                f"{part:.0%} of the brain is saturated at the image's greatest value, which may "
                "shift the tissue volumes; use the scan as it was before it was clipped"
            )


def _plain_repair(brain: Brain, lesion: Booleans | None, scene: Scene, box: Box) -> Repair:
    unfit = np.zeros(scene.shape, bool) if lesion is None else lesion[box]
    return Repair(brain.head.without_offset(scene.values), unfit)


def _repair(brain: Brain, lesion: Booleans | None, scene: Scene, box: Box) -> Repair:
    assert brain.tissues is not None and scene.inside is not None
    found = repair.repaired(brain.tissues, scene.values, scene.inside, box, brain.erased, lesion)
    if found.erased:
        size = found.erased * np.prod(scene.spacing) / 1000
        warn(
            f"{size:.2g} mL within the brain has been erased, and was filled with the tissue that "
            "the atlas has there; if it is a lesion, give it with --lesion-mask"
        )
    return Repair(found.values, found.filled)


def _review(brain: Brain | None, voxel_ml: float, found: Found) -> Review:
    classes, has_tissues = to_host(found.classes), len(found.voxels) == 3
    contrast = quality.Contrast(None, None)
    if has_tissues:
        contrast = quality.contrast(found.scene, classes, found.model.field)
    is_registered = brain is not None and brain.tissues is not None
    measurements = {
        "icv_ml": brain and brain.icv_ml,
        "brain_method": "atlas" if is_registered else "fallback",
        "registration_score": brain and brain.registration.information,
        **contrast._asdict(),
    }
    diagnostics = found.model.diagnostics
    is_collapsed = has_tissues and diagnostics is not None and diagnostics.collapsed
    if brain is not None and brain.mask is not None and not is_registered and is_collapsed:
        raise InputError(NO_HEAD)  # it has neither a brain's shape nor its tissues
    warnings = [*_of_size(brain, found.voxels.sum() * voxel_ml)]
    if has_tissues:
        warnings += _of_tissues(brain, found, classes)
    return Review(measurements, [*warnings, *_of_registration(brain)])


def _of_size(brain: Brain | None, volume: float) -> Iterator[str]:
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


def _of_tissues(brain: Brain | None, found: Found, classes: np.ndarray) -> Iterator[str]:
    """Yield the first of the faults that would each explain the later ones."""
    fractions, fitted = found.voxels / found.voxels.sum(), None if brain is None else brain.tissues
    if fitted is None and not _has_t1_contrast(found):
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
        table = quality.overlaps(fitted, classes, found.box)[atlas.TISSUE]
        agreement = np.trace(table[:, atlas.TISSUE]) / max(table.sum(), 1)
        exposed = quality.exposed_white_matter(classes, found.scene.spacing)
        side = np.prod(found.scene.spacing) ** (1 / 3)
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


def _has_t1_contrast(found: Found) -> bool:
    if (diagnostics := found.model.diagnostics) is None:
        return True
    (_, grey, white), means = diagnostics.rim, found.model.means(np.zeros((3, 1)))[:, 0]
    return bool(white <= grey and means[0] < means[1] < means[2])


BRAIN = Preset(
    "brain", prepare, 3, ("CSF", "GM", "WM"), bias=True, fractions=True, is_of_brains=True
)
