"""Tell the patient in a CT from the padding and the table.

The body is thick, compact and mostly soft tissue. A table is a thin shell or a wide plate.
"""

import numpy as np

from gpuseg.base.arrays import Array, Booleans, Floats
from gpuseg.base.errors import InputError
from gpuseg.model.lattice import Lattice, filled

# In Hounsfield units.
_PADDING = -1500  # and below; noise in air does not reach this
_AIR = -1100
_MATTER = -500
_SOFT = (-200, 150)
_FAINT = -700  # outside the body, anything denser is left out

# In mm.
_VOXEL = 3.0
_SHELL = 4.0  # the radius of what is eroded away with a table's shell
_PLATE = 12.0  # and with a solid table that touches the body
_WIDE = 6.0  # a plate is more than this many times as wide as thick


def patient_mask(image: Array, spacing: tuple[float, ...], axial: int) -> Booleans:
    """Return the body and the air of a finite volume, whose slices lie across the axis `axial`."""
    from scipy import ndimage

    seen = check_hounsfield(image)
    lattice = Lattice.of(image.shape, spacing, _VOXEL)
    values = lattice.pooled(np.maximum(image, _AIR))
    solid = lattice.dilated(lattice.eroded(values > _MATTER, _SHELL), _SHELL)
    solid = filled(solid, (axial,))
    trunk = solid & lattice.dilated(lattice.eroded(solid, _PLATE), _PLATE + _VOXEL)
    body = np.zeros_like(solid)
    for region in (trunk, solid & ~trunk):  # the second has hands, ears and any plate
        parts = ndimage.label(region)[0]
        for number, box in enumerate(ndimage.find_objects(parts), 1):
            own = parts[box] == number
            body[box] |= own & _is_flesh(own, values[box], lattice, axial)
    if not body.any():
        raise InputError('preset="ct" found no body in image; check its voxel size, or give a mask')
    body = filled(lattice.dilated(body, 1.5 * _VOXEL), (axial,))
    return seen & ((image < _FAINT) | (lattice.restored(body.astype(np.float32)) > 0.5))


def _is_flesh(part: Booleans, values: Floats, lattice: Lattice, axial: int) -> bool:
    matter = values[part & (values > _MATTER)]
    sides = np.delete(lattice.spacing, axial)
    width = max(np.delete(part.shape, axial) * sides)
    thickness = part.sum(axis=tuple({0, 1, 2} - {axial})).max() * sides.prod() / width
    is_soft = np.sum((matter > _SOFT[0]) & (matter < _SOFT[1])) > 0.3 * len(matter)
    return bool(is_soft and (width < _WIDE * thickness or width < 8 * _PLATE))


def check_hounsfield(image: Array) -> Booleans:
    """Refuse values that cannot be Hounsfield units. Returns the voxels that are no padding."""
    seen = image > _PADDING
    values = image.ravel()[:: 1 + image.size // (1 << 20) | 1].astype(float)
    if (least := values.min()) < _AIR and np.mean(values == least) > 0.01:
        seen &= image != least
    values = values[values > (least if least < _AIR else _PADDING)]
    values = values[values > _PADDING]
    low, high = np.quantile(values, [0.002, 0.998]) if len(values) else (least, least)
    matter = values[values > _MATTER]
    if low > -50 or high < 10 or not _SOFT[0] < np.median(matter) < 2 * _SOFT[1]:
        raise InputError(
            f'preset="ct" needs Hounsfield units, with air at -1000, fat at -100 and soft tissue '
            f"near 40, but image runs from {low:.4g} to {high:.4g}; it may be no CT, or have been "
            "windowed, normalised or saved without its rescale intercept"
        )
    return seen
