"""The CT preset: four classes at their Hounsfield units, within the patient."""

from gpuseg.base.errors import InputError
from gpuseg.model.anatomy import body
from gpuseg.presets.base import Prepared, Preset, Scan


def _prepare(scan: Scan) -> Prepared:
    if len(scan.values) > 1:
        raise InputError(
            f'preset="ct" needs one channel of Hounsfield units, not {len(scan.values)}'
        )
    if scan.mask is not None:
        return Prepared(body.check_hounsfield(scan.on_host()[0]))
    steps, image = scan.require_spacing("ct"), scan.on_host()[0]
    if image.ndim == 2:
        return Prepared(body.patient_mask(image[..., None], (*steps, max(steps)), 2)[..., 0])
    thickest = max(range(3), key=lambda axis: (round(steps[axis], 2), -image.shape[axis]))
    return Prepared(body.patient_mask(image, steps, 2 if scan.is_oriented else thickest))


CT = Preset("ct", _prepare, (-1000, -100, 40, 400), ("air", "fat", "soft_tissue", "bone"))
