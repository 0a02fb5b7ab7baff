"""Tell the patient in a CT from the padding and the table.

The body is thick, compact and mostly soft tissue. A table is a thin shell or a wide plate.
"""

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats
from gpuseg.base.errors import InputError, warn
from gpuseg.imaging.lattice import Lattice, filled
from gpuseg.presets.ct.hounsfield import AIR, BONE, MATTER, SOFT

# In Hounsfield units.
_FAINT = -700  # outside the body, anything denser is left out

# In mm.
_VOXEL = 3.0
_SHELL = 4.0  # the radius of what is eroded away with a table's shell
_PLATE = 12.0  # and with a solid table that touches the body
_WIDE = 6.0  # a plate is more than this many times as wide as thick
_SLIM = 2.5  # and a table's shell is this many times as wide as high


def patient_mask(image: Array, spacing: tuple[float, ...], axial: int) -> Booleans:
    """Return the body and the air of a finite volume, whose slices lie across the axis `axial`."""
    from scipy import ndimage

    lattice = Lattice.of(image.shape, spacing, _VOXEL)
    values = lattice.pooled(np.maximum(image, AIR))
    solid = lattice.dilated(lattice.eroded(values > MATTER, _SHELL), _SHELL)
    solid = filled(solid, (axial,))
    trunk = solid & lattice.dilated(lattice.eroded(solid, _PLATE), _PLATE + _VOXEL)
    body = np.zeros_like(solid)
    for region in (trunk, solid & ~trunk):  # the second has hands, ears and any plate
        parts = ndimage.label(region)[0]
        for number, box in enumerate(ndimage.find_objects(parts), 1):
            component = parts[box] == number
            body[box] |= component & _is_flesh(component, values[box], lattice, axial)
    body |= _bare_bone(values, body, lattice, axial)
    if not body.any():
        raise InputError('preset="ct" found no body in image; check its voxel size, or give a mask')
    body = filled(lattice.dilated(body, 1.5 * _VOXEL), (axial,))
    return (image < _FAINT) | (lattice.restored(body.astype(np.float32)) > 0.5)


def _is_flesh(part: Booleans, values: Floats, lattice: Lattice, axial: int) -> bool:
    matter = values[part & (values > MATTER)]
    sides = np.delete(lattice.spacing, axial)
    width = max(np.delete(part.shape, axial) * sides)
    thickness = part.sum(axis=tuple({0, 1, 2} - {axial})).max() * sides.prod() / width
    is_soft = np.sum((matter > SOFT[0]) & (matter < SOFT[1])) > 0.3 * len(matter)
    return bool(is_soft and (width < _WIDE * thickness or width < 8 * _PLATE))


def _bare_bone(values: Floats, body: Booleans, lattice: Lattice, axial: int) -> Booleans:
    """Return the bone that no flesh surrounds, as in a specimen or a phantom."""
    from scipy import ndimage

    dense, result = (values > BONE) & ~body, np.zeros_like(body)
    if not dense.any():
        return result
    parts = ndimage.label(lattice.dilated(dense, _SHELL))[0]
    for number, box in enumerate(ndimage.find_objects(parts), 1):
        component = parts[box] == number
        sides = np.delete(np.multiply(component.shape, lattice.spacing), axial)
        is_like_rail = component.shape[axial] == body.shape[axial] and sides.max() < 3 * _PLATE
        if sides.max() < _SLIM * sides.min() and not (is_like_rail and body.any()):
            result[box] |= component
    return lattice.dilated(result, _SHELL) & (values > MATTER) | result


def find_patient(
    image: Array, seen: Booleans, steps: tuple[float, ...], is_oriented: bool
) -> Booleans:
    """Return the voxels of a slice or a volume that are `seen` and are not the table."""
    if image.ndim == 2:
        patient = patient_mask(image[..., None], (*steps, max(steps)), 2)[..., 0]
    else:
        thickest = max(range(3), key=lambda axis: (round(steps[axis], 2), -image.shape[axis]))
        patient = patient_mask(image, steps, 2 if is_oriented else thickest)
    dense = (image > BONE) & seen
    if (lost := np.count_nonzero(dense & ~patient)) > max(dense.sum() / 2, 0.001 * image.size):
        warn(
            f"{lost / dense.sum():.0%} of what is as dense as bone lies outside the body, and is "
            "left out with the table; if it is to be segmented, give a mask"
        )
    return seen & patient
