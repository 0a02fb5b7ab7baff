"""The CT preset: four classes at their Hounsfield units, within the patient."""

from functools import partial

import numpy as np

from gpuseg.base.arrays import Box
from gpuseg.base.errors import InputError, warn
from gpuseg.model.anatomy import body, hounsfield
from gpuseg.model.anatomy.hounsfield import Window
from gpuseg.model.scene import Scene
from gpuseg.presets.base import Prepared, Preset, Repair, Scan


def _prepare(scan: Scan) -> Prepared:
    if len(scan.values) > 1:
        raise InputError(
            f'preset="ct" needs one channel of Hounsfield units, not {len(scan.values)}'
        )
    image, repair = scan.on_host()[0], None
    if (zeros := hounsfield.zero_padding(image)).any():
        warn(
            f"{zeros.mean():.0%} of the image is filled with zeros, as after resampling; that is "
            "the value of water, so it is left out as padding"
        )
        image = np.where(zeros, hounsfield.PADDING, image.astype(np.float32))
    seen = hounsfield.check(image)
    if window := Window.of(image, seen):
        warn(
            f"the CT is clipped to a window from {window.low:g} to {window.high:g} HU, so its ends "
            "are taken as air and bone, and the volumes are approximate; use the unclipped scan"
        )
        image, repair = window.undone(image), partial(_repair, window)
    if scan.mask is not None:
        return Prepared(seen, repair=repair)
    steps = scan.require_spacing("ct")
    if image.ndim == 2:
        patient = body.patient_mask(image[..., None], (*steps, max(steps)), 2)[..., 0]
    else:
        thickest = max(range(3), key=lambda axis: (round(steps[axis], 2), -image.shape[axis]))
        patient = body.patient_mask(image, steps, 2 if scan.is_oriented else thickest)
    dense = (image > hounsfield.BONE) & seen
    if (lost := np.count_nonzero(dense & ~patient)) > max(dense.sum() / 2, 0.001 * image.size):
        warn(
            f"{lost / dense.sum():.0%} of what is as dense as bone lies outside the body, and is "
            "left out with the table; if it is to be segmented, give a mask"
        )
    return Prepared(seen & patient, repair=repair)


def _repair(window: Window, scene: Scene, box: Box) -> Repair:
    return Repair(window.undone(scene.values), np.zeros(scene.shape, bool))


CT = Preset("ct", _prepare, (-1000, -100, 40, 400), ("air", "fat", "soft_tissue", "bone"))
