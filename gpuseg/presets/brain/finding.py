"""Find the brain in a head of any contrast: register the atlas, and extract it."""

from dataclasses import dataclass

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Array, Booleans, whole
from gpuseg.base.errors import InputError
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging.lattice import filled
from gpuseg.presets.brain import deformation, extraction, fallback, filling, registration
from gpuseg.presets.brain.head import Head
from gpuseg.presets.brain.registration import Registration
from gpuseg.presets.brain.tissues import Tissues

_ATLAS_ICV_ML = 2040.0  # the mean of DLMUSE's volume over the determinant, on 34 IXI heads
_ATLAS_BRAIN_ML = 1886.0
_STRIPPED = 0.8  # the least fraction of a stripped scan's voxels that is brain
_MEASURABLE = 0.9  # the fraction of the brain in view from which the volume is still within 3%
_LEAST_SIDE_MM = 40.0
# A head is known by its tissues, as a plain phantom scores as much information as it does. Atrophy
# lowers the information, so a head with little of it may pass by the pattern of its white matter.
_LEAST_INFORMATION, _AMPLE_INFORMATION = 0.04, 0.14  # nats
_LEAST_PATTERN = 0.3

NO_HEAD = (
    "found no brain in image; if it is an MR scan of a head, check the voxel size, and give a mask "
    "with --mask (in Python, mask=)"
)


@dataclass(frozen=True)
class Brain:
    head: Head
    registration: Registration
    tissues: Tissues | None
    """None if the atlas does not fit."""
    mask: Booleans | None
    """On the image's grid. None if the caller has one."""
    erased: Booleans
    """The regions within the brain that have no data, on the grid of `tissues`."""
    is_stripped: bool
    coverage: float
    """The fraction of the registered atlas's brain that is in view; without the atlas, 1 or 0."""

    @property
    def icv_ml(self) -> float | None:
        """The intracranial volume, by the atlas scaling factor of Buckner and others (2004).

        A stripped scan has none: its outline is that of another tool's mask, not of the skull.
        """
        if self.is_stripped or self.tissues is None or self.coverage < _MEASURABLE:
            return None
        return _ATLAS_ICV_ML * abs(float(np.linalg.det(self.registration.matrix)))


@blas.single_threaded()
def find_brain(
    image: Array,
    spacing: tuple[float, ...],
    is_oriented: bool,
    masked: bool = False,
    lesion: Booleans | None = None,
    keep_stripped: bool = True,
    backend: str = "cpu",
) -> Brain:
    """Register the atlas to finite (channels, *grid), and extract the brain unless it is `masked`.

    If the volume `is_oriented`, its axes are said to be in RAS order. With `keep_stripped`, a
    scan that looks skull-stripped keeps its outline.
    """
    if (longest := max(np.multiply(image.shape[1:], spacing))) < _LEAST_SIDE_MM and not masked:
        raise InputError(f"the image is only {longest:.2g} mm across, so gpuseg {NO_HEAD}")
    head = Head.of(image, spacing, lesion)
    if head.is_ct and not masked:
        raise InputError(
            'preset="brain" needs an MR scan, but image has large negative values, as a CT has'
        )
    (affine, field), tissues = registration.register(head, is_oriented), None
    if affine.is_plausible and affine.information > _LEAST_INFORMATION:
        deformed = deformation.deform(head, head.values / field, affine, backend)
        tissues = Tissues.of(head, field, deformed)
        is_sure = affine.information > _AMPLE_INFORMATION
        if not (tissues.are_distinct and (is_sure or tissues.pattern > _LEAST_PATTERN)):
            tissues = None

    coverage, erased = registration.coverage(head, affine), np.zeros((), bool)
    brain_ml = _ATLAS_BRAIN_ML * abs(np.linalg.det(affine.matrix)) * coverage
    if tissues is not None:
        box, brain = (
            tissues.box,
            extraction.brain_mask(tissues.posteriors, tissues.depth, head.lattice),
        )
        unscanned = head.unscanned[box]
        erased = filling.holes(tissues, brain & ~unscanned)
        brain &= ~unscanned
    elif not masked:
        box = whole(head.filled.shape)
        brain = fallback.brain_mask(head.values[0], head.lattice, is_oriented, head.may_be_stripped)
        if not brain.any():
            raise InputError(NO_HEAD)
        brain_ml = np.count_nonzero(brain) * head.lattice.millilitres
        view = brain[bounding_box(~head.unscanned)]
        faces = sum(np.count_nonzero(view.take([0, -1], axis)) for axis in range(3))
        coverage = 1.0 if faces < 0.2 * np.count_nonzero(brain) ** (2 / 3) else 0.0
    else:
        coverage = 1.0
    is_stripped = bool(head.may_be_stripped and head.data_ml < brain_ml / _STRIPPED)

    mask = None
    if not masked:
        mask = (
            _nonzero(image, head)
            if is_stripped and keep_stripped
            else extraction.on_fine_grid(brain, box, head.lattice)
        )
    return Brain(head, affine, tissues, mask, erased, is_stripped, coverage)


def _nonzero(image: Array, head: Head) -> Booleans:
    """Keep what another tool has decided of the first scan. Resampling blurs the others' rims."""
    mask = image[0] != head.fill[0]
    box = bounding_box(mask)
    mask[box] = filled(mask[box], (2,))
    return mask
