"""Warnings where the atlas of structures does not fit a scan."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gpuseg.base.arrays import Floats, whole
from gpuseg.imaging import filters
from gpuseg.imaging.scene import Grid
from gpuseg.io.formats import nifti
from gpuseg.presets.brain import structures, template
from gpuseg.presets.brain.finding import Brain
from gpuseg.presets.brain.transform import Transform


@dataclass(frozen=True)
class AnatomyLimits:
    turned: float = 0.5
    """The cosine of the angle from which an axis of the header is not the head's."""
    slice_mm: float = 3.0
    """The thickest slices in which the hippocampus and the small ventricles still show."""
    cerebellum: float = 0.8
    """The fraction of it that must lie in the mask."""
    misfit: float = 0.6
    """The difference from the template that counts, in steps from grey to white matter."""
    misfit_ml: float = 5.0
    """The largest region of it. Healthy heads of any age have under 3."""
    depth_mm: float = 6.0
    """Nearer to the surface, wide sulci would count."""


LIMITS = AnatomyLimits()

_CEREBELLUM = (7, 8, 46, 47)


def of_scan(grid: Grid, matrix: Floats) -> Iterator[str]:
    """`matrix` is that of the affine registration."""
    if (forms := nifti.conflicting_forms(grid.geometry)) is not None:
        qform, sform = (form[:3, :3] for form in forms)
        if np.linalg.det(qform) * np.linalg.det(sform) < 0:
            yield (
                "the qform and the sform of the header disagree on left and right, and the sform "
                "is used; find out which is right before you use the sides"
            )
    if (matrix.diagonal() / np.linalg.norm(matrix, axis=0)).min() < LIMITS.turned:
        yield (
            "the head does not lie as the image's header says, so the header may also have "
            "left and right swapped; check it before you use the sides"
        )
    if (side := max(grid.steps)) > 1.05 * LIMITS.slice_mm:
        yield (
            f"the slices are {side:.2g} mm thick, where at most {LIMITS.slice_mm:g} mm resolve the "
            "small structures; do not use the volumes of the cortex, the hippocampus, the amygdala "
            "or the small ventricles"
        )


def of_anatomy(space: Transform, brain: Brain) -> Iterator[str]:
    if (present := _cerebellum_in_mask(space, brain)) < LIMITS.cerebellum:
        yield (
            f"only {present:.0%} of the atlas's cerebellum lies in the brain that was found, where "
            "nearly all is usual; if it has been removed, other tissue has its labels, and the "
            "structures near it are unreliable"
        )
    elif (millilitres := _largest_misfit(space)) > LIMITS.misfit_ml:
        yield (
            f"a region of at least {millilitres:.0f} mL is unlike the atlas, as a tumour, a cavity "
            "or a very wide ventricle is, and the structures around it are unreliable; look at the "
            "QC image, and give any lesion with --lesion-mask"
        )


def _cerebellum_in_mask(space: Transform, brain: Brain) -> float:
    """It is placed by the affine transform, as the deformation would move other tissue there."""
    points = (np.argwhere(template.depth() > 2)[::50] - template.origin()).T * template.VOXEL_MM
    points = points[:, np.isin(structures.likeliest(points), _CEREBELLUM)]
    affine, lattice = brain.registration, brain.head.lattice
    voxel = brain.head.steps / lattice.factors
    index = np.floor(((affine.matrix @ points).T + affine.shift) / voxel).astype(int)
    index = index[((index >= 0) & (index < lattice.shape)).all(axis=1)]
    return float(space.inside[*index.T].sum() / points.shape[1])


def _largest_misfit(space: Transform) -> float:
    """Return the mL of the largest thick region that is brighter or darker than the template."""
    from scipy import ndimage

    tissues, deformation = space.tissues, space.deformation
    if not tissues.separations.any():
        return 0.0
    channel, strides = int(tissues.separations.argmax()), np.array(deformation.strides)
    nodes = tuple(slice(None, None, stride) for stride in strides)
    values = filters.smoothed(tissues.corrected[channel], strides / 3)[nodes]
    places = deformation.places[:, *whole(values.shape)].T / template.VOXEL_MM + template.origin()
    index = np.rint(places.clip(0, 2 * template.origin())).astype(int).T
    grey, white = (fractions[*index] for fractions in template.tissues())
    levels = tissues.medians[:, channel]
    misfit = values - np.tensordot(levels, [1 - grey - white, grey, white], 1)
    misfit /= max(abs(levels[2] - levels[1]), np.ptp(levels) / 4)
    is_deep = (template.depth()[*index] > LIMITS.depth_mm) & (grey + white > 0.5)
    is_deep &= tissues.head.known[tissues.box][nodes]
    thick = [ndimage.binary_opening(is_deep & (sign * misfit > LIMITS.misfit)) for sign in (1, -1)]
    largest = np.bincount(ndimage.label(thick[0] | thick[1])[0].ravel())[1:].max(initial=0)
    return float(largest * np.prod(tissues.head.steps * strides) / 1000)
