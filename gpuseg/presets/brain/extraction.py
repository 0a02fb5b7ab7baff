"""The brain mask, from the posteriors of the registered atlas.

Deep inside the atlas's brain everything is brain, and far outside nothing is. In between, an
opening removes thin bridges to the dura and the eyes, and a closing fills the sulci.
"""

from dataclasses import dataclass

import numpy as np

from gpuseg.base.arrays import Booleans, Box, Floats, grown, shifted, whole
from gpuseg.base.inspection import bounding_box
from gpuseg.imaging import filters
from gpuseg.imaging.lattice import Lattice, to_coarse
from gpuseg.presets.brain import atlas


@dataclass(frozen=True)
class ExtractionSettings:
    """Lengths are in mm."""

    inside: float = 4.0
    """The depth from which everything is brain."""
    outside: float = 5.0
    """The distance outside the atlas's brain beyond which nothing is."""
    tissue: float = 0.3
    """The posterior from which a voxel is grey or white matter."""
    bridge: float = 4.0
    """The radius of the opening, which is more than half of the dura's or the scalp's width."""
    sulcus: float = 8.0
    """The radius of the closing."""
    blur: float = 1.6
    edge: float = 0.18
    """Of the blurred mask. Below a half, it takes in the CSF over the cortex."""


SETTINGS = ExtractionSettings()


def brain_mask(posteriors: Floats, depth: Floats, lattice: Lattice) -> Booleans:
    """Return the mask on the coarse grid, for (classes, *grid)."""
    allowed, certain = depth > -SETTINGS.outside, depth > SETTINGS.inside
    tissue = allowed & (posteriors[atlas.TISSUE].sum(axis=0) > SETTINGS.tissue)
    thick, brain = lattice.eroded(tissue | certain, SETTINGS.bridge), certain
    for _ in range(round((SETTINGS.inside + SETTINGS.outside) / max(lattice.spacing))):
        brain = lattice.dilated(brain, max(lattice.spacing)) & thick  # only what is connected
    brain = with_rim(brain, tissue, lattice)
    around = (lattice.closed(brain, SETTINGS.sulcus) | (depth > 0)) & allowed
    brain |= certain | (around & (posteriors[atlas.SOFT_TISSUE] < 0.5))
    return lattice.closed(brain, SETTINGS.bridge)


def with_rim(eroded: Booleans, tissue: Booleans, lattice: Lattice) -> Booleans:
    """Complete the opening, and add the `tissue` that it has rounded off."""
    brain = lattice.dilated(eroded, SETTINGS.bridge)
    return brain | (lattice.dilated(brain, max(lattice.spacing)) & tissue)


def on_fine_grid(brain: Booleans, box: Box, lattice: Lattice) -> Booleans:
    """Return the mask of a box of the coarse grid on the image's, without the coarse steps."""
    mask, matrices = np.zeros(lattice.shape, bool), []
    inner = grown(bounding_box(brain), 3, whole(brain.shape))
    brain, box = brain[inner], shifted(inner, box, 1)
    fine = lattice.fine_box(box)
    sides = zip(brain.shape, mask[fine].shape, lattice.factors, lattice.spacing, strict=True)
    for size, fine_size, factor, side in sides:
        places = to_coarse(np.arange(fine_size), factor)
        matrices.append(filters.linear(size, places) @ filters.gaussian(size, SETTINGS.blur / side))
    mask[fine] = filters.along_axes(brain, matrices) > SETTINGS.edge
    return mask
