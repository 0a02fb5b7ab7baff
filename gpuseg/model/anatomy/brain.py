"""What the brain preset knows of a head: its brain mask, tissue priors and intracranial volume."""

from dataclasses import dataclass, replace

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Booleans, Box, Floats, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.model.anatomy import extraction, template
from gpuseg.model.anatomy.registration import Registration, register
from gpuseg.model.lattice import Lattice, filled

_TEMPLATE_ICV_ML = 2055.0  # the mean of DLMUSE's volume over the determinant, on ten IXI heads
_LARGEST_STRIPPED_ML = 2300.0
_STRIPPED = 0.8  # the least fraction of a stripped scan's nonzero voxels that is found as brain
_EDGE = 0.35  # of the blurred mask; below a half, it takes in the CSF over the cortex
_WHOLE = 0.99  # the fraction of the template's brain in view from which nothing is cut off
_MEASURABLE = 0.9  # and the fraction from which the transform still gives the volume within 3%

NO_HEAD = (
    "found no brain in image; if it is a T1-weighted head, check the voxel size, and give a mask "
    "with --mask (in Python, mask=)"
)


@dataclass(frozen=True)
class Brain:
    lattice: Lattice
    registration: Registration
    is_extracted: bool
    """Whether the mask was found here, and not given by the caller."""
    is_stripped: bool
    is_cut: bool
    """Whether the field of view leaves out a part of the brain."""

    @property
    def icv_ml(self) -> float | None:
        """The intracranial volume, by the atlas scaling factor of Buckner and others (2004).

        A stripped scan has none: its outline is that of another tool's mask, not of the skull.
        """
        found = self.registration
        if self.is_stripped or not found.is_good or found.coverage < _MEASURABLE:
            return None
        return _TEMPLATE_ICV_ML * abs(float(np.linalg.det(found.matrix)))

    def priors(self, box: Box) -> Array:
        """Return the template's CSF, grey and white matter on a box of the image, out of 255."""
        lattice = self.lattice
        cells = [np.arange(p.start, p.stop) // n for p, n in zip(box, lattice.factors, strict=True)]
        coarse = tuple(slice(int(line[0]), int(line[-1]) + 1) for line in cells)
        grey, white = (
            self.registration.resampled(tissue, lattice.spacing, coarse, 0)
            for tissue in template.tissue_priors()
        )
        maps = np.rint(255 * np.stack([1 - grey - white, grey, white]).clip(0, 1)).astype(np.uint8)
        for axis in (3, 2, 1):
            maps = maps.take(cells[axis - 1] - cells[axis - 1][0], axis)
        return maps


@blas.single_threaded()
def find_brain(
    image: Array, spacing: tuple[float, ...], is_upright: bool, masked: bool
) -> tuple[Brain, Booleans | None]:
    """Register the template to a finite volume, and extract the brain unless it is `masked`.

    If the volume `is_upright`, it is known to be in RAS order.
    """
    lattice = Lattice.of(image.shape, spacing, template.VOXEL_MM)
    values = lattice.pooled(image)
    if not masked and values.min() < -0.5 * np.quantile(values[values >= values.mean()], 0.75):
        raise InputError(
            'preset="brain" needs a T1-weighted scan whose air is about 0, but image has large '
            "negative values, as a CT or a z-scored scan has"
        )
    nonzero_ml = int(np.count_nonzero(image)) * float(np.prod(spacing)) / 1000
    may_be_stripped = nonzero_ml < _LARGEST_STRIPPED_ML
    # Empty planes around a raw head lie outside its field of view.
    view = whole(values.shape) if may_be_stripped else bounding_box(values != 0)
    found = register(values[view], lattice.spacing, is_upright)
    corner = np.multiply([part.start for part in view], lattice.spacing)
    found = replace(found, shift=found.shift + corner)
    is_cut = found.is_good and found.coverage < _WHOLE
    if masked:
        brain_ml = template.mask_ml() * abs(np.linalg.det(found.matrix)) * found.coverage
        is_stripped = may_be_stripped and nonzero_ml < brain_ml / _STRIPPED
        return Brain(lattice, found, False, bool(is_stripped), is_cut), None

    brain = _extracted(values, lattice, found, is_upright, may_be_stripped)
    if not found.is_good:
        faces = sum(int(brain[view].take([0, -1], axis).sum()) for axis in range(3))
        is_cut = faces > 0.2 * brain.sum() ** (2 / 3)
    if may_be_stripped and nonzero_ml < brain.sum() * lattice.millilitres / _STRIPPED:
        mask = image != 0  # keep what another tool has decided
        box = bounding_box(mask)
        mask[box] = filled(mask[box], (2,))
        return Brain(lattice, found, True, True, bool(is_cut)), mask
    return Brain(lattice, found, True, False, bool(is_cut)), _smooth_mask(brain, lattice)


def _extracted(
    values: Floats, lattice: Lattice, found: Registration, is_upright: bool, may_be_stripped: bool
) -> Booleans:
    brain = np.zeros(values.shape, bool)
    if found.is_good:
        depth = template.depth()
        box = found.box(lattice.spacing, values.shape)
        depth = found.resampled(depth, lattice.spacing, box, float(depth.min()))
        brain[box] = extraction.brain_mask(values[box], depth, lattice, True)
        return brain
    depth = extraction.depth_in_head(values, lattice, is_upright, may_be_stripped)
    brain = extraction.brain_mask(values, depth, lattice, False)
    if not extraction.looks_like_a_brain(values, brain, lattice):
        raise InputError(NO_HEAD)
    return brain


def _smooth_mask(brain: Booleans, lattice: Lattice) -> Booleans:
    """Return the mask on the image's grid, without the steps of the coarse one."""
    from scipy import ndimage

    box = tuple(
        slice(max(part.start - 3, 0), min(part.stop + 3, size))
        for part, size in zip(bounding_box(brain), brain.shape, strict=True)
    )
    fine = tuple(slice(p.start * n, p.stop * n) for p, n in zip(box, lattice.factors, strict=True))
    widths = 0.8 * template.VOXEL_MM / np.array(lattice.spacing)
    blurred = ndimage.gaussian_filter(brain[box].astype(np.float32), widths, truncate=2.5)
    mask = np.zeros(lattice.shape, bool)
    mask[fine] = replace(lattice, shape=mask[fine].shape).restored(blurred) > _EDGE
    return mask
