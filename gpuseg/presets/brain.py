"""The brain preset: brain extraction, tissue priors and the intracranial volume."""

from collections.abc import Iterator
from functools import partial

from gpuseg.base.errors import InputError
from gpuseg.model.anatomy.brain import NO_HEAD, Brain, find_brain
from gpuseg.model.anatomy.template import PRIOR_TRUST
from gpuseg.presets.base import Found, Prepared, Preset, Priors, Scan

_BRAIN_ML = (800, 2100)
_MOST_CSF = 0.4
_LEAST_TISSUE = 0.2


def _prepare(scan: Scan) -> Prepared:
    is_volume, is_masked = scan.values.ndim == 4, scan.mask is not None
    if is_masked and (scan.spacing is None or not is_volume):
        check = partial(_class_warnings, None, 0)
        return Prepared(measurements={"icv_ml": None}, check=check)
    spacing = scan.require_spacing("brain")
    if not is_volume:
        raise InputError('preset="brain" finds the brain only in a volume; give a slice a mask')
    brain, mask = find_brain(scan.channel(), spacing, scan.is_oriented, is_masked)
    return Prepared(
        mask,
        Priors(brain.priors, PRIOR_TRUST) if brain.registration.is_good else None,
        {"icv_ml": brain.icv_ml},
        tuple(_region_warnings(brain)),
        partial(_class_warnings, brain, scan.voxel_ml or 0),
    )


def _class_warnings(brain: Brain | None, voxel_ml: float, found: Found) -> Iterator[str]:
    if found.diagnostics is None:
        return
    volume, fractions = found.voxels.sum() * voxel_ml, found.voxels / found.voxels.sum()
    is_extracted = brain is not None and brain.is_extracted
    is_registered = brain is not None and brain.registration.is_good
    if is_extracted and not is_registered and found.diagnostics.collapsed:
        raise InputError(NO_HEAD)  # it has neither a brain's shape nor its tissues
    if is_extracted and not _BRAIN_ML[0] < volume < _BRAIN_ML[1]:
        yield (
            f"the brain that was found has {volume:.0f} mL, which is implausible for a whole "
            f"adult one ({_BRAIN_ML[0]} to {_BRAIN_ML[1]} mL); look at the QC image, check the "
            "voxel size, or give a mask"
        )
    _, grey, white = found.diagnostics.rim
    means = found.means[:, 0]
    if white > grey or not means[0] < means[1] < means[2]:
        yield (
            "the contrast is not T1's, in which white matter is brighter than the cortex and "
            "CSF is darker, so the labels may not be CSF, grey and white matter; give the T1 "
            "scan first"
        )
    elif fractions[0] > _MOST_CSF or fractions[1:].min() < _LEAST_TISSUE:
        yield (
            f"CSF, grey and white matter are {', '.join(f'{part:.0%}' for part in fractions)} "
            f"of the brain, where under {_MOST_CSF:.0%} of CSF and over {_LEAST_TISSUE:.0%} of "
            "each tissue are usual; check the brain mask, and that the scan is T1-weighted"
        )


def _region_warnings(brain: Brain) -> Iterator[str]:
    is_registered = brain.registration.is_good
    if brain.is_cut:
        missing = f"about {1 - brain.registration.coverage:.0%}" if is_registered else "a part"
        yield (
            f"the field of view cuts off {missing} of the brain, so the tissue volumes are too "
            "small; do not compare them with those of whole brains"
        )
    if not is_registered:
        yield (
            "the registration to the adult brain template failed, so the result uses no tissue "
            "priors and has no intracranial volume; look at the QC image, and check the voxel "
            "size and that the scan is a T1-weighted human head"
        )


BRAIN = Preset("brain", _prepare, 3, ("CSF", "GM", "WM"), bias=True, fractions=True)
