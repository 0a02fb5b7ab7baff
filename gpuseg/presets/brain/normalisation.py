"""Spatial normalisation: the finer registration for structures and for template space.

It starts from `deformation`, and compares intensities, in which the thalamus and the putamen have
borders that three tissue classes do not show. F is the scan's best channel, mapped so that its
tissues have the brightness of the template M.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gpuseg.base import blas
from gpuseg.base.arrays import Booleans, Floats
from gpuseg.imaging import filters
from gpuseg.presets.brain import atlas, template
from gpuseg.presets.brain.deformation import Deformation
from gpuseg.presets.brain.demons import Demons, Round
from gpuseg.presets.brain.tissues import Tissues


@dataclass(frozen=True)
class NormalisationSettings:
    """Lengths are in mm."""

    rounds: tuple[Round, ...] = (Round(8, 6, 1.5, 30), Round(8, 4, 1.5, 6), Round(8, 3, 1.5, 3))
    """The local mean of F - M is taken away, as a structure's brightness differs between scanners.

    The first round keeps most of it, or it could not find the wall of a wide ventricle.
    """
    least_volume: float = 0.05
    """The least Jacobian determinant, relative to the median."""


SETTINGS = NormalisationSettings()


@blas.single_threaded()
def normalise(tissues: Tissues, inside: Booleans) -> Deformation:
    """Refine the deformation, given the brain mask on the image's grid."""
    deformation, head = tissues.deformation, tissues.head
    moving, levels = _template()
    fixed = _like_template(tissues, levels) - levels[atlas.CSF]
    fixed = fixed * head.lattice.pooled(inside)[tissues.box] + levels[atlas.CSF]

    def warped(places: Floats) -> Floats:
        return moving.take(template.index(deformation.dense(places)))

    places = deformation.places
    demons = Demons(places, head.known[tissues.box], head.steps, deformation.strides, warped)
    for settings in SETTINGS.rounds:
        places = demons.run(places, fixed, settings)
    return replace(deformation, places=demons.unfolded(places, SETTINGS.least_volume))


def _like_template(tissues: Tissues, levels: Floats) -> Floats:
    """Map the intensities linearly between those of the tissues."""
    channel = int(tissues.separations.argmax())
    medians, values = tissues.medians[:, channel], tissues.corrected[channel]
    if not tissues.separations[channel]:  # no such map exists, as in FLAIR
        return np.tensordot(levels, tissues.posteriors[atlas.BRAIN], 1)
    order = np.argsort(medians)
    return np.interp(values, medians[order], levels[order]).astype(np.float32)


@cache
def _template() -> tuple[Floats, Floats]:
    """Return the template at 1 mm, and the brightness of its CSF, grey and white matter."""
    t1, (grey, white), depth = template.t1(), template.tissues(), template.depth()
    pure = (fraction[depth > 2] > 0.75 for fraction in (1 - grey - white, grey, white))
    levels = np.array([np.median(t1[depth > 2][is_pure]) for is_pure in pure])
    finer = [filters.linear(size, np.arange(2 * size - 1) / 2) for size in t1.shape]
    return filters.along_axes(t1.clip(levels[0], levels[2]), finer), levels
